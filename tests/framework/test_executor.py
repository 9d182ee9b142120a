"""The loop: its order, its budgets, and what is left when it is broken off."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import basin
from basin import Executor, MaxCostEvals, MaxIter, State, Stop, TerminationReason
from tests.helpers import Recorder
from tests.searches import Cost, Given, Stream, column, stream


class Walk(basin.Solver):
    """Steps down the first axis, and notes what it is asked to do."""

    def __init__(self, log=None):
        self.log = [] if log is None else log

    def init(self, problem, state):
        self.log.append("init")
        state.cost = problem.cost(state.param)

    def next_iter(self, problem, state):
        self.log.append("step")
        state.move_to(state.param - 1, problem.cost(state.param - 1))

    def finish(self, problem, state, stop):
        self.log.append("finish")

    def default_criteria(self):
        return [MaxIter(5)]


class Watcher(basin.Observer):
    def __init__(self, log):
        self.log = log

    def start(self, problem, state):
        self.log.append("watch")

    def observe(self, problem, state):
        self.log.append(state.nit)

    def finish(self, result):
        self.log.append(result.reason)


def first(x):
    return x[0]


def walk(function=first, log=None, **options):
    return Executor(Cost(function), Walk(log), State([0.0]), **options)


def test_the_order_of_a_run():
    log = []
    walk(log=log, terminate_on=[MaxIter(2)], observers=[Watcher(log)]).run()
    assert log == ["watch", "init", "step", 1, "step", 2, "finish", TerminationReason.MAX_ITER]


def test_criteria_apply_before_the_first_iteration_and_default_to_the_solvers():
    assert walk(terminate_on=[basin.TargetCost(0)]).run().nit == 0
    assert walk().run().nit == 5


def test_stepping_gives_the_run_and_then_stands_still():
    executor = walk()
    assert [executor.step() for _ in range(6)] == [None] * 4 + [TerminationReason.MAX_ITER] * 2
    assert (executor.result.fun, executor.result.nfev) == (-5, 6)


def test_leaving_the_with_block_ends_a_stepped_run():
    log = []
    with walk(observers=[Watcher(log)], n_jobs=2, backend="threads") as executor:
        executor.step()
        assert executor.result.reason is None
    assert log[-1] is TerminationReason.USER_STOP


def test_a_state_goes_on_in_a_new_executor_without_a_new_init():
    state = pickle.loads(pickle.dumps(walk().run())).state
    log = []
    result = Executor(Cost(first), Walk(log), state, terminate_on=[MaxIter(7)]).run()
    assert log == ["step", "step", "finish"]
    assert (result.nit, result.nfev, result.fun) == (7, 8, -7)


@pytest.mark.parametrize("budget", range(1, 12))
def test_a_budget_cuts_a_batch_and_keeps_its_best(budget):
    function = Recorder(lambda x: -x[0])
    criteria = [MaxCostEvals(budget)]
    result = Executor(Cost(function), Given(column(8)), State([0]), terminate_on=criteria).run()
    assert result.nfev == function.calls == budget
    assert (result.fun, result.reason) == (min(function.values), TerminationReason.MAX_COST_EVALS)


def test_a_target_reached_in_a_cut_batch_is_a_success():
    criteria = [basin.TargetCost(-2), MaxCostEvals(3)]
    executor = Executor(Cost(lambda x: -x[0]), Given(column(8)), State([0]), terminate_on=criteria)
    assert executor.run().success


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt, SystemExit])
def test_an_exception_leaves_the_best_point_and_the_run_can_go_on(kind):
    def once_broken(x):
        if len(calls) == 3:
            calls.append(None)
            raise kind
        calls.append(x)
        return x[0]

    calls = []
    executor = walk(once_broken)
    with pytest.raises(kind) as caught:
        executor.run()
    result = caught.value.basin_result
    assert result is executor.result
    assert (result.fun, result.nfev, result.success) == (-2, 4, False)
    assert result.reason.name == ("ERROR" if kind is ValueError else "INTERRUPTED")
    assert executor.run().nfev == len(calls) == 7


def test_an_observer_that_fails_at_the_end_costs_neither_the_result_nor_the_others():
    class Clumsy(basin.Observer):
        def finish(self, result):
            raise OSError("no room for the plot")

    log = []
    with pytest.raises(OSError, match="no room") as caught:
        walk(observers=[Clumsy(), Watcher(log)]).run()
    assert caught.value.basin_result.fun == -5
    assert log[-1] is TerminationReason.MAX_ITER


def test_an_inner_run_shares_the_account_and_the_outer_budget():
    class Outer(basin.Solver):
        def next_iter(self, problem, state):
            Executor(problem, Walk(), State(state.best_param), terminate_on=[MaxIter(3)]).run()

    function = Recorder(first)
    result = Executor(Cost(function), Outer(), State([0]), terminate_on=[MaxCostEvals(10)]).run()
    assert (result.nfev, function.calls, result.fun) == (10, 10, -7)


def test_a_state_saved_with_points_in_flight_takes_them_up():
    class Saver(basin.Observer):
        def observe(self, problem, state):
            if state.nit == 3:
                self.saved = pickle.dumps(state)

    saver, criteria = Saver(), [MaxCostEvals(10)]
    stream(first, criteria, observers=[saver], n_jobs=3, backend="threads")
    state = pickle.loads(saver.saved)
    assert len(state.evaluation_log.in_flight) == 2
    function = Recorder(first)
    result = Executor(Cost(function), Stream(), state, terminate_on=criteria).run()
    assert (result.nfev, function.calls) == (10, 7)


@pytest.mark.parametrize(
    ("value", "reason"),
    [(np.nan, "NO_FINITE_VALUE"), (np.inf, "NO_FINITE_VALUE"), (-np.inf, "UNBOUNDED")],
)
def test_values_that_no_search_can_use_end_it(value, reason):
    result = walk(lambda x: value, terminate_on=[MaxIter(10**6)]).run()
    assert (result.reason.name, result.success) == (reason, False)
    assert result.nfev <= 100


def test_a_solver_may_end_the_run_but_only_with_a_stop():
    class Decided(basin.Solver):
        def next_iter(self, problem, state):
            problem.cost(state.param)
            return self.verdict

    Decided.verdict = Stop(TerminationReason.SOLVER_CONVERGED, "exact")
    assert Executor(Cost(first), Decided(), State([0])).run().success
    Decided.verdict = True
    with pytest.raises(TypeError, match="must return a Stop or None"):
        Executor(Cost(first), Decided(), State([0])).run()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": object()}, r"Walk needs a problem with a cost\(x\)"),
        ({"problem": SimpleNamespace(cost=first, lower=-1)}, "cannot keep to bounds"),
        ({"problem": SimpleNamespace(cost=first, lower=1)}, r"starting point\[0\]"),
        ({"solver": Walk}, "solver must be an instance"),
        ({"state": [0.0]}, "state must be an instance"),
        ({"terminate_on": [100]}, r"terminate_on\[0\]"),
        ({"terminate_on": [basin.SimplexTolerance(1e-8, 1e-8)]}, "does not fit a State"),
        ({"observers": [print]}, r"observers\[0\]"),
    ],
)
def test_what_does_not_fit_is_refused_when_it_is_built(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Executor(**{"problem": Cost(first), "solver": Walk(), "state": State([0])} | changes)
