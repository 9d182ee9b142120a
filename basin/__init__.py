"""Minimise expensive functions on all your cores."""

from basin._version import __version__
from basin.api.minimize import minimize
from basin.evaluation.batch import Failure
from basin.framework.criteria import (
    CostTolerance,
    Criterion,
    MaxCostEvals,
    MaxGradientEvals,
    MaxIter,
    MaxTime,
    NoImprovement,
    ParamTolerance,
    TargetCost,
)
from basin.framework.executor import Executor
from basin.framework.ledger import EvalCounts
from basin.framework.observer import Observer
from basin.framework.problem import Problem
from basin.framework.protocols import (
    BoxConstraints,
    CostFunction,
    Gradient,
    Hessian,
    Jacobian,
    Residual,
)
from basin.framework.result import Iteration, Result
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.observers.callback import Progress
from basin.observers.history import History

_FAMILIES = (
    "basin.solvers.cma",
    "basin.solvers.local",
    "basin.solvers.constrained",
    "basin.solvers.least_squares",
    "basin.framework.finite_diff",
    "basin.api.ask_tell",
    "basin.api.fit",
    "basin.api.derivatives",
    "basin.api.scipy_method",
    "basin.api.load_run",
    "basin.embedding",
)


def __getattr__(name: str) -> object:
    from importlib import import_module, util

    for family in _FAMILIES:
        if util.find_spec(family) and name in getattr(import_module(family), "__all__", ()):
            return getattr(import_module(family), name)
    raise AttributeError(f"module 'basin' has no attribute {name!r}")
