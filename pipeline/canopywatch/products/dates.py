"""Dates as the layers store them."""

import numpy as np


def decode_dates(stored: np.ndarray) -> np.ndarray:
    """YYYYMMDD numbers as datetime64 days; 0 and NaN become NaT."""
    known = stored > 0
    numbers = stored[known].astype(np.int64)
    months = (numbers // 10_000 - 1970) * 12 + numbers // 100 % 100 - 1
    days = np.full(stored.shape, "NaT", "datetime64[D]")
    days[known] = months.astype("datetime64[M]").astype("datetime64[D]") + (numbers % 100 - 1)
    return days


def month_name(stored: int) -> str:
    """A YYYYMM number as YYYY-MM."""
    return f"{stored // 100}-{stored % 100:02}"
