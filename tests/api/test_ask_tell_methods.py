"""For every method, ``AskTell`` asks for the points that ``minimize`` evaluates."""

import contextlib
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from basin.api.methods.table import TABLE, find_method

START, BOX, BUDGET = [-1.2, 1.0, 0.5], [(-2, 2), (-1, 1.5), (0.4, 3)], 70
NAMED = {
    "a": -1.2,
    "b": basin.Parameter(3.0, log=True),
    "c": basin.Parameter(0.5, fixed=True),
}


def as_vector(x):
    return np.array(list(x.values()), float) if isinstance(x, dict) else x


def valley(x):
    a, b, c = as_vector(x).tolist()
    return 10 * (b - a * a) ** 2 + (1 - a) ** 2 + (c - b) ** 2


def slopes(x):
    a, b, c = as_vector(x).tolist()
    return np.array(
        [-40 * a * (b - a * a) - 2 * (1 - a), 20 * (b - a * a) - 2 * (c - b), 2 * (c - b)]
    )


def curvature(x):
    a, b, _ = as_vector(x).tolist()
    return np.array([[120 * a * a - 40 * b + 2, -40 * a, 0], [-40 * a, 22, -2], [0, -2, 2]])


def with_a_hole(x):
    return np.nan if -0.9 < as_vector(x)[0] < -0.5 else valley(x)


def length(x):
    return sum(v * v for v in as_vector(x).tolist())


def is_left(x):
    return x[0] < 0.5


BALL = NonlinearConstraint(length, -np.inf, 2.8)
VARIANTS = {
    "plain": {},
    "rejected points": {"fun": with_a_hole},
    "target": {"target": 4.0},
    "max_iter": {"max_iter": 3},
    "named": {"x0": NAMED},
    "bounds": {"bounds": BOX},
    "jac": {"jac": slopes},
    "named jac": {"x0": NAMED, "jac": slopes},
    "hess": {"jac": slopes, "hess": curvature},
    "central differences": {"jac": "3-point"},
    "integers": {"integrality": [0, 1, 0], "bounds": BOX},
    "constraints": {"constraints": BALL},
    "constraints and jac": {"constraints": BALL, "jac": slopes},
    "linear constraints": {"constraints": LinearConstraint([[1, 1, 1]], -np.inf, 1)},
    "told constraints": {"constraints": BALL, "told": True},
    "restarts": {"restarts": "bipop", "tol_x": 0.7, "max_evals": 150},
    "populations": {"populations": 2, "max_evals": 65},
    "restarts of populations": {
        "populations": 3,
        "restarts": "ipop",
        "tol_x": 0.7,
        "max_evals": 200,
    },
    "surrogate": {"surrogate": True},
    "noise": {"noise": "reevaluate"},
    "rules": {"feasible": is_left, "penalty": length},
}


def takes(method, variant):
    # The barrier method also asks for the constraints alone, and told values come with a cost.
    if (method, variant) == ("barrier", "told constraints"):
        return False
    general, chosen = {"fun", "x0", "target", "max_iter", "max_evals", "told"}, find_method(method)
    return set(VARIANTS[variant]) <= {*general, *chosen.honours, *chosen.options}


CASES = [(method, variant) for method in TABLE for variant in VARIANTS if takes(method, variant)]
STORED = ("named", "named jac", "told constraints", "populations", "surrogate")


def arguments(method, variant):
    options = {"x0": START, "method": method, "seed": 3, "max_evals": BUDGET} | VARIANTS[variant]
    if method == "barrier" and "constraints" not in options:
        options["constraints"] = NonlinearConstraint(length, -np.inf, 12)
    return options.pop("fun", valley), options.pop("told", False), options


def by_minimize(method, variant):
    (fun, _, options), points = arguments(method, variant), []

    def recorded(x):
        points.append(as_vector(x).copy())
        return fun(x)

    return points, basin.minimize(recorded, **options)


def by_ask_and_tell(method, variant, checkpoint=None):
    """Tell each batch one point at a time, shuffled, with a new object between the calls."""
    fun, is_told, options = arguments(method, variant)
    if is_told:
        options["constraints"] = NonlinearConstraint(None, BALL.lb, BALL.ub)
    search, asked = basin.AskTell(**options, checkpoint=checkpoint), []

    def again():
        if checkpoint is None:
            return pickle.loads(pickle.dumps(search))
        search.close()
        return basin.AskTell(**options, checkpoint=checkpoint)

    while not (search := again()).stop():
        points = search.ask()
        assert len(points), "it neither stops nor asks"
        asked.extend(points)
        for x in np.random.default_rng(len(asked)).permutation(points):
            if checkpoint is None or len(search.pending) % 4 == 2:  # opening a file takes longer
                search = again()
            search.tell(x, fun(x), length(x) if is_told else None)
    with contextlib.closing(search):
        assert len(search.pending) == 0
        return asked, search.result


def check(method, variant, checkpoint=None):
    evaluated, expected = by_minimize(method, variant)
    asked, result = by_ask_and_tell(method, variant, checkpoint)
    if variant == "target" and method == "portfolio":  # minimize ends the iteration first
        assert result.fun <= 4 and result.success
        np.testing.assert_array_equal(asked, evaluated[: len(asked)])
        return
    if variant == "noise":  # minimize also evaluates the mean of each generation
        drawn = {x.tobytes() for x in asked}
        samples = [x for x in evaluated if x.tobytes() in drawn]
        assert len(evaluated) - len(samples) <= expected.nit + 2
        np.testing.assert_array_equal(asked[: len(samples)], samples)
        return
    if method == "cma-es" and len(asked) < len(evaluated):  # minimize ends with the mean
        evaluated.pop()
    else:
        assert (result.fun, result.x.tolist()) == (expected.fun, expected.x.tolist())
        assert (result.params, result.njev) == (expected.params, expected.njev)
    np.testing.assert_array_equal(asked, evaluated)
    assert (result.reason, result.success) == (expected.reason, expected.success)
    assert (result.nfev, result.seed) == (len(asked), expected.seed)
    # A last batch that the budget cuts may still hold whole generations of some populations.
    assert 0 <= result.nit - expected.nit <= 2 * ("populations" in variant)


@pytest.mark.parametrize(("method", "variant"), CASES)
def test_pickled_between_any_two_calls(method, variant):
    check(method, variant)


@pytest.mark.parametrize(("method", "variant"), [case for case in CASES if case[1] in STORED])
def test_opened_again_and_again_from_its_checkpoint(method, variant, tmp_path):
    check(method, variant, tmp_path / "run.db")
