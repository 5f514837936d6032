import dask
import pytest

from support.pairs import simulated_pair


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="session")
def pair():
    """Before, after and the truth, of 192 pixels a side."""
    return simulated_pair(192, seed=1, cut_share=0.06)
