"""The [detector.indices] table, in which users define their own indices by formulas."""

import re
from collections.abc import Mapping
from typing import Any

from canopywatch.core.formulas import parse_formula
from canopywatch.core.platforms import band_number
from canopywatch.core.quality import mask_kind
from canopywatch.core.signals import DIRECTIONS, OWN_MIN_SIGMA, QUALITY, Signal, known_name
from canopywatch.job.values import as_keyword

_EXAMPLE = 'NDRE = { formula = "(B8A - B05) / (B8A + B05)", direction = "falls", min_sigma = 0.02 }'


def read_indices(table: Any) -> dict[str, dict[str, Any]]:
    """Check the definitions, and return each with all three keys in their usual spelling."""
    if not isinstance(table, Mapping):
        raise ValueError(f"It must be a table of definitions such as {_EXAMPLE}")
    indices: dict[str, dict[str, Any]] = {}
    for name, keys in table.items():
        try:
            _check_name(name, taken=set(map(str.lower, indices)))
            indices[name] = _definition(keys)
        except ValueError as error:
            raise ValueError(f"Index {name}: {error}") from None
    return indices


def as_signal(name: str, definition: Mapping[str, Any]) -> Signal:
    """Return the record of one of the definitions from `read_indices`."""
    formula, direction = parse_formula(definition["formula"]), DIRECTIONS[definition["direction"]]
    return Signal(name, formula.bands, direction, definition["min_sigma"], formula)


def _check_name(name: object, taken: set[str]) -> None:
    # The name becomes part of the names of files and fields, some of which ignore case.
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
        raise ValueError("Give it a name of up to 32 letters, digits and _, with a letter first")
    if name.lower() in (*taken, QUALITY) or any(
        is_known(name) for is_known in (known_name, band_number, mask_kind)
    ):
        raise ValueError("A band, a mask or another index has that name. Choose another")


def _definition(keys: Any) -> dict[str, Any]:
    if not isinstance(keys, Mapping) or not isinstance(keys.get("formula"), str):
        raise ValueError(f"Give it a formula in quotes and a direction, as in {_EXAMPLE}")
    if unknown := [key for key in keys if key not in ("formula", "direction", "min_sigma")]:
        raise ValueError(f"Unknown key {unknown[0]!r}. Known keys: formula, direction, min_sigma")
    formula = parse_formula(keys["formula"]).text
    direction, floor = as_keyword(str(keys.get("direction"))), keys.get("min_sigma", OWN_MIN_SIGMA)
    if direction not in DIRECTIONS:
        raise ValueError('Say how forest loss moves it, with direction = "rises" or "falls"')
    if isinstance(floor, bool) or not isinstance(floor, int | float) or not 1e-9 < floor < 1e9:
        raise ValueError("Its min_sigma must be a number above 0, such as 0.02")
    return {"formula": formula, "direction": direction, "min_sigma": float(floor)}
