"""Opening raster files on disk or remote, with a plain cause for every failure.

`read_raster` is for scenes, and `Raster` for the files that a user names. Both go through
`open_dataset`, which is the only place where GDAL opens a file for reading.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from canopywatch.errors import InputError, SourceError, redact
from canopywatch.io.logs import keep_secrets_out_of_logs
from canopywatch.io.remote.access import ACCESS, is_remote
from canopywatch.io.remote.cache import Cache
from canopywatch.io.remote.ranges import HEADERS, ReplacedError, with_path
from canopywatch.io.remote.retry import BrokenFileError, RetryPolicy, UnreadableFileError

T = TypeVar("T")

_DEFAULT_POLICY = RetryPolicy()
# Dask owns the threads. Comparing a file's CRS with the EPSG registry takes half the time of
# opening it.
_SCENE_SETTINGS = {"GDAL_NUM_THREADS": "1", "GTIFF_SRS_SOURCE": "GEOKEYS"}


class DecodingError(Exception):
    """GDAL could not open or decode a file. The message is GDAL's own."""


@contextmanager
def open_dataset(
    path: str, *, neighbours: bool, settings: dict[str, str] | None = None, **options: Any
) -> Iterator[DatasetReader]:
    """Open a path that GDAL understands, and raise `DecodingError` for any failure of GDAL's.

    With `neighbours`, GDAL also looks at the files beside it, in which a GIS may keep the CRS or
    no-data. That is slow in a large folder. `settings` are GDAL's, and `options` are rasterio's.
    """
    keep_secrets_out_of_logs()
    environment = {
        "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE" if neighbours else "EMPTY_DIR",
        # No setting of the user's may turn a damaged tile into zeros.
        "GTIFF_IGNORE_READ_ERRORS": "NO",
    }
    # The class is quicker than the function, but takes no opener.
    opener = rasterio.open if "opener" in options else DatasetReader
    try:
        with (
            # Without a session, rasterio would build one of boto3's at every call.
            rasterio.Env(DummySession(), **environment, **settings or {}),
            opener(path, **options) as dataset,
        ):
            yield dataset
    except (RasterioError, CPLE_BaseError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise DecodingError(str(cause).strip().rstrip(".")) from error


@dataclass(frozen=True)
class Header:
    """What a file says of itself. Each of the last four fields has an entry for every band."""

    wkt: str
    transform: tuple[float, ...]
    shape: tuple[int, int]
    dtypes: tuple[str, ...]
    names: tuple[str, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]

    @classmethod
    def of(cls, file: DatasetReader) -> "Header":
        """Return the header of an open file."""
        has_alpha = file.count == 2 and file.colorinterp[1].name == "alpha"
        names = tuple(name or "" for name in file.descriptions[: 1 if has_alpha else None])
        grid = file.crs.to_wkt(), file.transform[:6], file.shape
        return cls(*grid, file.dtypes, names, file.scales, file.offsets)


def with_usable_crs(dataset: DatasetReader, declared: int | str) -> Any:
    """Return the open file, or a stand-in with the `declared` CRS if PROJ cannot place its own."""
    if dataset.crs.is_projected or dataset.crs.is_geographic:
        return dataset
    return _DatasetWithCrs(dataset, rasterio.CRS.from_user_input(declared))


@dataclass(frozen=True)
class _DatasetWithCrs:
    dataset: DatasetReader
    crs: rasterio.CRS

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dataset, name)


