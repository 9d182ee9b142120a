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
from basin.framework.finite_diff import FiniteDiff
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

__all__ = [
    "BoxConstraints",
    "CostFunction",
    "CostTolerance",
    "Criterion",
    "EvalCounts",
    "Executor",
    "Failure",
    "FiniteDiff",
    "Gradient",
    "Hessian",
    "History",
    "Iteration",
    "Jacobian",
    "MaxCostEvals",
    "MaxGradientEvals",
    "MaxIter",
    "MaxTime",
    "NoImprovement",
    "Observer",
    "ParamTolerance",
    "Problem",
    "Progress",
    "Residual",
    "Result",
    "Solver",
    "State",
    "Stop",
    "TargetCost",
    "TerminationReason",
    "__version__",
    "minimize",
]
