"""The command `canopywatch season`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

import canopywatch as cw
from canopywatch.cli.options import (
    READING,
    DayFirst,
    JobFile,
    Scheduler,
    Workers,
    computed_on,
    in_panel,
)

_DATING, _PARCELS = "Reading the date", "Parcels"
_MASKED = "Ground outside the job's forest mask has too few views. For crops, remove the mask."


def _option(text: str, panel: str = _DATING, metavar: str | None = None) -> Any:
    return in_panel(panel, text, metavar=metavar, show_default=False)


def season(
    job_file: JobFile,
    first: Annotated[str, typer.Argument(help="The season's first day, well before green-up.")],
    last: Annotated[str, typer.Argument(help="Its last day, which may lie in the next year.")],
    output: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Default: season-FIRST beside the job's output."),
    ] = None,
    signal: Annotated[str, _option("NDVI (the default), MSAVI, hue or a band.")] = "NDVI",
    method: Annotated[
        str | None, _option("relative (the default), absolute, inflection, base, slope or maximum.")
    ] = None,
    curve: Annotated[str | None, _option("logistic (the default) or linear.")] = None,
    threshold: Annotated[
        float | None, _option("A share of the rise, or for absolute a value. Default: 0.5.")
    ] = None,
    window_days: Annotated[
        int | None, _option("The days over which slope is measured. Default: 15.")
    ] = None,
    min_amplitude: Annotated[
        float | None, _option("The least rise of a season. Default: 0.15.")
    ] = None,
    min_peak: Annotated[float | None, _option("The least value that a season reaches.")] = None,
    lag_days: Annotated[float | None, _option("Days to take from the marker's date.")] = None,
    known: Annotated[
        Path | None, _option("Places with known dates, to measure the lag.", metavar="FILE")
    ] = None,
    column: Annotated[str | None, _option("The column of the known dates.", READING)] = None,
    day_first: DayFirst = None,
    parcels: Annotated[
        Path | None, _option("Polygons to date in place of pixels.", _PARCELS, "FILE")
    ] = None,
    parcel_id: Annotated[str | None, _option("The field that names a parcel.", _PARCELS)] = None,
    parcel_group: Annotated[
        str | None, _option("The field of the crop or stand type.", _PARCELS)
    ] = None,
    parcel_layer: Annotated[str | None, _option("The layer of the polygons.", _PARCELS)] = None,
    radius_m: Annotated[
        float, _option("How far neighbours may lie. Default: 3000.", _PARCELS)
    ] = 3000,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Map the date of green-up. With parcels, also compare their growth with their neighbours'."""
    import dask

    from canopywatch import cluster
    from canopywatch.io.storage import Folder
    from canopywatch.seasons.greenup import Reason
    from canopywatch.seasons.season_files import write_maps, write_parcels
    from canopywatch.seasons.series import open_season, read_parcels
    from canopywatch.state.output import explaining_storage

    if known and lag_days is not None:
        raise cw.InputError("--known measures the lag that --lag-days gives. Keep one of them.")
    if not parcels and (parcel_group or parcel_id or parcel_layer):
        raise cw.InputError(
            "--parcel-id, --parcel-group and --parcel-layer need --parcels. Add it."
        )
    given = {"signal": signal, "method": method, "curve": curve, "threshold": threshold}
    given |= {"window_days": window_days, "min_amplitude": min_amplitude, "min_peak": min_peak}
    settings: dict[str, Any] = {
        k: v for k, v in (given | {"lag_days": lag_days}).items() if v is not None
    }
    job = computed_on(cw.Job.from_file(job_file), scheduler, workers)
    series = open_season(job, first, last, signal)
    cube, grid = series.cube, series.grid
    target = Folder.at(output or f"{job.output.rpartition('/')[0]}/season-{series.first}")
    storage = explaining_storage(f"Cannot write to {target}", "Check the path and its rights.")
    notes = [_MASKED] if job.area.forest_mask else []
    with storage, cluster.connect(job.compute) as client, dask.config.set(scheduler=client):
        if known:
            calibration = cw.calibrate_season(
                cube, first, last, known, column=column, day_first=day_first, **settings
            )
            typer.echo(f"{calibration}\n")
            settings = calibration.settings
        if parcels:
            reading: dict[str, Any] = {
                "parcels": parcels,
                "parcel_id": parcel_id,
                "parcel_layer": parcel_layer,
                "parcel_group": parcel_group,
            }
            growth = cw.growth_anomaly(
                cube, first, last, signal=signal, radius_m=radius_m, **reading
            )
            dated = cw.season(cube, first, last, **reading, **settings)
            dated, growth = dask.compute(dated, growth.rename(reason="growth_reason"))
            found = read_parcels(grid=grid, **reading)
            notes += found.notes
            write_parcels(
                dated.assign({n: v.variable for n, v in growth.items()}), found, grid, target
            )
            counts = Counter(Reason(code).name.lower() for code in dated["reason"].values)
        else:
            counts = write_maps(cw.season(cube, first, last, **settings), grid, target)
    listed = ", ".join(
        f"{count:,} {name.replace('_', ' ')}" for name, count in counts.most_common()
    )
    typer.echo(f"{'Parcels' if parcels else 'Pixels'}: {listed}.")
    typer.echo("\n".join([*notes, f"Files: {target}"]))
