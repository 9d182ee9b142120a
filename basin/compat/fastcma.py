"""The interface of the ``fast-cmaes`` package: replace ``import fastcma`` with this module.

Points are lists, as there, and ``ff`` has the test functions ``sphere``, ``elli``, ``tablet`` and
``rosenbrock``. It differs from fast-cmaes 0.1.4 in these ways:

- ``maxfevals`` is never passed, and nothing is printed unless ``verb_disp`` asks for it.
- The ``fmin`` functions take ``seed`` and ``n_jobs``, and all but ``fmin_restart`` take ``noise``.
  ``CMAES`` takes ``seed``.
- The search is basin's active CMA-ES, with its stop tests and its handling of bounds. ``tolx`` and
  ``tolfun`` are both reported as 1e-12.
- A start outside the bounds is moved inside.
- ``reject`` is honoured, where 0.1.4 never calls it. A point for which it is false is drawn again,
  and is never the result.
- After ``fmin_restart``, the counts in ``es.result`` are those of all runs together.
- An unknown ``strategy``, or key of ``constraints``, is an error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

import basin
from basin import TerminationReason, _checks, testfunctions
from basin._typing import Vector

__all__ = ["CMAES", "ff", "fmin", "fmin_constrained", "fmin_restart", "fmin_vec"]

Point = list[float]

#: Four test functions, under the names that they have in fastcma.
ff = SimpleNamespace(
    sphere=testfunctions.sphere,
    elli=testfunctions.elliptic,
    tablet=testfunctions.discus,
    rosenbrock=testfunctions.rosenbrock,
)

_TOLERANCE = 1e-12
_COVARIANCES = {None: "full", "full": "full", "diag": "diagonal", "diagonal": "diagonal"}
_CONSTRAINTS = (
    "lower_bounds", "upper_bounds", "mirror", "max_resamples", "reject", "repair", "penalty",
)  # fmt: skip
_STOP_KEYS = {
    TerminationReason.COST_TOLERANCE: "tolfun",
    TerminationReason.FLAT_VALUES: "tolfun",
    TerminationReason.NO_IMPROVEMENT: "tolfun",
    TerminationReason.NO_FINITE_VALUE: "tolfun",
    TerminationReason.SOLVER_CONVERGED: "tolx",
    TerminationReason.CMA_ES_TOLERANCE: "tolx",
    TerminationReason.NO_EFFECT_AXIS: "tolx",
    TerminationReason.NO_EFFECT_COORD: "tolx",
}


class CMAES:
    """CMA-ES by ask and tell, from ``xstart`` with step size ``sigma``.

    One that an ``fmin`` function returned can be asked too. It then searches on from the last
    mean and standard deviations, and learns the correlations anew.
    """

    def __init__(
        self,
        xstart: Sequence[float],
        sigma: float,
        popsize: int | None = None,
        ftarget: float | None = None,
        maxfevals: int | None = None,
        covariance_mode: str | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        n = _checks.point("xstart", xstart).size
        self._ftarget = None if ftarget is None else _checks.real_number("ftarget", ftarget)
        mode = _checks.choice("covariance_mode", covariance_mode, _COVARIANCES)
        self._options: dict[str, Any] = {
            "popsize": popsize,
            "covariance": _COVARIANCES[mode],
            "seed": seed,
        }
        self._start, self._sigma = xstart, sigma
        # At least one of these is there: the run of an fmin function, and the search after it.
        self._earlier: basin.Result | None = None
        self._search: basin.AskTell | None = basin.AskTell(xstart, sigma, **self._options)
        if maxfevals is None:
            size = self._search.popsize
            maxfevals = math.ceil(100 * size + 150 * (n + 3) ** 2 * math.sqrt(size))
        self._maxfevals = _checks.whole_number("maxfevals", maxfevals, minimum=1)

    def ask(self) -> list[Point]:
        """A generation of new points."""
        return self._searching().ask().tolist()

    def ask_one(self) -> Point:
        """One new point."""
        return self._searching().ask(1)[0].tolist()

    def tell(self, arx: Sequence[Sequence[float]], fitvals: Sequence[float]) -> None:
        """Give the value of each point."""
        self._searching().tell(arx, fitvals)

    def tell_one(self, x: Sequence[float], f: float) -> None:
        """Give the value of one point. The search adapts once a generation's worth has come."""
        self._searching().tell([x], [f])

    def stop(self) -> dict[str, float]:
        """The reasons to stop, among maxfevals, ftarget, condition, tolfun and tolx."""
        runs = self._runs()
        reasons: dict[str, float] = {}
        if sum(run.nfev for run in runs) >= self._maxfevals:
            reasons["maxfevals"] = self._maxfevals
        if self._ftarget is not None and any(run.fun <= self._ftarget for run in runs):
            reasons["ftarget"] = self._ftarget
        reason = runs[-1].reason
        if reason in _STOP_KEYS:
            reasons[_STOP_KEYS[reason]] = _TOLERANCE
        elif reason not in (None, TerminationReason.MAX_COST_EVALS, TerminationReason.TARGET_COST):
            ratio = _axis_ratio(runs[-1].state)
            reasons["condition"] = ratio * ratio
        return reasons

    @property
    def result(self) -> tuple[Point, float, int, int, int, Point, Point]:
        """``(xbest, fbest, evals_best, evals, iterations, xmean, stds)``."""
        runs = self._runs()
        best = min(runs, key=_value)
        before = 0 if best is runs[0] else runs[0].nfev
        return (
            best.x.tolist(),
            _value(best),
            before + best.state.evaluation_log.best.nfev,
            sum(run.nfev for run in runs),
            sum(run.nit for run in runs),
            runs[-1].state.param.tolist(),
            runs[-1].state.stds.tolist(),
        )

    def disp(self, verb_modulo: int | None = None) -> None:
        """Print a line in the first two iterations, and then in every ``verb_modulo``-th."""
        _display(self._runs()[-1].state, 1 if verb_modulo is None else verb_modulo)

    def _runs(self) -> list[basin.Result]:
        return [run for run in (self._earlier, self._search and self._search.result) if run]

    def _searching(self) -> basin.AskTell:
        if self._search is None:
            assert self._earlier is not None
            state = self._earlier.state
            stds = np.maximum(state.stds, np.spacing(np.abs(state.param)))
            self._search = basin.AskTell(state.param, stds, **self._options)
        return self._search

    def _minimize(
        self,
        objective_fct: Any,
        verb_disp: int | None,
        noise: bool,
        n_jobs: int | None,
        vectorized: bool = False,
        **options: Any,
    ) -> tuple[Point, "CMAES"]:
        self._search = None
        self._options |= options
        every = _checks.whole_number("verb_disp", 0 if verb_disp is None else verb_disp)
        self._earlier = basin.minimize(
            _on_lists("objective_fct", objective_fct),
            self._start,
            sigma=self._sigma,
            max_evals=self._maxfevals,
            target=self._ftarget,
            vectorized=vectorized,
            n_jobs=n_jobs,
            noise="expand" if _checks.flag("noise", noise) else None,
            callback=(lambda progress: _display(progress.state, every)) if every else None,
            **self._options,
        )
        return self._earlier.x.tolist(), self


