"""The contenders of the COCO benchmark. Each is called again until its trial is over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cma
import numpy as np
import scipy.optimize
from modcma import c_maes

import basin
from bench.coco_problems import Trial

SIGMA = 2.0


class Contender(NamedTuple):
    """``run(trial, seed)``, and the budgets, in evaluations a variable, that it is run with.

    A method that does not plan for its budget needs only one run, with the largest.
    """

    label: str
    run: Callable[[Trial, int], object]
    budgets: tuple[int, ...] = (2000,)


def _pycma_options(seed: int) -> dict[str, Any]:
    return {"seed": seed, "verbose": -9, "verb_log": 0, "signals_filename": ""}


def pycma_bipop(trial: Trial, seed: int) -> None:
    cma.fmin2(trial, trial.start, SIGMA, _pycma_options(seed), restarts=9, bipop=True)


def pycma_lq(trial: Trial, seed: int) -> None:
    cma.fmin_lq_surr2(trial, trial.start, SIGMA, _pycma_options(seed), restarts=9)


def slsqp_then_ipop(trial: Trial, seed: int) -> None:
    x0 = trial.start()

    def cut_short(intermediate_result: object) -> None:
        if trial.evaluations >= 100 * x0.size:
            raise StopIteration

    options = {"ftol": 1e-11, "maxiter": 1000}
    scipy.optimize.minimize(trial, x0, method="SLSQP", options=options, callback=cut_short)
    cma.fmin2(trial, trial.start, SIGMA, _pycma_options(seed), restarts=9)


def modcma_bipop(trial: Trial, seed: int) -> None:
    x0 = trial.start()
    c_maes.utils.set_seed(seed)
    modules = c_maes.parameters.Modules()
    modules.active = True
    modules.restart_strategy = c_maes.options.RestartStrategy.BIPOP
    modules.center_placement = c_maes.options.CenterPlacement.X0
    box = {"lb": np.full(x0.size, -5.0), "ub": np.full(x0.size, 5.0)}  # not enforced
    settings = c_maes.Settings(x0.size, modules, budget=trial.budget, sigma0=SIGMA, x0=x0, **box)
    c_maes.ModularCMAES(c_maes.Parameters(settings)).run(trial)


def _basin(**options: Any) -> Callable[[Trial, int], object]:
    def run(trial: Trial, seed: int) -> None:
        left = trial.budget - trial.evaluations
        basin.minimize(trial, trial.start(), sigma=SIGMA, seed=seed, max_evals=left, **options)

    return run


def portfolio_in_box(trial: Trial, seed: int) -> None:
    _basin(method="portfolio", bounds=scipy.optimize.Bounds(-5, 5))(trial, seed)


PEERS = {
    "modcma": Contender("modcma, active BIPOP", modcma_bipop),
    "pycma": Contender("pycma, BIPOP", pycma_bipop),
    "slsqp": Contender("SLSQP, then pycma IPOP", slsqp_then_ipop),
    "lq": Contender("pycma, lq-CMA-ES", pycma_lq, (200,)),
}
OURS = {
    "bipop": Contender("basin, BIPOP", _basin(restarts="bipop")),
    "surrogate": Contender("basin, surrogate", _basin(surrogate=True, restarts="ipop"), (200,)),
    "batched": Contender(
        "basin, surrogate in fours",
        _basin(surrogate=True, surrogate_batch=4, restarts="ipop"),
        (200,),
    ),
    "portfolio": Contender("basin, portfolio", _basin(method="portfolio"), (50, 200, 2000)),
    "bounded": Contender("basin, portfolio in [-5, 5]", portfolio_in_box, (50, 200, 2000)),
}
CONTENDERS = PEERS | OURS
