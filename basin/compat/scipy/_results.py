"""The result of basin's ``minimize`` with the fields that SciPy's method has."""

from typing import Any

import numpy as np

from basin._typing import Vector
from basin.api.scipy_habits import scipy_result
from basin.compat.scipy._conventions import MESSAGES, SUCCEEDED
from basin.compat.scipy._methods import METHODS
from basin.framework.result import Result
from basin.framework.space.box import Box


def result_of(name: str, result: Result, arguments: dict[str, Any], box: Box) -> Any:
    """The ``OptimizeResult`` of SciPy's method ``name``, for a run with these ``arguments``."""
    method, state = METHODS[name], result.state
    assert result.reason is not None
    answer = scipy_result(
        x=result.x,
        fun=np.float64(result.fun),
        success=result.success,
        status=method.codes.get(
            result.reason, method.success if result.success else method.failure
        ),
        message=SUCCEEDED if result.success else MESSAGES.get(result.reason, result.message),
        nit=result.nit,
        nfev=result.nfev,
    )
    if box.fixed.all():
        answer.message = "All independent variables were fixed by bounds."
    if result.history is not None:
        answer.allvecs = [arguments["x0"], *(entry.x for entry in result.history)]
    if "njev" in method.fields:
        answer.njev = result.njev + state.evaluation_log.differences.derivatives
    if "nhev" in method.fields:
        answer.nhev = result.nhev
    if "jac" in method.fields:
        answer.jac = _gradient(result, arguments["jac"], box)
    if "hess" in method.fields and getattr(state, "hessian", None) is not None:
        answer.hess = state.hessian
    if "hess_inv" in method.fields:
        answer.hess_inv = _inverse_hessian(state) if name == "bfgs" else _inverse_operator(state)
    if "final_simplex" in method.fields:
        answer.final_simplex = state.simplex, state.costs
    return answer


def _gradient(result: Result, jac: Any, box: Box) -> Vector:
    """The gradient at ``x``: NaN where unknown, as a difference along a fixed variable is."""
    gradient = np.full(result.x.size, np.nan) if result.jac is None else result.jac
    return np.where(box.fixed & isinstance(jac, str), np.nan, gradient)


def _inverse_hessian(state: Any) -> Any:
    estimate = state.inverse_hessian
    return np.eye(state.param.size) if estimate is None else estimate


def _inverse_operator(state: Any) -> Any:
    from scipy.optimize import LbfgsInvHessProduct

    pairs, stored = state.memory.pairs, state.memory.stored
    capacity = len(pairs) // 2
    oldest_first = np.arange(max(stored - capacity, 0), stored) % max(capacity, 1)
    return LbfgsInvHessProduct(pairs[2 * oldest_first + 1], pairs[2 * oldest_first])
