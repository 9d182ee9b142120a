"""Tells how a run of basin's ``minimize`` stands, in the terms of one of SciPy's methods."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.api.scipy_habits import (
    by_scipys_convention,
    intermediate_result,
    scipy_result,
    wants_result,
)
from basin.compat.scipy._conventions import MESSAGES, SUCCEEDED
from basin.compat.scipy._methods import METHODS, TRUST_CONSTR_TOLERANCE, iterations_of
from basin.compat.scipy._multipliers import Lagrangian, multipliers_of_slsqp
from basin.framework.result import Result
from basin.framework.space.box import Box
from basin.framework.termination import TerminationReason
from basin.observers.callback import Progress

_NO_FURTHER_CALL = (TerminationReason.USER_STOP, TerminationReason.NO_FINITE_VALUE)
_FROM_DERIVATIVES = ("grad", "constr", "jac", "v", "lagrangian_grad", "optimality")


@dataclass(kw_only=True)
class Report:
    """The callback and the result of one call.

    Attributes:
        name: SciPy's method, and ``options`` those of its options that are honoured.
        arguments: Those of basin's ``minimize``, with a ``fun`` of one point.
        has_bounds: Whether the caller gave any, even infinite ones.
    """

    name: str
    options: dict[str, Any]
    arguments: dict[str, Any]
    constraints: list[Any]
    box: Box
    has_bounds: bool
    callback: Any

    def __post_init__(self) -> None:
        self._first, self._stride = iterations_of(self.name, self.box.lower.size)
        scheme = "forward" if self.name == "slsqp" else "central"  # as accurate as SciPy's
        functions = self.arguments["fun"], self.arguments.get("jac"), self.constraints
        self._lagrangian = Lagrangian(*functions, self.box, self.arguments["x0"], scheme)
        self._call: Callable[[Progress], Any] | None = None
        if self.callback is not None:
            self._call = by_scipys_convention(self.callback)
            if self.name == "trust-constr":
                self._call = self._call_with_state

    def observe(self, now: Progress) -> Any:
        """Call the caller's callback, if one of SciPy's iterations has ended."""
        if self._call is None or now.nit % self._stride:
            return None
        if METHODS[self.name].ours == "sqp":
            # The best feasible point may stay where it is while these methods go round outside.
            now = replace(now, x=now.state.param.copy(), fun=now.state.cost)
        return self._call(replace(now, nit=self._iterations(now.nit)))

    def result(self, result: Result) -> Any:
        """The ``OptimizeResult``."""
        method, state, reason = METHODS[self.name], result.state, result.reason
        assert reason is not None
        if result.nit % self._stride and self._call is not None:  # the last one was cut short
            last = Progress(
                result.x.copy(), result.fun, result.nfev, self._iterations(result.nit), state
            )
            with contextlib.suppress(StopIteration):
                self._call(last)
        messages = {**MESSAGES, **method.messages}
        answer = scipy_result(
            x=result.x,
            fun=np.float64(result.fun),
            success=result.success,
            status=method.codes.get(reason, method.success if result.success else method.failure),
            message=SUCCEEDED if result.success else messages.get(reason, result.message),
            nit=self._iterations(result.nit),
        )
        if self.box.fixed.all() and result.success:
            answer.message = "All independent variables were fixed by bounds."
        if result.history is not None:
            path = [entry.x for entry in result.history]
            ends = path[self._stride - 1 : -1 : self._stride] + path[-1:]
            answer.allvecs = [self.arguments["x0"], *ends]
        if method.ours == "sqp":
            self._add_multipliers(answer, result)
        elif "jac" in method.fields:
            answer.jac = self._gradient(result.jac)
        answer.nfev = result.nfev + self._lagrangian.nfev
        answer.update(_from_the_state(self.name, result))
        if "njev" in method.fields:
            answer.njev = _gradients(state) + self._lagrangian.njev
        allowed = self.options.get("catol", self.options.get("feasibility_tol", math.inf))
        if answer.success and result.constraint_violation > allowed:
            answer.update(success=False, status=method.failure)
            answer.message = f"the constraints are broken by more than {allowed:g}: see maxcv"
        return answer

    def _iterations(self, nit: int) -> int:
        return self._first + math.ceil(nit / self._stride)

    def _gradient(self, gradient: Vector | None) -> Vector:
        """NaN where it is not known. SciPy drops the fixed variables if it takes differences."""
        given = [self.arguments["jac"], *(getattr(each, "jac", True) for each in self.constraints)]
        is_differenced = any(isinstance(each, str) for each in given)
        return np.where(
            self.box.fixed & is_differenced, np.nan, np.nan if gradient is None else gradient
        )

    def _add_multipliers(self, answer: Any, result: Result) -> None:
        gradient = result.jac
        if gradient is None and result.reason in _NO_FURTHER_CALL:
            gradient = np.full(result.x.size, np.nan)
        fields = self._fields_at(result.x, result.fun, gradient)
        if self.name == "slsqp":
            answer.jac = self._gradient(fields["grad"])
            answer.multipliers = multipliers_of_slsqp(self.constraints, fields["v"])
            return
        answer.update(fields, niter=answer.nit, constr_violation=result.constraint_violation)
        answer.execution_time = result.state.elapsed
        answer.tr_radius = getattr(result.state, "last_step", np.nan)
        answer.method = self.arguments["method"]
        if result.success and answer.optimality < self.options.get("gtol", TRUST_CONSTR_TOLERANCE):
            answer.status = 1

    def _fields_at(self, x: Vector, cost: float, gradient: Vector | None) -> dict[str, Any]:
        fields = self._lagrangian.at(x, cost, gradient)
        for name in () if self.has_bounds else ("constr", "jac", "v"):
            del fields[name][-1]
        return fields

    def _call_with_state(self, now: Progress) -> bool:
        """trust-constr passes a result beside ``xk``, and stops if the callback returns True."""
        state = intermediate_result(
            now, niter=now.nit, constr_violation=now.state.details()["violation"]
        )
        fields_at = self._fields_at

        class OptimizeResult(type(state)):  # type: ignore[misc]
            """The derivatives may cost evaluations, so they are found when one is asked for."""

            def __missing__(self, name: str) -> Any:
                if name not in _FROM_DERIVATIVES:
                    raise KeyError(name)
                self.update(fields_at(self.x, self.fun, None))
                return self[name]

        state = OptimizeResult(state, njev=_gradients(now.state))
        if wants_result(self.callback):
            return bool(self.callback(intermediate_result=state))
        return bool(self.callback(now.x, state))


def _gradients(state: Any) -> int:
    """How many gradients there have been. SciPy counts those by differences too."""
    return state.counts.njev + state.evaluation_log.differences.derivatives


def _from_the_state(name: str, result: Result) -> dict[str, Any]:
    wanted, state = METHODS[name].fields, result.state
    fields: dict[str, Any] = {"nhev": result.nhev, "maxcv": result.constraint_violation}
    if getattr(state, "hessian", None) is not None:
        fields["hess"] = state.hessian
    if "final_simplex" in wanted:
        fields["final_simplex"] = state.simplex, state.costs
    if "hess_inv" in wanted:
        fields["hess_inv"] = state.hess_inv()
    return {key: value for key, value in fields.items() if key in wanted}
