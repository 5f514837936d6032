"""canopywatch plan"""

import json

import typer

import canopywatch as cw
from canopywatch.cli.options import AsJson, JobFile, Until


def plan(job_file: JobFile, until: Until = None, as_json: AsJson = False) -> None:
    """Show a job's grid, scenes, gaps, bytes and memory, without reading a scene."""
    result = cw.plan(cw.Job.from_file(job_file).replace(until=until))
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)
