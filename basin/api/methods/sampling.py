"""The method of ``minimize`` that a solver of samplers is."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from basin._core.runtime.calls import largest_size
from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.run import RunOptions, Setup
from basin.sampling.budgets import Budgets
from basin.sampling.solver import SamplingSolver

HONOURS = ("sigma", "bounds", "constraints", "integrality")
_NO_OPTIONS = ("evaluate_mean", "integrality", "budgets")


def options_of(kind: type[SamplingSolver[Any]]) -> tuple[str, ...]:
    """The keyword arguments of a solver that ``minimize`` passes on as the method's options."""
    takes_more = inspect.getfullargspec(kind.__init__).varkw  # which go to its base
    names = (SamplingSolver.__init__.__kwdefaults__ or {}) if takes_more else {}
    names = {**names, **(kind.__init__.__kwdefaults__ or {})}
    return tuple(name for name in names if name not in _NO_OPTIONS)


def first_state(kind: Callable[..., Any], request: Request) -> Any:
    """The state that starts at ``x0`` with the steps that ``sigma`` asks for."""
    steps = step_sizes(request.sigma, request.x0, request.box)
    longest = largest_size(steps)
    return kind(request.x0, longest, np.maximum(steps / longest, 1e-300))


def budgets_of(run: RunOptions) -> Budgets:
    """The caller's budgets, with ``inf`` for one that was left out."""
    limits = run.max_evals, run.max_iter, run.max_time
    return Budgets(*(math.inf if limit is None else float(limit) for limit in limits))


def method_of(kind: type[SamplingSolver[Any]], **fixed: Any) -> Method:
    """The method that builds this solver with the caller's options and the ``fixed`` ones."""

    def build(request: Request, **options: Any) -> Setup:
        budgets = budgets_of(request.run)
        if "budgets" in (kind.__init__.__kwdefaults__ or ()):
            options["budgets"] = budgets
        has_restarts = options.get("restarts") is not None
        if budgets.are_limited and has_restarts and options.get("max_restarts") is None:
            options["max_restarts"] = math.inf  # they go on for as long as the budget lasts
        solver = kind(request.seed, integrality=request.integrality, **fixed, **options)
        return Setup(request.problem, solver, first_state(kind.state_type, request))

    return Method(build, HONOURS, options_of(kind))
