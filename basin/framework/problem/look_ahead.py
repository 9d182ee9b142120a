"""Evaluates in one round the points that a step may ask for one after another."""

import math
from typing import Any, Self

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.outputs import value_in
from basin.framework.problem.problem import Problem


class _ProbesKnownError(Exception):
    """Ends the differences that were begun only to learn their ``points``."""

    def __init__(self, points: Matrix) -> None:
        self.points = points


class LookAhead:
    """Within its ``with`` block, a problem pays once for each point that :meth:`costs` was given.

    So a solver with spare places in a round keeps the logic of its serial step. It stands in for
    the problem's counter, and nothing of it outlasts the step.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._counter = problem, problem.counter
        self._known: dict[tuple[tuple[str, ...], bytes], Any] = {}
        self._only_asking = False

    def __enter__(self) -> Self:
        self._problem.counter = self  # type: ignore[assignment]
        return self

    def __exit__(self, *exception: object) -> None:
        self._problem.counter = self._counter

    def costs(self, points: Matrix, probes: Matrix | None = None) -> Vector:
        """The costs of ``points``, ``inf`` if rejected. The ``probes`` share their round."""
        problem, before = self._problem, self._problem.counts.nfev
        if probes is None or not len(probes):
            costs = problem.cost_batch(points)
        else:
            costs = problem.cost_batch(np.concatenate([points, probes]), probe=True)[: len(points)]
            self._counter.consider(points, costs, None, None, before)
        return np.where(np.isnan(costs), math.inf, costs)

    def probes_at(self, x: Vector, residual: Vector | None = None) -> Matrix:
        """Those difference probes at ``x`` that would need a round that they do not fill.

        They are the gradient's or, given the ``residual`` at any point, the Jacobian's.
        """
        problem, probes = self._problem, np.empty((0, x.size))
        kind, slope = ("cost", "gradient") if residual is None else ("residual", "jacobian")
        if problem.log.differences.error(kind) is not None and not problem.defines(slope):
            self._only_asking = True
            try:
                problem.gradient(x, 0.0) if residual is None else problem.jacobian(x, residual)
            except _ProbesKnownError as known:
                if known.points.shape[1] == x.size:  # and not complex
                    probes = known.points[: len(known.points) % problem.batch_size]
            finally:
                self._only_asking = False
        # A fit cuts its round short by itself, so that its course does not depend on the budget.
        fits = residual is not None or problem.counts.nfev + problem.batch_size <= problem.max_nfev
        return probes if fits else probes[:0]

    # The rest is the counter's interface.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._counter, name)

    def call(self, task: Task, x: Vector) -> Any:
        if (key := (task.kinds, x.tobytes())) not in self._known:
            return self._counter.call(task, x)
        value, scale = value_in(self._known[key]), self._counter.log_scale
        return value if scale is None or value is None else scale.chain_rule(task.kinds, x, value)

    def evaluate(self, task: Task, points: Matrix, probe: bool, penalties: Any = None) -> Batch:
        if self._only_asking:
            raise _ProbesKnownError(points)
        keys = [(task.kinds, x.tobytes()) for x in points]
        rows = [row for row, key in enumerate(keys) if not (probe and key in self._known)]
        if rows:
            new = self._counter.evaluate(task, points[rows], probe, penalties)
            self._known.update({keys[row]: new.get(place) for place, row in enumerate(rows)})
            if task.name == "constrained":  # its first part is the objective's own value
                for row, value in zip(rows, new.values, strict=True):
                    self._known[task.counters[:-1], keys[row][1]] = value and value[0]
        batch = Batch(task, points)
        batch.put_rows(0, [self._known[key] for key in keys])
        return batch
