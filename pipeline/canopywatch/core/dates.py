"""Dates as detectors count them, in whole days, and as layers store them, as YYYYMMDD."""

from datetime import UTC, date, datetime

import numpy as np

# strftime would follow the locale, and all texts are in English.
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DAY_ZERO = np.datetime64("0001-01-01") - np.timedelta64(1, "D")


def today() -> date:
    """Return the current day in UTC."""
    return datetime.now(UTC).date()


def days_since(times: np.ndarray, start: np.datetime64) -> np.ndarray:
    """Count whole days as float32, so that providers' differing time stamps change nothing."""
    return (times.astype("datetime64[D]") - start.astype("datetime64[D]")).astype(np.float32)


def as_yyyymmdd(
    days: np.ndarray, start: np.datetime64, known: np.ndarray | None = None
) -> np.ndarray:
    """Encode days since `start` as the int32 of a date layer, with 0 for NaN or not `known`."""
    known = np.isfinite(days) if known is None else known
    encoded, numbers = np.zeros(days.shape, np.int32), days[known].astype(np.int32)
    if not numbers.size:
        return encoded
    first, last = int(numbers.min()), int(numbers.max())
    dates = start.astype("datetime64[D]") + np.arange(first, last + 1)
    months = dates.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int32), 12)
    table = (year + 1970) * 10_000 + (month + 1) * 100 + (dates - months).astype(np.int32) + 1
    encoded[known] = table[numbers - first]
    return encoded


def encode_day(day: date) -> int:
    """Return the number that a date layer stores for `day`."""
    return day.year * 10_000 + day.month * 100 + day.day


def as_datetime(yyyymmdd: np.ndarray) -> np.ndarray:
    """Decode a date layer to the datetime64 in nanoseconds that xarray uses."""
    return decode_dates(yyyymmdd).astype("datetime64[ns]")


def decode_dates(stored: np.ndarray) -> np.ndarray:
    """Decode YYYYMMDD numbers to datetime64 days. 0 and NaN become NaT."""
    known = stored > 0
    numbers = stored[known].astype(np.int64)
    months = (numbers // 10_000 - 1970) * 12 + numbers // 100 % 100 - 1
    days = np.full(stored.shape, "NaT", "datetime64[D]")
    days[known] = months.astype("datetime64[M]").astype("datetime64[D]") + (numbers % 100 - 1)
    return days


def day_numbers(stored: np.ndarray) -> np.ndarray:
    """Decode YYYYMMDD numbers to the days that `date.toordinal` counts. 0 stays 0."""
    return np.where(stored > 0, (decode_dates(stored) - _DAY_ZERO).astype(np.int64), 0)


def from_day_numbers(numbers: np.ndarray) -> np.ndarray:
    """Turn the result of `day_numbers` into datetime64 days, which are masked where it is 0."""
    return np.ma.masked_array(_DAY_ZERO + numbers.astype("timedelta64[D]"), numbers == 0)


def day_as_text(day: date) -> str:
    """Write a day as people read it, such as "3 May 2024"."""
    return f"{day.day} {MONTHS[day.month - 1]} {day.year}"


def month_name(stored: int) -> str:
    """Write a YYYYMM number as YYYY-MM."""
    return f"{stored // 100}-{stored % 100:02}"
