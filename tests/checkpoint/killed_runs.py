"""Runs that are killed half way, to leave checkpoints that later releases must resume.

``python -m tests.checkpoint.killed_runs FOLDER`` makes the files with whichever basin it imports.
A folder is made once, by the release that it is named after, and never again.
"""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint

import basin

START = [-1.2, 1.0, 0.5]
BOX = [(-2, 2)] * 3


def residuals(x):
    a, b, c = x.tolist()
    return np.array([10 * (b - a * a), 1 - a, 10 * (c - b * b), 1 - b])


def valley(x):
    return sum(r * r for r in residuals(x).tolist())


def slopes(x):
    a, b, _ = x.tolist()
    rows = [[-20 * a, 10, 0], [-1, 0, 0], [0, -20 * b, 10], [0, -1, 0]]
    return 2 * (residuals(x)[:, np.newaxis] * rows).sum(axis=0)


def squared_length(x):
    return sum(v * v for v in x.tolist())


def is_feasible(x):
    return x[0] > -1.5


BALL = NonlinearConstraint(squared_length, -np.inf, 2.9)


class Case(NamedTuple):
    """The call that was killed during its evaluation number ``killed_at``."""

    method: str
    killed_at: int
    options: dict

    @property
    def is_fit(self):
        return self.method in ("lm", "trf", "gauss-newton")

    def solve(self, watch, **options):
        """Make the call. ``watch`` sees each point before it is evaluated."""
        model = residuals if self.is_fit else valley

        def function(x):
            watch(x)
            return model(x)

        options = {"x0": START, "method": self.method, "seed": 5, **self.options, **options}
        return (basin.least_squares if self.is_fit else basin.minimize)(function, **options)


CASES = {
    "cma-es": Case("cma-es", 500, {}),
    "cma-es-restarts": Case(
        "cma-es", 900, {"restarts": "bipop", "tol_x": 0.01, "populations": 2, "max_evals": 3000}
    ),
    "cma-es-integers": Case(
        "cma-es", 200, {"bounds": BOX, "integrality": [1, 0, 0], "x0": [-1, 1, 0.5]}
    ),
    "cma-es-constraints": Case("cma-es", 500, {"constraints": BALL}),
    "cma-es-surrogate": Case("cma-es", 80, {"surrogate": True, "bounds": BOX}),
    "cma-es-noise": Case("cma-es", 500, {"noise": "reevaluate", "max_evals": 2000}),
    "cma-es-rules": Case("cma-es", 500, {"feasible": is_feasible, "decomposition": "lapack"}),
    "cma-es-asynchronous": Case("cma-es", 500, {"asynchronous": True}),
    "cma-inject": Case("cma-inject", 120, {}),
    "pagmo-cma-es": Case("pagmo-cma-es", 400, {"bounds": BOX}),
    "portfolio": Case("portfolio", 150, {"bounds": BOX, "max_evals": 600}),
    "lbfgs": Case("lbfgs", 20, {"jac": slopes, "bounds": BOX}),
    "bfgs": Case("bfgs", 90, {}),
    "gradient-descent": Case("gradient-descent", 60, {"jac": slopes}),
    "trust-region": Case("trust-region", 200, {}),
    "nelder-mead": Case("nelder-mead", 150, {}),
    "random-search": Case("random-search", 300, {"sigma": 0.05, "max_evals": 900}),
    "augmented-lagrangian": Case("augmented-lagrangian", 120, {"constraints": BALL}),
    "barrier": Case("barrier", 30, {"constraints": BALL, "jac": slopes}),
    "lm": Case("lm", 30, {}),
    "trf": Case("trf", 30, {"bounds": (-2, 2), "loss": "soft_l1"}),
}


def run_and_die(case, path):
    calls = 0

    def watch(x):
        nonlocal calls
        calls += 1
        if calls == int(0.7 * case.killed_at):
            time.sleep(0.6)  # so that a snapshot is due, with evaluations still to come after it
        if calls == case.killed_at:
            os.kill(os.getpid(), signal.SIGKILL)

    case.solve(watch, checkpoint=path)


def make(folder):
    for name in CASES:
        path = folder / f"{name}.db"
        done = subprocess.run([sys.executable, "-m", __spec__.name, folder, name], check=False)
        assert done.returncode == -signal.SIGKILL, f"{name} ended by itself"
        path.with_name(f"{path.name}-lock").unlink()
        with contextlib.closing(sqlite3.connect(path)) as database:  # make it a single file
            database.execute("PRAGMA journal_mode = DELETE")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        make(Path(sys.argv[1]))
    else:
        run_and_die(CASES[sys.argv[2]], Path(sys.argv[1], f"{sys.argv[2]}.db"))
