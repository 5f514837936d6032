"""The whole job, and its small tables."""

import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from canopywatch.core.dates import today
from canopywatch.display import facts_as_html, settings_as_text
from canopywatch.errors import InputError, redact, redact_values
from canopywatch.io.remote import Cache
from canopywatch.io.text import read_text
from canopywatch.job.area import Area, as_area
from canopywatch.job.detector import Detector
from canopywatch.job.history import job_fault
from canopywatch.job.outlines import is_geometry
from canopywatch.job.saving import save_job
from canopywatch.job.source import Source, are_items, as_source
from canopywatch.job.syntax import parse_toml
from canopywatch.job.table import Table
from canopywatch.job.values import Day, Location, WorkerFolder, as_list, locate, relative_to

MAX_JOB_BYTES = 4 * 2**20
FIRST_IMAGERY = date(1972, 1, 1)


class Period(Table):
    """History runs up to the day before `monitor_start`; monitoring includes `end`."""

    history_start: Day
    monitor_start: Day
    end: Day | None = None

    @property
    def last_day(self) -> date:
        """`end`, or else today in UTC."""
        return self.end or today()

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        start, monitor = self.history_start, self.monitor_start
        if start < FIRST_IMAGERY:
            raise ValueError(f"history_start = {start} is before any imagery. Check the year.")
        if monitor <= start:
            raise ValueError(
                f"monitor_start = {monitor} is not after history_start = {start}. "
                "The history comes first, and two or three years of it are best."
            )
        if self.last_day < monitor:
            end = f"end = {self.end}" if self.end else f"today, {self.last_day}"
            raise ValueError(
                f"monitor_start = {monitor} is after {end}. End later, or start earlier."
            )
        return self


class Products(Table):
    """What is made of the detections."""

    min_patch_ha: float = Field(default=0.1, ge=0)
    report: bool = True
    map: bool | None = None
    """Whether to write map.html. None: whenever the report is written."""
    title: str | None = Field(default=None, min_length=1, max_length=200)
    """The area's name in pages and messages. None: the name of the output folder."""
    stands: Location | None = None
    """A vector file with a polygon for each stand."""
    stand_layer: str | None = None
    stand_id: str | None = None
    """The field that names a stand. None: one with a usual name, or else the row's number."""
    stand_group: str | None = None
    """The field by which stands are added up, such as a district."""

    @model_validator(mode="after")
    def _stand_keys_need_stands(self) -> Self:
        for key in ("stand_layer", "stand_id", "stand_group"):
            if self.stands is None and getattr(self, key) is not None:
                raise ValueError(f"has {key} but no stands to apply it to. Add stands.")
        return self


class Notify(Table):
    """When to send a message after a run. The addresses are secrets, and stay out of the job."""

    urls_env: str | None = None
    """The environment variable that holds Apprise URLs. None: nothing is sent."""
    on: Annotated[
        tuple[Literal["alerts", "early", "failure", "stale"], ...], BeforeValidator(as_list)
    ] = ("alerts", "failure", "stale")
    stale_days: int = Field(default=30, ge=1)
    """The data are stale once the newest scene is more than this many days old."""
    link: str | None = None
    """Where readers find the report or map. It ends each message."""

    @model_validator(mode="after")
    def _names_a_variable(self) -> Self:
        # This is no field validator, because their messages quote the value.
        if self.urls_env is not None and not re.fullmatch(r"[A-Za-z_]\w*", self.urls_env):
            raise ValueError(
                "urls_env is not the name of an environment variable. Put the addresses into a "
                'variable, and give its name, such as "FOREST_NOTIFY".'
            )
        if self.urls_env is None and self.model_dump(exclude_defaults=True):
            raise ValueError("lacks urls_env, the environment variable that holds the addresses.")
        return self


class Compute(Table):
    """How the work is spread. None of it changes the maps."""

    block_size: int | None = Field(default=None, ge=16, le=8192, multiple_of=16)
    workers: int | None = Field(default=None, ge=1, le=1024)
    scheduler: str | None = Field(default=None, min_length=1)
    cache: WorkerFolder | None = None
    """The folder in which each machine keeps the pieces of scenes that it has fetched."""
    cache_gb: float = Field(default=20, gt=0, le=10**6)

    @property
    def piece_cache(self) -> Cache | None:
        """The cache that `cache` and `cache_gb` describe, if there is one."""
        return Cache(self.cache, round(self.cache_gb * 1e9)) if self.cache else None


