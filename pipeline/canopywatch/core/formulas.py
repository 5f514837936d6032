"""Reads a user's formula of bands into a tree of NumPy functions. The text is never executed."""

import ast
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from canopywatch.core.signals import INDICES, RADAR_BANDS, canonical_name

_LONGEST, _DEEPEST = 500, 40
_LARGEST = 1e12
"""A larger value counts as a division by zero, since sums of its squares would overflow."""
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}
_UNBOUNDED = (np.divide, np.power, np.log, np.exp)
_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}×·÷#", "--**/?")
"""The signs of a formula pasted from a paper. Python would drop all after a #, but refuses a ?."""
_GRAMMAR = (
    "Write bands, numbers with a decimal point, + - * / **, round brackets, and the functions "
    "sqrt(a), log(a), exp(a), abs(a), min(a, b) and max(a, b)"
)

_Term = np.float32 | str | tuple[Any, ...]
"""A number, a band's name, or a ufunc followed by the terms that are its arguments."""


@dataclass(frozen=True)
class Formula:
    """A function of float32 arrays, one for each of `bands`. It is NaN where it is undefined."""

    text: str
    """The formula with the bands' usual names and with regular spacing."""
    bands: tuple[str, ...]
    term: _Term

    def __call__(self, *bands: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _bounded(_evaluate(self.term, dict(zip(self.bands, bands, strict=True))))


@lru_cache
def parse_formula(text: str) -> Formula:
    """Read a formula such as "(B8A - B11) / (B8A + B11)", or raise ValueError with the cause."""
    if len(text) > _LONGEST:
        raise ValueError(f"The formula has {len(text):,} characters. Give at most {_LONGEST}")
    try:
        tree = ast.parse(" ".join(text.translate(_SIGNS).split()), mode="eval").body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        raise ValueError(f"The formula cannot be read. {_GRAMMAR}") from None
    found: list[str] = []
    term = _read_term(tree, found, depth=1)
    if not found:
        raise ValueError("The formula has no band, so it would never change. Name one, as in B11")
    if len({band in RADAR_BANDS for band in found}) > 1:
        raise ValueError("No scene has both optical and radar bands. Define an index for each")
    return Formula(ast.unparse(tree), tuple(dict.fromkeys(found)), term)


def _read_term(node: ast.expr, bands: list[str], depth: int) -> _Term:
    """Convert a node to a term. Its bands get their usual names, and are added to `bands`."""
    if depth > _DEEPEST:
        raise ValueError(f"The formula nests more than {_DEEPEST} operations. Simplify it")
    function, operands = None, []
    match node:
        case ast.Name():
            node.id = canonical_name(node.id)
            if node.id in INDICES:
                raise ValueError(f"{node.id} is an index. Write it out in bands")
            bands.append(node.id)
            return node.id
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return _number(number, node)
        case ast.BinOp():
            function, operands = _OPERATORS.get(type(node.op)), [node.left, node.right]
        case ast.UnaryOp():
            function, operands = _OPERATORS.get(type(node.op)), [node.operand]
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            function, operands = _FUNCTIONS.get(name.lower()), node.args
    if function is None or function.nin != len(operands):
        raise ValueError(f"{ast.unparse(node)} is not allowed in a formula. {_GRAMMAR}")
    terms: list[Any] = [_read_term(operand, bands, depth + 1) for operand in operands]
    if function is np.divide and terms[1] == 0:
        raise ValueError(f"{ast.unparse(node)} divides by zero. Correct the divisor")
    # NaN to the power of 0 is 1, which would turn cloud into an observation.
    if function is np.power and (not isinstance(terms[1], np.float32) or terms[1] == 0):
        raise ValueError(f"The exponent in {ast.unparse(node)} must be a number other than 0")
    if all(isinstance(term, np.float32) for term in terms):
        with np.errstate(all="ignore"):
            return _number(function(*terms), node)
    return function, *terms


def _number(value: float, node: ast.expr) -> np.float32:
    if not abs(value) <= _LARGEST:
        raise ValueError(f"{ast.unparse(node)} is undefined or beyond ±{_LARGEST:g}. Correct it")
    return np.float32(value)


def _evaluate(term: _Term, bands: dict[str, np.ndarray]) -> Any:
    if not isinstance(term, tuple):
        return bands[term] if isinstance(term, str) else term
    function, *operands = term
    values = function(*(_evaluate(operand, bands) for operand in operands))
    # A later step, such as min, could turn an infinite value into a plausible one.
    return _bounded(values) if function in _UNBOUNDED else values


def _bounded(values: np.ndarray) -> np.ndarray:
    beyond = (values > _LARGEST) | (values < -_LARGEST)
    return np.where(beyond, np.float32(np.nan), values) if beyond.any() else values
