"""Measure how many early warnings are real, and how soon clear-cuts get one.

The detector advances one date at a time, and the warnings are followed as in nightly runs.
"""

import argparse
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import product

import dask
import numpy as np
from scipy import ndimage

from benchmarks.sites import SEEDS, RealSite, SimulatedSite, Site, real_site, simulated_site
from canopywatch.core.grid import Grid, Layout, Window
from canopywatch.core.layers import COVER, PROVISIONAL_LAYERS, STATUS, Layer, Status
from canopywatch.core.observations import select_dates
from canopywatch.detectors.base import masked_layers
from canopywatch.detectors.detect import prepare
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.early_warnings import follow_warnings
from canopywatch.products.ledger import Entries, Ledger
from canopywatch.products.news import on_grid, read_warnings
from canopywatch.products.spans import Spans
from canopywatch.products.vectors import Update
from canopywatch.simulate import Event

LARGE_CUT_PIXELS, WARNED_PIXELS = 50, 10
"""A cut over 0.5 ha has a warning once 0.1 ha of it has one."""


@dataclass(frozen=True)
class Night:
    """The layers after one day, as a source of a single block."""

    day: date
    arrays: dict[str, np.ndarray]
    layers: tuple[Layer, ...] = (STATUS, *PROVISIONAL_LAYERS)

    @property
    def layout(self) -> Layout:
        shape = self.arrays[STATUS.name].shape
        return Layout.regular(Grid(32633, 500_000.0, 5_200_000.0, 10.0, *shape), max(shape))

    def read(self, block: Window, name: str) -> np.ndarray:
        return self.arrays[name]


@dataclass(frozen=True)
class Warned:
    """The flat positions of the pixels that one warning has on one day."""

    day: np.datetime64
    pixels: np.ndarray
    is_new: bool


def nights(site: Site) -> Iterator[Night]:
    """Advance the default detector through a site, and yield its layers after each day."""
    detection = prepare(site.cube, site.start, site.keys, announce=False)
    method, cover = detection.method, detection.cube[COVER].values
    whole = detection.observations(Window(0, 0, *cover.shape), detection.area_percentiles())
    observations, state, done = whole.compute(), None, 0
    days = observations.times.astype("M8[D]")
    for day in np.unique(days[days >= site.start]):
        stop = int(np.searchsorted(days, day, "right"))
        state, done = method.advance(select_dates(observations, slice(done, stop)), state), stop
        yield Night(day.item(), masked_layers(method, state, cover))


def follow(layers: Iterable[Night]) -> Iterator[Warned]:
    """Yield the open warnings of every night. All confirmed pixels count as one patch."""
    previous = None
    with scratch_folder() as scratch:
        for run, night in enumerate(layers, 1):
            folder, layout = Folder.at(scratch / str(run)), night.layout
            (block,), grid = layout.blocks, layout.grid
            pixels = np.flatnonzero(night.arrays[STATUS.name] == Status.CONFIRMED)
            Entries.unpack(pixels, np.ones_like(pixels), np.zeros_like(pixels)).save(folder, block)
            ledger = Ledger(folder, layout, 2, frozenset([block.name]), has_warnings=True)
            follow_warnings(
                night, ledger, previous, Update(run, day=night.day), None, folder / "to"
            )
            previous = ledger
            rows = [row for row in read_warnings(folder) if row["state"] == "open"]
            spans = Spans.of(on_grid([row["ground"] for row in rows], grid), grid)
            owners, pixels = spans.within(block).pixels()
            for number, row in enumerate(rows):
                yield Warned(np.datetime64(night.day), pixels[owners == number], row["run"] == run)


def count_simulated(site: SimulatedSite, warnings: Iterable[Warned]) -> np.ndarray:
    """Count the warnings, the real ones, the large cuts, and those warned at their first view.

    A warning is real if half of its ground had changed when it was issued. A cut's first clear
    view is the one by which half of it has been seen.
    """
    happened, first_clear = (
        site.truth[name].values.astype("M8[D]") for name in ("event_date", "first_clear")
    )
    first_warned, real = np.full(happened.shape, "NaT", "M8[D]"), []
    for warning in warnings:
        has_changed = happened.flat[warning.pixels] <= warning.day
        real += [has_changed.mean() >= 0.5] * warning.is_new
        changed = warning.pixels[has_changed]
        first_warned.flat[changed] = np.fmin(first_warned.flat[changed], warning.day)
    is_cut, in_time = (site.truth["kind"].values == Event.CLEAR_CUT) & ~np.isnat(first_clear), []
    for day in np.unique(happened[is_cut]):
        labels, count = ndimage.label(is_cut & (happened == day), np.ones((3, 3)))
        for cut in (labels == number + 1 for number in range(count)):
            if cut.sum() > LARGE_CUT_PIXELS:
                seen = np.sort(first_clear[cut])[(cut.sum() - 1) // 2]
                in_time.append((first_warned[cut] <= seen).sum() >= WARNED_PIXELS)
    return np.array([len(real), sum(real), len(in_time), sum(in_time)])


def describe_real(site: RealSite, warnings: Iterable[Warned]) -> str:
    """Count the warnings that lie mostly on a site's stable ground, and on its changed ground."""
    issued = [warning.pixels for warning in warnings if warning.is_new]
    stable, changed = (
        sum(labels.flat[pixels].mean() >= 0.5 for pixels in issued)
        for labels in (site.stable, site.changed)
    )
    years = (site.cube.time.values[-1] - site.start) / np.timedelta64(365, "D")
    return (
        f"of {len(issued)} warnings in {years:.1f} years, {stable} lie on the "
        f"{site.stable.sum() / 100:.0f} ha of stable ground and {changed} on changed ground"
    )


def _describe(counts: np.ndarray) -> str:
    warnings, real, cuts, in_time = counts
    return (
        f"{real} of {warnings} warnings are real ({real / max(warnings, 1):.0%}); {in_time} of "
        f"{cuts} large cuts have one at their first clear view ({in_time / max(cuts, 1):.0%})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.early", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS)
    parser.add_argument("--sites", nargs="*", default=["france", "romania"], help="real sites")
    arguments = parser.parse_args()
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    dask.config.set(scheduler="synchronous")
    total = np.zeros(4, int)
    for seed in arguments.seeds:
        simulated = simulated_site(seed)
        total += (own := count_simulated(simulated, follow(nights(simulated))))
        print(f"Seed {seed}: {_describe(own)}", flush=True)
    print(f"All seeds: {_describe(total)}")
    for name, blue in product(arguments.sites, (True, False)):
        site = real_site(name, blue=blue)
        found = describe_real(site, follow(nights(site)))
        print(f"{name.capitalize()} {'with' if blue else 'without'} blue: {found}", flush=True)


if __name__ == "__main__":
    main()
