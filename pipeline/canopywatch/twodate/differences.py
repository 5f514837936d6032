"""Two methods that measure each pixel's difference between the dates: CVA and MAD."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from canopywatch.core.layers import STATUS, Layer
from canopywatch.core.signals import normalised_difference
from canopywatch.cube.images import FLOATS, GREEN, RED, Image
from canopywatch.errors import InputError
from canopywatch.kernels.compile import kernel
from canopywatch.kernels.lanes import WIDTH, fma, full, load, store
from canopywatch.twodate.fitting import MIN_DEVIATION, ModelOutput, PixelSample, status_of

VECTOR_LENGTH = Layer("magnitude", "float32", np.nan, "Length of the standardised change vector")

MAD_LENGTH = Layer("magnitude", "float32", np.nan, "Length of the standardised MAD components")
_SMALLEST_VARIANCE = 1e-9
"""A mix of standardised bands with less variance than this means that one repeats the others."""


@dataclass(frozen=True)
class _VectorModel:
    mean: np.ndarray
    deviation: np.ndarray
    threshold: float

    def apply(self, before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
        difference = (after - before - self.mean) / self.deviation
        length = np.sqrt(sum(band * band for band in difference))
        valid = np.isfinite(length)
        length[~valid], difference[:, ~valid] = np.nan, np.nan
        status = status_of(length > self.threshold, valid)
        return {STATUS.name: status, VECTOR_LENGTH.name: length, "difference": difference}


@dataclass(frozen=True)
class ChangeVectors:
    """Change vector analysis: the length of the standardised differences of `bands`.

    A pixel has changed if that length exceeds its mean by `sigmas` standard deviations.
    """

    bands: tuple[str, ...]
    sigmas: float

    outputs = (ModelOutput("threshold", "Magnitude above which a pixel has changed"),)

    @property
    def layers(self) -> tuple[Layer, ...]:
        description = "Later less earlier value, standardised"
        return (
            STATUS,
            VECTOR_LENGTH,
            Layer("difference", "float32", np.nan, description, bands=self.bands),
        )

    def fit(self, before: PixelSample, after: PixelSample) -> _VectorModel:
        before.require_variation()
        after.require_variation()
        _require_same_unit(before, after)
        difference = after.pixels - before.pixels
        floor = MIN_DEVIATION * before.pixels.std(axis=1, dtype=float)
        mean = difference.mean(axis=1, dtype=float)
        deviation = np.maximum(difference.std(axis=1, dtype=float), floor)
        mean, deviation = np.array([mean, deviation], np.float32)[..., None]
        model = _VectorModel(mean, deviation, np.inf)
        length = model.apply(before.pixels, after.pixels)[VECTOR_LENGTH.name].astype(float)
        # Shorter than 1, a vector is only the rounding between equal images.
        return replace(model, threshold=max(length.mean() + self.sigmas * length.std(), 1.0))


def vegetation_bands(image: Image) -> Image:
    """Return the default bands of change vectors: NDVI, red and, if there is one, green."""
    red, near_infrared = image.red_and_near_infrared("Change vector analysis, unless given bands,")
    kept = [band for band in (red, image.find(GREEN)) if band is not None]
    bands = ("NDVI", *RED, *GREEN)[: len(kept) + 1]
    chunks = ((len(bands),), *image.data.chunks[1:])
    data = image.data.map_blocks(_with_ndvi, near_infrared, kept, chunks=chunks, meta=FLOATS)
    return replace(image, bands=bands, data=data)


def _with_ndvi(block: np.ndarray, near_infrared: int, kept: list[int]) -> np.ndarray:
    return np.stack([normalised_difference(block[near_infrared], block[kept[0]]), *block[kept]])


def _require_same_unit(before: PixelSample, after: PixelSample) -> None:
    sizes = [np.abs(sample.pixels).mean(axis=1) for sample in (before, after)]
    for band, old, new in zip(before.bands, *sizes, strict=True):
        if max(old, new) > 50 * min(old, new):
            raise InputError(
                f"Band {band} is about {old:.3g} in {before.name} and {new:.3g} in {after.name}, "
                "so their units differ. Scale them alike, or use the method mad or autochange."
            )


@dataclass(frozen=True)
class _AlterationModel:
    mean: np.ndarray
    weights: np.ndarray
    """As (component, band), with the bands of the earlier image first."""
    canonical_correlation: np.ndarray
    threshold: float

    def apply(self, before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
        components = _project(np.concatenate([before, after]) - self.mean, self.weights.copy())
        length = np.sqrt(sum(component * component for component in components))
        valid = np.isfinite(length)
        length[~valid], components[:, ~valid] = np.nan, np.nan
        status = status_of(length > self.threshold, valid)
        return {STATUS.name: status, MAD_LENGTH.name: length, "mad": components}


@dataclass(frozen=True)
class Alteration:
    """Multivariate alteration detection: the differences of the dates' canonical variates.

    A pixel has changed if noise would reach their length as rarely as one leaves ± `sigmas`.
    """

    components: int
    sigmas: float

    @property
    def layers(self) -> tuple[Layer, ...]:
        names = tuple(str(number + 1) for number in range(self.components))
        description = "Standardised MAD components, by rising correlation"
        return STATUS, MAD_LENGTH, Layer("mad", "float32", np.nan, description, bands=names)

    @property
    def outputs(self) -> tuple[ModelOutput, ...]:
        return (
            ModelOutput("threshold", "Magnitude above which a pixel has changed"),
            ModelOutput("canonical_correlation", "Between the dates", "mad_band", self.components),
        )

    def fit(self, before: PixelSample, after: PixelSample) -> _AlterationModel:
        before.require_variation()
        after.require_variation()
        values, split = np.concatenate([before.pixels, after.pixels]), len(before.bands)
        covariance = np.cov(values, bias=True)
        a, b = _whitening(covariance[:split, :split]), _whitening(covariance[split:, split:])
        left, correlation, right = np.linalg.svd(a @ covariance[:split, split:] @ b.T, False)
        a, b = left.T @ a, right @ b
        # Each earlier variate rises with its bands, which settles the sign that the SVD leaves.
        loadings = a @ covariance[:split, :split] / np.sqrt(np.diag(covariance)[:split])
        sign = np.where(loadings.sum(axis=1) < 0, -1, 1)
        deviation = np.sqrt(np.maximum(2 * (1 - correlation), MIN_DEVIATION**2))
        weights = np.hstack([a, -b]) * (sign / deviation)[:, None]

        lacking = self.components - len(correlation)
        # The length that Gaussian noise exceeds as rarely as one component exceeds ± sigmas.
        rarity = special.erfc(self.sigmas / np.sqrt(2))
        return _AlterationModel(
            values.mean(axis=1, dtype=float, keepdims=True).astype(np.float32),
            np.pad(weights[::-1], ((0, lacking), (0, 0))).astype(np.float32),
            np.pad(correlation[::-1].clip(0, 1), (0, lacking), constant_values=np.nan),
            float(np.sqrt(special.chdtri(len(correlation), rarity))),
        )


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Return rows that mix the bands into uncorrelated variates of variance 1."""
    deviation = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    kept = variances > _SMALLEST_VARIANCE
    return (axes[:, kept] / np.sqrt(variances[kept])).T / deviation


@kernel("f4[:, ::1](f4[:, ::1], f4[:, ::1])")
def _project(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute weights @ values. Unlike BLAS, this rounds a pixel alike anywhere in a block."""
    projected = np.empty((len(weights), values.shape[1]), np.float32)
    for first in range(0, values.shape[1], WIDTH):
        for row in range(len(weights)):
            total = full(0)
            for band in range(len(values)):
                total = fma(load(values, band, first), weights[row, band], total)
            store(projected, row, first, total)
    return projected
