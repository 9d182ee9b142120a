"""A run whose workers are Slurm jobs, which Dask submits as they are needed.

It needs the ``dask`` extra and dask-jobqueue. Start it where you would call ``sbatch``.
"""

import time

import numpy as np
from dask.distributed import Client
from dask_jobqueue import SLURMCluster

import basin


def slow_sphere(x: np.ndarray) -> float:
    time.sleep(1)
    return x @ x


with SLURMCluster(cores=1, memory="1GB", walltime="04:00:00") as cluster, Client(cluster):
    cluster.adapt(minimum=0, maximum=2)
    result = basin.minimize(
        slow_sphere, [1.0, 2.0], seed=1, popsize=16, max_evals=48, backend="dask"
    )
print(result)
