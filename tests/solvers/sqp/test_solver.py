"""SQP on problems whose answers are known. tests/cases has those that all methods share."""

import math
import statistics
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import basin
from basin import TerminationReason
from problems.hock_schittkowski import PROBLEMS
from tests.helpers import Recorder, sphere

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
PLAIN_DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
#: The least of Rosenbrock's function on the unit disc.
ON_THE_DISC = 0.0456748087
HS = {problem.number: problem for problem in PROBLEMS}


def sqp(fun, x0, **options):
    return basin.minimize(fun, x0, method="sqp", **options)


def hashed(x, salt=0):
    """Uniform in [-1, 1], and the same whenever the point is."""
    return zlib.crc32(x.tobytes(), salt) / 2**31 - 1


@pytest.mark.parametrize("derivatives", [True, False])
def test_hock_schittkowski_in_no_more_calls_than_slsqp(derivatives):
    ratios = []
    for problem in PROBLEMS:
        arguments = problem.arguments(derivatives)
        result = basin.minimize(**arguments, method="SLSQP")
        assert result.success and problem.is_solved(result.x), problem.number
        peer = optimize.minimize(**arguments, method="SLSQP", options={"ftol": 1e-10})
        ratios.append(result.nfev / peer.nfev)
    assert statistics.geometric_mean(ratios) < 1.1


@pytest.mark.parametrize("number", [7, 18, 37, 40, 63, 71, 74, 78, 106])
def test_units_do_not_matter(number):
    problem, rng = HS[number], np.random.default_rng(number)
    given, units = problem.arguments(False), 10 ** rng.uniform(-5, 5, len(problem.x0))
    of_cost, of_constraints = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-2, 8)
    bounds = problem.bounds and [
        [None if side is None else side * unit for side in sides]
        for sides, unit in zip(problem.bounds, units, strict=True)
    ]
    constraints = [
        each | {"fun": lambda x, each=each: of_constraints * each["fun"](x / units)}
        for each in given["constraints"]
    ]
    options = {"bounds": bounds, "constraints": constraints, "max_evals": 300}
    result = sqp(lambda x: of_cost * given["fun"](x / units), problem.x0 * units, **options)
    assert result.success
    assert result.fun / of_cost == pytest.approx(problem.optimum, rel=1e-5)


def test_a_constraint_far_below_the_tolerance_is_met_all_the_same():
    result = sqp(rosen, [0.5, 0.5], constraints={"type": "eq", "fun": lambda x: 1e-9 * (x @ x - 1)})
    assert result.success
    assert sphere(result.x) == pytest.approx(1, abs=1e-5)
    assert result.fun == pytest.approx(ON_THE_DISC, abs=1e-6)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * x])
def test_a_constraint_that_holds_only_far_away(jac):
    result = sqp(sphere, [0, 0], jac=jac, constraints=LinearConstraint([[1, 1]], lb=2e8))
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(result.x, 1e8, rtol=1e-6)


@pytest.mark.parametrize("jac", [None, rosen_der, True, "central", "complex"])
@pytest.mark.parametrize("constraint", [DISC, PLAIN_DISC, ()], ids=["given", "differenced", "none"])
def test_any_derivatives_will_do(jac, constraint):
    cost = Recorder(lambda x: (rosen(x), rosen_der(x)) if jac is True else rosen(x))
    result = sqp(cost, [-1.2, 1], jac=jac, constraints=constraint)
    assert result.success and result.nfev == cost.calls
    assert result.fun == pytest.approx(ON_THE_DISC if constraint else 0, abs=1e-8)
    assert len({x.tobytes() for x in cost.points}) == cost.calls


@pytest.mark.parametrize("jac", [None, rosen_der, True])
@pytest.mark.parametrize(("least", "batch_size"), [(-1, 1), (-1, 4), (3, 1)])
def test_the_objective_and_the_constraints_see_the_same_points(jac, least, batch_size):
    cost = Recorder(lambda x: (rosen(x), rosen_der(x)) if jac is True else rosen(x))
    margin = Recorder(lambda x: 1 - x @ x)
    both = [{"type": "ineq", "fun": margin}, LinearConstraint([[1, 0]], lb=least)]
    result = sqp(cost, [0, 0], jac=jac, constraints=both, batch_size=batch_size)
    assert result.success == (least < 1)
    np.testing.assert_array_equal(cost.points, margin.points)


@pytest.mark.parametrize("jac", [None, True])
@pytest.mark.parametrize("batch_size", [1, 4])
def test_constraints_may_come_with_the_value(jac, batch_size):
    def simulate(x):
        outputs = basin.Outputs(rosen(x), nonpositive=[x @ x - 1], info={"x": x[0]})
        return (outputs, rosen_der(x)) if jac else outputs

    def cost(x):
        return (rosen(x), rosen_der(x)) if jac else rosen(x)

    together = sqp(simulate, [-1.2, 1], jac=jac, batch_size=batch_size)
    apart = sqp(cost, [-1.2, 1], jac=jac, constraints=PLAIN_DISC, batch_size=batch_size)
    assert together.success and together.info == {"x": together.x[0]}
    assert (together.fun, together.nfev) == (apart.fun, apart.nfev)


