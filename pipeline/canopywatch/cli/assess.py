"""The commands that measure accuracy and tune the detector."""

import functools
import inspect
import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import canopywatch as cw
from canopywatch.cli import options
from canopywatch.cli.options import MapsOrJob
from canopywatch.errors import InputError

_PICTURES = (".png", ".svg", ".pdf")


def _reading(kind: Any, text: str, *flags: str) -> Any:
    return Annotated[kind, options.in_panel(options.READING, text, *flags)]


# The keys of `ReferenceOptions`.
_REFERENCE_OPTIONS = {
    "column": _reading(str | None, "The column that holds the labels."),
    "changed": _reading(list[str] | None, "A label that means change. May be repeated."),
    "crs": _reading(str | None, "The CRS of coordinates that name none."),
    "layer": options.Layer,
    "day_first": options.DayFirst,
    "complete": _reading(
        bool | None, "The file outlines all change, so the rest is stable.", "--complete"
    ),
}
Reviews = Annotated[
    bool, typer.Option("--reviews", help="Use the review marks in the job's output too, or alone.")
]


def _reads_references(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading references, which it receives as `**reading`."""

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        unset = {key for key in _REFERENCE_OPTIONS if given[key] is None}
        command(**{key: value for key, value in given.items() if key not in unset})

    *parameters, _ = inspect.signature(command).parameters.values()
    parameters += [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for key, annotation in _REFERENCE_OPTIONS.items()
    ]
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_options


def sample(
    maps: MapsOrJob,
    path: Annotated[
        Path,
        typer.Argument(metavar="[NAME]", help="Writes NAME.csv, NAME.gpkg and NAME.html."),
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
    built_up: Annotated[
        bool, typer.Option("--built-up", help="Draw from the gain between two built-up maps.")
    ] = False,
    seed: Annotated[int, typer.Option(help="The same seed gives the same points.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the files.")] = False,
    output: options.OutputFolder = None,
) -> None:
    """Draw a stratified random sample of the maps, to be labelled and then assessed."""
    result = cw.draw_sample(
        options.maps_in(maps, output) if output else maps,
        path,
        precision=precision,
        size=size,
        expected_accuracy=expected_accuracy,
        buffer_m=buffer_m,
        built_up=built_up,
        seed=seed,
        overwrite=overwrite,
    )
    typer.echo(result)


@_reads_references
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
    built_up: Annotated[
        bool,
        typer.Option("--built-up", help="Split a built-up sample into real change and errors."),
    ] = False,
    output: options.OutputFolder = None,
    as_json: options.AsJson = False,
    **reading: Any,
) -> None:
    """Estimate the maps' accuracy, the true area of change and the delay, from references."""
    if built_up and (until or tolerance_m is not None):
        raise InputError("--until and --tolerance-m do not apply to --built-up. Leave them out.")
    found = options.maps_in(maps, output) if output else maps
    result = (
        cw.assess_built_up(found, references, **reading)
        if built_up
        else cw.assess_accuracy(
            found,
            references,
            tolerance_m=tolerance_m,
            until=until,
            read_scenes=read_scenes,
            **reading,
        )
    )
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result)


@_reads_references
def calibrate(
    job_file: options.JobFile,
    references: Annotated[
        str | None,
        typer.Argument(metavar="[REFERENCES]", help="Without them, history is held back instead."),
    ] = None,
    reviews: Reviews = False,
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
    **reading: Any,
) -> None:
    """Choose the detector's settings, and print them as a block for the job file."""
    from canopywatch.io.storage import Folder
    from canopywatch.products.publishing import save_files
    from canopywatch.state.output import explaining_storage

    plot = plot.expanduser()
    if plot.suffix.lower() not in _PICTURES or not plot.parent.is_dir():
        raise InputError(
            f"Cannot plot to {plot}. Name a .png, .svg or .pdf in a folder that exists."
        )
    result = cw.calibrate(
        options.computed_on(cw.Job.from_file(job_file), scheduler, workers),
        references,
        reviews=reviews,
        false_alarms=false_alarms,
        sweep=dict(map(_parse_sweep, sweep or ())),
        block_m=block_m,
        **reading,
    )
    typer.echo(result)
    picture = io.BytesIO()
    result.figure().savefig(picture, format=plot.suffix[1:], dpi=120)
    with explaining_storage(f"Cannot write {plot}", "Give another --plot."):
        save_files(Folder.at(plot.parent), {plot.name: picture.getvalue()})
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


@_reads_references
def train(
    job_file: options.JobFile,
    references: Annotated[
        Path | None,
        typer.Argument(metavar="[REFERENCES]", help="Changed and stable places, with dates."),
    ] = None,
    reviews: Reviews = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    **reading: Any,
) -> None:
    """Fit the screen or the densities that a job names to reference points."""
    job = options.computed_on(cw.Job.from_file(job_file), scheduler, workers)
    typer.echo(cw.train(job, references, reviews=reviews, overwrite=overwrite, **reading))
