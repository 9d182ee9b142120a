"""Picks the evaluator that a run's settings ask for."""

from collections.abc import Mapping
from dataclasses import dataclass

from basin.evaluation.batch import Task
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.serial import SerialEvaluator


@dataclass(frozen=True, slots=True)
class EvaluationSettings:
    """Where points are evaluated, and what becomes of one that fails."""

    n_jobs: int | None = None
    backend: str | None = None
    on_error: str = "raise"
    eval_timeout: float | None = None


def choose_evaluator(tasks: Mapping[str, Task], settings: EvaluationSettings) -> Evaluator:
    """The evaluator for ``tasks``. Settings that it could not honour are refused."""
    if settings.on_error not in ("raise", "reject"):
        raise ValueError(f"on_error must be 'raise' or 'reject', not {settings.on_error!r}")
    if settings.n_jobs not in (None, 1) or settings.backend or settings.eval_timeout:
        raise ValueError("n_jobs, backend and eval_timeout need a pool of workers")
    return SerialEvaluator(reject=settings.on_error == "reject")
