"""Change between two dates, for those who have no time series."""

from canopywatch.twodate.classification import classify
from canopywatch.twodate.comparison import compare
from canopywatch.twodate.features import time_features

__all__ = ["classify", "compare", "time_features"]
