"""Run a job on workers that Slurm starts, through dask-jobqueue. See docs/deploy.md.

python deploy/slurm.py job.toml --interface ib0 --queue batch
"""

import logging
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import psutil
import typer
from dask_jobqueue import SLURMCluster
from distributed import Client

import canopywatch as cw
from canopywatch.cli.options import JobFile, OutputFolder, Until
from canopywatch.cluster import WORKER_BYTES
from canopywatch.errors import ClusterError, InputError, redact

WORKER_SETTINGS = Path(__file__).resolve().with_name("dask.yaml")


def slurm_cluster(
    interface: str, cores: int, walltime: str, queue: str | None, account: str | None, logs: Path
) -> SLURMCluster:
    """A scheduler in this process, and no workers yet."""
    if interface not in (interfaces := psutil.net_if_addrs()):
        raise InputError(
            f"--interface {interface} is not here. Choose from {', '.join(interfaces)}."
        )
    # dask-jobqueue writes paths into the batch script unquoted.
    for path in (str(logs), str(WORKER_SETTINGS), sys.executable):
        if shlex.quote(path) != path:
            raise InputError(f"A batch script cannot name {path}. Use a path of plain characters.")
    try:
        logs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {logs}: {error.strerror}. Give another --logs.") from None
    return SLURMCluster(
        job_name="canopywatch",
        queue=queue,
        account=account,
        walltime=walltime,
        cores=cores,
        processes=cores,
        memory=f"{cores * WORKER_BYTES}B",
        log_directory=str(logs),
        job_script_prologue=[f"export DASK_CONFIG=${{DASK_CONFIG:-{WORKER_SETTINGS}}}"],
        # Other people use these nodes too: TLS with a key for this run, and no open web pages.
        interface=interface,
        security=True,
        shared_temp_directory=str(logs),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    )


def check_with_slurm(script: str) -> None:
    """Ask now, since a cluster whose jobs are refused would only wait for its workers."""
    try:
        answer = subprocess.run(
            ["sbatch", "--test-only"], input=script, capture_output=True, text=True
        )
    except FileNotFoundError:
        raise ClusterError("There is no sbatch here. Run this on a node of the cluster.") from None
    if answer.returncode:
        raise ClusterError(
            f"Slurm refuses the workers ({answer.stderr.strip()}). Check --queue, --account, "
            "--cores and --walltime."
        )


def main(
    job_file: JobFile,
    interface: Annotated[str, typer.Option(help="The cluster's inner network, such as ib0.")],
    queue: Annotated[str | None, typer.Option(help="The partition.")] = None,
    account: Annotated[str | None, typer.Option(help="The account to charge.")] = None,
    jobs: Annotated[int, typer.Option(min=1, help="The most batch jobs at once.")] = 4,
    cores: Annotated[int, typer.Option(min=1, help="Workers in each, at 2 GiB apiece.")] = 8,
    walltime: Annotated[str, typer.Option(help="Each batch job's time limit.")] = "02:00:00",
    logs: Annotated[Path, typer.Option(help="A folder that all nodes share.")] = Path("slurm-logs"),
    output: OutputFolder = None,
    until: Until = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the batch script.")] = False,
) -> None:
    """Bring a job's maps up to date on Slurm. With no new scenes, nothing is submitted."""
    job = cw.Job.from_file(job_file)
    job = job.replace(output=output, until=until, compute=job.compute.replace(scheduler=None))
    with slurm_cluster(interface, cores, walltime, queue, account, logs.absolute()) as cluster:
        if dry_run:
            typer.echo(cluster.job_script())
            return
        check_with_slurm(cluster.job_script())
        # Idle workers stay for a minute, since a run pauses between its steps.
        cluster.adapt(maximum_jobs=jobs, interval="2s", wait_count=30)
        with Client(cluster):
            typer.echo(cw.run(job))


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger(cw.__name__).setLevel(logging.INFO)
    try:
        typer.run(main)
    except cw.CanopywatchError as error:
        typer.echo(f"Error: {redact(str(error))}", err=True)
        sys.exit(error.exit_code)
