"""canopywatch run"""

from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli.options import JobFile, OutputFolder, Scheduler, Until, Workers, computed_on


def run(
    job_file: JobFile,
    output: OutputFolder = None,
    until: Until = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Rebuild the state from the first scene.")
    ] = False,
) -> None:
    """Bring a job's maps up to date, reading only the scenes that are new."""
    job = computed_on(cw.Job.from_file(job_file), scheduler, workers)
    typer.echo(cw.run(job.replace(output=output, until=until), restart=restart))
