"""What the values of each kind of cloud mask mean."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from canopywatch.core.signals import QUALITY

EXTRA_MASKS = ("mg2", "edg")
"""Masks that add to a scene's cloud mask. Each name is a key of its assets and of `MASKS`."""
MASK_BANDS = (QUALITY, *EXTRA_MASKS)
"""The keys of a scene's assets that hold no measurements."""

# Ordered so that the greatest of several pixels describes them together.
UNSEEN, CLEAR, UNCLEAR, CLOUDY = range(4)
"""CLOUDY includes shadow and snow, and is what a buffer widens. UNCLEAR, such as water, is not."""


@dataclass(frozen=True)
class MaskRule:
    """How to tell the four classes from a mask's values. Bits are numbered from 0, the lowest."""

    clear_values: tuple[int, ...] = ()
    """If there are any, no other value is clear."""
    cloud_values: tuple[int, ...] | None = None
    """Those of the other values that are CLOUDY. None means all of them."""
    unseen_values: tuple[int, ...] = ()
    unseen_bits: tuple[int, ...] = ()
    cloud_bits: tuple[int, ...] = ()
    """A pixel is CLOUDY if any of these is set."""
    unclear_bits: tuple[tuple[int, ...], ...] = ()
    """A pixel is UNCLEAR if all bits of any of these groups are set."""

    def classify(self, values: np.ndarray) -> np.ndarray:
        """Return the class of each value, as uint8 of the same shape. NaN is UNSEEN."""
        if values.dtype == np.uint8:
            # Several times faster than indexing, which first widens every byte to 64 bits.
            translated = bytearray(values.tobytes()).translate(_table(self)[:256].tobytes())
            return np.frombuffer(translated, np.uint8).reshape(values.shape)
        if values.dtype == np.uint16:
            return _table(self).take(values)
        if 0 in self.unseen_values:
            return self.classify(np.nan_to_num(values).clip(0, 2**16 - 1).astype(np.uint16))
        known = np.isfinite(values)
        codes = np.where(known, values, 0).astype(np.int64)
        # A fraction, as in a resampled mask, must not be rounded to a clear value.
        classes = np.where(codes == values, _classes_of(self, codes), CLOUDY)
        return np.where(known, classes, UNSEEN).astype(np.uint8)


MASKS = {
    # Sen2Cor: vegetation and bare ground are clear; shadow, cloud, cirrus and snow are cloudy.
    "scl": MaskRule(clear_values=(4, 5), cloud_values=(3, 8, 9, 10, 11), unseen_values=(0,)),
    # Landsat Collection 2: fill; dilated cloud, cirrus, cloud, shadow and snow; water.
    "qa_pixel": MaskRule(
        unseen_values=(0,), unseen_bits=(0,), cloud_bits=(1, 2, 3, 4, 5), unclear_bits=((7,),)
    ),
    # HLS: fill; cirrus, cloud, its surroundings, shadow and snow; water and high aerosol.
    "fmask": MaskRule(
        unseen_values=(255,), cloud_bits=(0, 1, 2, 3, 4), unclear_bits=((5,), (6, 7))
    ),
    # MAJA, which THEIA uses, has three: every bit of CLM is a kind of cloud or shadow,
    "clm": MaskRule(clear_values=(0,)),
    # MG2 adds snow and water,
    "mg2": MaskRule(cloud_bits=(2,), unclear_bits=((0,),)),
    # and EDG marks what lies beyond the swath.
    "edg": MaskRule(unseen_bits=tuple(range(8))),
}

USUAL_MASKS = {"sentinel-2": "scl", "landsat": "qa_pixel", "hls": "fmask"}
"""The key in `MASKS` of each optical sensor's own cloud mask."""
JOB_MASK = "job"
"""Stands in place of such a key for a mask that the job describes."""

_KINDS = {"scl": "scl", "qapixel": "qa_pixel", "pixelqa": "qa_pixel", "fmask": "fmask"}
_KINDS |= {"clm": "clm", "sceneclassification": "scl"}


def mask_kind(name: str) -> str | None:
    """Return the key in `MASKS` of the cloud mask called `name`, such as SCL_20m or CLM_R2."""
    stem = re.sub(r"[_-](\d+m|r\d)$", "", name.lower())
    return _KINDS.get(re.sub(r"[\W_]", "", stem))


def whole_codes(codes: np.ndarray) -> np.ndarray:
    """Restore a mask that was divided by 10,000 along with its bands, less ESA's offset or not."""
    with np.errstate(invalid="ignore"):
        scaled = np.where(codes < 0, codes + 0.1, codes) * 10_000
        whole = np.round(scaled)
        return np.where((codes % 1 != 0) & (abs(scaled - whole) < 0.01), whole, codes)


@lru_cache
def _table(rule: MaskRule) -> np.ndarray:
    return _classes_of(rule, np.arange(2**16))


def _classes_of(rule: MaskRule, codes: np.ndarray) -> np.ndarray:
    classes = np.full(codes.shape, CLEAR, np.uint8)
    if rule.clear_values:
        other = ~np.isin(codes, rule.clear_values)
        classes[other] = CLOUDY if rule.cloud_values is None else UNCLEAR
        classes[other & np.isin(codes, rule.cloud_values or ())] = CLOUDY
    for group in map(_word, rule.unclear_bits):
        classes[codes & group == group] = UNCLEAR
    classes[codes & _word(rule.cloud_bits) != 0] = CLOUDY
    classes[np.isin(codes, rule.unseen_values) | (codes & _word(rule.unseen_bits) != 0)] = UNSEEN
    return classes


def _word(bits: tuple[int, ...]) -> int:
    return sum(1 << bit for bit in bits)
