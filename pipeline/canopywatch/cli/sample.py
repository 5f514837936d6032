"""canopywatch sample"""

from pathlib import Path
from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli.options import MapsOrJob


def sample(
    maps: MapsOrJob,
    path: Annotated[
        Path, typer.Argument(metavar="[NAME]", help="NAME.csv and NAME.gpkg are written.")
    ] = Path("sample"),
    precision: Annotated[
        float | None,
        typer.Option(help="The 95% margin wanted for the area of change, as a share. Default: 0.2"),
    ] = None,
    size: Annotated[
        int | None, typer.Option(metavar="N", help="The number of points, in place of a precision.")
    ] = None,
    expected_accuracy: Annotated[
        float, typer.Option(help="A guess at user's and producer's accuracy, for planning.")
    ] = 0.8,
    buffer_m: Annotated[float, typer.Option(help="The width of the stratum around change.")] = 60,
    seed: Annotated[int, typer.Option(help="The same seed gives the same points.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the files.")] = False,
) -> None:
    """Draw a stratified random sample of the maps, to be labelled and then assessed."""
    result = cw.draw_sample(
        maps,
        path,
        precision=precision,
        size=size,
        expected_accuracy=expected_accuracy,
        buffer_m=buffer_m,
        seed=seed,
        overwrite=overwrite,
    )
    typer.echo(result)
