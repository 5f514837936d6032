"""Cloud masks that lie beside the bands of a user's cube."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from canopywatch.core.quality import CLEAR, CLOUDY, MASKS, UNSEEN, MaskRule, mask_kind, whole_codes
from canopywatch.core.signals import COMMON_NAMES
from canopywatch.cube.adapter.fills import comes_and_goes
from canopywatch.cube.adapter.units import DARK_BANDS

CLOUD_SIGNALS = (*DARK_BANDS, "B12", "B11", "NDVI")
"""The signals in which cloud that no mask has removed stands out, the plainest first."""

_MAYBE_MASK = re.compile(
    r"(?i)cloud|clear|valid|quality|fmask|cldprb|classification|(?<![a-z])qai?(?![a-z])"
    r"|^(mask|cs|cs_cdf|clp|flags?)$"
)
_NAMES_CLOUD = re.compile(r"(?i)cloud|fmask|cldprb|^(cs|cs_cdf|clp)$")
_SCORE = re.compile(r"(?i)prob|prb|score|^(cs|cs_cdf|clp)$")
_CLEAR_MEANING = re.compile(
    r"(?i)(clear|valid|cloud_?free|no_?cloud)(_?(land|sky|pixel))?|land|(not?_?)?vegetat\w+|bare\w*"
)
_CLOUD_CONTRAST = 1.5
"""Cloud is at least this many times as bright as the ground, and its index that much lower."""
_FEWEST_VALUES = 3
_CLOUD_PROBABILITY = 0.4
_CLOUD_EXCESS, _CLOUD_DIP, _MUCH_CLOUD = 0.15, 0.3, 0.05
"""How far cloud raises reflectance and lowers an index, and the share that harms a map."""
_COLLECTION_1 = MaskRule(unseen_bits=(0,), cloud_bits=(3, 4, 5), unclear_bits=((2,), (8, 9)))
_LARGEST_OF_COLLECTION_1 = 2**11 - 1
_LAST_FMASK_CLASS, _LAST_SCL_CLASS = 5, 11


@dataclass(frozen=True)
class Threshold:
    """The rule for a probability of cloud, or for a score of clearness."""

    limit: float
    is_clear_above: bool

    def classify(self, values: np.ndarray) -> np.ndarray:
        """Return the class of each value, as `MaskRule` does."""
        classes = np.where((values > self.limit) == self.is_clear_above, CLEAR, CLOUDY)
        return np.where(np.isnan(values), UNSEEN, classes).astype(np.uint8)


Rule = MaskRule | Threshold


def may_be_mask(name: str) -> bool:
    """Tell whether a variable's name suggests a cloud mask of any kind."""
    return bool(mask_kind(name) or _MAYBE_MASK.search(name))


def find_masks(names: Collection[str], *, only_known: bool) -> list[str]:
    """Return the known cloud masks among `names`, or else those that may be one."""
    if (known := list(filter(mask_kind, names))) or only_known:
        return known if len(known) < len(names) else []
    return list(filter(may_be_mask, names))


def declared_rule(attrs: Mapping[Any, Any]) -> MaskRule | None:
    """Return the rule that a mask's CF attributes flag_values and flag_meanings spell out."""
    codes, meanings = np.ravel(attrs.get("flag_values", ())), str(attrs.get("flag_meanings"))
    if codes.dtype.kind not in "iuf" or "cloud" not in meanings.lower() or "flag_masks" in attrs:
        return None
    pairs = zip(codes, meanings.split(), strict=False)
    clear = tuple(int(code) for code, meaning in pairs if _CLEAR_MEANING.fullmatch(meaning))
    return MaskRule(clear_values=clear) if clear else None


def choose_rule(
    name: str,
    codes: np.ndarray,
    declared: MaskRule | None,
    band: str,
    values: np.ndarray,
    notes: list[str],
) -> Rule | None:
    """Return how to read a mask, or None to leave it aside.

    `codes` is a (time, pixel) sample of the mask, and `values` that of `band` at the same places.
    A mask of an unknown kind is applied only if the band shows which of its values mean cloud.
    """
    seen, kind = np.isfinite(values), mask_kind(name)
    if kind and seen.any() and (classify(codes, MASKS[kind])[seen] == UNSEEN).all():
        notes.append(f"{name} is empty, so cloud is taken to be masked already")
        return None
    seen &= np.isfinite(codes)
    if rule := declared or (_variant_of(kind, codes[seen]) if kind else None):
        notes.append(f"{name} masks cloud")
        return rule
    if len(np.unique(codes[seen])) < 2:
        return None
    for candidate, wording in _candidates(name, codes[seen]):
        cloudy = seen & (classify(codes, candidate) != CLEAR)
        # A map of the felling would be bright too, but it stays. In one image only the name tells.
        passes = comes_and_goes(cloudy, seen) if len(codes) > 1 else _NAMES_CLOUD.search(name)
        if passes and _is_cloud(values[cloudy], values[seen & ~cloudy], band):
            notes.append(f"{name} is {wording}, as the pixels show")
            return candidate
    notes.append(
        f"{name} is NOT applied, as its codes are unknown (set cloudy values to NaN yourself)"
    )
    return None


