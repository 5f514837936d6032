"""The arguments with which `open_cube` opens imagery alone, put into the form of a job."""

import re
from datetime import date, timedelta
from typing import Any

import pandas as pd

from canopywatch.core.dates import today
from canopywatch.errors import InputError
from canopywatch.job import Job, Period
from canopywatch.job.area import as_area
from canopywatch.job.job import FIRST_IMAGERY
from canopywatch.job.source import are_items, as_source
from canopywatch.job.values import parse_day

_EXAMPLE = 'open_cube(area=frame, source="earth-search", start="2021-06", end="2021-08")'


def imagery_job(area: Any, source: Any, start: object, end: object) -> Job:
    """Return a job whose history runs from `start` to `end`. It can be searched, but not run."""
    if area is None or source is None:
        raise InputError(f"Give a job, or an area and a source, as in {_EXAMPLE}.")
    is_several = isinstance(source, list | tuple) and source and not are_items(source)
    sources = tuple(map(as_source, source if is_several else [source]))
    if start is None and not all(one.items for one in sources):
        raise InputError(f"Give the first day too, as in {_EXAMPLE}.")
    first = FIRST_IMAGERY if start is None else _days(start, "start")[0]
    last = today() if end is None else _days(end, "end")[1]
    if last < first:
        raise InputError(f"start = {first} is after the last day, {last}. Give an earlier start.")
    # Neither is validated, since only monitoring needs a year of history and days after it.
    period = Period.model_construct(
        history_start=first, monitor_start=last + timedelta(1), end=last
    )
    return Job.model_construct(area=as_area(area), sources=sources, period=period)


def _days(given: object, name: str) -> tuple[date, date]:
    """Return the first and the last day of a day, a month or a year."""
    try:
        if re.fullmatch(r"\d{4}(-\d\d?)?", text := str(given).strip()):
            return pd.Period(text).start_time.date(), pd.Period(text).end_time.date()
        return parse_day(given), parse_day(given)
    except ValueError as error:
        raise InputError(f"{name} = {given!r} is no date. {error}.") from None
