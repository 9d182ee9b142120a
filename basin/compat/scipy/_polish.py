"""The local search with which SciPy's ``differential_evolution`` ends."""

from typing import Any

import numpy as np

import basin
from basin.api.scipy_habits import scipy_result
from basin.api.variables import Variables


def polish_result(
    answer: Any,
    polish: Any,
    function: Any,
    variables: Variables,
    constraints: list[Any],
    **run: Any,
) -> None:
    """Search from ``answer.x`` with the integers fixed, and put a better point in ``answer``."""
    from scipy.optimize import Bounds, OptimizeResult

    box, integers = variables.box, variables.integrality
    assert box is not None
    fixed = box.fixed if integers is None else box.fixed | integers
    if fixed.all() or not np.isfinite(answer.fun):
        return
    bounds = Bounds(np.where(fixed, answer.x, box.lower), np.where(fixed, answer.x, box.upper))
    if callable(polish):
        found = polish(function, answer.x.copy(), bounds=bounds, constraints=constraints)
        if not isinstance(found, OptimizeResult):
            raise ValueError(
                f"The result from a user defined polishing must be an OptimizeResult: {found!r}"
            )
        is_allowed = found.success and (box.clip(found.x) == found.x).all()
    else:
        # The barrier method ends inside the inequalities, as SciPy's interior-point method does.
        method = "barrier" if constraints else "lbfgs"
        result = basin.minimize(
            function, answer.x, method=method, bounds=bounds, constraints=constraints, **run
        )
        found = scipy_result(x=result.x, fun=result.fun, nfev=result.nfev, jac=result.jac)
        is_allowed = result.state.evaluation_log.best.feasible
    answer.nfev += found.get("nfev", 0)
    if is_allowed and (found.fun < answer.fun or answer.population_energies[0] == np.inf):
        answer.update(x=found.x, fun=np.float64(found.fun), jac=found.get("jac"))
        answer.population[0], answer.population_energies[0] = found.x, found.fun
