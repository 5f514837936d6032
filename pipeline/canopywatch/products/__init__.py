"""What a run leaves for people: COGs, patches, alerts and a STAC item."""

from canopywatch.products.item import write_item
from canopywatch.products.opening import open_output
from canopywatch.products.summary import Patch, Summary
from canopywatch.products.vectors import empty_alerts
from canopywatch.products.writing import write_products

__all__ = [
    "Patch",
    "Summary",
    "empty_alerts",
    "open_output",
    "write_item",
    "write_products",
]
