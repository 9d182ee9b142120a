"""The adapter inside real pygmo, and beside pygmo's own CMA-ES."""

import os
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import basin
from basin.compat.pagmo import cmaes
from basin.framework.space.box import Box
from basin.solvers.cma.pagmo import PagmoCmaEs, PagmoState
from tests.helpers import rosenbrock

if os.environ.get("CI") == "true" and sys.platform == "linux":
    import pygmo as pg
else:
    pg = pytest.importorskip("pygmo")

CALLS = []


class Logged:
    """pygmo copies a problem, so the points are kept outside it."""

    def __init__(self, lower=(-2, -1, -30), upper=(2, 5, 10)):
        self.bounds = lower, upper

    def fitness(self, x):
        CALLS.append(x.copy())
        return [rosenbrock(x)]

    def get_bounds(self):
        return self.bounds


def evolve(algorithm, problem=None, size=10, seed=1):
    pop = pg.population(problem or Logged(), size, seed=seed)
    CALLS.clear()
    return pg.algorithm(algorithm).evolve(pop)


@pytest.mark.parametrize("rates", [{}, {"cc": 0.3, "cs": 0.2, "c1": 0.005, "cmu": 0.01}])
@pytest.mark.parametrize(("size", "force_bounds"), [(10, False), (7, True)])
def test_fed_pagmo_s_samples_the_step_size_follows_pagmo_s(rates, size, force_bounds):
    """σ depends on the mean, the paths and the decomposition of C, so it checks them all."""
    first = pg.population(Logged(), size, seed=1)
    theirs = pg.algorithm(pg.cmaes(60, **rates, force_bounds=force_bounds, seed=2))
    theirs.set_verbosity(1)
    CALLS.clear()
    theirs.evolve(first)
    generations = np.reshape(CALLS, (60, size, 3))

    state = PagmoState(np.zeros(3), Box(*Logged().bounds, 3), size, 0.5)
    state.population, state.costs = first.get_x(), first.get_f()[:, 0].copy()
    problem = type("Problem", (), {"cost": staticmethod(rosenbrock)})
    solver = PagmoCmaEs(**rates)
    basin.Executor(problem, solver, state, terminate_on=[basin.MaxIter(0)]).run()
    executor = basin.Executor(problem, solver, state, terminate_on=[basin.MaxIter(60)])
    sigmas = []
    for points in generations:
        sigmas.append(state.sigma)
        state.steps = (points - state.param) / state.sigma
        executor.step()
    assert_allclose(sigmas, [line[5] for line in theirs.extract(pg.cmaes).get_log()], rtol=1e-7)


def test_it_needs_as_many_evaluations_as_pagmo():
    def median_evaluations(kind):
        pops = [evolve(kind(gen=1000, seed=s), pg.rosenbrock(4), 12, seed=s) for s in range(15)]
        assert np.median([pop.champion_f[0] for pop in pops]) < 1e-6
        return np.median([pop.problem.get_fevals() for pop in pops])

    assert median_evaluations(cmaes) == pytest.approx(median_evaluations(pg.cmaes), rel=0.15)


@pytest.mark.parametrize("force_bounds", [False, True])
def test_the_population_is_the_last_generation_and_pygmo_keeps_count(force_bounds):
    pop = evolve(cmaes(gen=5, force_bounds=force_bounds, seed=1))
    assert pop.problem.get_fevals() == 10 + len(CALLS) == 60
    assert_array_equal(pop.get_x(), CALLS[-10:])
    assert pop.champion_f[0] <= min(map(rosenbrock, CALLS))
    assert (np.clip(CALLS, *Logged().bounds) == CALLS).all() == force_bounds


def test_with_memory_many_short_runs_are_one_long_run_even_through_pickle():
    algorithm = pg.algorithm(cmaes(gen=1, memory=True, seed=3))
    pop = pg.population(Logged(), 10, seed=1)
    for _ in range(12):
        pop = algorithm.evolve(pop)
        algorithm = pickle.loads(pickle.dumps(algorithm))
    assert_array_equal(pop.get_x(), evolve(cmaes(gen=12, seed=3)).get_x())


def test_each_run_has_new_numbers_until_the_seed_is_set_again():
    algorithm, pop = pg.algorithm(cmaes(seed=3)), pg.population(Logged(), 10, seed=1)
    first, second = algorithm.evolve(pop), algorithm.evolve(pop)
    algorithm.set_seed(3)
    assert not np.array_equal(first.get_x(), second.get_x())
    assert_array_equal(first.get_x(), algorithm.evolve(pop).get_x())
    assert "Seed: 3" in repr(algorithm)


def test_a_batch_evaluator_gives_the_same_run():
    batched = cmaes(gen=5, seed=1)
    batched.set_bfe(pg.bfe(pg.thread_bfe()))
    pop, plain = (evolve(uda, pg.rosenbrock(3)) for uda in (batched, cmaes(gen=5, seed=1)))
    assert_array_equal(pop.get_x(), plain.get_x())
    assert pop.problem.get_fevals() == plain.problem.get_fevals()


def test_a_stochastic_problem_gets_a_new_seed_each_generation():
    seeds = []

    class Stochastic(Logged):
        def set_seed(self, seed):
            seeds.append(seed)

    evolve(cmaes(gen=4, seed=1), Stochastic())
    assert len(set(seeds)) == 4


def test_verbosity_prints_and_logs(capsys):
    algorithm = pg.algorithm(cmaes(gen=5, seed=1))
    algorithm.set_verbosity(2)
    pop = algorithm.evolve(pg.population(Logged(), 10, seed=1))
    log = algorithm.extract(cmaes).get_log()
    assert [line[:2] for line in log] == [(1, 10), (3, 30), (5, 50)]
    assert log[-1][2] == pop.get_f().min()
    assert len(capsys.readouterr().out.splitlines()) == 4


@pytest.mark.parametrize(
    ("problem", "size", "words"),
    [
        (pg.zdt(1), 10, "one objective"),
        (pg.hock_schittkowski_71(), 10, "no constraints"),
        (pg.rosenbrock(2), 4, "at least 5"),
    ],
)
def test_what_pagmo_refuses_is_refused(problem, size, words):
    with pytest.raises(ValueError, match=words):
        evolve(cmaes(), problem, size)