@dataclass(frozen=True)
class Raster:
    """A user's file or URL. It holds no open file, so it can be sent to workers."""

    href: str
    role: str
    """What messages call it, such as "forest mask"."""
    access: str = "plain"
    cache: Cache | None = None
    """Only for a catalogue's files, since users replace their own under the same address."""
    version: str = ""

    def __str__(self) -> str:
        return f"{self.role} {redact(self.href)}"

    @property
    def is_local(self) -> bool:
        return "://" not in self.href

    def read(self, read: Callable[[DatasetReader], T]) -> T:
        """Open the file and return `read(dataset)`. A failure names the role and a remedy."""
        if not self.is_local:
            try:
                return read_raster(
                    self.href, read, access=self.access, cache=self.cache, version=self.version
                )
            except UnreadableFileError as error:
                raise SourceError(
                    f"Cannot read the {self.role}: {error}. Check the address and the file."
                ) from error
        if not (self.href.startswith("/vsi") or Path(self.href).exists()):
            raise InputError(f"There is no {self}. Check the path.")
        try:
            with open_dataset(self.href, neighbours=True) as dataset:
                return read(dataset)
        except DecodingError as error:
            raise InputError(
                f"Cannot read the {self}: {error}. Copy it again, or save it as a GeoTIFF."
            ) from error

    def inspect(self, read: Callable[[DatasetReader], T]) -> T:
        """Do as `read` does, for a caller that itself reports a missing georeference."""
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            return self.read(read)


def file_version(href: str, access: str = "plain") -> str:
    """Return a key for caching what was read from a file, without any request.

    It changes when a local file, or the archive that holds it, is written again, and when an
    s3:// URL leads to another store.
    """
    if is_remote(href):
        return ACCESS[access].location(href)
    in_archive = re.match(r"/vsi\w+/\{(.+)\}/", href)
    try:
        status = Path(in_archive[1] if in_archive else href).stat()
    except OSError:
        return href  # Reading it will name the cause.
    return f"{href} {status.st_size} {status.st_mtime_ns}"


def read_raster(
    href: str,
    read: Callable[[DatasetReader], T],
    *,
    access: str = "plain",
    policy: RetryPolicy = _DEFAULT_POLICY,
    overview_level: int | None = None,
    cache: Cache | None = None,
    version: str = "",
) -> T:
    """Open the file at a path or URL, return `read(dataset)`, and close it.

    `read` may be called twice, and must use the dataset only in the calling thread.
    Raises `UnreadableFileError` unless every byte that was needed has arrived. `cache` keeps
    what is fetched of a remote file, under the `version` that the file's item states.
    """
    decode = partial(_decode, href=href, read=read, overview_level=overview_level)
    if not is_remote(href):
        try:
            return decode(href)
        except UnreadableFileError:
            _check_file(href)
        # Looking for neighbours is slow, but the CRS or a header may be in one.
        return decode(href, neighbours=True)

    cached = ACCESS[access].cached(href, cache, version)

    def attempt() -> T:
        try:
            return with_path(ACCESS[access].open(href, policy, cached), decode)
        except UnreadableFileError as error:
            HEADERS.forget(cached.name if cached else ACCESS[access].location(href))
            if cached and error.permanent:
                cached.discard()
            raise

    try:
        return attempt()
    except ReplacedError:
        return attempt()
    except BrokenFileError:
        # A file that was broken when it was kept may have been mended since.
        if cached and cached.was_used:
            return attempt()
        raise


def _decode(
    path: str,
    *,
    href: str,
    read: Callable[[DatasetReader], T],
    overview_level: int | None,
    neighbours: bool = False,
) -> T:
    options: dict[str, Any] = {} if overview_level is None else {"overview_level": overview_level}
    try:
        with open_dataset(path, neighbours=neighbours, settings=_SCENE_SETTINGS, **options) as file:
            if not file.crs:
                raise BrokenFileError(f"{href} has no CRS")
            if file.transform.is_identity:
                raise BrokenFileError(f"{href} has a CRS but no position in it")
            return read(file)
    except DecodingError as error:
        detail = re.sub(r"\S*remote\d+\S* ?", "", str(error)).strip()
        is_foreign = "not recognized as" in detail
        fault = "is not a raster" if is_foreign else f"is truncated or damaged ({detail})"
        raise BrokenFileError(f"{href} {fault}") from None


def _check_file(href: str) -> None:
    path = Path(href)
    if "://" in href or href.startswith("/vsi"):
        return
    if not os.access(path, os.F_OK):
        raise BrokenFileError(f"{href} does not exist") from None
    if not os.access(path, os.R_OK):
        raise UnreadableFileError(f"{href} may not be read") from None
    if path.is_file() and not path.stat().st_size:
        raise BrokenFileError(f"{href} is empty") from None
