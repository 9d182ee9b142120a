"""Leaves out the residuals that are NaN at the start, as those of missing data are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.values import ReturnValueError
from basin.framework.problem.counting import CountingEvaluator


class OmittingEvaluator(CountingEvaluator):
    """Gives a solver only the rows that the log has ``kept``. A checkpoint stores them all.

    The rows are chosen once, since costs over different rows could not be compared. A NaN in
    any other row rejects the point, as ever.
    """

    @property
    def cost_of_residual(self) -> Callable[[Vector], float]:
        return lambda residual: self._loss(residual[self._kept(residual)])

    @cost_of_residual.setter
    def cost_of_residual(self, loss: Callable[[Vector], float]) -> None:
        self._loss = loss

    def check_size(self, residual: Vector) -> None:
        """Note how many residuals a solver gets. :meth:`_kept` checks how many there were."""
        if self.log.kept is None:
            self._kept(residual)
        assert self.log.kept is not None
        self.residual_size = int(self.log.kept.sum())

    def call(self, task: Task, x: Vector) -> Any:
        return self._rows_of(task, super().call(task, x))

    def evaluate(
        self, task: Task, points: Matrix, probe: bool, penalties: Vector | None = None
    ) -> Batch:
        batch = super().evaluate(task, points, probe, penalties)
        batch.values = [self._rows_of(task, value) for value in batch.values]
        return batch

    def _kept(self, residual: Vector) -> Mask:
        if (kept := self.log.kept) is None:
            kept = ~np.isnan(residual)
            # With nothing left, the start is reported as having no finite value.
            kept = self.log.kept = kept if kept.any() else ~kept
        if len(residual) != kept.size:
            raise ReturnValueError(
                f"the residual function returned {len(residual)} values, "
                f"after {kept.size} on its first call"
            )
        return kept

    def _rows_of(self, task: Task, value: Any) -> Any:
        if value is None:
            return None
        if len(task.kinds) > 1:
            return tuple(map(self._part, task.kinds, value))
        return self._part(task.kinds[0], value)

    def _part(self, kind: str, value: Any) -> Any:
        if kind == "jacobian":  # one of the wrong shape is left for the solver to refuse
            kept = self.log.kept
            fits = kept is not None and value.shape[0] == kept.size
            return value[np.flatnonzero(kept)] if fits and kept is not None else value
        kept = self._kept(value)
        if kind == "residual" and (found := ~kept & np.isfinite(value)).any():
            raise ReturnValueError(
                f"nan_policy='omit' left out residual {found.argmax()}, which is NaN at the start, "
                "but it has a value elsewhere, so it is no missing datum: start where the model "
                "is defined for all the data"
            )
        return value[kept]
