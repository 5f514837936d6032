"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job file.", show_default=False)]
OutputFolder = Annotated[
    str | None, typer.Option(metavar="DIR", help="A folder or s3:// URL, in place of the job's.")
]
Until = Annotated[
    str | None, typer.Option(metavar="DATE", help="Use scenes up to this day, as YYYY-MM-DD.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://host:8786.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local worker processes. Default: one per core.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
