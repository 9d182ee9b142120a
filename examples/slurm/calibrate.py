"""A run for a batch job, which may be cancelled and started again at any moment.

Submit it with ``sbatch job.sh``. It uses the cores that the job was given.
"""

import subprocess
import sys

import numpy as np

import basin

# Stands in for your simulator.
SIMULATOR = """
import sys, time
stiffness, damping = map(float, sys.argv[1:])
time.sleep(0.2)
print((stiffness - 3) ** 2 + 10 * (damping - stiffness / 2) ** 2)
"""


def misfit(x: np.ndarray) -> float:
    command = [sys.executable, "-I", "-S", "-c", SIMULATOR, *map(str, x)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


result = basin.minimize(
    misfit, [1.0, 1.0], seed=1, max_evals=200, n_jobs=-1, on_error="reject", checkpoint="run.db"
)
print(result)
