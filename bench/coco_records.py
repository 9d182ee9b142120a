"""What the COCO benchmarks share: records of runs on disk, and their score."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from bench.coco_problems import TARGETS

RECORDS = Path("build", "coco")


def recorded(name: str, work: Iterable[Any], reuse: bool, jobs: int) -> list[Any]:
    """The results of joblib's delayed calls or, with ``reuse``, those kept under this name."""
    path = RECORDS / f"{name}.json"
    if not (reuse and path.exists()):
        RECORDS.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(joblib.Parallel(jobs)(work)))
    return json.loads(path.read_text())


def share(runs: Sequence[Any], budget: float) -> float:
    """The share of the targets reached in ``budget`` evaluations a variable.

    A run has its number of variables ``n``, and ``hits``: the evaluation that reached each target.
    """
    reached = sum(np.searchsorted(run.hits, budget * run.n, side="right") for run in runs)
    return float(reached / (len(runs) * len(TARGETS)))
