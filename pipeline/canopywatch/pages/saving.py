"""Write report.html and map.html beside the products that they describe."""

from collections.abc import Collection

from canopywatch.io.storage import Folder
from canopywatch.job import Products
from canopywatch.pages.content import RunFacts, Totals, gather_content
from canopywatch.pages.findings import ProductFiles
from canopywatch.pages.quicklooks import Pictures, StoredQuicklooks
from canopywatch.pages.report import PICTURED_IN_REPORT, render_report
from canopywatch.pages.webmap import MOST_PICTURED, render_map
from canopywatch.products.summary import ALERTS_FILE, MAP_FILE, REPORT_FILE, Summary

_RENDERERS = {REPORT_FILE: render_report, MAP_FILE: render_map}


def page_names(table: Products) -> list[str]:
    """Return the names of the pages that a [products] table asks for."""
    with_map = table.report if table.map is None else table.map
    return [REPORT_FILE] * table.report + [MAP_FILE] * with_map


def write_pages(
    target: Folder,
    names: Collection[str],
    files: ProductFiles,
    totals: Totals,
    facts: RunFacts,
    pictures: Pictures | None,
    quicklooks: StoredQuicklooks | None = None,
) -> None:
    """Write pages into `target`.

    Args:
        names: The pages to write: `REPORT_FILE`, `MAP_FILE` or both.
        files: The products that the pages describe.
        totals: Their grid and areas.
        facts: How they came about.
        pictures: The whole area before and after, if there are such pictures.
        quicklooks: The source of each patch's pictures and series. A comparison has none.
    """
    pictured = MOST_PICTURED if MAP_FILE in names else PICTURED_IN_REPORT
    content = gather_content(files, totals, facts, pictures, quicklooks, pictured)
    for name in names:
        target.write(name, _RENDERERS[name](content))


def write_report(
    target: Folder,
    summary: Summary,
    facts: RunFacts,
    pictures: Pictures | None,
    name: str = REPORT_FILE,
) -> str:
    """Write the report, or the map, of products that are all in `target`, and return `name`."""
    files = ProductFiles((target,), summary.files, (target, ALERTS_FILE))
    totals = Totals(summary.grid, summary.status_ha, summary.monthly_ha)
    write_pages(target, [name], files, totals, facts, pictures)
    return name
