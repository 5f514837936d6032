"""What a run leaves for people: COGs, patches, alerts, a STAC item and a report."""

from canopywatch.products.summary import Patch, Summary
from canopywatch.products.writing import write_products

__all__ = ["Patch", "Summary", "write_products"]
