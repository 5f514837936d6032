"""A Dask worker in the test's own process."""

from distributed import Client


def thread_client():
    """It shares the test's patches, environment and logs, and costs nothing to start."""
    # With Dask's in-process protocol, its web servers would listen on every interface.
    return Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        set_as_default=False,
    )