def test_given_sparse_and_differenced_jacobians_mix():
    slopes = Recorder(lambda x: sparse.csr_array([[2 * x[0], 0, 0]]))
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[2] ** 3 - least, "args": (8,)},
        LinearConstraint(sparse.csr_array([[0, 1, 0], [1, 1, 1]]), [3, 0], [3, 50]),
        NonlinearConstraint(lambda x: x[0] ** 2, 1, 9, jac=slopes),
    ]
    result = sqp(sphere, [2, 2, 1], constraints=constraints)
    assert result.success and slopes.calls
    np.testing.assert_allclose(result.x, [1, 3, 2], atol=1e-6)


@pytest.mark.parametrize("has_jac", [False, True])
def test_logarithmic_and_fixed_parameters(has_jac):
    space = {
        "a": basin.Parameter(1.0, 1e-9, 1e9, log=True),
        "b": basin.Parameter(1.0, log=True),
        "c": basin.Parameter(4.0, fixed=True),
    }
    product = {"type": "eq", "fun": lambda p: p["a"] * p["b"] - p["c"]}
    if has_jac:
        product["jac"] = lambda p: [p["b"], p["a"], -1]
    jac = (lambda p: [1e6, 1e-6, 0]) if has_jac else None
    result = sqp(lambda p: 1e6 * p["a"] + 1e-6 * p["b"], space, jac=jac, constraints=product)
    assert result.success
    np.testing.assert_allclose(result.x, [2e-6, 2e6, 4], rtol=1e-4)


OUTSIDE = NonlinearConstraint(sphere, 1, np.inf)
DEGENERATE = {
    "a constraint given twice": (np.sum, [3, 1], [PLAIN_DISC] * 2, -math.sqrt(2)),
    "dependent equalities": (sphere, [3, 0], LinearConstraint([[1, 1], [2, 2]], [2, 4], [2, 4]), 2),
    "an equality as two inequalities": (np.sum, [3, 1], [PLAIN_DISC, OUTSIDE], -math.sqrt(2)),
    "three lines meet": (np.sum, [3, 1], LinearConstraint([[1, 0], [0, 1], [1, 2]], lb=0), 0),
    "a multiplier of zero": (lambda x: 1 + x @ x, [3, 1], LinearConstraint([[1, 1]], lb=0), 1),
    "a whole edge of solutions": (np.sum, [3, 1], LinearConstraint([[1, 1], [1, 0]], 1, 9), 1),
    "nothing to minimise": (lambda x: 0.0, [3, 1], NonlinearConstraint(sphere, 1, 1), 0),
    "a constant": (lambda x: 1.0, [3, 1], NonlinearConstraint(sphere, 1, 1), 1),
    "a saddle on an axis": (lambda x: x[0] ** 2 + 0.1 * x[1] ** 2, [3, 0], OUTSIDE, 0.1),
    "linearisations that contradict each other": (
        lambda x: (x[0] - 3) ** 2 + x[1] ** 2,
        [0.1, 0],
        [NonlinearConstraint(lambda x: x[0] ** 2, 4, np.inf), LinearConstraint([[1, 0]], ub=2.5)],
        0.25,
    ),
    "complementarity": (
        lambda x: sphere(x - [1, 2]),
        [0.5, 1.5],
        [NonlinearConstraint(np.prod, -np.inf, 0), LinearConstraint(np.eye(2), lb=0)],
        1,
    ),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("batch_size", [1, 8])
def test_degenerate_problems(name, batch_size):
    cost, start, constraints, least = DEGENERATE[name]
    result = sqp(cost, start, constraints=constraints, batch_size=batch_size)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, abs=1e-6)
    assert result.nfev < 400 * batch_size


def test_the_correction_keeps_whole_steps_on_the_problem_of_maratos():
    """After example 15.4 of Nocedal and Wright, where the plain step raises the merit."""
    circle = NonlinearConstraint(sphere, 1, 1, jac=lambda x: 2 * x)
    start, options = [math.cos(1), math.sin(1)], {"jac": lambda x: 200 * x - [1, 0]}
    result = sqp(lambda x: 100 * (x @ x - 1) - x[0], start, constraints=circle, **options)
    assert result.success and result.nit <= 20
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)