def fmin(
    objective_fct: Callable[[Point], float],
    xstart: Sequence[float],
    sigma: float,
    maxfevals: int | None = None,
    ftarget: float | None = None,
    verb_disp: int | None = None,
    covariance_mode: str | None = None,
    noise: bool = False,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> tuple[Point, CMAES]:
    """Minimise ``objective_fct``, and return the best point and the finished :class:`CMAES`.

    ``verb_disp`` prints a line every so many iterations. ``noise`` widens the search whenever
    the values are too close to be told apart.
    """
    es = CMAES(xstart, sigma, None, ftarget, maxfevals, covariance_mode, seed=seed)
    return es._minimize(objective_fct, verb_disp, noise, n_jobs)


def fmin_vec(
    objective_fct: Callable[[list[Point]], Sequence[float]],
    xstart: Sequence[float],
    sigma: float,
    maxfevals: int | None = None,
    ftarget: float | None = None,
    verb_disp: int | None = None,
    covariance_mode: str | None = None,
    noise: bool = False,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> tuple[Point, CMAES]:
    """As :func:`fmin`, for an objective that takes a list of points and returns their values."""
    es = CMAES(xstart, sigma, None, ftarget, maxfevals, covariance_mode, seed=seed)
    return es._minimize(objective_fct, verb_disp, noise, n_jobs, vectorized=True)


def fmin_constrained(
    objective_fct: Callable[[Point], float],
    xstart: Sequence[float],
    sigma: float,
    constraints: Mapping[str, Any],
    maxfevals: int | None = None,
    ftarget: float | None = None,
    verb_disp: int | None = None,
    covariance_mode: str | None = None,
    noise: bool = False,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> tuple[Point, CMAES]:
    """As :func:`fmin`, with a dict of ``constraints``, each key of which is optional.

    Points keep to ``lower_bounds`` and ``upper_bounds``, by reflection if ``mirror`` is true.
    A point is drawn again, up to ``max_resamples`` times, while ``reject(x)`` is false: despite
    its name, it is true for a feasible point. Then the point becomes ``repair(x)``, and
    ``penalty(x)`` is added to its value.
    """
    if not isinstance(constraints, Mapping):
        raise TypeError(f"constraints must be a dict, not {constraints!r}")
    keys = {key: _checks.choice("a key of constraints", key, _CONSTRAINTS) for key in constraints}
    given = {keys[key]: value for key, value in constraints.items() if value is not None}
    start = _checks.point("xstart", xstart)
    lower = _checks.per_variable("lower_bounds", given.get("lower_bounds", -np.inf), start.size)
    upper = _checks.per_variable("upper_bounds", given.get("upper_bounds", np.inf), start.size)
    _checks.every("lower_bounds", lower, lower <= upper, "at most its upper bound")

    options: dict[str, Any] = {"bounds": np.column_stack([lower, upper])}
    if _checks.flag("mirror", given.get("mirror", False)):
        options["boundary"] = "mirror"
    if "reject" in given:
        options["feasible"] = _on_lists("reject", given["reject"])
        options["max_resamples"] = given.get("max_resamples", 3)
    if "repair" in given:
        options["repair"] = _on_lists("repair", given["repair"])
    if "penalty" in given:
        objective_fct = _penalised(objective_fct, given["penalty"])

    inside = np.clip(start, lower, upper).tolist()
    es = CMAES(inside, sigma, None, ftarget, maxfevals, covariance_mode, seed=seed)
    return es._minimize(objective_fct, verb_disp, noise, n_jobs, **options)


def fmin_restart(
    objective_fct: Callable[[Point], float],
    xstart: Sequence[float],
    sigma: float,
    max_total_fevals: int,
    ftarget: float | None = None,
    strategy: str | None = None,
    verb_disp: int | None = None,
    max_restarts: int | None = None,
    covariance_mode: str | None = None,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> tuple[Point, CMAES]:
    """As :func:`fmin`, restarted by ``"bipop"`` (the default) or ``"ipop"``, at most 10 times.

    The counts in the result are those of all runs together.
    """
    budget = _checks.whole_number("max_total_fevals", max_total_fevals, minimum=1)
    restarts = _checks.choice("strategy", strategy, (None, "bipop", "ipop")) or "bipop"
    most = 10 if max_restarts is None else max_restarts
    es = CMAES(xstart, sigma, None, ftarget, budget, covariance_mode, seed=seed)
    return es._minimize(
        objective_fct, verb_disp, False, n_jobs, restarts=restarts, max_restarts=most
    )


def _on_lists(name: str, function: Any) -> Callable[[Vector], Any]:
    _checks.function(name, function)
    return lambda x: function(x.tolist())


def _penalised(objective_fct: Any, penalty: Any) -> Callable[[Point], float]:
    """In fastcma, unlike in basin, the value that is reported includes the penalty."""
    _checks.function("objective_fct", objective_fct)
    _checks.function("penalty", penalty)
    return lambda x: objective_fct(list(x)) + penalty(x)


def _value(run: basin.Result) -> float:
    return math.inf if math.isnan(run.fun) else run.fun


def _axis_ratio(state: basin.CmaEsState) -> float:
    details = state.details()
    lengths = details.get("axis_lengths", details["stds"])
    lengths = lengths[lengths > 0]
    return lengths.max().item() / lengths.min().item() if lengths.size else 1.0


def _display(state: basin.CmaEsState, every: int) -> None:
    if not _checks.whole_number("verb_modulo", every):
        return
    if state.nit <= 1:
        print("evals: ax-ratio max(std)   f-value")
    if state.nit <= 2 or state.nit % every == 0:
        best = state.population_costs[0] if state.population_costs.size else math.nan
        print(f"{state.counts.nfev:5d}: {_axis_ratio(state):7.1f} {state.stds.max():10.1e}  {best}")
