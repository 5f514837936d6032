"""A benchmark's findings, printed as rows of a Markdown table."""

import operator
from dataclasses import dataclass

HEADER = "| Measure | Found | Target | Met | From |\n|---|---|---|---|---|"
_RELATIONS = {"≤": operator.le, "≥": operator.ge}


@dataclass(frozen=True)
class Finding:
    measure: str
    value: float
    unit: str
    source: str = ""
    """The figures that `value` comes from."""
    at_most: float | None = None
    at_least: float | None = None

    def __str__(self) -> str:
        target = met = ""
        for sign, limit in zip(_RELATIONS, (self.at_most, self.at_least), strict=True):
            if limit is not None:
                target = f"{sign} {limit:g}{self.unit}"
                met = "yes" if _RELATIONS[sign](self.value, limit) else "**no**"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.measure} | {value}{self.unit} | {target} | {met} | {self.source} |"