def test_an_infeasible_problem_ends_at_its_least_violation():
    result = sqp(np.sum, [3, 3], constraints=[PLAIN_DISC, LinearConstraint([[1, 0]], lb=2)])
    assert result.reason is TerminationReason.INFEASIBLE and result.nfev < 400
    assert result.constraint_violation == pytest.approx((5 - math.sqrt(13)) / 2, abs=1e-4)
    result = sqp(sphere, [0, 0], constraints=LinearConstraint([[1, 1], [1, 1]], [1, 2], [1, 2]))
    assert result.reason is TerminationReason.INFEASIBLE
    assert result.constraint_violation == pytest.approx(0.5, abs=1e-6)
    result = sqp(sphere, [0, 0], constraints=LinearConstraint([[1, 1]], 5, 5), bounds=[(0, 1)] * 2)
    assert result.reason is TerminationReason.INFEASIBLE
    np.testing.assert_array_equal(result.x, 1)


@pytest.mark.parametrize("jac", [None, np.ones_like])
@pytest.mark.parametrize("upper", [0, 1])
def test_a_function_that_falls_for_ever_along_its_constraint(jac, upper):
    result = sqp(np.sum, [1, 0.5], jac=jac, constraints=LinearConstraint([[1, -1]], 0, upper))
    assert result.reason is TerminationReason.UNBOUNDED and result.nfev < 300


def test_rejected_points_are_stepped_back_from():
    def root(x):
        if x[0] < 0:
            raise ArithmeticError
        return np.sqrt(x[0]) - 0.1

    result = sqp(np.sum, [0.5], constraints={"type": "ineq", "fun": root}, on_error="reject")
    assert result.success and result.failures
    assert result.fun == pytest.approx(0.01, abs=1e-7)
    result = sqp(lambda x: np.nan if x @ x > 1.05 else x.sum(), [0, 0.5], constraints=PLAIN_DISC)
    assert result.success and result.fun == pytest.approx(-math.sqrt(2))


def test_an_infinite_derivative_on_a_bound_is_backed_away_from():
    options = {"jac": lambda x: 30 - 0.5 / np.sqrt(x), "bounds": [(0, None)] * 2}
    with np.errstate(all="ignore"):
        result = sqp(lambda x: (30 * x - np.sqrt(x)).sum(), [1, 2], **options)
    assert result.success
    np.testing.assert_allclose(result.x, 1 / 3600, rtol=1e-4)


def test_a_wall_and_a_wrong_gradient_are_named():
    walled = sqp(lambda x: np.nan if x[0] < 0 else 1 + x[0] + x[1] ** 2, [1, 1])
    assert not walled.success and "rejected" in walled.message
    wrong = sqp(rosen, [0, 0], jac=lambda x: -rosen_der(x), constraints=DISC)
    assert wrong.fun == pytest.approx(ON_THE_DISC) if wrong.success else "gradient" in wrong.message


