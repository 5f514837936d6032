"""`plan`: what a job would read and need, found from its catalogues and a few files' headers."""

import calendar
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from canopywatch import cluster
from canopywatch.core.grid import Grid
from canopywatch.core.scenes import SkipKind
from canopywatch.cube.search import open_site, require_history
from canopywatch.cube.specification import CubeSpec, bounds_in
from canopywatch.display import Facts
from canopywatch.errors import InputError, redact
from canopywatch.io.remote import UnreadableFileError
from canopywatch.job import Job, as_job
from canopywatch.runner.setup import set_up
from canopywatch.runner.sizing import PROCESS_BYTES, block_bytes, choose_block_size
from canopywatch.runner.traffic import estimate_traffic

GAP_DAYS = 60
_MOST_REASONS, _PATIENT_HOURS = 5, 6
_FILTERS = (SkipKind.CLOUD, SkipKind.MONTH, SkipKind.ORBIT)


@dataclass(frozen=True, repr=False)
class Plan(Facts):
    """What a first run of a job would read and need, on this machine."""

    grid: Grid
    block_size: int
    block_count: int
    signals: tuple[str, ...]
    dropped_signals: tuple[str, ...]
    scene_count: int
    skipped_count: int
    passes_per_month: dict[str, int]
    """By YYYY-MM. The tiles of one overflight make one pass."""
    history_gaps: tuple[tuple[date, date], ...]
    """The dates on either side of more than `GAP_DAYS` without a pass."""
    bytes_to_read: int
    """Uncompressed, and at most: files are smaller, and cloudy blocks are passed over."""
    worker_bytes: int
    bytes_to_fetch: int | None = None
    requests: int | None = None
    """Estimates for scenes on servers, from a sample of them. Both are None for local scenes."""
    quota_hours: float | None = None
    """The least time in which a provider's quota lets the requests through."""
    fetch_fault: str | None = None
    """Why there are no such estimates although scenes lie on servers, such as missing keys."""
    recognised: dict[str, int] = field(default_factory=dict)
    """The scenes that were found in folders, by their kind."""
    left_out: dict[str, list[str]] = field(default_factory=dict)
    """By reason, the files and items that are not used, apart from those that a filter drops."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"history_gaps": [[*map(str, gap)] for gap in self.history_gaps]}

    def facts(self) -> tuple[str, dict[str, str]]:
        grid, dropped = self.grid, ", ".join(self.dropped_signals)
        gaps = (f"{start} to {end}" for start, end in self.history_gaps)
        rows = {
            "Grid": str(grid),
            "Blocks": f"{self.block_count:,} of up to {self.block_size} pixels a side",
            "Signals": ", ".join(self.signals) + (f" (no bands for {dropped})" if dropped else ""),
            "Scenes": f"{self.scene_count:,}, and {self.skipped_count:,} skipped",
            **self._files(),
            "History gaps": ", ".join(gaps) or f"none over {GAP_DAYS} days",
            "To read": f"at most {_size(self.bytes_to_read)} before compression",
            **self._traffic(),
            "Memory": f"about {_size(self.worker_bytes)} per worker",
            "Passes": " ".join(calendar.month_abbr[month] for month in range(1, 13)),
        }
        years = [int(month[:4]) for month in self.passes_per_month]
        for year in range(min(years), max(years) + 1):
            counts = (
                self.passes_per_month.get(f"{year}-{month:02}", "·") for month in range(1, 13)
            )
            rows[str(year)] = " ".join(f"{count:>3}" for count in counts)
        return "Plan", rows

    def _files(self) -> dict[str, str]:
        found = "; ".join(
            f"{count:,} scenes from {kind}" for kind, count in self.recognised.items()
        )
        rows = {"Recognised": found} if found else {}
        for number, (reason, names) in enumerate([*self.left_out.items()][:_MOST_REASONS], 1):
            rows[f"Left out {number}"] = f"{len(names):,}, such as {names[0]} ({reason})"
        return rows

    def _traffic(self) -> dict[str, str]:
        if self.bytes_to_fetch is None:
            fault = f"unknown, and a run would fail too: {self.fetch_fault}"
            return {"To fetch": fault} if self.fetch_fault else {}
        rows = {"To fetch": f"about {_size(self.bytes_to_fetch)} in {self.requests:,} requests"}
        if self.quota_hours is not None:
            least = _duration(self.quota_hours)
            rows["Quota"] = f"the provider's limits make this take {least} or more"
            if self.quota_hours > _PATIENT_HOURS:
                rows["Quota"] += '. catalog = "earth-search" has the same scenes without a quota'
        return rows


def plan(job: Job | str | Path) -> Plan:
    """Search the catalogues, and tell the grid, the scenes, and the bytes and memory needed."""
    job = as_job(job)
    setup = set_up(job, open_site(job))
    spec, period = setup.spec, job.period
    require_history(job, spec.scenes)
    workers, memory = cluster.capacity(None, job.compute)
    size = choose_block_size(setup, workers, memory)
    layout = spec.placement.layout(size, setup.method.has_control)
    blocks = list(filter(spec.touches, layout.blocks))
    try:
        traffic, fault = estimate_traffic(spec, blocks, workers, setup.method.halo), None
    except (InputError, UnreadableFileError) as error:
        traffic, fault = None, redact(str(error))
    left_out = defaultdict(list)
    for item in setup.skipped:
        if item.kind not in _FILTERS:
            left_out[item.reason].append(item.id)
    days = [one.day for one in spec.acquisitions()]
    history = [
        period.history_start,
        *(d for d in days if d < period.monitor_start),
        period.monitor_start,
    ]
    return Plan(
        grid=spec.grid,
        block_size=size,
        block_count=len(blocks),
        signals=setup.signals,
        dropped_signals=setup.dropped_signals,
        scene_count=len(spec.scenes),
        skipped_count=len(setup.skipped),
        passes_per_month=dict(Counter(f"{day:%Y-%m}" for day in days)),
        history_gaps=tuple((a, b) for a, b in pairwise(history) if (b - a).days > GAP_DAYS),
        bytes_to_read=_bytes_to_read(spec),
        worker_bytes=int(PROCESS_BYTES + block_bytes(setup, size)),
        bytes_to_fetch=traffic.bytes if traffic else None,
        requests=traffic.requests if traffic else None,
        quota_hours=traffic.quota_hours if traffic else None,
        fetch_fault=fault,
        recognised=dict(Counter(scene.origin for scene in spec.scenes if scene.origin)),
        left_out=dict(sorted(left_out.items(), key=lambda entry: -len(entry[1]))),
    )


def _bytes_to_read(spec: CubeSpec) -> int:
    assets = Counter(
        (asset.crs, asset.bounds, asset.shape, asset.dtype)
        for scene in spec.scenes
        for asset in scene.assets.values()
    )
    total = 0.0
    for (crs, bounds, shape, dtype), count in assets.items():
        box = shapely.box(*bounds_in(spec.grid.epsg, crs, bounds))
        share = box.intersection(spec.outline).area / box.area
        total += count * share * shape[0] * shape[1] * np.dtype(dtype).itemsize
    return round(total)


def _duration(hours: float) -> str:
    return f"{hours:,.1f} hours" if hours >= 1 else f"{60 * hours:.1f} minutes"


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{-(-count // 2**20):,.0f} MiB"
