"""Tune a program that sometimes hangs or crashes, and lose nothing if the run is killed.

The run is recorded in ``cannon.db``. Interrupt this script and start it again: it goes on where
it was. Delete the file to begin afresh.
"""

import subprocess
import sys
from collections import Counter

import numpy as np

import basin

# Stands in for your simulator: it prints how far a ball flies against drag.
SIMULATOR = """
import math, sys, time
angle, speed = map(float, sys.argv[1:])
if angle > 70:
    time.sleep(3600)
if speed > 180:
    sys.exit("the barrel burst")
x, y, u, v = 0, 0, speed * math.cos(math.radians(angle)), speed * math.sin(math.radians(angle))
while y >= 0:
    drag = 0.001 * math.hypot(u, v)
    x, y, u, v = x + 0.01 * u, y + 0.01 * v, u - 0.01 * drag * u, v - 0.01 * (drag * v + 9.81)
print(x - y * u / v)
"""


def miss(shot: np.ndarray) -> float:
    """Metres from a mark 600 m away."""
    command = [sys.executable, "-I", "-S", "-c", SIMULATOR, *map(str, shot)]
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(finished.stderr.strip())
    return abs(float(finished.stdout) - 600)


result = basin.minimize(
    miss,
    [55.0, 160.0],
    sigma=[12, 25],
    bounds=[(5, 85), (10, 200)],
    target=0.5,
    max_evals=500,
    seed=1,
    n_jobs=2,
    eval_timeout=2,  # also ends the program that the evaluation started
    on_error="reject",
    checkpoint="cannon.db",
    progress=True,
)
print(result)
print("rejected:", dict(Counter(failure.cause for failure in result.failures)))
