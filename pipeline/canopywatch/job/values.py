"""Kinds of value in a job, each accepting the ways in which people type it."""

import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator

_folder: ContextVar[Path] = ContextVar("folder", default=Path())
PROVIDER_NAMES = ("earth-search", "planetary-computer", "cdse")
_CATALOG_FILES = ("catalog.json", "collection.json", "items.json")


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Resolve the paths of the tables built inside against `folder`, not the working folder."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def locate(value: Any) -> str:
    """Return a URL as it is, and a path in its absolute form. The path need not exist."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not (text := text.strip()):
        raise ValueError("It must be a path or a URL, in quotes")
    if re.search(r"[\0-\x1f]", text):
        raise ValueError("It holds a control character. Write paths with / between folders")
    if text.lower().startswith("file://"):
        text = re.sub(r"^/(?=[A-Za-z]:)", "", unquote(urlsplit(text).path))
    elif url := re.match(r"([A-Za-z][\w+]+)(://.*)", text):
        return url[1].lower() + url[2]
    if os.name != "nt":
        if re.match(r"[A-Za-z]:[\\/]|\\\\", text):
            raise ValueError(
                "It names a Windows drive or share, which this machine does not have. "
                "Give the path relative to the job file"
            )
        text = text.replace("\\", "/")
    try:
        path = (_folder.get() / Path(text).expanduser()).absolute()
        return str(_as_on_disk(path).resolve() if ".." in path.parts else _as_on_disk(path))
    except (OSError, RuntimeError) as error:
        raise ValueError(f"It is not a usable path: {error}") from error


def _locate_worker_folder(value: Any) -> str:
    """Return a folder's absolute path, or one that begins with ~ for each worker to expand."""
    location = locate(value)
    if "://" in location:
        raise ValueError("It must be a folder on the workers' disks, such as ~/.cache/canopywatch")
    text = os.fspath(value).strip()
    return text.replace("\\", "/") if text.startswith("~") else location


def _as_on_disk(path: Path) -> Path:
    """Find a name whose accents are composed differently on disk, as macOS leaves them."""
    if str(path).isascii() or path.exists() or path.parent == path:
        return path
    parent = _as_on_disk(path.parent)
    names = (path.name, *(unicodedata.normalize(form, path.name) for form in ("NFC", "NFD")))
    return next((parent / name for name in names if (parent / name).exists()), parent / names[1])


def _locate_catalog(value: Any) -> str:
    """Return a catalogue's location. A bare word is a provider, unless it names data on disk."""
    location = locate(value)
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w -]*", value.strip()):
        path, keyword = Path(location), re.sub(r"[ _]+", "-", value.strip().lower())
        is_catalogue = path.is_file() or any((path / name).is_file() for name in _CATALOG_FILES)
        if not is_catalogue and (keyword in PROVIDER_NAMES or not path.is_dir()):
            return keyword
    return location


def parse_day(value: Any) -> date:
    """Read a date that is written with the year first. Raises ValueError for any other form."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    text = str(value).strip()
    match = re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([T ]\d\d:\d\d.*)?", text)
    if not (match := match or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)):
        raise ValueError("Write a date as year-month-day, such as 2019-01-31")
    try:
        return date(int(match[1]), int(match[2]), int(match[3]))
    except ValueError as error:
        raise ValueError(f"There is no such day ({error}). Write year-month-day") from error


def as_list(value: Any) -> Any:
    """Let one value, or text with commas, stand for a list."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


def as_keyword(value: Any) -> Any:
    """Let a keyword be typed in any case, with spaces or underscores for hyphens."""
    return re.sub(r"[\s_]+", "-", value.strip().lower()) if isinstance(value, str) else value


Location = Annotated[str, BeforeValidator(locate)]
"""A URL or an absolute path. A relative path starts at the job file's folder."""

WorkerFolder = Annotated[str, BeforeValidator(_locate_worker_folder)]

CatalogLocation = Annotated[str, BeforeValidator(_locate_catalog)]
"""A `Location`, or a provider's name, which has no slash."""

Day = Annotated[date, BeforeValidator(parse_day)]
