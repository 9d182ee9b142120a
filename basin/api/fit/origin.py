"""What a fit keeps of its call, so that its functions can be evaluated again."""

import contextlib
import copy
import dataclasses
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.api.fit.data import Curve
from basin.api.fit.methods import FitRequest, setup_of
from basin.api.fit.starts import with_problem
from basin.api.variables import Variables
from basin.evaluation.choice import EvaluationSettings
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.space.box import Box
from basin.framework.space.space import Space
from basin.sampling.replay import Replayed
from basin.solvers.intervals.refit import Prepare
from basin.solvers.least_squares.fit_solver import LeastSquaresState


@dataclasses.dataclass(eq=False)
class Origin:
    """The arguments of a fit.

    Attributes:
        args: The further arguments of its functions.
        curve: The model and the data, if it came from ``curve_fit``.
        profiles: The last that were followed, so that a plot need not pay for them again.
    """

    request: FitRequest
    variables: Variables
    settings: EvaluationSettings
    args: tuple[Any, ...]
    curve: Curve | None = None
    profiles: Any = None

    @contextlib.contextmanager
    def evaluating(
        self, definition: Any, space: Space, n_jobs: int | None, backend: str | None
    ) -> Iterator[Problem]:
        """A problem that is evaluated as the fit was, but for any ``n_jobs`` and ``backend``."""
        given = {"n_jobs": n_jobs, "backend": backend}
        changes: Any = {name: value for name, value in given.items() if value is not None}
        problem = Problem(definition)
        problem.log.space = space
        problem.prepare(self.variables.x0.size, dataclasses.replace(self.settings, **changes))
        with contextlib.closing(problem.evaluator):
            yield problem

    def preparing(self, result: Result) -> tuple[Prepare, Space]:
        """What sets up further fits near ``result``, and the space in which they move."""
        variables, log = self.variables.starting_at(result.x), result.state.evaluation_log
        space, box = variables.space, variables.box or Box(-np.inf, np.inf, result.x.size)
        # Whatever found the minimum, a trust region is the way to follow it.
        is_default = self.request.is_default or self.request.method == "dfo"
        request = dataclasses.replace(
            self.request, method="trf", tolerances={}, is_default=is_default
        )
        differences = copy.deepcopy(log.differences)
        if not differences.noise("residual"):
            differences.coarsen()

        def prepare(start: Vector, held: int | None) -> tuple[Replayed, LeastSquaresState]:
            x, lower, upper = box.clip(space.to_user(start)), box.lower.copy(), box.upper.copy()
            if held is not None:
                lower[held] = upper[held] = x[held]
            setup = setup_of(with_problem(request, lower=lower, upper=upper), space.to_search(x))
            state: Any = setup.state
            own = state.evaluation_log
            own.space, own.kept, own.differences = space, log.kept, differences
            return Replayed(setup.problem, setup.solver, ()), state

        return prepare, space


def finished_fit(fit: Any) -> Result:
    """The argument ``fit``, which must be a result of this program's fit, with its errors."""
    if not isinstance(fit, Result) or fit.residuals is None:
        raise TypeError(f"fit must be the result of curve_fit or least_squares, not {fit!r}")
    if fit.fit is None:
        raise ValueError(
            "this result does not say what was fitted, as one from load_run or an Executor does "
            "not: call curve_fit or least_squares, which with its checkpoint costs no evaluation"
        )
    if fit.covariance is None:
        cause = (
            "it is too large to have one"
            if fit.jac is not None
            else f"it ended early: {fit.message}"
        )
        raise ValueError(f"the fit has no covariance, as {cause}")
    return fit


def origin_of(result: Result, mend: str) -> Origin:
    """That of a finished fit, which may have been through a pickle."""
    assert result.fit is not None
    if isinstance(result.fit._origin, bytes):
        try:
            result.fit._origin = pickle.loads(result.fit._origin)
        except (AttributeError, ImportError) as error:
            raise ValueError(
                f"the fit's function cannot be imported here ({error}): {mend}"
            ) from None
    if result.fit._origin is None:
        raise ValueError(f"this copy of the result has lost its function, such as a lambda: {mend}")
    origin: Origin = result.fit._origin
    return origin
