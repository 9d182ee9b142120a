"""What ``method="dfo"`` promises beyond the contracts of every method."""

import copy
import math
import pickle
import zlib

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from basin import TerminationReason as Reason
from problems import hock_schittkowski
from problems.everyday import draw
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere

DISC = NonlinearConstraint(sphere, -np.inf, 1)


def dfo(fun, x0, **options):
    return basin.minimize(fun, x0, method="dfo", **{"max_evals": 3000} | options)


def hashed(x):
    """A number between -1 and 1 that changes with the last digit of a point."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


def test_the_first_points_are_a_sigma_to_each_side():
    fun = Recorder(sphere)
    dfo(fun, [1, 2], sigma=[0.25, 8], max_evals=5)
    assert np.array(fun.points).tolist() == [[1, 2], [1.25, 2], [1, 10], [0.75, 2], [1, -6]]


def test_a_narrow_rotated_valley_takes_few_evaluations():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    root = np.logspace(0, 3, 6)[:, np.newaxis] * turn
    assert dfo(lambda x: sphere(root @ x), np.ones(6), target=1e-8).nfev < 250


def test_the_units_of_the_variables_do_not_matter():
    units = 2.0 ** np.array([40, -40, 0])
    plain = dfo(rosenbrock, [0.5, 2, 3], max_evals=60)
    scaled = dfo(
        lambda x: rosenbrock(x / units),
        units * [0.5, 2, 3],
        sigma=units * [0.25, 1, 1.5],
        max_evals=60,
    )
    assert scaled.fun == pytest.approx(plain.fun, rel=1e-6)


def test_a_sigma_in_the_wrong_units_is_overcome():
    def cost(x):
        return 1 + (x[0] / 1e6 - 3) ** 2 + (x[1] * 1e3 - 2) ** 2 + (x[2] * 1e6 - x[0] / 1e6) ** 2

    result = dfo(cost, [1, 1, 1])
    assert result.success
    np.testing.assert_allclose(result.x, [3e6, 2e-3, 3e-6], rtol=1e-4)


def test_named_fixed_narrow_and_logarithmic_parameters():
    space = {
        "rate": basin.Parameter(1.0, 1e-9, 1e3, log=True),
        "held": basin.Parameter(2.0, fixed=True),
        "narrow": basin.Parameter(5.0, 5.0, 5 + 1e-9),
        "shift": 0.0,
    }

    def cost(p):
        return math.log(p["rate"] / 3e-7) ** 2 + (p["shift"] - p["held"]) ** 2 - p["narrow"]

    result = dfo(cost, space)
    assert result.success
    assert list(result.params.values()) == pytest.approx([3e-7, 2, 5, 2], rel=1e-5)


@pytest.mark.parametrize(("absolute", "relative"), [(1e-2, 0), (1e-6, 0), (0, 1e-2)])
def test_noise_is_borne_without_being_told(absolute, relative):
    def noisy(x):
        return rosenbrock(x) * (1 + relative * hashed(x)) + absolute * hashed(x)

    result = dfo(noisy, [-1.2, 1])
    assert rosenbrock(result.x) < 10 * absolute + 1e-10
    assert result.nfev < 1000


@pytest.mark.parametrize(
    ("is_rejected", "x0"),
    [
        pytest.param(lambda x: x.min() < 0, [0, 0, 0], id="a start on the edge"),
        pytest.param(lambda x: x[0] < 0.7, [0.5, 2, 2], id="a rejected start"),
        pytest.param(lambda x: x[0] > 1.5, [50, 2, 2], id="a start far outside"),
        pytest.param(lambda x: x.sum() > 3.001, [0.5, -1, 0.2], id="an edge beside the minimum"),
        pytest.param(lambda x: hashed(x) > 0.7, [3, -2, 0.3], id="one point in seven"),
    ],
)
@pytest.mark.parametrize("rejection", [math.nan, math.inf])
def test_rejected_points(is_rejected, x0, rejection):
    def cost(x):
        return rejection if is_rejected(x) else np.cosh(x - 1).sum() + (x[0] - x[1]) ** 2

    result = dfo(cost, x0)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_steps_slide_along_an_edge_that_is_named_at_the_end():
    result = dfo(lambda x: math.nan if x[0] + x[1] < 0 else sphere(x - [-3, 1]), [2, 1])
    assert result.fun < 2.02
    assert not result.success
    assert "rejected" in result.message


def test_a_simulation_that_raises_under_constraints():
    def cost(x):
        if x[0] > 0.6:
            raise RuntimeError("no convergence")
        return x.sum()

    result = dfo(
        cost, [0.5, 0.5], constraints=[DISC, LinearConstraint([1, -1], 0, 0)], on_error="reject"
    )
    assert result.success
    assert result.failures
    assert result.fun == pytest.approx(-math.sqrt(2))


def test_a_value_that_overflows_the_model_is_left_out():
    result = dfo(lambda x: np.exp(30 * x[0]) - 30 * x[0] + x[1] ** 2, [-1, 1], sigma=10)
    assert result.success
    assert result.fun == pytest.approx(1)


def test_a_valley_without_an_end_is_given_up():
    t = np.linspace(0, 1, 9)
    result = dfo(lambda p: sphere(p[0] * np.tanh(p[1] * t) - t - t**2), [1, 1], max_evals=None)
    assert not result.success
    assert result.nfev < 6000


@pytest.mark.parametrize("problem", hock_schittkowski.PROBLEMS[::2], ids=lambda p: str(p.number))
def test_hock_and_schittkowski(problem):
    result = basin.minimize(method="dfo", **problem.arguments(derivatives=False))
    assert result.success, result.message
    # The constraints of 106 have terms above 1e6, for which the tolerance grows.
    assert problem.is_solved(result.x, 1e-7 if problem.number == 106 else 1e-8)


def test_the_constraints_are_called_only_where_the_objective_is():
    fun, circle = Recorder(rosenbrock), Recorder(sphere)
    result = dfo(fun, [2, 2], constraints=NonlinearConstraint(circle, 1, 1))
    assert result.success
    np.testing.assert_array_equal(fun.points, circle.points)


def test_redundant_equalities_and_a_level_edge():
    planes = LinearConstraint([[1, 1, 1], [2, 2, 2], [2, 3, 1]], [4, 8, -np.inf], [4, 8, 9])
    result = dfo(lambda x: -x @ [2, 3, 1], [0, 0, 0], bounds=[(0, 9)] * 3, constraints=planes)
    assert result.success, result.message
    assert result.fun == pytest.approx(-9)


def test_a_plateau_beside_an_active_constraint_is_no_success():
    result = dfo(
        lambda x: x[0] + np.exp(-(max(x[1], 0) ** 2)),
        [2, 9],
        constraints=LinearConstraint([1, 0], 1),
    )
    assert result.reason is Reason.FLAT_VALUES


def test_a_start_where_every_gradient_vanishes():
    ellipse = NonlinearConstraint(lambda x: x[0] ** 2 + 2 * x[1] ** 2, 1, 1)
    result = dfo(sphere, [0, 0], constraints=ellipse)
    assert result.success
    assert result.fun == pytest.approx(0.5)


def test_an_objective_that_is_unbounded_only_outside_the_constraints():
    result = dfo(lambda x: -(x**4).sum(), [3, 2], constraints=DISC)
    assert result.success
    assert result.fun == pytest.approx(-1)


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e6])
@pytest.mark.parametrize("offset", [math.sqrt(14), 1e6])
def test_the_last_digits_of_feasibility_are_gained_in_any_units(unit, offset):
    circle = NonlinearConstraint(lambda x: unit * (sphere(x) - 1), 0, 0)
    result = dfo(lambda x: offset + x @ [1, 2, 3], [0.3, 0.5, -0.7], constraints=circle)
    assert result.success, result.message
    assert result.fun == pytest.approx(offset - math.sqrt(14), abs=1e-4)
    assert result.nfev < 500


def test_a_function_that_is_unbounded_along_a_constraint():
    result = dfo(np.sum, [1, 1], constraints=LinearConstraint([1, -1], 0, 0))
    assert result.reason is Reason.UNBOUNDED


def test_a_noisy_constraint():
    disc = NonlinearConstraint(lambda x: sphere(x) + 1e-5 * hashed(x), -np.inf, 1)
    result = dfo(np.sum, [0.1, 0.3], constraints=disc)
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-4)
    assert "noise" in result.message


def test_tol_x_ends_the_run_sooner():
    rough = dfo(rosenbrock, [-1.2, 1], tol_x=1e-3)
    assert (rough.reason, rough.success) == (Reason.PARAM_TOLERANCE, True)
    np.testing.assert_allclose(rough.x, 1, atol=0.02)
    assert rough.nfev < dfo(rosenbrock, [-1.2, 1]).nfev


@pytest.mark.parametrize("constraints", [(), DISC])
def test_rounds_are_full_and_at_most_half_as_many(constraints):
    given = {"x0": [0.1, 0.2, 0.3, 0.4], "constraints": constraints}
    given["target"] = dfo(rosenbrock, **given).fun + 1e-6
    fun = Recorder(lambda points: [rosenbrock(x) for x in points])
    assert dfo(fun, vectorized=True, batch_size=8, **given).success
    rounds, points = sum(math.ceil(len(batch) / 8) for batch in fun.points), np.vstack(fun.points)
    assert rounds <= 0.5 * dfo(rosenbrock, **given).nfev
    assert len(np.unique(points, axis=0)) == len(points) >= 0.9 * 8 * rounds


@pytest.mark.parametrize("batch_size", [2, 3, 40])
@pytest.mark.parametrize("n", [1, 3])
def test_any_batch_size(batch_size, n):
    result = dfo(
        lambda x: np.cosh(x - 3).sum(), np.ones(n), batch_size=batch_size, bounds=[(0, 9)] * n
    )
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"constraints": DISC}, {"batch_size": 4}])
def test_ask_and_tell_make_the_same_run(options):
    search = basin.AskTell([-1.2, 1], method="dfo", max_evals=70, **options)
    while not search.stop():
        points = search.ask()
        search.tell(points, [rosenbrock(x) for x in points])
    expected = dfo(rosenbrock, [-1.2, 1], max_evals=70, **options)
    assert (search.result.x.tolist(), search.result.nfev) == (expected.x.tolist(), expected.nfev)


def test_a_larger_budget_goes_on_with_the_same_run(tmp_path):
    for budget in (3, 20, 41, 400):
        resumed = dfo(rosenbrock, [-1.2, 1], max_evals=budget, checkpoint=tmp_path / "run")
    assert_same_run(resumed, dfo(rosenbrock, [-1.2, 1], max_evals=400))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_the_models_is_independent(duplicate):
    model = dfo(rosenbrock, np.zeros(4), max_evals=40).state.descent.model
    twin, expected = duplicate(model), model.downhill(0.1)
    model.arrays["gradients"][:] = 0
    np.testing.assert_array_equal(twin.downhill(0.1), expected)


def test_a_ridge_in_single_precision_is_no_minimum():
    problem = draw("kink", 5001)  # the largest deviation from a line
    result = dfo(problem.observed_value, problem.x0, seed=1)
    assert not result.success or problem.value(result.x) < 0.006144
