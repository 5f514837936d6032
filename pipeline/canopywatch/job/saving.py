"""Saving a job as a job file, with the files that must lie beside it."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from canopywatch.display import get_logger
from canopywatch.errors import InputError, OutputError, redact
from canopywatch.io.remote.signing import can_sign
from canopywatch.io.storage import Folder
from canopywatch.job.items import Items
from canopywatch.job.source import Source
from canopywatch.job.syntax import parse_toml
from canopywatch.job.table import Table
from canopywatch.job.values import relative_to

logger = get_logger(__name__)

_Job = Any
"""A `Job`. Its module imports this one, so it cannot be named here."""

LONGEST_INLINE_WKT = 100_000
_HEADER = "# A canopywatch job. Once you edit it, to_file will not replace it. Checksum: "


def save_job(job: _Job, path: Path) -> None:
    """Write `job` to `path`, or raise before anything is written."""
    saving = _Saving(path)
    job = saving.as_plain_job(job)
    keys = saving.keys_of(job)
    keys["output"] = saving.relative(job, "output", job.output)
    sources = keys.pop("sources")
    keys["source"] = sources[0] if len(sources) == 1 else sources
    ordered = {key: keys[key] for key in ("output", "area", "source")} | keys
    _require_same(job, _as_toml(ordered), path.parent)
    body = _as_toml(saving.without_secrets(ordered))
    saving.files[path.name] = f"{_HEADER}{_checksum(body)}\n{body}"
    saving.write()


class _Saving:
    """Collects the files of one job, and what the user must be told about them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        """By topic, so that each is given once."""

    def as_plain_job(self, job: _Job) -> _Job:
        """Return the job with files or a catalogue in place of what a job file cannot hold."""
        area = job.area
        if area.wkt and len(area.wkt) > LONGEST_INLINE_WKT:
            area = area.replace(wkt=None, file=self._beside("area", "wkt", area.wkt))
        sources = [self._listed(s, s.items, job) if s.items else s for s in job.sources]
        return job.model_copy(update={"area": area, "sources": tuple(sources)})

    def keys_of(self, table: Table) -> dict[str, Any]:
        """Return the keys of a table that were set, as TOML can hold them."""
        keys: dict[str, Any] = {}
        for key, value in table:
            if key not in table.model_fields_set or value is None:
                continue
            if isinstance(value, Table):
                if inner := self.keys_of(value):
                    keys[key] = inner
            elif key == "sources":
                keys[key] = [self.keys_of(source) for source in value]
            else:
                keys[key] = self.relative(table, key, value) if isinstance(value, str) else value
        return keys

    def relative(self, table: Table, key: str, value: str) -> str:
        """Return a path within the job's folder relative to it, and any other text unchanged."""
        with suppress(ValueError), relative_to(self.path.parent):
            # The dot keeps a folder from being read as a provider's name.
            short = f"./{Path(value).relative_to(self.path.parent).as_posix()}"
            if getattr(table.replace(**{key: short}), key) == value:
                return short
        return value

    def without_secrets(self, value: Any) -> Any:
        """Return `value` with the query and login cut from every URL in it."""
        if isinstance(value, dict):
            return {key: self.without_secrets(member) for key, member in value.items()}
        if isinstance(value, list | tuple):
            return [self.without_secrets(member) for member in value]
        if not isinstance(value, str) or "://" not in value or (public := redact(value)) == value:
            return value
        if not can_sign(value):
            self.warnings.setdefault(
                "secrets",
                f"The query or login of addresses such as {public} was not saved, since it may be "
                "a secret. If they cannot be read without it, add it by hand.",
            )
        return public

    def write(self) -> None:
        folder = self.path.parent
        try:
            for name, text in self.files.items():
                if (file := folder / name).exists() and not _is_replaceable(file, text):
                    raise InputError(
                        f"{file} exists, and was written or edited by someone else. Save the job "
                        "under another name, or remove that file."
                    )
            for name, text in self.files.items():
                Folder(str(folder)).write(name, text.encode())
        except OSError as error:
            raise OutputError(f"Cannot write {self.path}: {error}. Choose another place.") from None
        for warning in self.warnings.values():
            logger.warning(warning)

    def _listed(self, source: Source, items: Items, job: _Job) -> Source:
        """Return the source with the catalogue of its search, or else with a file of its items."""
        reason: str | None = "its items came from no search"
        if search := items.search:
            period = job.period
            reason = search.difference(job.area, period.history_start, period.end, source.max_cloud)
            if not reason:
                return source.replace(items=None, catalog=search.catalog)
        features = self.without_secrets(items.as_dicts())
        text = json.dumps({"type": "FeatureCollection", "features": features})
        file = self._beside("items", "json", text)
        self.warnings[file] = (
            f"The saved job will see no new scenes, because {reason}. It reads the {items.count:,} "
            f"items in {Path(file).name}. To monitor, set catalog under [source] to a provider or "
            "a STAC API."
        )
        return source.replace(items=None, catalog=file)

    def _beside(self, role: str, suffix: str, text: str) -> str:
        """Add a file that is named by its content, so that it replaces no other job's."""
        name = f"{self.path.stem}-{role}-{_checksum(text)}.{suffix}"
        self.files[name] = text
        return str(self.path.with_name(name))


def _as_toml(keys: dict[str, Any]) -> str:
    try:
        return tomli_w.dumps(keys)
    except TypeError as error:
        raise InputError(
            f"A job file cannot hold one of the job's values: {error}. Give only text, numbers, "
            "dates, lists and tables, also under [detector] options."
        ) from None


def _require_same(job: _Job, text: str, folder: Path) -> None:
    """Refuse a job that would be read back as another, as when None overrides a default."""
    with relative_to(folder):
        read = type(job)(**parse_toml(text))
    for (name, table), (_, other) in zip(job, read, strict=True):
        if table != other:
            pairs = zip(table, other, strict=True) if isinstance(table, Table) else ()
            keys = ", ".join(f"{key} = {a!r}" for (key, a), (_, b) in pairs if a != b)
            raise InputError(
                redact(f"A job file cannot hold [{name}] {keys}. Give another value, or none.")
            )


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _is_replaceable(file: Path, text: str) -> bool:
    """Tell whether a file already holds `text`, or is a saved job that nobody has edited."""
    held = file.read_bytes().decode(errors="replace")
    header, _, body = held.partition("\n")
    return held == text or header == _HEADER + _checksum(body)
