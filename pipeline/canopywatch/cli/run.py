"""canopywatch run"""

from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli.options import JobFile, OutputFolder, Scheduler, Until, Workers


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
    job = cw.Job.from_file(job_file)
    compute = job.compute
    if workers is not None:
        compute = compute.replace(workers=workers, scheduler=None)
    if scheduler is not None:
        compute = compute.replace(scheduler=scheduler)
    typer.echo(cw.run(job.replace(output=output, until=until, compute=compute), restart=restart))
