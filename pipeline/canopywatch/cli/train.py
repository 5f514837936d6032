"""canopywatch train"""

from pathlib import Path
from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli import options


def train(
    job_file: options.JobFile,
    references: Annotated[
        Path, typer.Argument(metavar="POINTS", help="Changed and stable places, with dates.")
    ],
    column: options.LabelColumn = None,
    changed: options.ChangedLabels = None,
    crs: options.ReferenceCrs = None,
    layer: options.ReferenceLayer = None,
    day_first: options.DayFirst = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Fit the screen or the densities that a job names to reference points."""
    result = cw.train(
        cw.Job.from_file(job_file),
        references,
        column=column,
        changed=changed or (),
        crs=crs,
        layer=layer,
        day_first=day_first,
        overwrite=overwrite,
    )
    typer.echo(result)
