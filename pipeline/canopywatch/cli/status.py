"""canopywatch status"""

import json

import typer

import canopywatch as cw
from canopywatch.cli.options import AsJson, MapsOrJob, OutputFolder


def status(maps: MapsOrJob, output: OutputFolder = None, as_json: AsJson = False) -> None:
    """Tell a job's last run, last scene and hectares."""
    result = cw.status(cw.Job.from_file(maps).replace(output=output) if output else maps)
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)
