"""``Executor(checkpoint=...)`` with a solver and a state of the user's own."""

import dataclasses
import signal

import numpy as np
import pytest

import basin
from tests.helpers import assert_same_run
from tests.programs import ROOT, run_python


class Bowl:
    lower, upper = -5.0, 5.0

    def __init__(self, centre=(1, 2, 3), dies_at=None):
        self.centre, self.calls = np.array(centre), 0
        self.dies_at = dies_at

    def cost(self, x):
        self.calls += 1
        if self.calls == self.dies_at:
            signal.raise_signal(signal.SIGKILL)
        return float(np.sum([1, 5, 20] * (x - self.centre) ** 2))


class WalkState(basin.State):
    def __init__(self, param, seed=1):
        super().__init__(param)
        self.step, self.random, self.good_at = 1.0, np.random.default_rng(seed), set()

    def details(self):
        return {"step": self.step}


class Walk(basin.Solver):
    state_type = WalkState
    handles_bounds = True

    def __init__(self, width=4):
        self.width = width

    def init(self, problem, state):
        state.cost = problem.cost(state.param)

    def next_iter(self, problem, state):
        moves = state.step * state.random.normal(size=(self.width, state.param.size))
        points = problem.box.clip(state.param + moves)
        costs = problem.cost_batch(points)
        if costs.min() < state.cost:
            state.move_to(points[costs.argmin()], costs.min())
            state.good_at.add(state.nit)
        else:
            state.step *= 0.7


def walk(problem, budget, path=None, state=None, solver=None, **options):
    state, criteria = state or WalkState([0, 0, 0]), [basin.MaxCostEvals(budget)]
    return basin.Executor(
        problem, solver or Walk(), state, terminate_on=criteria, checkpoint=path, **options
    ).run()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


@pytest.mark.parametrize("first", [1, 21, 23])
def test_a_larger_budget_goes_on_as_if_unbroken(first, path):
    before, after, state = Bowl(), Bowl(), WalkState([0, 0, 0])
    walk(before, first, path)
    resumed = walk(after, 81, path, state, observers=[basin.History()])
    unbroken = walk(Bowl(), 81)
    assert_same_run(resumed, unbroken)
    assert before.calls + after.calls == 81
    assert resumed.state is state and state.good_at == unbroken.state.good_at
    assert [entry.nit for entry in resumed.history] == list(range(1, 21))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_goes_on_with_its_own_random_numbers(path):
    program = (
        "import sys; from tests.api.test_executor import *\n"
        "walk(Bowl(dies_at=40), 81, sys.argv[1], WalkState([0, 0, 0], seed=7))"
    )
    done = run_python("-c", program, path, cwd=ROOT, check=False)
    assert done.returncode == -signal.SIGKILL, done.stderr
    problem = Bowl()
    resumed = walk(problem, 81, path, WalkState([0, 0, 0], seed=None))
    assert_same_run(resumed, walk(Bowl(), 81, state=WalkState([0, 0, 0], seed=7)))
    assert problem.calls == 81 - 39 + 1  # one checks the function, since dies_at has changed


@pytest.mark.parametrize("first", [21, 23])
def test_the_state_that_has_run_may_be_given_again(first, path):
    state = walk(Bowl(), first, path).state
    assert_same_run(walk(Bowl(), 81, path, state), walk(Bowl(), 81))


def test_a_stepped_run_goes_on(path):
    with basin.Executor(Bowl(), Walk(), WalkState([0, 0, 0]), checkpoint=path) as executor:
        for _ in range(5):
            executor.step()
    problem = Bowl()
    assert_same_run(walk(problem, 81, path), walk(Bowl(), 81))
    assert problem.calls == 60


@pytest.mark.parametrize("budgets", [(81,), (23, 81), (23, 23, 51, 81)])
def test_a_solver_that_has_been_changed_pays_for_nothing_again(budgets, path):
    before, after = Bowl(), Bowl()
    stored = walk(before, 23, path)
    for budget in budgets:
        resumed = walk(after, budget, path, solver=Walk(width=1))
    assert resumed.nfev == before.calls + after.calls == 81
    assert resumed.fun < stored.fun
    assert len(np.unique(basin.load_run(path).points, axis=0)) == 81


def test_a_state_that_cannot_be_stored_is_replayed(path):
    def state():
        made = WalkState([0, 0, 0])
        made.notes = dataclasses.make_dataclass("Notes", [])()
        return made

    problem = Bowl()
    for budget in (23, 81):
        with pytest.warns(RuntimeWarning, match="cannot hold a Notes"):
            resumed = walk(problem, budget, path, state())
    assert_same_run(resumed, walk(Bowl(), 81))
    assert problem.calls == 81


@pytest.mark.parametrize(
    "change",
    [
        {"problem": Bowl(centre=(1, 2, 4))},
        {"state": WalkState([0, 0, 1])},
        {"solver": type("Other", (Walk,), {})()},
    ],
)
def test_the_file_of_another_run_is_refused(change, path):
    walk(Bowl(), 23, path)
    with pytest.raises(ValueError, match="different problem"):
        walk(**{"problem": Bowl(), "budget": 81, "path": path} | change)
    assert basin.load_run(path).result.nfev == 23


@pytest.mark.parametrize(
    "parts",
    [
        lambda: (basin.CmaEs(), basin.CmaEsState([0, 0, 0])),
        lambda: (basin.Lbfgs(), basin.LbfgsState([0.3, 0.1, 0.7])),
    ],
    ids=["unseeded", "differences"],
)
def test_basins_own_solvers_resume(parts, path):
    problem = Bowl()
    for budget in (3, 11, 70):
        solver, state = parts()
        resumed = walk(basin.FiniteDiff(problem), budget, path, state, solver)
    assert resumed.nfev == problem.calls
    solver, state = parts()
    state.seed = resumed.seed
    assert_same_run(resumed, walk(basin.FiniteDiff(Bowl()), 70, None, state, solver))
