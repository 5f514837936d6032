"""The command line: a thin layer over the Python API."""

import gc
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

import canopywatch
from canopywatch.display import PrintableStream
from canopywatch.errors import CanopywatchError, printable, redact

# By the panel of the help text in which they stand, as "module.function".
COMMANDS = {
    "Monitor": (
        "monitor.demo",
        "monitor.init",
        "monitor.check",
        "monitor.plan",
        "monitor.run",
        "monitor.status",
    ),
    "Act on alerts": ("alerts.alerts", "alerts.review", "explain.explain"),
    "Measure accuracy and tune": (
        "assess.sample",
        "assess.assess",
        "assess.calibrate",
        "assess.train",
    ),
    "Two dates, or one season": ("compare.compare", "season.season"),
}


def _printing_safely(command: Callable[..., None]) -> Callable[..., None]:
    """Keep the control characters in users' and catalogues' text out of a command's output."""

    @wraps(command)
    def safe_command(*arguments: Any, **keywords: Any) -> None:
        with redirect_stdout(sys.stdout and PrintableStream(sys.stdout)):
            command(*arguments, **keywords)

    return safe_command


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for panel, commands in COMMANDS.items():
    for module, name in (command.split(".") for command in commands):
        # A negative longitude looks like an option.
        settings = {"ignore_unknown_options": name == "explain"}
        command = getattr(import_module(f"{__name__}.{module}"), name)
        app.command(rich_help_panel=panel, context_settings=settings)(_printing_safely(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"canopywatch {canopywatch.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Find where forest was felled, blown down or is dying, from satellite time series."""


class _Stderr(logging.Handler):
    """Looks the stream up each time, since a progress bar stands in for it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        _print_to_stderr(self.format(record))


def _print_to_stderr(text: str) -> None:
    print(printable(redact(text.rstrip("\n"))), file=sys.stderr, flush=True)


def _make_stderr_printable() -> None:
    """Cover other libraries' logs and warnings, and leave progress bars their codes."""
    make_record = logging.getLogRecordFactory()

    def make_printable_record(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        with suppress(TypeError, ValueError):  # The handler reports a faulty format.
            record.msg, record.args = printable(record.getMessage()), None
        return record

    logging.setLogRecordFactory(make_printable_record)
    format_warning = warnings.formatwarning
    warnings.formatwarning = lambda *parts, **more: printable(format_warning(*parts, **more))


def main() -> None:
    # Idle BLAS threads spin, and collecting during the imports finds nothing: both slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    _make_stderr_printable()
    handler = _Stderr()
    layout = "%(message)s" if sys.stderr.isatty() else "%(asctime)s %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    logger = logging.getLogger(canopywatch.__name__)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        app(prog_name="canopywatch")
    except CanopywatchError as error:
        typer.echo(f"Error: {printable(redact(str(error)))}", err=True)
        sys.exit(error.exit_code)
    except Exception:
        _print_to_stderr(traceback.format_exc())
        sys.exit(1)
    finally:
        # The last collection takes long, and a kill in that time would hide a finished run.
        gc.freeze()
