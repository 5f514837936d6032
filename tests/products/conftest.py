import dask
import pytest


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Threads only slow down maps this small. Tests that ask for `on_cluster` still get it."""
    with dask.config.set(scheduler="synchronous"):
        yield
