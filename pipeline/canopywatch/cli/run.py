"""canopywatch run"""

import json
from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli.options import (
    AsJson,
    JobFile,
    OutputFolder,
    Scheduler,
    Until,
    Workers,
    computed_on,
)


def run(
    job_file: JobFile,
    output: OutputFolder = None,
    until: Until = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Rebuild the state from the first scene.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Bring a job's maps up to date, reading only the scenes that are new."""
    job = computed_on(cw.Job.from_file(job_file), scheduler, workers)
    result = cw.run(job.replace(output=output, until=until), restart=restart)
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)
