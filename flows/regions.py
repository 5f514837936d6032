"""Rerun regional jobs with Prefect, once or on a schedule. See docs/deploy.md.

python flows/regions.py styria.toml tyrol.toml --cron "17 5 * * *"
"""

import subprocess
import sys
from collections import deque
from pathlib import Path
from threading import Timer
from typing import Annotated, Any

import typer
from prefect import State, flow, get_run_logger, task
from prefect.client.schemas.schedules import CronSchedule
from prefect.settings import get_current_settings
from prefect.states import Completed, Failed

from canopywatch.cli.options import Scheduler
from canopywatch.errors import InputError, StateError

RETRIES, RETRY_WAIT_S, TIMEOUT_S = 2, 300, 12 * 3600
NEEDS_A_PERSON = (InputError.exit_code, StateError.exit_code)


class RegionError(Exception):
    """A run that ended with an exit code other than 0."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message, exit_code)
        self.message, self.exit_code = message, exit_code

    def __str__(self) -> str:
        return self.message


def may_pass(_task: Any, _run: Any, state: State) -> bool:
    """Whether a failure may be gone at the next try."""
    return getattr(state.data, "exit_code", None) not in NEEDS_A_PERSON


@task(task_run_name="{job_file}", retry_condition_fn=may_pass, persist_result=False)
def rerun_region(job_file: str, scheduler: str | None, timeout_s: float) -> None:
    """`canopywatch run` in a process of its own, so that even a crash spares the other regions."""
    options = ["--scheduler", scheduler] if scheduler else []
    command = [sys.executable, "-Xutf8", "-m", "canopywatch", "run", *options, "--", job_file]
    logger, last_lines = get_run_logger(), deque[str](maxlen=5)
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        # A run may be killed at any moment: the next one goes on from its finished blocks.
        timer = Timer(timeout_s, process.kill)
        timer.start()
        try:
            for line in filter(None, map(str.rstrip, process.stdout or ())):
                logger.info("%s", line)
                last_lines.append(line)
            code, timed_out = process.wait(), timer.finished.is_set()
        finally:
            timer.cancel()
            process.kill()
    if code and timed_out:
        raise RegionError(f"Stopped after {timeout_s:g} s. Allow more with --timeout-s.", code)
    if code:
        raise RegionError("\n".join([f"Exit code {code}.", *last_lines]), code)


@flow(name="canopywatch")
def rerun_regions(
    job_files: list[str],
    scheduler: str | None = None,
    retries: int = RETRIES,
    retry_wait_s: float = RETRY_WAIT_S,
    timeout_s: float = TIMEOUT_S,
) -> State:
    """Bring each region's maps up to date in turn. Fails at the end if any region did."""
    rerun = rerun_region.with_options(retries=retries, retry_delay_seconds=retry_wait_s)
    # A second run of a job would empty the new alerts of the first.
    regions = list(dict.fromkeys(job_files))
    failed = [
        job_file
        for job_file in regions
        if not rerun(job_file, scheduler, timeout_s, return_state=True).is_completed()
    ]
    if failed:
        return Failed(message=f"{len(failed)} of {len(regions)} failed: {', '.join(failed)}")
    return Completed(message="Every region is up to date.")


def _checked_cron(cron: str | None) -> str | None:
    if cron is None:
        return None
    try:
        CronSchedule(cron=cron)
    except ValueError:
        raise typer.BadParameter(f'{cron!r} is no cron line. Try "17 5 * * *".') from None
    if not get_current_settings().api.url:
        raise typer.BadParameter("A schedule needs a Prefect server. Set PREFECT_API_URL.")
    return cron


def main(
    job_files: Annotated[list[Path], typer.Argument(metavar="JOB...", help="The job files.")],
    cron: Annotated[
        str | None,
        typer.Option(callback=_checked_cron, help="Stay up, and run at these times in UTC."),
    ] = None,
    name: Annotated[str, typer.Option(help="The schedule's name in Prefect.")] = "regions",
    scheduler: Scheduler = None,
    retries: Annotated[int, typer.Option(min=0, help="Further tries for each region.")] = RETRIES,
    retry_wait_s: Annotated[int, typer.Option(min=0, help="The pause before each.")] = RETRY_WAIT_S,
    timeout_s: Annotated[int, typer.Option(min=1, help="The longest try.")] = TIMEOUT_S,
) -> None:
    """Bring several regions' maps up to date. One region's failure does not stop the rest."""
    parameters: dict[str, Any] = {
        "job_files": [str(path.absolute()) for path in job_files],
        "scheduler": scheduler,
        "retries": retries,
        "retry_wait_s": retry_wait_s,
        "timeout_s": timeout_s,
    }
    if cron:
        rerun_regions.serve(name, cron=cron, parameters=parameters, limit=1)
    elif not rerun_regions(**parameters, return_state=True).is_completed():
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
