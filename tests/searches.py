"""Two small solvers that exercise the framework and the evaluators, and nothing else."""

import numpy as np

import basin


class Given(basin.Solver):
    """Evaluates the same points in each iteration, and leaves the costs on the state."""

    def __init__(self, points):
        self.points = np.array(points, dtype=float)

    def next_iter(self, problem, state):
        state.costs = problem.cost_batch(self.points)


class Stream(basin.Solver):
    """Keeps every worker busy with the points 0, 1, 2, ..., and collects one an iteration."""

    def init(self, problem, state):
        state.sent, state.costs = 0, {}

    def next_iter(self, problem, state):
        while problem.in_flight < problem.evaluator.workers:
            problem.submit(np.array([float(state.sent)]))
            state.sent += 1
        ticket, cost, _ = problem.collect()
        state.costs[ticket] = cost


def column(count):
    """The points 0, 1, 2, ... of one variable."""
    return np.arange(float(count))[:, np.newaxis]


class Cost:
    def __init__(self, function):
        self.cost = function


def evaluate(function, points, iterations=1, **options):
    """The result of a run on ``points``. Their costs are in ``result.state.costs``."""
    problem = Cost(function) if callable(function) else function
    state = basin.State(np.array(points[0]))
    criteria = [basin.MaxIter(iterations)]
    return basin.Executor(problem, Given(points), state, terminate_on=criteria, **options).run()


def stream(function, criteria, **options):
    state = basin.State([0.0])
    return basin.Executor(Cost(function), Stream(), state, terminate_on=criteria, **options).run()


class CallLog:
    """Notes calls in a file, so that those of every process are seen."""

    def __init__(self, directory):
        self.path = directory / "calls.log"
        self.path.touch()

    def note(self, text):
        with self.path.open("a") as file:
            file.write(f"{text}\n")

    @property
    def lines(self):
        return self.path.read_text().splitlines()
