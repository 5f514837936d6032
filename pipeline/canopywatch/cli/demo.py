"""canopywatch demo"""

from pathlib import Path
from typing import Annotated

import typer

from canopywatch.cli.options import Workers


def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to put the scenes and the maps.")
    ] = Path("canopywatch-demo"),
    workers: Workers = None,
) -> None:
    """Simulate a forest, monitor it, and score the maps against the truth. Needs no network."""
    from canopywatch.demo import run_demo

    for part in run_demo(folder, workers=workers):
        typer.echo(f"\n{part}")
