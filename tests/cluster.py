"""A Dask cluster on loopback, for the tests and the benchmarks."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def two_workers(folder):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **settings)
    with cluster, Client(cluster) as client:
        yield client
