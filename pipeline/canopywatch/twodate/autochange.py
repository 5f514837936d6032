"""Autochange (Häme et al. 2020) clusters the earlier image and divides each cluster by the later.

Only cluster labels pass between the dates, so the images need no common calibration.
"""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import ndimage

from canopywatch.core.layers import STATUS, Layer, Status
from canopywatch.cube.images import BACKSCATTER, FLOATS, RED, Image
from canopywatch.errors import InputError
from canopywatch.twodate.clusters import (
    CLUSTERS_AT_ONCE,
    MISSING,
    cluster,
    means_by_label,
    nearest,
    score_terms,
)
from canopywatch.twodate.fitting import FEWEST_GROUPS, ModelOutput, PixelSample

CANDIDATES = 5
LOWEST_SHARE, HIGHEST_SHARE = 0.9, 0.999
"""The threshold is sought between these quantiles, so 0.1 to 10% of the area has changed."""

PRIMARIES, SECONDARIES = 30, CLUSTERS_AT_ONCE
GROUPS_PER_PRIMARY = 50
MAX_RED, WATER_NEAR_INFRARED = 0.05, 0.05
MAX_MAGNITUDE = 999
UNIFORM_SHARE = 0.9
"""The share of pixel groups that are clustered. A small share would leave out all small gaps."""
MIN_DISTANCE_RATIO = 2
"""A cluster has changed only if it lies this many times as far from its primary as it did."""

PRIMARY = Layer("primary_cluster", "uint8", 0, "Cluster at the earlier date, by falling biomass")
MAGNITUDE = Layer("magnitude", "uint16", 65535, "Change, in hundredths of a standard deviation")
TYPE = Layer("change_type", "uint8", 0, "1 clear-cut, 2 conifers gone, 3 growth, 4 growth, thinned")

PLOT_CAPTION = (
    "The share of the area above each magnitude. A good threshold lies on the first flat stretch, "
    "between the steep fall of stable ground and the changes."
)


