"""Runs a method of basin's under ``scipy.optimize.minimize``, by SciPy's conventions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.api.arguments import SCIPY_NAMES, read_box, tolerances_for_tol
from basin.api.methods.table import find_method, method_name
from basin.api.minimize import minimize
from basin.api.scipy_habits import HessianFromProducts, as_seed, by_scipys_convention, scipy_result
from basin.framework.result import Result
from basin.framework.termination import TerminationReason

_STATUS = {
    TerminationReason.MAX_ITER: 1,
    TerminationReason.MAX_COST_EVALS: 1,
    TerminationReason.MAX_GRADIENT_EVALS: 1,
    TerminationReason.MAX_TIME: 1,
    TerminationReason.USER_STOP: 99,
}
_FIELDS = ("x", "fun", "success", "message", "nit", "nfev", "njev", "nhev", "reason")
_FIELDS_IF_SET = ("jac", "seed", "history")


def scipy_method(name: str) -> Callable[..., Any]:
    """The method called ``name``, as a value for ``method`` in ``scipy.optimize.minimize``.

    As in SciPy, the callback takes ``xk`` or ``intermediate_result``, and ends the run by raising
    ``StopIteration``. A start outside the bounds is moved onto them, and a derivative that the
    method does not use draws a warning. The ``OptimizeResult`` has a ``status`` of 0 for success,
    1 for a spent budget, 99 for a callback's stop and 2 otherwise.

    ``options`` holds arguments of :func:`minimize` and the method's own, under basin's names or
    these of SciPy's. An unknown one is refused.

    ========================== ==============================================================
    SciPy                      basin
    ========================== ==============================================================
    ``maxiter``                ``max_iter``
    ``maxfev``, ``maxfun``     ``max_evals``
    ``gtol``                   ``tol_grad``
    ``xtol``, ``xatol``        ``tol_x``
    ``ftol``, ``fatol``        ``tol_fun``
    ``tol``                    ``tol_grad`` if there is one, or else ``tol_x`` and ``tol_fun``
    ``maxcor``                 ``memory``
    ``initial_trust_radius``   ``radius``
    ``f_target``               ``target``
    ``workers``                ``n_jobs``, a whole number
    ``rng``                    ``seed``, or a NumPy ``Generator`` from which it is drawn
    ``return_all``             fills the result's ``allvecs``
    ``disp``                   prints the result
    ========================== ==============================================================
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be the name of a method, such as 'cma-es', not {name!r}")
    return _ScipyMethod(method_name(name, has_gradient=False, has_constraints=False))


@dataclass(frozen=True)
class _ScipyMethod:
    name: str

    def __call__(
        self,
        fun: Any,
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        callback: Any = None,
        tol: float | None = None,
        disp: bool = False,
        **options: Any,
    ) -> Any:
        start = _checks.point("x0", x0)
        if bounds is not None:
            start = read_box(bounds, start.size).clip(start)
        if hess is None and hessp is not None:
            hess = HessianFromProducts(_checks.function("hessp", hessp))
        result = minimize(
            **self._functions(fun, jac, hess),
            x0=start,
            method=self.name,
            args=args,
            bounds=bounds,
            callback=None if callback is None else by_scipys_convention(callback),
            **self._options(options, tol),
        )
        if disp:
            print(result)
        return _as_scipys(result, start)

    def _functions(self, fun: Any, jac: Any, hess: Any) -> dict[str, Any]:
        """The objective and the derivatives that the method uses. As SciPy does, warn of others."""
        functions, honours = {"fun": fun}, find_method(self.name).honours
        for name, function in (("jac", jac), ("hess", hess)):
            if function is not None and name in honours:
                functions[name] = function
            elif function is not None:
                message = f"method {self.name!r} does not use {name}"
                warnings.warn(message, RuntimeWarning, stacklevel=4)
        # SciPy splits jac=True into two functions with a shared cache, which workers would lose.
        if "jac" in functions and type(fun).__name__ == "MemoizeJac":
            functions |= {"fun": fun.fun, "jac": True}
        return functions

    def _options(self, given: dict[str, Any], tol: float | None) -> dict[str, Any]:
        options: dict[str, Any] = {}
        for name, value in given.items():
            # SciPy passes None for what its caller left out, also for arguments added in future.
            if value is not None:
                if (ours := SCIPY_NAMES.get(name, name)) in options:
                    raise TypeError(f"options gives {ours} twice, once under SciPy's name")
                options[ours] = value
        if "seed" in options:
            options["seed"] = as_seed(options["seed"])
        if tol is not None:
            names = tolerances_for_tol(find_method(self.name).options)
            tolerances = {name: _checks.tolerance("tol", tol) for name in names}
            if not tolerances:
                raise ValueError(f"method {self.name!r} has no tolerance for tol to set")
            options = tolerances | options
        return options


def _as_scipys(result: Result, start: Vector) -> Any:
    fields = {name: getattr(result, name) for name in _FIELDS}
    fields |= {name: v for name in _FIELDS_IF_SET if (v := getattr(result, name)) is not None}
    if result.history is not None:
        fields["allvecs"] = [start, *(entry.x for entry in result.history)]
    if result.failures:
        fields["failures"] = result.failures
    status = 0 if result.success else _STATUS.get(fields["reason"], 2)
    return scipy_result(**fields, status=status, maxcv=result.constraint_violation)
