"""A dict of named parameters in ``minimize``, with every method and every run option."""

import ast
import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from basin import Parameter
from basin.api.methods.table import TABLE, methods_that_honour
from tests.helpers import assert_same_run

SPACE = {
    "rate": Parameter(0.01, 1e-6, 1, log=True),
    "shift": 0.0,
    "stages": Parameter(3, 1, 20, integer=True),
    "mass": Parameter(7, fixed=True),
}
SMOOTH = {"rate": Parameter(0.01, log=True), "shift": 0.0}
BEST = {"rate": 3e-4, "shift": 2, "stages": 5, "mass": 7}


def smooth(p):
    return np.log(p["rate"] / 3e-4) ** 2 + (p["shift"] - 2) ** 2


def cost(p):
    return smooth(p) + (p["stages"] - 5) ** 2 + (p["mass"] - 7) ** 2


def call_for(method):
    """As much of the space as a method can take, and its options."""
    space, options = dict(SPACE), {"method": method, "seed": 1, "max_evals": 500}
    if method not in methods_that_honour("bounds"):
        space["rate"] = SMOOTH["rate"]
    if method not in methods_that_honour("integrality"):
        space["stages"] = Parameter(5, integer=True, fixed=True)
    if method == "random-search":
        options["sigma"] = {"shift": 0.5}
    return space, options


@pytest.mark.parametrize("method", TABLE)
def test_every_method_shows_only_the_users_values(method):
    (space, options), seen, shown = call_for(method), [], []
    result = basin.minimize(
        lambda p: seen.append(p) or cost(p), space, history=True, callback=shown.append, **options
    )
    assert result.params == pytest.approx(BEST, rel=0.6 if method == "random-search" else 1e-3)
    assert result.params in seen
    assert result.x.tolist() == list(result.params.values())
    assert result.fun == cost(result.params)
    for p in [*seen, result.params]:
        assert list(p) == list(space)
        assert list(map(type, p.values())) == [float, float, int, float]
        assert p["mass"] == 7
        assert (space["rate"].lower or 0) <= p["rate"] <= (space["rate"].upper or math.inf)
    assert shown
    for progress, entry in zip(shown, result.history, strict=True):
        assert progress.fun == entry.fun == cost(progress.params)
        assert progress.x.tolist() == entry.x.tolist() == list(progress.params.values())
    copy = pickle.loads(pickle.dumps(result))
    assert copy.params == result.params
    np.testing.assert_array_equal(copy.state.best_param, result.x)


@pytest.mark.parametrize("method", TABLE)
def test_names_alone_do_not_change_a_run(method):
    options = {"method": method, "seed": 1, "max_evals": 150}
    named = basin.minimize(lambda p: (p["a"] - 1) ** 4 + p["b"] ** 2, {"a": 3, "b": -2}, **options)
    plain = basin.minimize(lambda x: (x.item(0) - 1) ** 4 + x.item(1) ** 2, [3, -2], **options)
    assert_same_run(named, plain)
    assert plain.params is None


def offset_cost(p, offset):
    return cost(p) + offset


def by_columns(columns, offset):
    assert columns["stages"].dtype == np.int64
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [offset_cost(dict(zip(columns, row, strict=True)), offset) for row in rows]


@pytest.mark.parametrize("method", TABLE)
def test_serial_vectorised_and_parallel_runs_are_one(method):
    space, options = call_for(method)
    options |= {"max_evals": 80, "args": (3,)}
    serial = basin.minimize(offset_cost, space, **options)
    assert_same_run(serial, basin.minimize(by_columns, space, vectorized=True, **options))
    for backend in ("threads", "processes"):
        parallel = basin.minimize(offset_cost, space, n_jobs=2, backend=backend, **options)
        assert_same_run(serial, parallel)


