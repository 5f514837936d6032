"""Fill a page's template, with numbers and dates written alike on every page."""

import base64
import hashlib
from collections.abc import Mapping
from datetime import date
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import shapely
from markupsafe import Markup

from canopywatch import __version__
from canopywatch.core.dates import MONTHS
from canopywatch.errors import redact
from canopywatch.pages import wording
from canopywatch.pages.quicklooks import data_url
from canopywatch.products.story import read_story
from canopywatch.products.styles import CONFIDENCE_CLASSES, KIND_CLASSES

ALERT_NAMES = {"new": "New", "grew": "Grew", "worsened": "Worsened"}
REVIEW_NAMES = {
    "real": "Marked real",
    "false": "Marked false",
    "unsure": "Marked unsure",
    "mixed": "Mixed marks",
}


def render(template: str, *, script: str = "", **values: Any) -> bytes:
    """Return a page in which all `values` are escaped, and no script but `script` may run."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    if script:
        policy += f"; script-src 'sha256-{digest}'"
    page = (
        _environment().get_template(template).render(policy=policy, script=Markup(script), **values)
    )
    # File names that are not UTF-8 arrive as lone surrogates.
    return page.encode(errors="replace")


def our_script(*names: str) -> str:
    """Return the named scripts of the templates' folder, joined into one."""
    folder = files(__package__) / "templates"
    return "\n".join((folder / name).read_text(encoding="utf-8") for name in names)


def classes_with_alerts(classes: Mapping[int, tuple[str, str]]) -> dict[int, tuple[str, str]]:
    """Return a layer's labels and colours, gravest first, without the class for no alert."""
    return {int(code): classes[code] for code in sorted(classes, reverse=True) if code}


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        area=_area,
        percent=_percent,
        counted=_counted,
        day=format_day,
        month=_month,
        redact=redact,
        data_url=data_url,
        svg_path=_svg_path,
        when_changed=wording.when_changed,
        story=read_story,
        step_heading=wording.step_heading,
        neighbours=wording.neighbours_of,
        stands_as_text=wording.stands_as_text,
    )
    environment.globals.update(
        version=__version__,
        month_names=MONTHS,
        alert_names=ALERT_NAMES,
        review_names=REVIEW_NAMES,
        kinds=classes_with_alerts(KIND_CLASSES),
        confidences=classes_with_alerts(CONFIDENCE_CLASSES),
    )
    return environment


def format_day(day: date | str | None) -> str:
    """Write a date or its ISO text as "5 Mar 2019", and None as a dash."""
    if isinstance(day, str):
        day = date.fromisoformat(day[:10])
    return f"{day.day}\u00a0{_month(day)}" if day else "–"


def _svg_path(outline: shapely.Geometry) -> str:
    """Write an outline as an SVG path, without the detail that a small picture cannot show."""
    tolerance = max(outline.envelope.length / 1000, 0.1)
    rings = shapely.get_rings(
        shapely.get_parts(outline.simplify(tolerance, preserve_topology=False))
    )
    corners = (shapely.get_coordinates(ring)[:-1].round().astype(int).tolist() for ring in rings)
    return "".join("M" + "L".join(f"{x} {y}" for x, y in ring) + "Z" for ring in corners)


def _month(day: date) -> str:
    return f"{MONTHS[day.month - 1]}\u00a0{day.year}"


def _area(ha: float) -> str:
    # A tie rounds up, here and in the map's script, in whichever order the sum was taken.
    ha *= 1 + 1e-9
    return f"{ha:,.0f}" if ha >= 1000 or not ha else f"{ha:.1f}" if ha >= 10 else f"{ha:.2f}"


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.05 else f"{share:.1f}%"


def _counted(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"
