"""The local methods of ``minimize``."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.methods.sampling import HONOURS, options_of
from basin.api.methods.table import find_method
from basin.api.run import Setup
from basin.framework.criteria import (
    CostTolerance,
    Criterion,
    MaxIter,
    ParamTolerance,
    SimplexTolerance,
)
from basin.framework.differences.finite_diff import FiniteDiff, difference_method
from basin.framework.random import seed_for
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.solvers.local.bfgs import Bfgs
from basin.solvers.local.descent import GradientSolver
from basin.solvers.local.gradient_descent import GradientDescent
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.lbfgs import Lbfgs
from basin.solvers.local.line_search import Backtracking, ConstantStep
from basin.solvers.local.more_thuente import MoreThuente
from basin.solvers.local.nelder_mead import NelderMead, NelderMeadState
from basin.solvers.local.trust_region import TrustRegion, TrustRegionState
from basin.solvers.random_search import RandomSearch, RandomSearchState

_LINE_SEARCHES = {"more-thuente": MoreThuente, "backtracking": Backtracking}
_TOLERANCES = ("tol_grad", "tol_x", "tol_fun")


def with_derivatives(request: Request) -> Any:
    """The request's problem, with differences for the derivatives that were not given."""
    schemes = {
        difference_method(name, value)
        for name, value in (("jac", request.jac), ("hess", request.hess))
        if isinstance(value, str)
    }
    if len(schemes) > 1:
        raise ValueError("jac and hess name different difference schemes: give only one of them")
    return FiniteDiff(request.problem, *schemes)


def has_budget(request: Request) -> bool:
    """Whether the caller has limited the run, so that no default limit applies."""
    run = request.run
    return any(limit is not None for limit in (run.max_evals, run.max_iter, run.max_time))


def own_criteria(
    request: Request, solver: Solver[Any], tests: list[Criterion] | None = None
) -> list[Criterion]:
    """The solver's default tests, or else ``tests``, and its limit if the caller gave none."""
    defaults = solver.default_criteria()
    limits: list[Criterion] = [test for test in defaults if isinstance(test, MaxIter)]
    if tests is None:
        tests = [test for test in defaults if test not in limits]
    return tests if has_budget(request) else tests + limits


def inner_method(
    request: Request, inner: Any, choices: Collection[str], meant_for_it: Iterable[str]
) -> tuple[Solver[Any], Callable[[Vector], State] | None]:
    """The solver that the option ``inner`` is or names, and what makes its state from a point.

    It must be able to use those of the request's arguments that are ``meant_for_it``.
    """
    if isinstance(inner, Solver):
        if "sigma" in meant_for_it and request.sigma is not None:
            raise ValueError("sigma cannot reach a solver given as inner: give its name instead")
        return inner, None
    name = _checks.choice("inner", inner, choices)
    method = find_method(name)
    for argument in meant_for_it:
        if getattr(request, argument) is not None and argument not in method.honours:
            raise ValueError(
                f"inner={name!r} cannot use {argument}: leave it out, or choose another inner"
            )
    seed = seed_for(request.seed)
    plain = replace(request, constraints=None, integrality=None, seed=seed)
    return method.build(plain).solver, lambda x: method.build(replace(plain, x0=x)).state


def _descent(
    request: Request,
    solver: GradientSolver[Any],
    state: GradientState,
    tol_grad: float | None = None,
    tol_x: float | None = None,
    tol_fun: float | None = None,
) -> Setup:
    criteria = own_criteria(
        request, solver, None if tol_grad is None else [solver.gradient_test(tol_grad)]
    )
    if tol_x is not None:
        criteria.append(ParamTolerance(_checks.tolerance("tol_x", tol_x)))
    if tol_fun is not None:
        criteria.append(CostTolerance(_checks.tolerance("tol_fun", tol_fun)))
    return Setup(with_derivatives(request), solver, state, criteria)


def _with_line_search(kind: Callable[..., GradientSolver[Any]]) -> Callable[..., Setup]:
    def build(request: Request, line_search: Any = None, **options: Any) -> Setup:
        if isinstance(line_search, str):
            name = _checks.choice("line_search", line_search, _LINE_SEARCHES)
            line_search = _LINE_SEARCHES[name]()
        tolerances = {name: options.pop(name) for name in _TOLERANCES if name in options}
        solver = kind(line_search=line_search, **options)
        state: Any = solver.state_type(request.x0)
        return _descent(request, solver, state, **tolerances)

    return build


def _gradient_descent(request: Request, step: float | None = None, **options: Any) -> Setup:
    if step is not None:
        if options.get("line_search") is not None:
            raise ValueError("a constant step takes the place of line_search: give only one")
        options["line_search"] = ConstantStep(_checks.positive("step", step))
    return _with_line_search(GradientDescent)(request, **options)


def _trust_region(request: Request, radius: float | None = None, **tolerances: Any) -> Setup:
    if not callable(request.hess):
        n = request.x0.size
        _checks.fits_in_memory(
            f"a Hessian in {n} variables", 4 * n * n, "pass a sparse hess, or use method='lbfgs'"
        )
    return _descent(request, TrustRegion(), TrustRegionState(request.x0, radius), **tolerances)


def _nelder_mead(
    request: Request,
    adaptive: bool = True,
    tol_x: float | None = None,
    tol_fun: float | None = None,
) -> Setup:
    solver = NelderMead(adaptive)
    state = NelderMeadState(request.x0, step_sizes(request.sigma, request.x0, request.box))
    tests: list[Criterion] | None = None
    if tol_x is not None or tol_fun is not None:
        tests = [SimplexTolerance(*(0.0 if tol is None else tol for tol in (tol_x, tol_fun)))]
    return Setup(request.problem, solver, state, own_criteria(request, solver, tests))


def _random_search(request: Request, **options: Any) -> Setup:
    steps = step_sizes(request.sigma, request.x0, request.box)
    state = RandomSearchState(request.x0, steps, uniform=request.sigma is None)
    solver = RandomSearch(seed=request.seed, integrality=request.integrality, **options)
    return Setup(request.problem, solver, state, own_criteria(request, solver))


METHODS = {
    "lbfgs": Method(
        _with_line_search(Lbfgs), {"jac", "bounds"}, {"memory", "line_search", *_TOLERANCES}
    ),
    "bfgs": Method(_with_line_search(Bfgs), {"jac"}, {"line_search", *_TOLERANCES}),
    "gradient-descent": Method(
        _gradient_descent, {"jac", "bounds"}, {"step", "momentum", "line_search", *_TOLERANCES}
    ),
    "trust-region": Method(_trust_region, {"jac", "hess", "bounds"}, {"radius", *_TOLERANCES}),
    "nelder-mead": Method(_nelder_mead, {"sigma", "bounds"}, {"adaptive", "tol_x", "tol_fun"}),
    "random-search": Method(_random_search, HONOURS, ("popsize", *options_of(RandomSearch))),
}
