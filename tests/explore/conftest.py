import pytest

import canopywatch as cw
from support.dialects import write_series
from support.small_jobs import in_threads, job_for
from support.watching import DIALECT, two_cuts


@pytest.fixture(scope="package")
def job(tmp_path_factory):
    """Has run, with the default detector. One cut is above the mapping unit, and one below."""
    folder = tmp_path_factory.mktemp("explore")
    write_series(folder, DIALECT, two_cuts())
    job = job_for(folder, block_size=16).replace(
        detector={}, products={"min_patch_ha": 0.5, "report": False}
    )
    with in_threads():
        cw.run(job)
    return job


@pytest.fixture(scope="package")
def maps(job):
    return cw.open_output(job.output).compute()
