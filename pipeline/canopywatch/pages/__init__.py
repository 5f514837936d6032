"""Pages that stand alone: each is one file, which needs no server and no network."""

from canopywatch.pages.content import RunFacts, Totals
from canopywatch.pages.findings import ProductFiles
from canopywatch.pages.gallery import render_gallery
from canopywatch.pages.saving import write_pages, write_report

__all__ = ["ProductFiles", "RunFacts", "Totals", "render_gallery", "write_pages", "write_report"]
