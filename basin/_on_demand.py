"""The public names that need SciPy's linear algebra, which ``basin`` imports on first use."""

# ruff: noqa: F401

from basin.api.ask_tell import AskTell
from basin.api.derivatives import check_derivatives
from basin.api.fit.band import confidence_band
from basin.api.fit.curve_fit import curve_fit
from basin.api.fit.intervals import confidence_intervals
from basin.api.fit.least_squares import least_squares
from basin.framework.differences.finite_diff import FiniteDiff
from basin.solvers.cma.criteria import CmaEsCostTolerance, CmaEsStall, CmaEsTolerance
from basin.solvers.cma.inject import CmaInject, CmaInjectState
from basin.solvers.cma.solver import BoundedCmaEs, CmaEs
from basin.solvers.cma.state import CmaEsState
from basin.solvers.constrained.augmented_lagrangian import AugmentedLagrangianMethod
from basin.solvers.constrained.barrier import BarrierMethod
from basin.solvers.constrained.state import ConstrainedState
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
from basin.solvers.local.trust_region import TrustRegion, TrustRegionState
from basin.solvers.random_search import RandomSearch, RandomSearchState
