"""Resolve a MAPS argument: a job, a job file, an output folder or an s3:// URL."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from canopywatch.core.record import RunRecord
from canopywatch.errors import InputError, SourceError, redact
from canopywatch.io.storage import Folder
from canopywatch.job.job import Job
from canopywatch.job.values import locate

RUN_FILE = "run.json"
EXPORT_FILE = "export.json"

MapsLike = Job | str | Path
"""Every form in which users may name the maps of a job."""

# The cluster is left out, so that opening somebody's output never dials their scheduler.
_RECORDED_TABLES = ("area", "source", "period", "detector", "products")
_OUTPUT_SUFFIXES = (".tif", ".json", ".geojson", ".gpkg", ".html", ".csv", ".qml")
_FORMS = "Give an output folder, an s3:// URL or a job file."


@dataclass(frozen=True)
class MapsLocation:
    """Where the maps are, together with their job if the user named one."""

    folder: Folder
    given_job: Job | None = None

    def job(self) -> Job:
        """Return the job that was given, or else rebuild it from the output's run.json.

        A rebuilt job has no token or login in its URLs, because run.json never holds them.
        """
        if self.given_job:
            return self.given_job
        settings = self.record().settings
        try:
            tables = {key: settings[key] for key in _RECORDED_TABLES}
            moved = _follow_move(tables, settings["output"], self.folder)
            return Job(output=self.folder.url, compute=_cache_keys(settings), **moved)
        except (KeyError, TypeError, InputError) as error:
            raise InputError(
                f"{self.folder.path(RUN_FILE)} does not describe a job that this release can "
                "rebuild. Give the job file in place of the folder."
            ) from error

    def record(self) -> RunRecord:
        """Return the content of run.json, which describes the last finished run."""
        try:
            return RunRecord.from_dict(json.loads(self.folder.read(RUN_FILE)))
        except (OSError, ValueError) as error:
            if self.folder.exists(EXPORT_FILE) and not self.folder.exists(RUN_FILE):
                raise InputError(
                    f"{self.folder} is an export, which keeps no record of a job and its scenes. "
                    "For what needs them, give the output of a run."
                ) from error
            raise InputError(
                f"{self.folder.path(RUN_FILE)} is missing or damaged, so the job of these maps is "
                "not known. Give the output folder of a finished run, or the job file."
            ) from error

    def min_patch_ha(self) -> float | None:
        """Return the mapping unit with which a run or an export made the maps, if it is known."""
        for name in (RUN_FILE, EXPORT_FILE):
            with suppress(OSError, ValueError, KeyError, TypeError):
                settings = json.loads(self.folder.read(name))["settings"]
                return float(settings["products"]["min_patch_ha"])
        return self.given_job.products.min_patch_ha if self.given_job else None

    @contextmanager
    def suggesting_job_file(self) -> Iterator[None]:
        """Add a remedy to the errors of a rebuilt job, whose files or catalogue may be gone."""
        try:
            yield
        except (InputError, SourceError) as error:
            if self.given_job:
                raise
            kind = InputError if isinstance(error, InputError) else SourceError
            raise kind(
                f"{error} The job was rebuilt from {self.folder.path(RUN_FILE)}, which holds no "
                "secrets. If a file has moved or the source needs a token, give the job file in "
                "place of the folder."
            ) from error


def resolve_maps(maps: MapsLike, *, output: str | Path | None = None) -> MapsLocation:
    """Find the folder that a MAPS argument names, without reading the maps.

    Args:
        maps: A `Job`, the path of a job file, an output folder or an s3:// URL. A path may begin
            with ~.
        output: A folder or URL that takes the place of the one that `maps` names.
    """
    if not isinstance(maps, Job):
        location = _location(maps)
        if "://" in location or Path(location).is_dir():
            return MapsLocation(Folder(_location(output) if output else location))
        maps = Job.from_file(_job_file(Path(location)))
    job = maps.replace(output=output) if output else maps
    return MapsLocation(Folder(job.output), job)


def output_folder(location: str | Path) -> Folder:
    """Return the folder that a path or an s3:// URL names. It need not exist."""
    return Folder(_location(location))


def _location(maps: object) -> str:
    if not isinstance(maps, str | os.PathLike):
        raise InputError(f"A {type(maps).__name__} names no maps. {_FORMS}")
    try:
        # A name that exists is taken as it is, even with a backslash or a space at its end.
        location = os.path.abspath(maps) if os.path.exists(maps) else locate(maps)  # noqa: PTH100, PTH110
    except ValueError as error:
        raise InputError(f"{redact(str(maps))!r} names no maps. {error}. {_FORMS}") from None
    if "://" in location and location.lower().endswith(".toml"):
        raise InputError(f"{redact(location)} is a URL. Copy the job file here, and give its path.")
    return location.rstrip("/") if "://" in location else location


def _job_file(path: Path) -> Path:
    if path.suffix.lower() in _OUTPUT_SUFFIXES:
        raise InputError(f"{path} is not a finished output, but a file. Give the output's folder.")
    if path.suffix.lower() != ".toml" and not path.exists():
        raise InputError(f"{path} is not a finished output: it does not exist. {_FORMS}")
    return path


def _cache_keys(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the recorded keys of a run's cache, unless this machine has no such folder."""
    compute = settings.get("compute") or {}
    if not os.path.isdir(os.path.expanduser(compute.get("cache") or "")):  # noqa: PTH111, PTH112
        return {}
    return {key: compute[key] for key in ("cache", "cache_gb")}


def _follow_move(value: Any, recorded_output: str, folder: Folder) -> Any:
    """Point the paths that are gone at the files that were moved together with the output."""
    if isinstance(value, dict):
        return {key: _follow_move(item, recorded_output, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_follow_move(item, recorded_output, folder) for item in value]
    is_path = isinstance(value, str) and Path(value).is_absolute()
    if not is_path or not folder.is_local or "://" in recorded_output or Path(value).exists():
        return value
    moved = os.path.normpath(Path(folder.url, os.path.relpath(value, recorded_output)))
    return moved if Path(moved).exists() else value
