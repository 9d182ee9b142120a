"""SciPy's ``differential_evolution``."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix
from basin.api.arguments import read_box
from basin.api.objective import with_args
from basin.api.run import RunOptions, seed_of_run
from basin.api.scipy_habits import as_seed, scipy_result, wants_result
from basin.api.variables import Variables
from basin.compat.scipy._constraints import OneColumn, as_objects, by_points, violations_at
from basin.compat.scipy._conventions import (
    MESSAGES,
    SUCCEEDED,
    on_workers,
    read_limit,
    read_start,
    warn,
)
from basin.compat.scipy._polish import polish_result
from basin.compat.scipy._population import Convergence, evolve, members_of
from basin.evaluation.values import ReturnValueError
from basin.framework.random import seed_for
from basin.framework.result import Result
from basin.framework.space.box import Box
from basin.framework.space.space import UNNAMED
from basin.framework.termination import TerminationReason
from basin.observers.callback import Progress

_STRATEGIES = [
    f"{base}{crossover}"
    for base in ("best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1")
    for crossover in ("bin", "exp")
]
_DESIGNS = ("latinhypercube", "sobol", "halton", "random")
#: SciPy's least population.
_FEWEST = 5


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Any = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """``scipy.optimize.differential_evolution``, by basin's, with a population of constant size.

    As in SciPy, ``popsize`` is a multiple of the free variables, ``maxiter`` counts the generations
    after the first, and ``tol`` and ``atol`` limit the standard deviation of the members' values.

    Args:
        strategy, mutation, recombination, updating: These only tune SciPy's algorithm.
        n_jobs, checkpoint: As in :func:`basin.minimize`. The polish has a file of its own, whose
            name begins with that of ``checkpoint``.
    """
    _check_tuning(strategy, mutation, recombination, updating)
    box = _finite_box(bounds)
    n, run_seed = box.lower.size, _seed(rng, seed, checkpoint)
    size, first = _first_members(init, popsize, x0, box, run_seed)
    integers = None if integrality is None else np.broadcast_to(integrality, n).astype(bool)
    variables = Variables(UNNAMED, first[0], box, integers)
    convergence = Convergence(_checks.tolerance("tol", tol), _checks.tolerance("atol", atol))
    generations = 1 + read_limit("maxiter", 1000 if maxiter is None else maxiter, 0)

    function = with_args("func", func, () if args is None else tuple(args))
    limits, columns = as_objects(constraints, n), None
    objective, n_jobs, takes_rows = on_workers(function, workers, n_jobs)
    if vectorized and (takes_rows or n_jobs not in (None, 1)):
        warn("differential_evolution: the 'workers' keyword overrides 'vectorized'", UserWarning)
    elif vectorized:
        if updating == "immediate":
            warn("differential_evolution: the 'vectorized' keyword defers updating", UserWarning)
        objective = columns = _ByColumns(function)
        function, limits, takes_rows, n_jobs = OneColumn(function), by_points(limits), True, 1

    reporter = _Reporter(callback, disp, convergence, limits, columns)
    options = RunOptions(
        max_evals=generations * size,
        max_iter=generations,
        n_jobs=n_jobs,
        callback=reporter if disp or callback is not None else None,
        checkpoint=checkpoint,
    )
    try:
        result = evolve(
            objective,
            takes_rows,
            variables,
            limits,
            first[1:],
            size,
            convergence,
            run_seed,
            options,
        )
    except ReturnValueError as error:
        if "objective" not in str(error):
            raise
        what = "func(x, *args)" if columns is None else "The vectorized function"
        raise RuntimeError(f"{what} must return a scalar value for each point: {error}") from None

    answer = reporter.describe(result, *_ending(result, convergence))
    if polish:
        # A run that has been resumed with more generations ends elsewhere, and is polished anew.
        file = checkpoint and f"{os.fspath(checkpoint)}.polish-{answer.nit}"
        polish_result(answer, polish, function, variables, limits, n_jobs=n_jobs, checkpoint=file)
    _add_violations(answer, limits)
    if limits and answer.maxcv > 0 and answer.population_energies[0] == np.inf:
        answer.message = f"The solution does not satisfy the constraints, MAXCV = {answer.maxcv}"
    return answer


def _check_tuning(strategy: Any, mutation: Any, recombination: Any, updating: Any) -> None:
    if callable(strategy):
        raise ValueError("strategy cannot be a function: basin breeds its own trials")
    _checks.choice("strategy", strategy, _STRATEGIES)
    _checks.choice("updating", updating, ("immediate", "deferred"))
    factors = np.atleast_1d(_checks.numbers("mutation", mutation))
    _checks.every("mutation", factors, (factors >= 0) & (factors < 2), "in [0, 2)")
    _checks.real_number("recombination", recombination)


def _finite_box(bounds: Any) -> Box:
    bounds = bounds if hasattr(bounds, "lb") else list(bounds)
    n = np.broadcast(bounds.lb, bounds.ub).size if hasattr(bounds, "lb") else len(bounds)
    box = read_box(bounds, n)
    if not (n and np.isfinite([box.lower, box.upper]).all()):
        raise ValueError("bounds must be a finite (min, max) pair for each variable")
    return box


def _seed(rng: Any, seed: Any, checkpoint: Any) -> int:
    """Without either, SciPy draws from NumPy's global state, so ``np.random.seed`` fixes a run."""
    if rng is not None and seed is not None:
        raise TypeError("differential_evolution() got multiple values for rng: leave out seed")
    source = seed if rng is None else rng
    if source is None and checkpoint is None:
        source = np.random
    elif np.ndim(source):
        source = np.random.default_rng(source)
    return seed_for(seed_of_run(as_seed(source), checkpoint))


