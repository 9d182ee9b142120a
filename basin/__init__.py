"""Minimise expensive functions on all your cores."""

# ruff: noqa: F405

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from basin._version import __version__
from basin.api.executor import Executor
from basin.api.include import get_include
from basin.api.load_run import Evaluation, StoredRun, load_run
from basin.api.minimize import minimize
from basin.api.scipy_method import scipy_method
from basin.api.search import search
from basin.evaluation.batch import Failure
from basin.evaluation.outputs import Outputs
from basin.framework.criteria import (
    CostTolerance,
    Criterion,
    GradientTolerance,
    MaxCostEvals,
    MaxGradientEvals,
    MaxIter,
    MaxTime,
    NoImprovement,
    ParamTolerance,
    SimplexTolerance,
    TargetCost,
)
from basin.framework.observer import Observer
from basin.framework.problem.evaluation_log import EvalCounts
from basin.framework.problem.problem import Problem
from basin.framework.problem.protocols import (
    BoxConstraints,
    CostFunction,
    Gradient,
    Hessian,
    Jacobian,
    Residual,
)
from basin.framework.result import Iteration, Result
from basin.framework.solver import Solver
from basin.framework.space.parameter import Parameter
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.observers.callback import Progress
from basin.observers.history import History

__all__ = [
    "AskTell",
    "AugmentedLagrangianMethod",
    "Backtracking",
    "BarrierMethod",
    "Bfgs",
    "BfgsState",
    "BoundedCmaEs",
    "BoxConstraints",
    "CmaEs",
    "CmaEsCostTolerance",
    "CmaEsStall",
    "CmaEsState",
    "CmaEsTolerance",
    "CmaInject",
    "CmaInjectState",
    "ConstantStep",
    "ConstrainedState",
    "CostFunction",
    "CostTolerance",
    "Criterion",
    "EvalCounts",
    "Evaluation",
    "Executor",
    "Failure",
    "FiniteDiff",
    "GaussNewton",
    "Gradient",
    "GradientDescent",
    "GradientDescentState",
    "GradientTolerance",
    "Hessian",
    "History",
    "Iteration",
    "Jacobian",
    "Lbfgs",
    "LbfgsState",
    "LeastSquaresState",
    "LevenbergMarquardt",
    "MaxCostEvals",
    "MaxGradientEvals",
    "MaxIter",
    "MaxTime",
    "MoreThuente",
    "NelderMead",
    "NelderMeadState",
    "NoImprovement",
    "Observer",
    "Outputs",
    "ParamTolerance",
    "Parameter",
    "Problem",
    "Progress",
    "RandomSearch",
    "RandomSearchState",
    "Residual",
    "Result",
    "SimplexTolerance",
    "Solver",
    "State",
    "Stop",
    "StoredRun",
    "TargetCost",
    "TerminationReason",
    "Trf",
    "TrustRegion",
    "TrustRegionState",
    "__version__",
    "check_derivatives",
    "confidence_band",
    "confidence_intervals",
    "curve_fit",
    "get_include",
    "least_squares",
    "load_run",
    "minimize",
    "scipy_method",
    "search",
]

if TYPE_CHECKING:
    from basin._on_demand import *  # noqa: F403
else:
    # Every worker process imports this package, and none needs a solver.
    def __getattr__(name: str) -> object:
        if name in ("compat", "plot", "testfunctions"):
            return _import_module(f"basin.{name}")
        if name in __all__:
            return globals().setdefault(name, getattr(_import_module("basin._on_demand"), name))
        raise AttributeError(f"module 'basin' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})


del TYPE_CHECKING
