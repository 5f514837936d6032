"""The commands of the weekly work: which patches to visit, and what was found there."""

from pathlib import Path
from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli.options import DayFirst, Layer, MapsOrJob, OutputFolder, maps_in


def alerts(
    maps: MapsOrJob,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="DATE|RUN",
            help="From this day on, or after the run of this number. Default: the last update.",
        ),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this group of stands. May be repeated."),
    ] = None,
    to: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Write .gpx, .kml, .xlsx, .csv, .geojson or .gpkg."),
    ] = None,
    output: OutputFolder = None,
    early: Annotated[
        bool, typer.Option("--early", help="List the early warnings, which are not confirmed.")
    ] = False,
) -> None:
    """List what is new, ranked by confidence, kind and size."""
    found = cw.alerts(maps_in(maps, output), since=since, group=group or (), early=early)
    typer.echo(found)
    for path in to or ():
        typer.echo(f"Wrote {found.write(path)}.")


def review(
    maps: MapsOrJob,
    file: Annotated[
        Path, typer.Argument(help="A spreadsheet or layer of alerts, with a column called review.")
    ],
    layer: Layer = None,
    day_first: DayFirst = None,
    output: OutputFolder = None,
) -> None:
    """Take in what people found on the ground: real, false, cause and note."""
    typer.echo(cw.review(maps_in(maps, output), file, layer=layer, day_first=day_first))