def _variant_of(kind: str, codes: np.ndarray) -> MaskRule:
    """Tell apart the masks that share a name, by their values."""
    if kind == "qa_pixel" and codes.size and 1 < codes.max() <= _LARGEST_OF_COLLECTION_1:
        # There, bit 1 means clear and comes with a confidence in bit 6.
        is_old = (codes.astype(int) & 0b1000010 == 0b1000010).any()
        return _COLLECTION_1 if is_old else MASKS[kind]
    # Digital Earth Australia numbers Fmask's classes, with 0 for no data and 1 for clear.
    is_numbered = kind == "fmask" and codes.size and codes.max() <= _LAST_FMASK_CLASS
    if is_numbered and (codes == 1).sum() > (codes == 0).sum():
        return MaskRule(clear_values=(1,), unseen_values=(0,))
    return MASKS[kind]


def _candidates(name: str, codes: np.ndarray) -> list[tuple[Rule, str]]:
    """Return the ways in which an unknown mask may be meant, each with its description."""
    levels, counts = np.unique(codes, return_counts=True)
    if _SCORE.search(name):
        full = next((top for top in (1, 100, 255) if levels[-1] <= top), levels[-1])
        low, high = _CLOUD_PROBABILITY * full, (1 - _CLOUD_PROBABILITY) * full
        return [
            (Threshold(low, False), f"above {low:g} under cloud"),
            (Threshold(high, True), f"above {high:g} where clear"),
        ]
    found: list[tuple[Rule, str]] = []
    if levels[-1] <= _LAST_SCL_CLASS and 4 in levels and {8, 9} & {*levels} and 0 not in levels:
        found.append((MASKS["scl"], "Sentinel-2's scene classification"))
    found.append((MaskRule(clear_values=(0,)), "0 where clear"))
    # Among more classes, bare ground may be one of its own, and masking it would hide the felling.
    is_fmask = "fmask" in name.lower() and levels[counts.argmax()] in (1, 2)
    for level in levels if len(levels) == 2 else [1] * is_fmask:
        found.append((MaskRule(clear_values=(int(level),)), f"{level:g} where clear"))
    return found


def _is_cloud(marked: np.ndarray, others: np.ndarray, band: str) -> bool:
    if min(marked.size, others.size) < _FEWEST_VALUES:
        return False
    high, low = (marked, others) if band in COMMON_NAMES else (others, marked)
    return bool(np.median(high) > max(_CLOUD_CONTRAST * np.median(low), 0))


def unmasked_cloud_share(signal: str, values: np.ndarray) -> float:
    """Return the share of a (time, pixel) sample that looks like cloud, or 0 if it is harmless."""
    seen = np.isfinite(values)
    if signal in COMMON_NAMES:
        usual = np.sort(values, axis=0)[seen.sum(axis=0) // 4, np.arange(seen.shape[1])]
        odd = values > usual + _CLOUD_EXCESS
    else:
        # Winter lowers an index as far as cloud does, but not for one date alone.
        table = pd.DataFrame(values)
        around = np.minimum(table.ffill().shift(1), table.bfill().shift(-1)).to_numpy()
        odd = values < around - _CLOUD_DIP
    share = odd.sum() / max(seen.sum(), 1)
    return float(share) if share >= _MUCH_CLOUD and comes_and_goes(odd, seen) else 0


def note_unmasked_cloud(signal: str, values: np.ndarray, notes: list[str]) -> bool:
    """Note and tell if a (time, pixel) sample of reflectance or an index often looks like cloud."""
    if not (share := unmasked_cloud_share(signal, values)):
        return False
    notes.append(
        f"cloud or snow is NOT masked in at least {share:.0%} of the values, which makes the map "
        "unreliable (load SCL, QA_PIXEL or Fmask with the bands, or set cloudy values to NaN)"
    )
    return True


def classify(codes: np.ndarray, rule: Rule | None) -> np.ndarray:
    """Return the class of each code, as in `core.quality`. Without a rule, all are clear."""
    if rule is None:
        return np.full(codes.shape, CLEAR, np.uint8)
    if codes.dtype.kind == "f" and isinstance(rule, MaskRule) and (codes > np.floor(codes)).any():
        codes = whole_codes(codes)
    return rule.classify(codes.astype(np.uint8) if codes.dtype == bool else codes)
