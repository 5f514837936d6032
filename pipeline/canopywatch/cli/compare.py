"""`canopywatch compare`: a change map from two dates."""

from pathlib import Path
from typing import Annotated

import typer

from canopywatch.cli.options import Scheduler, Workers, compute_options, in_panel

_INPUT = "A raster, a folder with one for each band, or with --job a window: FIRST/LAST."


def compare(
    before: Annotated[str, typer.Argument(help=f"The earlier date. {_INPUT}")],
    after: Annotated[str, typer.Argument(help="The later date, likewise.")],
    output: Annotated[str, typer.Option(help="A folder or s3:// URL.", metavar="DIR")] = "compare",
    method: Annotated[str, typer.Option(help="autochange, cva, mad or classes.")] = "autochange",
    job: Annotated[
        Path | None, typer.Option(help="A job file, for its area, mask and catalogue.")
    ] = None,
    mask: Annotated[str | None, typer.Option(help="Where to look: a raster or polygons.")] = None,
    threshold: Annotated[
        float | None,
        typer.Option(help="A magnitude for autochange, else standard deviations."),
    ] = None,
    min_patch_ha: Annotated[
        float | None, typer.Option(help="The mapping unit.", show_default="0.1, or the job's")
    ] = None,
    max_red: Annotated[
        float | None,
        typer.Option(help="autochange: the reddest forest's reflectance.", show_default="0.05"),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same map.")] = 0,
    bands: Annotated[str | None, in_panel("Images", "The bands to use: B04,B8A,B11.")] = None,
    before_bands: Annotated[
        str | None, in_panel("Images", "Names for all bands of BEFORE, in their order.")
    ] = None,
    after_bands: Annotated[str | None, in_panel("Images", "Likewise for AFTER.")] = None,
    features: Annotated[
        bool, in_panel("Images", "Compare the windows' time features, not medians.", "--features")
    ] = False,
    dates: Annotated[
        str | None,
        in_panel("Images", "The rasters' dates, if their names lack them.", metavar="FIRST/LAST"),
    ] = None,
    classes: Annotated[
        str | None, in_panel("Class maps", "The values or labels to follow.", show_default="1")
    ] = None,
    ndvi: Annotated[
        tuple[str, str] | None,
        in_panel("Class maps", "NDVI or imagery of both dates.", metavar="BEFORE AFTER"),
    ] = None,
    labels: Annotated[
        Path | None,
        in_panel("Class maps", "Make the maps from imagery and these labels of BEFORE."),
    ] = None,
    column: Annotated[
        str | None, in_panel("Class maps", "The labels' column.", show_default="class")
    ] = None,
    loss_only: Annotated[bool, in_panel("Class maps", "Leave gain out.", "--loss-only")] = False,
    min_width: Annotated[
        int | None, in_panel("Class maps", "The fewest pixels across a change.", show_default="3")
    ] = None,
    max_distance_m: Annotated[
        float | None,
        in_panel("Class maps", "Accept gain only this near the earlier class."),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Map the change between two dates, from two rasters or two date windows of a job."""
    from canopywatch import cluster
    from canopywatch.job import Compute, Job
    from canopywatch.twodate.comparison_files import ComparisonFiles

    loaded = Job.from_file(job) if job else None
    files = ComparisonFiles(
        before,
        after,
        output,
        method=method,
        job=loaded,
        mask=mask,
        seed=seed,
        min_patch_ha=min_patch_ha,
        dates=dates,
        options={
            "threshold": threshold,
            "max_red": max_red,
            "bands": bands,
            "before_bands": before_bands,
            "after_bands": after_bands,
            "features": features,
            "classes": classes,
            "ndvi": ndvi,
            "labels": labels,
            "column": column,
            "loss_only": loss_only,
            "min_width": min_width,
            "max_distance_m": max_distance_m,
        },
    )
    compute = compute_options(loaded.compute if loaded else Compute(), scheduler, workers)
    with cluster.connect(compute, threads_suffice=files.is_small):
        typer.echo(files.write())
