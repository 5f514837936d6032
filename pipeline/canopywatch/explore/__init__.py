"""Seeing the result: why a pixel alerted, and an interactive map."""

from canopywatch.explore.explaining import explain
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.widget import show_map

__all__ = ["Explanation", "explain", "show_map"]
