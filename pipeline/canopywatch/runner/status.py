"""`status`: the last finished run of a job."""

from pathlib import Path

from canopywatch.errors import StateError
from canopywatch.job import Job, as_job
from canopywatch.runner.output import Output, explaining_storage
from canopywatch.runner.result import RunResult
from canopywatch.state.manifest import load_manifest
from canopywatch.storage import Folder


def status(job: Job | str | Path) -> RunResult:
    """The job's last finished run, from its output alone. Safe while another run is going."""
    job = as_job(job)
    with explaining_storage(f"Cannot read {job.output}", "Check the path and its permissions."):
        manifest = load_manifest(Output(Folder(job.output)).state)
    if manifest is None:
        raise StateError(f"No run has finished in {job.output} yet. Run the job, or check output.")
    return RunResult(job.output, manifest.record)
