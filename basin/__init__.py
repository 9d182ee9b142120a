"""Minimise expensive functions on all your cores."""

from types import ModuleType as _ModuleType

from basin._version import __version__
from basin.api.ask_tell import AskTell
from basin.api.derivatives import check_derivatives
from basin.api.fit import least_squares
from basin.api.fit_curve import curve_fit
from basin.api.include import get_include
from basin.api.load_run import Evaluation, StoredRun, load_run
from basin.api.minimize import minimize
from basin.api.scipy_method import scipy_method
from basin.evaluation.batch import Failure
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
from basin.solvers.cma.criteria import CmaEsCostTolerance, CmaEsStall, CmaEsTolerance
from basin.solvers.cma.inject import CmaInject, CmaInjectState
from basin.solvers.cma.solver import BoundedCmaEs, CmaEs
from basin.solvers.cma.state import CmaEsState
from basin.solvers.constrained.augmented_lagrangian import AugmentedLagrangianMethod
from basin.solvers.constrained.barrier import BarrierMethod
from basin.solvers.constrained.sequential import ConstrainedState
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.gauss_newton import GaussNewton
from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from basin.solvers.least_squares.trf import Trf
from basin.solvers.local.bfgs import Bfgs, BfgsState
from basin.solvers.local.gradient_descent import GradientDescent, GradientDescentState
from basin.solvers.local.lbfgs import Lbfgs, LbfgsState
from basin.solvers.local.line_search import Backtracking, ConstantStep
from basin.solvers.local.more_thuente import MoreThuente
from basin.solvers.local.nelder_mead import NelderMead, NelderMeadState
from basin.solvers.local.random_search import RandomSearch, RandomSearchState
from basin.solvers.local.trust_region import TrustRegion, TrustRegionState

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
    "ParamTolerance",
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
    "curve_fit",
    "get_include",
    "least_squares",
    "load_run",
    "minimize",
    "scipy_method",
]


def __getattr__(name: str) -> _ModuleType:
    # These load on first use, so that a worker does not pay for them.
    if name in ("compat", "plot", "testfunctions"):
        from importlib import import_module

        return import_module(f"basin.{name}")
    raise AttributeError(f"module 'basin' has no attribute {name!r}")
