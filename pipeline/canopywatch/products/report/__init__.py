"""report.html: one page that needs neither a network nor scripts."""

from canopywatch.products.report.facts import Pictures, RunFacts
from canopywatch.products.report.page import write_report

__all__ = ["Pictures", "RunFacts", "write_report"]
