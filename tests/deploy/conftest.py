from datetime import date

import dask
import pytest

import canopywatch as cw
from canopywatch.simulate import Scenario, simulate
from support.threads import thread_client

SCENARIO = Scenario(
    size=64,
    dates=30,
    history_start=date(2020, 1, 1),
    bands=("B04", "B8A", "B11"),
    cloudiness=0.1,
    cut_share=0.5,
)
SETTINGS = """
[products]
report = false

[compute]
block_size = 32
"""


@pytest.fixture(scope="session")
def region(tmp_path_factory):
    """A simulated catalogue's folder, with job.toml and the outputs of two local runs.

    `expected` has all scenes, and `earlier` lacks the last few.
    """
    folder = tmp_path_factory.mktemp("region")
    with dask.config.set(scheduler="sync"):
        job_file = simulate(folder, SCENARIO).job_file
    job_file.write_text(job_file.read_text() + SETTINGS)
    with thread_client() as client, client.as_current():
        job = cw.Job.from_file(job_file)
        whole = cw.run(job.replace(output=folder / "expected"))
        earlier = cw.run(job.replace(output=folder / "earlier", until="2022-08-01"))
    assert whole.changed_ha > earlier.changed_ha
    return folder


@pytest.fixture(scope="session")
def write_job(region):
    """Write the region's job to `path`, with its output beside it and its inputs at `inputs`."""

    def write(path, inputs=region):
        text = (region / "job.toml").read_text()
        for name in ("items.json", "truth/forest.tif"):
            text = text.replace(f'"{name}"', f'"{inputs}/{name}"')
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    return write
