"""The frame of new_alerts.geojson: a FeatureCollection with one feature a line."""

from pathlib import Path
from typing import Self

_HEAD, _TAIL = '{"type":"FeatureCollection","features":[', "\n]}\n"


def empty_alerts() -> bytes:
    """The content of new_alerts.geojson after a run that confirmed nothing new."""
    return (_HEAD + _TAIL).encode()


class AlertFile:
    """Takes features that are already JSON text."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.count = 0

    def __enter__(self) -> Self:
        self._file = self.path.open("w", encoding="utf-8", newline="\n")
        self._file.write(_HEAD)
        return self

    def add(self, features: list[str]) -> None:
        for feature in features:
            self._file.write(f"{',' if self.count else ''}\n{feature}")
            self.count += 1

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._file.write(_TAIL)
