"""A block's observations since its checkpoint, in one compressed file a day.

A day's observations take a few bytes a pixel and the detector's state takes a hundred or more, so
a rerun replays the journal instead of storing the state again. The journal is only a cache: a day
whose file is missing or damaged is read from the source.
"""

import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from canopywatch.core.observations import Codes, Floats
from canopywatch.display import get_logger
from canopywatch.io.storage import Folder
from canopywatch.state.arrays import checksum, compress, decompress
from canopywatch.state.checkpoints import Link
from canopywatch.state.format import CLOUDY_SUFFIX, OBSERVED_SUFFIX, journal_stem

logger = get_logger(__name__)

Bands = Mapping[str, Codes | Floats]
"""The masked bands of some acquisitions, before any topographic correction."""

_CHECKSUM_BYTES = 4


class Journal:
    """The journal of one block, for the length of one task. `seed` is the block's."""

    def __init__(self, folder: Folder, seed: str) -> None:
        self._folder, self._seed = folder, seed
        self._names = set(folder.names())
        self._written: dict[str, bytes] = {}

    def is_cloudy(self, link: Link) -> bool:
        """Tell whether the day is known to have had no clear pixel."""
        return self._name(link, CLOUDY_SUFFIX) in self._names

    def has(self, link: Link) -> bool:
        """Tell whether the day is recorded, as cloudy or with its observations."""
        return self.is_cloudy(link) or self._name(link, OBSERVED_SUFFIX) in self._names

    def write(self, link: Link, bands: Bands) -> None:
        """Record a day's bands. A day without a clear pixel gets an empty file."""
        is_seen = any(map(_has_values, bands.values()))
        name = self._name(link, OBSERVED_SUFFIX if is_seen else CLOUDY_SUFFIX)
        self._written[name] = _encode(bands) if is_seen else b""
        self._folder.write(name, self._written[name])
        self._names.add(name)

    def read(self, link: Link) -> Bands | None:
        """Return a day's bands, or None if it was cloudy or must be read from the source."""
        if (name := self._name(link, OBSERVED_SUFFIX)) not in self._names:
            return None
        try:
            content = self._written.pop(name, None) or self._folder.read(name)
        except FileNotFoundError:
            return None
        if content[:_CHECKSUM_BYTES] != _checksum_bytes(content[_CHECKSUM_BYTES:]):
            logger.warning("%s is damaged, so its day is read again.", self._folder.path(name))
            return None
        return _decode(content[_CHECKSUM_BYTES:])

    def keep_only(self, links: Iterable[Link]) -> None:
        """Remove the files of all other days."""
        suffixes = OBSERVED_SUFFIX, CLOUDY_SUFFIX
        kept = {self._name(link, suffix) for link in links for suffix in suffixes}
        for name in self._names - kept:
            self._folder.remove(name)
        self._names &= kept

    def _name(self, link: Link, suffix: str) -> str:
        return journal_stem(self._seed, link.day, link.acquisitions) + suffix


def select_dates(bands: Bands, dates: slice) -> Bands:
    """Return views of `bands` on some of their dates."""
    return {
        name: Codes(band.codes[dates], band.offsets[dates], band.scales[dates], band.factor)
        if isinstance(band, Codes)
        else Floats(band.values[dates], band.factor)
        for name, band in bands.items()
    }


def join_dates(parts: Sequence[Bands]) -> Bands:
    """Concatenate bands along time. A band stays in 16 bits if it has them in every part."""

    def join(pieces: list[Codes | Floats]) -> Codes | Floats:
        coded = [(p.codes, p.offsets, p.scales) for p in pieces if isinstance(p, Codes)]
        if len(coded) < len(pieces):
            return Floats(np.concatenate([piece.read() for piece in pieces]), pieces[0].factor)
        codes, offsets, scales = map(np.concatenate, zip(*coded, strict=True))
        return Codes(codes, offsets, scales, pieces[0].factor)

    return {name: join([part[name] for part in parts]) for name in parts[0]}


def _has_values(band: Codes | Floats) -> bool:
    return bool(band.codes.any() if isinstance(band, Codes) else not np.isnan(band.values).all())


def _encode(bands: Bands) -> bytes:
    """Return a checksum, followed by a compressed NumPy archive with keys such as "B04.codes"."""
    arrays: dict[str, Any] = {}
    for name, band in bands.items():
        arrays[f"{name}.factor"] = np.array(band.factor)
        if isinstance(band, Codes):
            arrays[f"{name}.codes"] = band.codes
            arrays[f"{name}.scaling"] = np.stack([band.offsets, band.scales])
        else:
            arrays[f"{name}.values"] = band.values
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    # Blosc groups the bytes by the width of the array that it is given.
    width = 2 if all(isinstance(band, Codes) for band in bands.values()) else 4
    archive.seek(0, io.SEEK_END)
    archive.write(bytes(-archive.tell() % width))
    content = compress(np.frombuffer(archive.getbuffer(), f"u{width}"))
    return _checksum_bytes(content) + content


def _decode(content: bytes) -> Bands:
    bands: dict[str, Codes | Floats] = {}
    with np.load(io.BytesIO(decompress(content).data)) as arrays:
        for name in (key.removesuffix(".factor") for key in arrays if key.endswith(".factor")):
            factor = int(arrays[f"{name}.factor"])
            if f"{name}.codes" in arrays:
                offsets, scales = arrays[f"{name}.scaling"]
                bands[name] = Codes(arrays[f"{name}.codes"], offsets, scales, factor)
            else:
                bands[name] = Floats(arrays[f"{name}.values"], factor)
    return bands


def _checksum_bytes(content: bytes) -> bytes:
    return checksum(np.frombuffer(content, np.uint8)).to_bytes(_CHECKSUM_BYTES, "little")