def _first_members(init: Any, popsize: int, x0: Any, box: Box, seed: int) -> tuple[int, Matrix]:
    """The population's size, and at least one member. A Latin hypercube fills the other places."""
    n = box.lower.size
    if isinstance(init, str):
        free = max(n - int(box.fixed.sum()), 1)
        size = max(_checks.whole_number("popsize", popsize) * free, _FEWEST)
        if _checks.choice("init", init, _DESIGNS) == "sobol":
            size = 1 << (size - 1).bit_length()
        first = np.random.default_rng(seed).uniform(box.lower, box.upper, (1, n))
    else:
        first = _checks.numbers("init", init)
        if first.ndim != 2 or first.shape[1] != n or len(first) < _FEWEST:
            raise ValueError(
                f"init must have {n} columns and at least {_FEWEST} rows, not {first.shape}"
            )
        _checks.every("init", first, ~np.isnan(first), "a number")
        size = len(first)
    first = box.clip(first)
    if x0 is not None:
        first[0] = _checks.per_variable("x0", read_start("x0", x0), n)
        box.require_inside("x0", first[0])
    return size, first


class _ByColumns:
    """Gives a vectorised function its points as columns, and counts the calls, as SciPy does."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.calls = function, 0

    def __call__(self, points: Matrix) -> Any:
        self.calls += 1
        return self.function(points.T)


@dataclass(frozen=True)
class _Reporter:
    """Says where a run stands in SciPy's terms, in which the first population is no generation."""

    callback: Any
    disp: bool
    convergence: Convergence
    constraints: list[Any]
    columns: _ByColumns | None

    def __post_init__(self) -> None:
        if self.callback is not None:
            _checks.function("callback", self.callback)

    def describe(self, run: Progress | Result, success: bool, message: str) -> Any:
        population, values = members_of(run.state, run.x, run.fun)
        return scipy_result(
            x=run.x,
            fun=np.float64(run.fun),
            # Each generation that a checkpoint has supplied was one call.
            nfev=run.nfev if self.columns is None else max(self.columns.calls, run.nit),
            nit=max(run.nit - 1, 0),
            success=success,
            message=message,
            population=population,
            population_energies=values,
        )

    def __call__(self, now: Progress) -> bool:
        if now.nit < 2:
            return False
        if self.disp:
            print(f"differential_evolution step {now.nit - 1}: f(x)= {now.fun}")
        if self.callback is None:
            return False
        share = self.convergence.share(now.state)
        if not wants_result(self.callback):
            return bool(self.callback(now.x, share))
        answer = self.describe(now, True, "in progress")
        answer.convergence = share
        _add_violations(answer, self.constraints)
        return bool(self.callback(intermediate_result=answer))


def _ending(result: Result, convergence: Convergence) -> tuple[bool, str]:
    if result.reason is TerminationReason.USER_STOP:
        return False, "callback function requested stop early"
    # The limits are tested first, but a run that converges in its last generation has succeeded.
    if result.success or convergence.check(result.state):
        return True, SUCCEEDED
    if result.reason in (TerminationReason.MAX_ITER, TerminationReason.MAX_COST_EVALS):
        return False, MESSAGES[TerminationReason.MAX_ITER]
    return False, result.message


def _add_violations(answer: Any, constraints: list[Any]) -> None:
    if constraints:
        answer.constr = [violations_at(constraint, answer.x) for constraint in constraints]
        answer.constr_violation = answer.maxcv = np.concatenate(answer.constr).max(initial=0.0)