@pytest.mark.parametrize("method", TABLE)
def test_an_interrupted_run_resumes_from_its_checkpoint(method, tmp_path):
    (space, options), path, calls = call_for(method), tmp_path / "run.db", []
    options["max_evals"] = 120

    def fun(p):
        calls.append(p)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return cost(p)

    with pytest.raises(KeyboardInterrupt) as caught:
        basin.minimize(fun, space, checkpoint=path, **options)
    assert caught.value.basin_result.params in calls
    stored = basin.load_run(path)
    assert stored.points.tolist() == [list(p.values()) for p in calls[:6]]
    assert stored.result.params == caught.value.basin_result.params
    resumed = basin.minimize(fun, space, checkpoint=path, **options)
    assert_same_run(resumed, basin.minimize(cost, space, **options))
    assert basin.load_run(path).result.params == resumed.params


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (SPACE | {"rate": Parameter(0.01, 1e-6, 1)}, r"log is \['rate'\] there"),
        (dict(reversed(SPACE.items())), "names is"),
        (SPACE | {"stages": Parameter(3, 1, 20)}, "integrality is"),
    ],
)
def test_the_checkpoint_of_other_parameters_is_refused(space, message, tmp_path):
    basin.minimize(cost, SPACE, max_evals=10, checkpoint=tmp_path / "run.db")
    with pytest.raises(ValueError, match=message):
        basin.minimize(cost, space, checkpoint=tmp_path / "run.db")


@pytest.mark.parametrize("method", sorted({*TABLE} - {*methods_that_honour("integrality")}))
def test_a_method_that_cannot_take_integers_says_so(method):
    space = SMOOTH | {"stages": Parameter(3, integer=True)}
    with pytest.raises(ValueError, match=r"integers, such as 'stages'.*'cma-es'"):
        basin.minimize(cost, space, method=method, max_evals=10)


def room(p):
    return 1.5 - p["shift"] - 1000 * p["rate"]


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian", "barrier"])
@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": room},
        {"type": "ineq", "fun": room, "jac": lambda p: {"shift": -1, "rate": -1000}},
        NonlinearConstraint(room, 0, np.inf, jac=lambda p: [[-1000, -1]]),
        LinearConstraint([[1000, 1]], ub=1.5),
    ],
)
def test_constraints_are_on_the_users_values(method, constraint):
    space = SMOOTH | {"rate": Parameter(1e-3, log=True)}
    result = basin.minimize(smooth, space, method=method, constraints=constraint, seed=1)
    rate, shift = result.x
    assert result.success
    assert room(result.params) == pytest.approx(0, abs=1e-6)
    # On the boundary, the gradient is parallel to the constraint's.
    assert math.log(rate / 3e-4) / rate == pytest.approx(1000 * (shift - 2), rel=1e-3)


@pytest.mark.parametrize("method", ["cma-es", "random-search"])
def test_rules_get_and_return_dicts(method):
    rules = {
        "repair": lambda p: p | {"shift": min(p["shift"], 1)},
        "feasible": lambda p: p["rate"] > 1e-3,
        "penalty": lambda p: 100.0 * (p["stages"] > 4),
    }
    result = basin.minimize(cost, SPACE, method=method, seed=1, max_evals=1500, **rules)
    assert (result.params["shift"], result.params["stages"]) == (1, 4)
    assert 1e-3 < result.params["rate"] < 3e-3


@pytest.mark.parametrize(
    ("own", "sigma", "stds"),
    [
        (None, None, [0.01 * 0.5, 0.5]),
        (None, 0.03, [0.01 * math.log(4), 0.03]),
        (None, [0.03, 2], [0.01 * math.log(4), 2]),
        (None, {"shift": 2}, [0.01 * 0.5, 2]),
        (0.09, 2, [0.01 * math.log(10), 2]),
    ],
)
def test_sigma_is_in_the_users_units(own, sigma, stds):
    space = SMOOTH | {"rate": Parameter(0.01, log=True, sigma=own)}
    state = basin.minimize(smooth, space, sigma=sigma, max_iter=0).state
    np.testing.assert_allclose(state.stds, stds)


def test_a_sigma_far_above_the_start_does_not_overflow():
    space = {"a": Parameter(1e-300, log=True, sigma=1e300)}
    assert basin.minimize(lambda p: -p["a"], space, seed=1, max_evals=40).params["a"] > 1e-200


