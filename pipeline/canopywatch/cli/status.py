"""canopywatch status"""

import json

import typer

import canopywatch as cw
from canopywatch.cli.options import AsJson, JobFile, OutputFolder


def status(job_file: JobFile, output: OutputFolder = None, as_json: AsJson = False) -> None:
    """Tell a job's last run, last scene and hectares."""
    result = cw.status(cw.Job.from_file(job_file).replace(output=output))
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)
