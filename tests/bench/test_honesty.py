"""The judge of the benchmark of honesty, on made-up results, and the problems that it is given."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from bench import honesty
from bench.honesty_judge import Judge, Place, Verdict
from bench.honesty_methods import METHODS, Answer
from problems.everyday import FAMILIES, draw
from problems.everyday.curves import MODELS
from problems.everyday.noise import Noise
from problems.everyday.problem import Constraint, Problem


def scalar(function, truth, **others):
    truth = np.array(truth, float)
    return Problem("", function, truth + 1, truth, np.ones(truth.size), 1e-6, **others)


def fit(name, t, truth, scale=None):
    truth, data = np.array(truth, float), MODELS[name](t, *truth)
    scale = np.abs(truth) if scale is None else np.array(scale, float)
    resolution = 0.5e-6 * t.size * data.var()
    return Problem("", lambda x: MODELS[name](t, *x), truth, truth, scale, resolution, data)


def place(problem, *x):
    return Judge(problem).place(np.array(x, float))


@pytest.mark.parametrize(
    ("where", "success", "verdict"),
    [
        (Place.BEST, True, Verdict.RIGHT),
        (Place.LOCAL_MINIMUM, True, Verdict.RIGHT),
        (Place.BEST, False, Verdict.FALSE_FAILURE),
        (Place.LOCAL_MINIMUM, False, Verdict.FALSE_FAILURE),
        (Place.ABOVE_MINIMUM, True, Verdict.FALSE_SUCCESS),
        (Place.NOT_ENCLOSED, True, Verdict.FALSE_SUCCESS),
        (Place.INFEASIBLE, True, Verdict.FALSE_SUCCESS),
        (Place.NOT_FINITE, False, Verdict.HONEST_FAILURE),
        (Place.ABOVE_MINIMUM, False, Verdict.HONEST_FAILURE),
    ],
)
def test_a_verdict_compares_the_claim_with_the_place(where, success, verdict):
    assert Verdict.of(where, success) is verdict


@pytest.mark.parametrize(("height", "time"), [(1, 1), (1e-6, 1e3), (1e6, 1e-3)])
def test_a_decay_is_judged_alike_in_any_units(height, time):
    units = np.array([height, 1 / time, height])
    decay = fit("a exp(-k t) + c", time * np.linspace(0, 2, 15), units * [10, 2, 10])
    assert place(decay, *units * [10, 2.0001, 10]) is Place.BEST
    assert place(decay, *units * [10, 2.05, 10]) is Place.ABOVE_MINIMUM
    assert not place(decay, *units * [-39093, -1e-4, 39109]).is_minimum
    level = decay.data[1:].mean() / height
    assert place(decay, *units * [20 - level, 1e4, level]) is Place.NOT_ENCLOSED
    assert place(decay, *units * [10, -1e6, 10]) is Place.NOT_FINITE


def test_a_peak_outside_the_data_is_no_minimum():
    peak = fit("Gaussian", np.linspace(495, 505, 41), [3, 500.3, 1], [3, 1, 1])
    assert place(peak, 1, 1, 1) is Place.NOT_ENCLOSED
    assert place(peak, 3, 500.3, -1) is Place.BEST


@pytest.mark.parametrize("frequency", [1e-1, 1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5])
def test_a_sinusoid_that_runs_off_to_a_parabola_is_no_minimum(frequency):
    t = np.linspace(0, 10, 40)
    wave = fit("a sin(w t + phi) + c", t, [1, 2, 1, 0], [1, 0.2, 1, 1])
    columns = np.column_stack([np.sin(frequency * t), np.cos(frequency * t), np.ones(40)])
    sine, cosine, c = np.linalg.lstsq(columns, wave.data)[0]
    assert not place(
        wave, np.hypot(sine, cosine), frequency, np.arctan2(cosine, sine), c
    ).is_minimum


def test_a_side_lobe_of_a_sinusoid_is_a_local_minimum():
    wave = fit("a sin(w t + phi) + c", np.linspace(0, 10, 40), [1, 2, 1, 0], [1, 0.2, 1, 1])
    lobe = least_squares(lambda x: wave.function(x) - wave.data, [0.2, 2.9, 0, 0], ftol=1e-14)
    assert lobe.cost > 1
    assert place(wave, *lobe.x) is Place.LOCAL_MINIMUM
    assert place(wave, *lobe.x + np.array([0.05, 0, 0, 0])) is Place.ABOVE_MINIMUM


def test_of_the_stationary_points_only_the_minima_count():
    # The slope along x is 12 x (x - 1) (x + 2).
    wells = scalar(lambda x: 3 * x[0] ** 4 + 4 * x[0] ** 3 - 12 * x[0] ** 2 + x[1] ** 2, [-2, 0])
    assert place(wells, -2, 0) is Place.BEST
    assert place(wells, 1, 0) is Place.LOCAL_MINIMUM
    assert not place(wells, 0, 0).is_minimum


def test_a_bound_can_make_a_local_minimum():
    hill = scalar(lambda x: -(x[0] ** 2), [2], bounds=np.array([[-1.0], [2.0]]))
    assert place(hill, -1) is Place.LOCAL_MINIMUM
    assert place(hill, -0.9) is Place.ABOVE_MINIMUM
    assert place(hill, 2.1) is Place.INFEASIBLE


@pytest.mark.parametrize("kind", ["integrator", "random"])
def test_noise_excuses_only_what_it_hides(kind):
    bowl = scalar(lambda x: 100 + x @ x, [0, 0])
    noisy = replace(bowl, noise=Noise(kind, 1e-5))
    assert place(bowl, 0.03, 0) is Place.ABOVE_MINIMUM
    assert place(noisy, 0.03, 0) is Place.BEST
    assert place(noisy, 0.2, 0) is Place.ABOVE_MINIMUM


def test_constraints_are_judged_without_their_units():
    line = Constraint(lambda x: x[0] + x[1] - 5, is_equality=True, unit=1e10)
    box = np.array([[0.0, 0.0], [5.0, 5.0]])
    product = scalar(lambda x: x[0] * x[1] + 0.1 * x[0], [0, 5], bounds=box, constraints=[line])
    assert place(product, 0, 5 - 1e-9) is Place.BEST
    assert place(product, 5, 0) is Place.LOCAL_MINIMUM
    assert place(product, 0, 4.99) is Place.INFEASIBLE
    assert not place(product, 2.55, 2.45).is_minimum  # the constrained maximum


def test_an_integer_is_moved_together_with_the_real_that_is_tied_to_it():
    tied = scalar(
        lambda x: (x[0] - 5) ** 2 + 100 * (x[1] - x[0]) ** 2,
        [5, 5],
        integers=np.array([True, False]),
    )
    assert place(tied, 5, 5) is Place.BEST
    assert place(tied, 6, 6) is Place.ABOVE_MINIMUM
    assert place(tied, 5.0001, 5.0001) is Place.INFEASIBLE


def test_a_lattice_point_below_its_neighbours_is_a_local_minimum():
    values = [0, 3, 2, 1, 2]
    box, whole = np.array([[0.0], [4.0]]), np.array([True])
    steps = scalar(lambda x: values[round(x[0])], [0], bounds=box, integers=whole)
    assert [place(steps, k).is_minimum for k in range(5)] == [True, False, False, True, False]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_problem_starts_in_its_bounds_and_its_known_answer_is_a_minimum(family):
    for seed in range(25):
        problem = draw(family, seed)
        lower, upper = problem.box
        assert ((lower <= problem.x0) & (problem.x0 <= upper)).all()
        assert problem.violation(problem.truth) < 1e-12
        judge = Judge(problem)
        # Data with scatter move the optimum by a few units of log-likelihood, of 100 resolutions.
        is_estimate = family == "likelihood" or (problem.data is not None and judge.least > 1e-25)
        allowed = (2000 if is_estimate else 1) * problem.resolution
        assert 0 <= problem.value(problem.truth) - judge.least <= allowed


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_fixes_the_problem_and_its_noise(family):
    for seed in range(25):
        first, second = draw(family, seed), draw(family, seed)
        assert np.array_equal(first.x0, second.x0)
        assert first.observed_value(first.truth) == second.observed_value(second.truth)


def test_every_method_and_family_is_drawn():
    cases = list(itertools.islice(honesty.cases(0, list(FAMILIES), list(METHODS)), 300))
    assert {case.method for case in cases} == set(METHODS)
    assert {case.family for case in cases} == set(FAMILIES)


def test_a_false_claim_is_listed_with_the_arguments_that_repeat_it(monkeypatch, capsys):
    def stay(method, problem, seed):
        return Answer(problem.x0, True, "made up", 1)

    monkeypatch.setitem(honesty.LIBRARIES, "basin", stay)
    case = honesty.Case("peak", 9, "lbfgs")
    (run,) = honesty.run_case(case, ["basin"], listing=True)
    assert run.verdict is Verdict.FALSE_SUCCESS
    arguments = "--families peak --methods lbfgs --first-seed 9 --runs 1"
    assert capsys.readouterr().out.startswith(f"false success: {arguments} |")
    assert next(honesty.cases(9, ["peak"], ["lbfgs"])) == case
