"""Tell the last finished run of a job."""

from dataclasses import replace

from canopywatch.fieldwork.alerts import archived_update, finished_run
from canopywatch.job.maps import MapsLike, resolve_maps
from canopywatch.runner.result import RunResult
from canopywatch.state.output import Output, explaining_storage


def status(job: MapsLike) -> RunResult:
    """Return the last finished run. This is safe while another run is going.

    Whether its maps are out of date is judged as of today.

    Args:
        job: A `Job`, the path of a job file, an output folder or an s3:// URL.
    """
    output = resolve_maps(job).folder
    with explaining_storage(f"Cannot read {output}", "Check the path and its permissions."):
        record = finished_run(Output(output)).record
        record = replace(record, last_update=archived_update(Output(output), record))
    return RunResult(output.url, record.with_staleness())