class Job(Table):
    """Everything that a run needs to know. `source` takes one `Source` or several."""

    header: ClassVar[str] = ""

    output: Location = Field(default="out", validate_default=True)
    area: Area
    sources: tuple[Source, ...]
    period: Period
    detector: Detector = Field(default_factory=Detector)
    products: Products = Field(default_factory=Products)
    notify: Notify = Field(default_factory=Notify)
    compute: Compute = Field(default_factory=Compute)

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read a job file. Paths inside it are relative to its folder."""
        path = Path(path).expanduser()
        text = read_text(path, max_bytes=MAX_JOB_BYTES)
        try:
            with relative_to(path.absolute().parent):
                return cls(**parse_toml(text))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def to_file(self, path: str | Path) -> Path:
        """Save the job as a job file with the keys that were set, and return the file's path.

        Paths within the file's folder become relative, and URLs lose their query and login. A
        search is saved as its catalogue where the job's keys can ask for the same scenes. Other
        items are saved beside the file, with a warning that the job will see no new scenes. A file
        that someone else wrote or edited is never replaced.
        """
        if "://" in str(path) or Path(path).suffix.lower() != ".toml":
            raise InputError(
                f'Cannot save a job as {redact(str(path))}. Give a path like "job.toml".'
            )
        file = Path(locate(path))
        save_job(self, file)
        return file

    @property
    def source(self) -> Source:
        """The first source, which sets the grid."""
        return self.sources[0]

    def replace(
        self, *, output: str | Path | None = None, until: date | str | None = None, **tables: Any
    ) -> Self:
        """Return a validated copy with another output, last day or tables. None is no change."""
        given = dict(self) | tables
        if "source" in tables:
            del given["sources"]
        if output is not None:
            given["output"] = output
        job = type(self)(**given)
        if until is None:
            return job
        try:
            return job.replace(period=job.period.replace(end=until))
        except InputError as error:
            raise InputError(f"--until {until} cannot be the period's end. {error}") from None

    def settings(self) -> dict[str, Any]:
        """Return every setting under its key in the job file, fit for JSON and free of secrets."""
        values = self.model_dump(mode="json")
        return {"source" if key == "sources" else key: redact_values(values[key]) for key in values}

    def _repr_html_(self) -> str:
        tables = {"output": self.output} | self.given()
        tables["detector"] = self.detector.model_dump(mode="json")
        rows = {"source" if key == "sources" else key: tables[key] for key in tables}
        return facts_as_html("Job", {key: settings_as_text(rows[key]) for key in rows})

    @classmethod
    def _from_objects(cls, values: dict[str, Any]) -> dict[str, Any]:
        if is_geometry(values.get("area")):
            values["area"] = as_area(values["area"])
        for key in values.keys() & {"source", "sources"}:
            if are_items(values[key]):
                values[key] = as_source(values[key])
        return values

    @model_validator(mode="before")
    @classmethod
    def _source_or_sources(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        if "source" in values and "sources" in values:
            raise ValueError("The job has both source and sources. Head each with [[source]].")
        return {"sources" if key == "source" else key: value for key, value in values.items()}

    @model_validator(mode="after")
    def _has_history(self) -> Self:
        if fault := job_fault(self.detector, self.period.history_start, self.period.monitor_start):
            raise ValueError(fault)
        return self

    @field_validator("sources", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        sources = value if isinstance(value, list | tuple) else [value]
        if not sources or not all(isinstance(source, Source | Mapping) for source in sources):
            raise ValueError('Write a table: [source], and below it catalog = "..."')
        return sources

    @field_validator("output")
    @classmethod
    def _folder_or_bucket(cls, output: str) -> str:
        scheme, is_url, rest = output.partition("://")
        if is_url and (scheme != "s3" or not rest.strip("/")):
            raise ValueError("It must be a folder, or a URL such as s3://bucket/folder")
        return output.rstrip("/") if is_url else output


def as_job(job: Job | str | Path) -> Job:
    """Return the job itself, or read it from a job file."""
    if isinstance(job, Job):
        return job
    if not isinstance(job, str | Path):
        raise InputError(f"A {type(job).__name__} is no job. Give a Job, or a job file's path.")
    return Job.from_file(job)
