"""canopywatch train"""

from pathlib import Path
from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli.options import JobFile


def train(
    job_file: JobFile,
    references: Annotated[
        Path, typer.Argument(metavar="POINTS", help="Changed and stable places, with dates.")
    ],
    column: Annotated[str | None, typer.Option(help="The column that holds the labels.")] = None,
    changed: Annotated[
        list[str] | None, typer.Option(help="A label that means change. May be repeated.")
    ] = None,
    crs: Annotated[str | None, typer.Option(help="Of coordinates that name none.")] = None,
    layer: Annotated[str | None, typer.Option(help="The layer or sheet to read.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Fit the screen or the densities that a job names to reference points."""
    from canopywatch import training

    result = training.train(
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