@pytest.mark.parametrize("level", [1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize("noisy", ["cost", "constraint", "both"])
def test_with_noise_it_goes_on_to_what_the_noise_allows(level, noisy):
    of_cost, of_constraint = level * (noisy != "constraint"), level * (noisy != "cost")
    margin = {"type": "ineq", "fun": lambda x: 1 - x @ x + of_constraint * hashed(x, 1)}
    result = sqp(lambda x: rosen(x) + of_cost * hashed(x), [-0.5, 1], constraints=margin)
    assert result.success, result.message
    assert abs(rosen(result.x) - ON_THE_DISC) < 10 * level + 1e-8
    assert result.nfev < 400


def test_an_equality_with_more_noise_than_its_tolerance_is_named():
    circle = {"type": "eq", "fun": lambda x: 1 - x @ x + 1e-4 * hashed(x)}
    result = sqp(rosen, [0.5, 0.5], constraints=circle)
    assert not result.success and "a constraint has noise" in result.message
    assert result.fun == pytest.approx(ON_THE_DISC, abs=1e-3)


@pytest.mark.parametrize("tol_fun", [None, 1e-6])
def test_differences_that_see_no_slope_in_single_precision_are_no_evidence(tol_fun):
    def cost(x):
        return float(np.float32(120 - [0.5, 5.0] @ np.log(x.astype(np.float32))))

    budget = {"type": "ineq", "fun": lambda x: 7.7 - x.sum()}
    result = sqp(cost, [1, 1], bounds=[(1e-3, 10)] * 2, constraints=budget, tol_fun=tol_fun)
    assert result.success
    np.testing.assert_allclose(result.x, [0.7, 7], atol=0.05)


def test_noise_does_not_hold_a_start_in_a_corner():
    for salt in range(8):
        result = sqp(
            lambda x, salt=salt: 5 - x.sum() + 1e-6 * hashed(x, salt), [0, 0], bounds=[(0, 1)] * 2
        )
        assert result.success and result.x.sum() > 2 - 1e-4


@pytest.mark.parametrize("jac", [None, lambda x: -np.sin(x)])
def test_a_maximum_in_many_variables_is_left(jac):
    result = sqp(lambda x: np.cos(x).sum(), np.zeros(40), jac=jac)
    assert result.success and result.fun == pytest.approx(-40)


def test_many_variables():
    centre = np.linspace(-1, 1, 250)
    pairs = sparse.kron(sparse.eye_array(125), [[1.0, 1.0]], format="csr")
    options = {"jac": True, "constraints": LinearConstraint(pairs, ub=0.5)}
    result = sqp(lambda x: (sphere(x - centre), 2 * (x - centre)), np.zeros(250), **options)
    assert result.success
    excess = np.maximum(pairs @ centre - 0.5, 0)
    np.testing.assert_allclose(result.x, centre - pairs.T @ excess / 2, atol=1e-6)


def test_a_batch_of_eight_needs_a_third_of_the_rounds():
    shares = []
    for number in (27, 43, 71, 77, 100):
        arguments, rounds = HS[number].arguments(False), []

        def costs(points, cost=arguments["fun"], rounds=rounds):
            rounds.append(math.ceil(len(points) / 8))
            return [cost(x) for x in points]

        options = arguments | {"fun": costs, "vectorized": True, "batch_size": 8}
        assert HS[number].is_solved(sqp(**options).x)
        shares.append(sum(rounds) / sqp(**arguments).nfev)
    assert statistics.geometric_mean(shares) < 1 / 3


HARD_RUNS = {
    "noise": (lambda x: rosen(x) + 1e-5 * hashed(x), [PLAIN_DISC]),
    "restoration": (rosen, [PLAIN_DISC, LinearConstraint([[1, 0]], lb=2)]),
    "survey": (lambda x: 1 + np.sum((x - 0.1) ** 4), [PLAIN_DISC]),
}


@pytest.mark.parametrize("name", HARD_RUNS)
@pytest.mark.parametrize("batch_size", [1, 3])
def test_a_run_that_is_cut_short_again_and_again_ends_the_same(name, batch_size, tmp_path):
    cost, constraints = HARD_RUNS[name]
    options = {"constraints": constraints, "batch_size": batch_size}
    whole = sqp(cost, [-1.2, 1], **options)
    for budget in [*np.linspace(2, whole.nfev - 1, 5).astype(int), None]:
        result = sqp(cost, [-1.2, 1], max_evals=budget, checkpoint=tmp_path / "run.db", **options)
        assert result.nfev <= (budget or math.inf)
    assert (result.fun, result.nfev, result.reason) == (whole.fun, whole.nfev, whole.reason)


def test_the_users_warnings_are_not_hidden():
    with pytest.warns(RuntimeWarning, match="in log"):
        result = sqp(lambda x: 10 * x[0] - np.log(x[0]), [5])
    assert result.x == pytest.approx(0.1)


def test_tol_fun_ends_the_run_sooner():
    rough, fine = (sqp(**HS[26].arguments(False), tol_fun=tol) for tol in (1e-4, None))
    assert rough.success and rough.fun < 1e-3 and rough.nfev < fine.nfev


def test_the_state_has_the_multipliers_and_another_method_can_go_on_from_it():
    result = basin.minimize(np.sum, [3, 3], jac=np.ones_like, constraints=DISC, history=True)
    state = result.state
    assert isinstance(state, basin.ConstrainedState)
    assert state.penalty.multipliers == pytest.approx([math.sqrt(0.5)], rel=1e-4)
    assert result.history[-1].details.keys() == {"violation", "subproblems"}
    np.testing.assert_array_equal(result.jac, 1)
    early = basin.minimize(np.sum, [3, 1], jac=np.ones_like, constraints=DISC, max_iter=1).state
    problem = SimpleNamespace(cost=np.sum, gradient=np.ones_like, constraints=DISC)
    later = basin.Executor(problem, basin.AugmentedLagrangianMethod(), early).run()
    assert later.success and later.fun == pytest.approx(-math.sqrt(2))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="cannot use hess"):
        sqp(rosen, [0, 0], hess=optimize.rosen_hess)
    with pytest.raises(ValueError, match="tol_fun"):
        sqp(rosen, [0, 0], tol_fun=-1)
    with pytest.raises(ValueError, match="augmented-lagrangian"):
        sqp(sphere, np.zeros(1_000_000))
    too_tall = NonlinearConstraint(abs, 0, 1, jac=lambda x: np.ones((3, 2)))
    with pytest.raises(ValueError, match="one row for each"):
        sqp(sphere, [3, 3], constraints=too_tall)
    with pytest.raises(ValueError, match="number of constraint values changed"):
        sqp(sphere, [3, 3], constraints={"type": "ineq", "fun": lambda x: x[x >= 3] - 1})
    result = sqp(sphere, [1, 1], jac=lambda x: x * np.nan)
    assert not result.success and "derivative at the start" in result.message
