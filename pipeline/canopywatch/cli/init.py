"""`canopywatch init`: a commented job file to start from."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[
        Path, typer.Argument(help="The job file to write, or a folder for job.toml.")
    ] = Path("job.toml"),
    bbox: Annotated[
        str | None, typer.Option(help="The area in degrees.", metavar="WEST,SOUTH,EAST,NORTH")
    ] = None,
    tile: Annotated[str | None, typer.Option(help="The area as a tile, such as 33TWN.")] = None,
    outline: Annotated[Path | None, typer.Option(help="The area as a file of polygons.")] = None,
    forest_mask: Annotated[Path | None, typer.Option(help="A raster or polygons.")] = None,
    monitor_start: Annotated[
        str | None, typer.Option(help="The first day to watch.", metavar="DATE")
    ] = None,
) -> None:
    """Write a commented job file. An existing file is never replaced."""
    from canopywatch.job.template import write_template

    written = write_template(
        file,
        bbox=bbox,
        tile=tile,
        file=outline,
        forest_mask=forest_mask,
        monitor_start=monitor_start,
    )
    for path in filter(None, (outline, forest_mask)):
        if not path.exists():
            typer.echo(f"Note: {path} does not exist yet.", err=True)
    todo = "Check its settings" if bbox or tile or outline else "Put your own area in it"
    typer.echo(f"Wrote {written}. {todo}, then see what it would read with `canopywatch plan`.")
