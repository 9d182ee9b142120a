"""The solvers. All get values only, and tolerances so tight that no peer stops early."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import basin
from bench.cutest.trial import Trial


def run_basin(method: str, trial: Trial) -> basin.Result:
    """Run one of basin's methods, or ``"default"``, with its default options."""
    options: dict[str, Any] = {
        "method": None if method == "default" else method,
        "bounds": trial.bounds,
        "max_evals": trial.budget * trial.batch_size,
        "seed": 1,
    }
    is_fit = trial.set.kind == "residuals"
    function: Callable[..., Any] = trial.residual if is_fit else trial.cost
    if trial.batch_size > 1:
        function = trial.in_rounds
        options |= {"vectorized": True, "batch_size": trial.batch_size}
    if is_fit:
        return basin.least_squares(function, trial.x0, **options)
    return basin.minimize(function, trial.x0, constraints=trial.constraints(), **options)


def _bobyqa(trial: Trial) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA, trial.x0.size)
    solver.set_min_objective(lambda x, gradient: trial.cost(x))
    solver.set_lower_bounds(trial.bounds.lb)
    solver.set_upper_bounds(trial.bounds.ub)
    solver.set_xtol_rel(1e-13)
    solver.set_maxeval(trial.budget)
    solver.optimize(trial.x0)


def _scipy(method: str, limit: str, **options: float) -> Callable[[Trial], Any]:
    return lambda trial: optimize.minimize(
        trial.cost,
        trial.x0,
        method=method,
        bounds=trial.bounds if np.isfinite([trial.bounds.lb, trial.bounds.ub]).any() else None,
        constraints=trial.constraints(),
        options=options | {limit: trial.budget},
    )


def _dfo_ls(trial: Trial) -> None:
    import dfols

    lower, upper = trial.bounds.lb, trial.bounds.ub
    free = lower < upper  # it takes no fixed variables

    def residual(moved: Any) -> Any:
        x = trial.x0.copy()
        x[free] = moved
        return trial.residual(x)

    radius = min(0.1 * max(np.abs(trial.x0).max(), 1), 0.49 * (upper - lower)[free].min())
    dfols.solve(
        residual,
        trial.x0[free],
        bounds=(np.maximum(lower[free], -1e20), np.minimum(upper[free], 1e20)),
        rhobeg=radius,
        rhoend=1e-10,
        maxfun=trial.budget,
        user_params={"model.abs_tol": 1e-24},
        do_logging=False,
    )


PEERS: dict[str, Callable[[Trial], Any]] = {
    "BOBYQA": _bobyqa,
    "COBYQA": _scipy("COBYQA", "maxfev", final_tr_radius=1e-9, feasibility_tol=1e-9),
    "COBYLA": _scipy("COBYLA", "maxiter", tol=1e-9, catol=1e-9),
    "SLSQP": _scipy("SLSQP", "maxiter", ftol=1e-14),
    "DFO-LS": _dfo_ls,
}
#: For each kind of problem, basin's methods and then the peers.
LINE_UP = {
    "smooth": (("dfo", "sqp"), ("BOBYQA", "COBYQA", "SLSQP")),
    "constrained": (("sqp", "dfo"), ("SLSQP", "COBYLA", "COBYQA")),
    "residuals": (("default", "dfo"), ("DFO-LS",)),
}