def threshold_candidates(histogram: np.ndarray) -> np.ndarray:
    """Return the magnitudes at which the cumulative histogram is flattest, padded with NaN.

    `histogram` holds the share of the area at each whole magnitude. The candidates rise, and each
    lies halfway between two magnitudes that occur.
    """
    occupied = np.flatnonzero(histogram)
    shares = np.cumsum(histogram[occupied]) / histogram.sum()
    slopes = np.diff(shares) / np.diff(occupied)
    first, last = np.searchsorted(shares, [LOWEST_SHARE, HIGHEST_SHARE])
    steps = np.arange(len(slopes))[first : max(last, first + 1)]
    flattest = steps[np.argsort(slopes[steps], kind="stable")][: -(-len(steps) // 4)]
    found = np.sort(occupied[flattest] + occupied[flattest + 1])[:CANDIDATES] / 2
    if not found.size:
        # The greatest magnitude alone covers a tenth of the area.
        found = occupied[-2:].mean(keepdims=True)
    return np.pad(found, (0, CANDIDATES - len(found)), constant_values=np.nan)


class ChangeType(IntEnum):
    CLEAR_CUT = 1
    CONIFERS_GONE = 2
    GROWTH = 3
    GROWTH_WITHOUT_BROADLEAVES = 4


@dataclass(frozen=True)
class BiomassBands:
    """The indexes of an image's red and near infrared bands, or of one radar band alone."""

    band: int
    near_infrared: int | None

    @classmethod
    def of(cls, image: Image) -> BiomassBands:
        if image.find(RED) is None and (band := image.find(BACKSCATTER)) is not None:
            return cls(band, None)
        return cls(*image.red_and_near_infrared("Autochange, unless it is given radar bands,"))

    def biomass(self, standardised: np.ndarray) -> np.ndarray:
        """Return a proxy that rises with biomass: low red, or high backscatter."""
        return standardised[..., self.band] * (1 if self.near_infrared is None else -1)

    def greenness(self, values: np.ndarray) -> np.ndarray:
        """Return a value that rises with NDVI, or with backscatter."""
        if self.near_infrared is None:
            return values[..., self.band]
        return np.arctan2(values[..., self.near_infrared], values[..., self.band])


@dataclass(frozen=True)
class _GroupMeans:
    """The standardised means of the uniform pixel groups, as (group, band)."""

    values: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, sample: PixelSample, groups: np.ndarray) -> _GroupMeans:
        means = sample.values.mean(axis=1, dtype=float).T
        mean, deviation = means.mean(axis=0), means.std(axis=0)
        deviation[deviation == 0] = 1
        return cls((means[groups] - mean) / deviation, mean, deviation)

    def raw(self, standardised: np.ndarray) -> np.ndarray:
        """Convert standardised values back to the image's units."""
        return standardised * self.deviation + self.mean


@dataclass(frozen=True)
class _Model:
    """The fitted clusters, as the `score_terms` of their centres, and what each one means."""

    primary: np.ndarray
    secondary: np.ndarray
    tables: dict[str, np.ndarray]
    """For each layer, its value at each cluster number that `nearest` returns."""
    threshold: float
    threshold_candidates: np.ndarray
    magnitude_histogram: np.ndarray

    def apply(self, before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
        found = nearest(before, after, self.primary, self.secondary)
        return {name: table.take(found, mode="clip") for name, table in self.tables.items()}


@dataclass(frozen=True)
class Autochange:
    """The method's settings. `threshold` is a magnitude, or None to choose one automatically."""

    earlier: BiomassBands
    later: BiomassBands
    threshold: float | None
    max_red: float

    layers = (STATUS, PRIMARY, MAGNITUDE, TYPE)
    outputs = (
        ModelOutput("threshold", "Magnitude above which a pixel has changed"),
        ModelOutput("threshold_candidates", "Automatic thresholds", "candidate", CANDIDATES),
        ModelOutput(
            "magnitude_histogram", "Share of the sample", "magnitude_bin", MAX_MAGNITUDE + 1
        ),
    )

    def fit(self, before: PixelSample, after: PixelSample) -> _Model:
        """Cluster the samples of 2 × 2 pixel groups, and decide which clusters are cuts."""
        before, after = self._on_land(before, after)
        before.require_variation()
        after.require_variation()
        groups = _most_uniform(before, after)
        old, new = _GroupMeans.of(before, groups), _GroupMeans.of(after, groups)
        count = int(np.clip(len(groups) // GROUPS_PER_PRIMARY, 1, PRIMARIES))
        centres, labels = cluster(old.values, count)
        order = np.argsort(-self.earlier.biomass(centres), kind="stable")
        forest = self._is_forest(old.raw(centres[order]), before)

        children = np.full((len(order), SECONDARIES, len(after.bands)), np.nan)
        magnitude = np.full(MISSING + 1, MAGNITUDE.nodata, np.uint16)
        primary, kind = np.zeros((2, MISSING + 1), np.uint8)
        cut = np.zeros(MISSING + 1, bool)
        for number, label in enumerate(order):
            members = labels == label
            found, *described, moved = self._divide(old.values[members], new, members)
            children[number, : len(found)] = found
            rows = slice(number * SECONDARIES, number * SECONDARIES + len(found))
            primary[rows], (magnitude[rows], kind[rows]) = number + 1, described
            cut[rows] = forest[number] & moved & (kind[rows] <= ChangeType.CONIFERS_GONE)

        scores = (
            score_terms(centres[order], old.mean, old.deviation),
            score_terms(children, new.mean, new.deviation),
        )
        sampled = magnitude[nearest(before.pixels, after.pixels, *scores)]
        histogram = np.bincount(sampled, minlength=MAX_MAGNITUDE + 1) / len(sampled)
        candidates = threshold_candidates(histogram)
        threshold = candidates[0] if self.threshold is None else self.threshold
        status = (cut & (magnitude > threshold)) * np.uint8(Status.CONFIRMED)
        status[MISSING] = Status.NO_DATA
        tables: list[np.ndarray] = [status, primary, magnitude, kind]
        named = {layer.name: table for layer, table in zip(self.layers, tables, strict=True)}
        return _Model(*scores, named, threshold, candidates, histogram)

    def _on_land(self, before: PixelSample, after: PixelSample) -> tuple[PixelSample, PixelSample]:
        if (band := self.earlier.near_infrared) is None:
            return before, after
        darkest = before.values[band].min(axis=0) * before.reflectance_scale(band)
        land = darkest >= WATER_NEAR_INFRARED
        if land.sum() < FEWEST_GROUPS:
            raise InputError(
                f"The near infrared of {before.name} is below {WATER_NEAR_INFRARED} nearly "
                "everywhere, as over water. Give reflectance, as 0 to 1 or times 10,000."
            )
        return before.only(land), after.only(land)

    def _is_forest(self, centres: np.ndarray, before: PixelSample) -> np.ndarray:
        if (band := self.earlier.near_infrared) is None:
            return np.ones(len(centres), bool)
        red = centres[:, self.earlier.band] * before.reflectance_scale(band)
        if red.min() > self.max_red:
            raise InputError(
                f"Nothing in {before.name} is as dark as forest: its darkest cluster has a red "
                f"reflectance of {red.min():.3f}, and max_red is {self.max_red:g}. Raise max_red, "
                "or check that the image's offset has been removed."
            )
        return red <= self.max_red

    def _divide(
        self, old: np.ndarray, new: _GroupMeans, members: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Divide one primary cluster into secondary clusters by the later image.

        Returns their centres, magnitudes and change types, and whether each lies much farther from
        the rest of the primary cluster than the same pixels did in the earlier image.
        """
        values = new.values[members]
        centres, labels = cluster(values, SECONDARIES)
        farthest = np.argmax(_distance(centres, values.mean(axis=0)))
        usual = (labels != farthest) | (len(centres) == 1)
        middle = values[usual].mean(axis=0)
        magnitude = _distance(centres, middle)
        earlier = _distance(means_by_label(old, labels), old[usual].mean(axis=0))

        lost = self.later.biomass(centres) < self.later.biomass(middle)
        paler = self.later.greenness(new.raw(centres)) < self.later.greenness(new.raw(middle))
        kind = np.select([lost & paler, lost, ~paler], list(ChangeType)[:3], max(ChangeType))
        return (
            centres,
            magnitude.round().clip(0, MAX_MAGNITUDE),
            kind,
            magnitude > MIN_DISTANCE_RATIO * earlier,
        )


def _distance(centres: np.ndarray, middle: np.ndarray) -> np.ndarray:
    return 100 * np.sqrt(np.square(centres - middle).mean(axis=1))


def _most_uniform(before: PixelSample, after: PixelSample) -> np.ndarray:
    """Return the indexes of the groups that vary least in both images, without constant ones."""
    ranks, flat = [], np.zeros(before.values.shape[2], bool)
    for sample in (before, after):
        within = sample.values.var(axis=1, dtype=float)
        variation = (within / sample.pixels.var(axis=1, dtype=float)[:, None]).sum(axis=0)
        ranks.append(np.searchsorted(np.sort(variation), variation))
        # An image that has been enlarged is flat in many groups.
        if (variation == 0).mean() < 0.1:
            flat |= variation == 0
    worst = np.maximum(*ranks)
    return np.flatnonzero(~flat & (worst <= np.quantile(worst[~flat], UNIFORM_SHARE)))


def despeckled(image: Image) -> Image:
    """Average a radar image over 3 × 3 pixels, since speckle would form clusters of its own."""
    data = image.data.map_overlap(_local_mean, (0, 1, 1), "none", meta=FLOATS)
    return replace(image, data=data)


def _local_mean(block: np.ndarray) -> np.ndarray:
    seen = np.isfinite(block)
    # Not uniform_filter, whose running sum rounds differently in each chunk.
    total, count = (
        ndimage.correlate(part, np.ones((1, 3, 3)), np.float32, "constant")
        for part in (np.where(seen, block, 0), seen.view(np.uint8))
    )
    return np.divide(total, count, out=np.full_like(total, np.nan), where=seen)


def threshold_plot(histogram: np.ndarray, candidates: np.ndarray, threshold: float) -> bytes:
    """Plot the share of the area above each magnitude, on a log scale, and return the PNG."""
    # matplotlib is slow to import.
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter

    above = 100 * np.cumsum(histogram[::-1])[::-1]
    above, candidates = above[above > 0], candidates[np.isfinite(candidates)]
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.step(np.arange(len(above)), above, where="pre", color="#2b4a3a")
    heights = np.interp(np.ceil(candidates), np.arange(len(above)), above)
    listed = ", ".join(f"{candidate:g}" for candidate in candidates)
    axes.plot(candidates, heights, "o", color="#e08a1e", label=f"Candidates: {listed}")
    axes.axvline(threshold, color="#a8202a", linestyle="--", label=f"Threshold: {threshold:g}")
    axes.set(xlabel="Magnitude", ylabel="Area above it", yscale="log", xlim=0)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{share:g}%"))
    axes.yaxis.set_minor_formatter("")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return content.getvalue()
