"""canopywatch calibrate"""

from pathlib import Path
from typing import Annotated, Any

import typer

import canopywatch as cw
from canopywatch.cli import options
from canopywatch.errors import InputError, OutputError

_PICTURES = (".png", ".svg", ".pdf")


def calibrate(
    job_file: options.JobFile,
    references: Annotated[
        str | None,
        typer.Argument(metavar="[REFERENCES]", help="Without them, history is held back instead."),
    ] = None,
    false_alarms: Annotated[
        float | None,
        typer.Option(help="The share of stable forest to flag at most. Without references: 0.005"),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Values to try for a key. May be repeated."),
    ] = None,
    block_m: Annotated[
        float | None, typer.Option(help="The side of the squares that validation holds out.")
    ] = None,
    plot: Annotated[Path, typer.Option(help="A PNG, SVG or PDF to write.")] = Path(
        "calibration.png"
    ),
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    column: options.LabelColumn = None,
    changed: options.ChangedLabels = None,
    crs: options.ReferenceCrs = None,
    layer: options.ReferenceLayer = None,
    day_first: options.DayFirst = None,
    complete: options.Complete = False,
) -> None:
    """Choose the detector's settings, and print them as a block for the job file."""
    plot = plot.expanduser()
    if plot.suffix.lower() not in _PICTURES or not plot.parent.is_dir():
        raise InputError(
            f"Cannot plot to {plot}. Name a .png, .svg or .pdf in a folder that exists."
        )
    result = cw.calibrate(
        options.computed_on(cw.Job.from_file(job_file), scheduler, workers),
        references,
        false_alarms=false_alarms,
        sweep=dict(map(_parse_sweep, sweep or ())),
        block_m=block_m,
        column=column,
        changed=changed or (),
        crs=crs,
        layer=layer,
        day_first=day_first,
        complete=complete,
    )
    typer.echo(result)
    try:
        result.figure().savefig(plot, dpi=120)
    except OSError as error:
        raise OutputError(f"Cannot write {plot}: {error.strerror}. Give another --plot.") from error
    typer.echo(f"The plot is in {plot}. A job with new settings must run with --restart.", err=True)


def _parse_sweep(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.lower().partition("=")
    try:
        return key, [_parse_value(value.strip()) for value in values.strip(" []").split(",")]
    except ValueError:
        raise InputError(
            f"--sweep {text} is not a key with numbers. Write it like threshold=6,9,12.5."
        ) from None


def _parse_value(text: str) -> float | bool:
    return text == "true" if text in ("true", "false") else float(text)
