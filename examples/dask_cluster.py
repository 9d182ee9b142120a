"""Evaluate on a Dask cluster. It needs the ``dask`` extra.

For many machines, pass your scheduler's address to ``Client`` in place of the local cluster.
"""

import time

import numpy as np
from dask.distributed import Client, LocalCluster

import basin


def slow_sphere(x: np.ndarray) -> float:
    time.sleep(0.005)
    return x @ x


# Dask starts its local workers by importing this file again.
if __name__ == "__main__":
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
    ):
        result = basin.minimize(
            slow_sphere, [1.0, 2.0], target=1e-4, seed=1, backend="dask", n_jobs=-1
        )
    print(result)
