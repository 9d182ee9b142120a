"""The adapter's ``minimize`` takes SciPy's arguments, and its numbers mean what SciPy's do."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import basin
from basin.compat.scipy import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
)
from basin.compat.scipy._methods import METHODS
from tests.helpers import Recorder
from tests.programs import run_python

START = [-1.2, 1.0]
# These describe the workings of SciPy's own algorithms.
LEFT_OUT = {"direc", "cg_niter", "cg_stop_cond", "constr_penalty"}
LEFT_OUT |= {"constr_nfev", "constr_njev", "constr_nhev"}


def call(method, **more):
    given = {"jac": rosen_der, "hess": rosen_hess}
    usable = {name: given[name] for name in given if name in METHODS[method].takes}
    return {"fun": rosen, "x0": START, "method": method} | usable | more


def scipys(arguments):
    if arguments["method"] == "cobyqa" and scipy.__version__.startswith("1.13."):
        pytest.skip("COBYQA came with SciPy 1.14")
    return scipy.optimize.minimize(**arguments)


def bowl(x):
    return (x[0] - 2) ** 2 + 2 * (x[1] - 1) ** 2 + (x[2] + 1) ** 2 + x[0] * x[1]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_and_calls_back_once_an_iteration(method):
    cost, path = Recorder(rosen), []
    callback = (lambda x, state: path.append(x)) if method == "trust-constr" else path.append
    result = minimize(**call(method, fun=cost, callback=callback))
    assert result.success and isinstance(pickle.loads(pickle.dumps(result)), OptimizeResult)
    assert_allclose(result.x, 1, atol=1e-4)
    assert result.nfev == cost.calls
    assert len(path) == result.nit - (method == "nelder-mead")


@pytest.mark.filterwarnings("ignore:.*(MAXFUN|delta_grad)")
@pytest.mark.parametrize("method", METHODS)
def test_a_spent_limit_has_scipys_status_and_fields(method):
    options = {"maxfun": 6} if method == "tnc" else {"maxiter": 6 if method == "cobyla" else 2}
    ours, theirs = minimize(**call(method, options=options)), scipys(call(method, options=options))
    assert not ours.success
    if method != "cobyla" or "multipliers" in scipys(call("slsqp")):  # SciPy 1.16 changed its codes
        assert ours.status == theirs.status
    assert set(theirs) - set(ours) <= LEFT_OUT
    assert method in ("tnc", "cobyla") or ours.nit == 2


@pytest.mark.parametrize("method", METHODS)
def test_stop_iteration_ends_the_run_at_once(method):
    cost, seen = Recorder(rosen), []

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        seen.append(cost.calls)
        raise StopIteration

    result = minimize(**call(method, fun=cost, callback=stop))
    codes = {"tnc": 7, "cobyla": 30, "cobyqa": 3, "trust-constr": 3}
    assert (result.success, result.status, seen) == (False, codes.get(method, 99), [cost.calls])


def test_only_the_callback_of_trust_constr_stops_by_returning_true():
    assert minimize(rosen, START, callback=lambda x: True).success

    def near(x, state):
        return state.optimality < 1e-2 and state.constr_violation == 0

    cost = Recorder(rosen)
    result = minimize(cost, START, method="trust-constr", callback=near)
    assert (result.status, result.nfev) == (3, cost.calls)
    assert np.abs(rosen_der(result.x)).max() < 1e-2


def test_maxiter_counts_evaluations_for_cobyla_and_sweeps_for_powell():
    assert minimize(rosen, START, method="COBYLA", options={"maxiter": 20}).nfev == 20
    result = minimize(rosen, START, method="Powell", options={"maxiter": 25, "return_all": True})
    assert result.success and len(result.allvecs) == result.nit + 1


@pytest.mark.parametrize("method", ["nelder-mead", "powell", "cobyla", "bfgs", "l-bfgs-b", "slsqp"])
def test_a_loose_tol_saves_evaluations(method):
    loose, usual = (minimize(bowl, [5, 5, 5], method=method, tol=tol) for tol in (0.1, None))
    assert loose.success and loose.nfev < usual.nfev


def test_gtol_is_in_the_given_norm():
    result = minimize(rosen, np.zeros(9), jac=rosen_der, options={"gtol": 1.0, "norm": 1})
    assert np.abs(result.jac).sum() <= 1


CONSTRAINTS = [
    NonlinearConstraint(lambda x: [x[0] + x[2], x[0] ** 2], [0.5, -1], [0.5, 9]),
    {"type": "ineq", "fun": lambda x, least: x[1] - least, "args": (1.0,)},
    LinearConstraint([[1, 1, 0]], -5, 2.2),
]


def test_the_multipliers_of_slsqp_have_its_order_and_signs():
    result = minimize(bowl, [0, 0, 0], constraints=CONSTRAINTS)
    assert_allclose(result.x, [1.2, 1, -0.7], atol=1e-6)
    # The gradient there is (-0.6, 1.2, 0.6). The mixed constraint's inequalities come last.
    assert_allclose(result.multipliers, [0.6, 2.4, 0, 1.2, 0, 0], atol=1e-5)


def test_a_limit_near_a_tiny_solution_has_no_multiplier():
    limits = LinearConstraint([[1], [1]], [2e-5, 1e-5])
    result = minimize(lambda x: (x[0] / 1e-5) ** 2, [5e-5], constraints=limits)
    assert_allclose(result.multipliers, [4e5, 0], rtol=1e-3)


def test_trust_constr_reports_each_constraint_and_then_the_bounds():
    arguments = {"fun": bowl, "x0": [0, 2, 0], "method": "trust-constr"}
    arguments |= {"bounds": [(None, None), (1, 3), (None, None)], "constraints": CONSTRAINTS[::2]}
    result = minimize(**arguments)
    expected = [[-0.6, 0], [1.2], [0, -2.4, 0]]
    for ours, theirs in zip(result.v, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)
    assert_allclose(np.concatenate(result.constr), [0.5, 1.44, 2.2, *result.x], atol=1e-6)
    assert_allclose(result.jac[0], [[1, 0, 1], [2.4, 0, 0]], atol=1e-6)
    assert (result.optimality if result.status == 1 else result.tr_radius) < 1e-8


def test_a_large_sparse_problem_stays_sparse():
    n = 600
    rising = LinearConstraint(sparse.eye_array(n, format="csr")[::2], 1)
    result = minimize(
        lambda x: (x @ x, 2 * x), np.full(n, 3.0), (), "trust-constr", True, constraints=rising
    )
    assert result.success and sparse.issparse(result.jac[0])
    assert_allclose(result.v[0], -2, atol=1e-4)


def test_hess_inv_is_the_inverse_hessian_also_when_the_run_ends_in_rounding():
    exact = np.linalg.inv([[2, 1, 0], [1, 4, 0], [0, 0, 2]])
    dense = minimize(lambda x: 1e3 + bowl(x), [5, 5, 5], tol=1e-14).hess_inv
    assert_allclose(np.diag(dense) ** 0.5, np.diag(exact) ** 0.5, rtol=0.2)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize("value", [-np.inf, np.inf, np.nan])
def test_hess_inv_is_there_without_a_finite_value(method, value):
    result = minimize(lambda x: value, START, method=method)
    assert not result.success and result.hess_inv.shape == (2, 2)


def test_hess_inv_of_lbfgsb_holds_the_last_steps_oldest_first():
    path, options = [], {"maxcor": 3, "maxiter": 5}
    result = minimize(**call("l-bfgs-b", callback=path.append, options=options))
    assert_allclose(result.hess_inv.sk, np.diff(path[-4:], axis=0))
    assert_allclose(result.hess_inv.yk, np.diff([rosen_der(x) for x in path[-4:]], axis=0))


@pytest.mark.parametrize(
    "bounds", [[(2, None)], [(2, None)] * 2, Bounds(2), np.array([[2, 9]] * 2)]
)
def test_bounds_take_each_form_and_the_start_is_moved_inside(bounds):
    cost = Recorder(rosen)
    assert_allclose(minimize(cost, START, bounds=bounds).x, [2, 4], atol=1e-5)
    assert np.min(cost.points) >= 2


@pytest.mark.parametrize(
    ("given", "category", "message"),
    [
        ({"bounds": [(2, 5)] * 2}, OptimizeWarning, "not within the specified bounds"),
        ({"options": {"gtol": 1}}, OptimizeWarning, "Unknown solver options: gtol"),
        ({"jac": True, "fun": lambda x: (rosen(x), x)}, RuntimeWarning, "does not use gradient"),
        ({"options": {"disp": True, "maxiter": 2}}, RuntimeWarning, "Maximum number of iter"),
    ],
)
def test_scipys_warnings_point_at_the_caller(given, category, message):
    with pytest.warns(category, match=message) as caught:
        minimize(**call("nelder-mead", **given))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"method": "BFGS", "bounds": [(0, 1)] * 2}, "cannot handle bounds.*'l-bfgs-b'"),
        ({"method": "TNC", "constraints": CONSTRAINTS[1]}, "cannot handle constraints"),
        ({"constraints": LinearConstraint([1, 1], 0, keep_feasible=True)}, "keep_feasible"),
        ({"options": {"max_iter": 5}}, "Did you mean 'maxiter'"),
        ({"method": "neldermead"}, "Did you mean 'nelder-mead'"),
        ({"method": "dogleg", "jac": rosen_der}, "Hessian is required"),
        ({"bounds": [(0, 1)] * 3}, "There are 3 for 2 variables"),
        ({"x0": [[1, 2]]}, "one dimension"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_call(given, message):
    cost = Recorder(rosen)
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(cost, **{"x0": START} | given)
    assert cost.calls == 0


def test_the_method_may_be_a_function_or_one_of_basins(tmp_path):
    def stay(fun, x0, args, step, **others):
        return OptimizeResult(x=x0 + step, tol=others["tol"])

    own = minimize(rosen, START, method=stay, tol=3, options={"step": 1})
    assert (own.x[1], own.tol) == (2, 3)
    options = {"seed": 1, "maxfev": 30}
    minimize(rosen, START, method="cma-es", options=options, checkpoint=tmp_path / "run.db")
    assert basin.load_run(tmp_path / "run.db").result.nfev == 30


@pytest.mark.parametrize("where", [{"n_jobs": 2}, {"options": {"workers": map}}])
def test_workers_change_nothing(where):
    serial, parallel = (minimize(np.linalg.norm, START, bounds=[(1, 2)], **w) for w in ({}, where))
    assert (parallel.fun, parallel.nfev) == (serial.fun, serial.nfev)


@pytest.mark.parametrize("method", ["nelder-mead", "bfgs", "powell", "trust-constr"])
def test_a_checkpoint_resumes(method, tmp_path):
    cost, file = Recorder(rosen), tmp_path / "run.db"
    minimize(**call(method, fun=cost, options={"maxiter": 2}, checkpoint=file))
    resumed, whole = minimize(**call(method, fun=cost, checkpoint=file)), minimize(**call(method))
    assert_array_equal(resumed.x, whole.x)
    assert resumed.nfev == whole.nfev == cost.calls


def test_the_reference_lists_every_option_that_has_no_effect():
    page = basin.compat.scipy.__doc__
    tuning = {name for method in METHODS.values() for name in method.tuning}
    assert {name for name in tuning if f"`{name}`" not in page} == set()


def test_scipys_own_names_load_on_first_use(tmp_path):
    program = """
import sys
import basin.compat.scipy
assert "scipy.optimize" not in sys.modules
from basin.compat.scipy import *
assert Bounds is sys.modules["scipy.optimize"].Bounds
assert not hasattr(basin.compat.scipy, "linprog")
"""
    run_python("-c", program, cwd=tmp_path)
