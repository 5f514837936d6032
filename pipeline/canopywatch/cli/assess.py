"""canopywatch assess"""

import json
from typing import Annotated

import typer

import canopywatch as cw
from canopywatch.cli import options


def assess(
    maps: options.MapsOrJob,
    references: Annotated[
        str, typer.Argument(metavar="REFERENCES", help="A table, a vector file or a raster.")
    ],
    tolerance_m: Annotated[
        float | None,
        typer.Option(help="Plausibility forgives errors this near a border. Default: a pixel."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="Assess the map as of this day.")
    ] = None,
    read_scenes: Annotated[
        bool, typer.Option(help="Read the job's scenes, for delay in clear observations.")
    ] = True,
    as_json: options.AsJson = False,
    column: options.LabelColumn = None,
    changed: options.ChangedLabels = None,
    crs: options.ReferenceCrs = None,
    layer: options.ReferenceLayer = None,
    day_first: options.DayFirst = None,
    complete: options.Complete = False,
) -> None:
    """Estimate the maps' accuracy, the true area of change and the delay, from references."""
    result = cw.assess_accuracy(
        maps,
        references,
        column=column,
        changed=changed or (),
        crs=crs,
        layer=layer,
        day_first=day_first,
        complete=complete,
        tolerance_m=tolerance_m,
        until=until,
        read_scenes=read_scenes,
    )
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)
