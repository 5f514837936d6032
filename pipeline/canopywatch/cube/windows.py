"""Read date windows as users write them, and open a job's scenes within one as a lazy cube."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import pandas as pd
import xarray as xr

from canopywatch.cube.lazy import lazy_cube
from canopywatch.cube.opening import specify
from canopywatch.cube.search import Site, open_site, search, usual_bands
from canopywatch.errors import InputError
from canopywatch.job import Job, as_job

Dates = tuple[date, date]
"""The first and the last day of a window."""

_DAY = r"\d{4}(?:-\d\d?){0,2}"
_WINDOW = re.compile(rf"\s*({_DAY})\s*(?:/|\.\.|:|,| to )\s*({_DAY})\s*")


def date_window(given: object) -> Dates | None:
    """Return the first and last day of a window, or None if `given` is something else.

    A window is text such as "2018-06-01/2018-08-31", or a pair of dates. A month or a year counts
    whole, so "2018-06/2018-08" is the same window.
    """
    if isinstance(given, tuple | list) and len(given) == 2:
        given = "/".join(f"{end:%Y-%m-%d}" if isinstance(end, date) else str(end) for end in given)
    if not isinstance(given, str) or not (match := _WINDOW.fullmatch(given)):
        return None
    if Path(given).exists():
        return None
    try:
        first, last = pd.Period(match[1]).start_time.date(), pd.Period(match[2]).end_time.date()
    except ValueError:
        raise InputError(f"{given} holds a date that does not exist. Write YYYY-MM-DD.") from None
    if last < first:
        raise InputError(f"The window {given} ends before it begins. Give the first day first.")
    return first, last


@dataclass(frozen=True)
class OpenJob:
    """A job whose area and forest mask have been opened and checked, once for all its windows."""

    job: Job
    site: Site

    def cube(
        self, window: Dates, choose_bands: Callable[[set[str]], Sequence[str]], name: str
    ) -> xr.Dataset:
        """Search the catalogues once, and return the window's scenes as `open_cube` would.

        `choose_bands` is given the bands that the scenes have, and returns those to read. `name` is
        what messages call the window.
        """
        # Not validated, since only monitoring needs a year of history.
        period = self.job.period.model_copy(update={"history_start": window[0], "end": window[1]})
        job = self.job.model_copy(update={"period": period})
        scenes, skipped = search(job, self.site.region)
        if not (found := usual_bands(scenes)):
            raise InputError(
                f"The catalogue has no scene of the area in {name}. Widen it, or raise max_cloud."
            )
        bands = choose_bands(set().union(*found.values()))
        # A source without scenes in this window, such as one that began later, is left out.
        used = sorted(found)
        job = job.model_copy(update={"sources": tuple(job.sources[n] for n in used)})
        site = replace(self.site, terrains=tuple(self.site.terrains[n] for n in used))
        scenes = [replace(s, source=used.index(s.source)) for s in scenes if s.source in found]
        spec, _ = specify(job, site, scenes, skipped, bands)
        return lazy_cube(spec, chunk_size=job.compute.block_size)


def open_job(job: Job | str | Path) -> OpenJob:
    """Load a job, and check its area and forest mask."""
    job = as_job(job)
    return OpenJob(job, open_site(job))
