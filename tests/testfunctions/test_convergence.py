"""Seeded runs of CMA-ES, in three tiers. Each starts at a random point of the function's box."""

import numpy as np
import pytest

import basin
from basin.testfunctions import ALL


def errors(name, n, budget, precision, seeds=3, **options):
    """How far above the optimum each seed's run ends."""
    function = ALL[name]
    bounds, least = function.bounds(n), function.minimum(n)
    found = []
    for seed in range(seeds):
        x0 = np.random.default_rng(seed).uniform(*np.transpose(bounds))
        limits = {"max_evals": budget, "target": least + precision}
        result = basin.minimize(
            function, x0, bounds=bounds, seed=seed, vectorized=True, **limits | options
        )
        assert result.fun == function(result.x)
        found.append(result.fun - least)
    return np.array(found)


@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("sphere", 2_000),
        ("sum_of_squares", 2_500),
        ("elliptic", 6_000),
        ("bent_cigar", 6_000),
        ("discus", 5_000),
        ("different_powers", 2_000),
        ("quartic", 1_200),
        ("schwefel_1_2", 3_000),
        ("schwefel_2_22", 5_000),
        ("zakharov", 3_500),
        ("powell", 4_000),
    ],
)
def test_classic_functions_are_solved_in_one_run(name, budget):
    assert errors(name, 8, budget, 1e-8).max() <= 1e-8


@pytest.mark.parametrize(
    ("name", "n", "precision"),
    [
        ("rosenbrock", 10, 1e-8),
        ("dixon_price", 4, 1e-8),
        ("rastrigin", 4, 1e-8),
        ("ackley", 10, 1e-8),
        ("griewank", 10, 1e-8),
        ("schwefel_2_26", 3, 1e-8),
        ("levy", 10, 1e-8),
        ("styblinski_tang", 5, 1e-8),
        ("bohachevsky", 10, 1e-8),
        ("alpine_1", 5, 1e-8),
        ("expanded_schaffer_f7", 5, 1e-8),
        # These have a ravine or rings round the optimum, which is as near as CMA-ES gets.
        ("drop_wave", 2, 1e-3),
        ("bukin_6", 2, 0.02),
        ("salomon", 5, 0.1),
        ("expanded_schaffer_f6", 2, 0.02),
        ("happy_cat", 5, 0.05),
        ("hgbat", 5, 0.2),
    ],
)
def test_hard_functions_are_solved_with_restarts(name, n, precision):
    assert errors(name, n, 300_000, precision, restarts="bipop").max() <= precision


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "sphere",
        "elliptic",
        "bent_cigar",
        "discus",
        "different_powers",
        "schwefel_1_2",
        "zakharov",
        "rosenbrock",
        "ackley",
        "griewank",
        "levy",
        "rastrigin",
    ],
)
def test_thirty_dimensions(name):
    assert errors(name, 30, 3_000_000, 1e-8, restarts="ipop").max() <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("name", "precision"), [("weierstrass", 1e-6), ("katsuura", 1e-2)])
def test_fractal_functions(name, precision):
    assert errors(name, 10, 1_000_000, precision, restarts="bipop").max() <= precision


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "elliptic", "rastrigin", "katsuura", "happy_cat"])
@pytest.mark.parametrize("options", [{}, {"covariance": "diagonal"}, {"surrogate": True}], ids=str)
def test_the_search_stays_finite_long_after_it_has_converged(name, options):
    function = ALL[name]
    search = basin.AskTell(np.full(5, 1.3), sigma=0.5, seed=1, **options)
    first = function(np.full(5, 1.3))
    for _ in range(20_000):
        points = search.ask()
        assert np.isfinite(points).all()
        search.tell(points, function(points))
    assert 0 < search.state.sigma < np.inf
    assert search.result.fun == function(search.result.x) < first