@pytest.mark.parametrize("workers", [{}, {"n_jobs": 2, "backend": "processes"}])
def test_the_note_on_an_exception_has_the_dict_that_raised_it(workers):
    def fail(p):
        if np.any(p["stages"] == 3):  # either worker's error may arrive first
            raise RuntimeError(repr(p))
        return 0.0

    space = {name: SPACE[name] for name in ("rate", "shift", "stages")}
    with pytest.raises(RuntimeError) as caught:
        basin.minimize(fail, space, seed=1, **workers)
    (note,) = [note for note in caught.value.__notes__ if "evaluating the point" in note]
    assert ast.literal_eval(note.partition("point ")[2]) == ast.literal_eval(caught.value.args[0])
    assert "'stages': 3}" in note
    with pytest.raises(RuntimeError) as caught:
        basin.minimize(fail, space, seed=1, vectorized=True, **workers)
    assert "the columns ('rate', 'shift', 'stages')" in "".join(caught.value.__notes__)


def test_a_failure_holds_the_users_values():
    def fun(p):
        if p["rate"] > 0.02:
            raise RuntimeError(list(map(float, p.values())))
        return cost(p)

    failures = basin.minimize(fun, SPACE, seed=1, max_evals=50, on_error="reject").failures
    assert failures
    assert all(each.message == f"RuntimeError: {each.x.tolist()}" for each in failures)


def test_the_progress_display_and_the_plot_show_the_names(capsys):
    result = basin.minimize(cost, SPACE, seed=1, max_evals=50, progress=True, history=True)
    assert f"rate={result.params['rate']:.6g} shift=" in capsys.readouterr().err
    figure = basin.plot.run(result)
    means = figure.axes[-1]
    assert [text.get_text() for text in means.get_legend().get_texts()] == list(SPACE)
    assert all(1e-6 <= rate <= 1 for rate in means.lines[0].get_ydata())
    plt.close(figure)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ({}, {}, "x0 is empty"),
        ({1: 2}, {}, "names in x0 must be strings"),
        ({"a": "1"}, {}, r"x0\['a'\]: give a start, a pair of bounds"),
        ({"a": (1, 0, 2)}, {}, r"x0\['a'\]: give a start, a pair of bounds"),
        ({"a": (3, 1)}, {}, r"x0\['a'\]: the bounds \(3, 1\) hold no point"),
        ([Parameter(1), 2], {}, "each basin.Parameter needs a name"),
        (Parameter(1), {}, "each basin.Parameter needs a name"),
        (SMOOTH, {"bounds": [(0, 1)] * 2}, "bounds cannot be given when x0 is a dict"),
        (SMOOTH, {"integrality": [0, 1]}, "integrality cannot be given when x0 is a dict"),
        (SMOOTH, {"sigma": {"shfit": 1}}, "no parameter. Did you mean 'shift'"),
        (SMOOTH, {"sigma": {"shift": -1}}, r"sigma\['shift'\] must be positive"),
        ({"a": Parameter(0, sigma=1)}, {"sigma": {"a": 2}}, "sigma has a step for 'a', and so"),
        ({"a": Parameter(0, sigma=1)}, {"method": "bfgs"}, "cannot use sigma, which 'a' has"),
        ({"a": 0, "b": (0, 1)}, {"method": "bfgs"}, "cannot use bounds, which 'b' has"),
    ],
)
def test_bad_variables_are_refused_before_any_evaluation(x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        basin.minimize(pytest.fail, x0, **options)


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        ({"rate": 1}, "no value for the parameter 'shift'"),
        ({"rate": 1, "shfit": 1}, "Did you mean 'shift'"),
        ({"rate": [1, 2], "shift": [1, 2, 3]}, "differ in shape"),
    ],
)
def test_a_bad_gradient_by_name_is_refused(gradient, message):
    with pytest.raises(ValueError, match=message):
        basin.minimize(smooth, SMOOTH, jac=lambda p: gradient)
