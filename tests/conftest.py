"""Keeps every test on this machine, and provides the real data where it is present."""

import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    PROJ_NETWORK="OFF",
    DO_NOT_TRACK="1",
    MPLBACKEND="Agg",
    # Idle clusters and BLAS threads would take a good part of the machine.
    OPENBLAS_NUM_THREADS="1",
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="1s",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="10s",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Each collection of the libraries' objects takes as long as a small run.
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def _no_scheduler_is_left_behind():
    """A closed client that stays Dask's scheduler would fail the tests of later files."""
    yield
    import dask.base

    assert dask.base.get_scheduler() is None


REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    if REAL_DATA.is_dir():
        return REAL_DATA
    if os.environ.get("CI") == "true":
        pytest.fail("CI must run the tests on real data, but ../shared/data is absent")
    pytest.skip("the real data in ../shared/data is absent")


@pytest.fixture(scope="session")
def client():
    """Two worker processes, since some faults show only across processes."""
    from distributed import Client

    with Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        set_as_default=False,
    ) as client:
        yield client


@pytest.fixture
def on_cluster(client):
    """Make `client` the current one for a test."""
    import dask

    with client.as_current(), dask.config.set(scheduler=client):
        yield client
