"""The objectives of the parallel benchmarks, and the ways to evaluate a generation of them."""

import contextlib
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import basin
from basin._typing import Vector

N = 10
Objective = Callable[[Vector], float]
#: Runs that many generations, and returns the median seconds of one.
Timer = Callable[[int], float]


class Spin:
    """A fixed amount of pure-Python arithmetic, with any ballast that has to travel with it."""

    def __init__(self, turns: int, megabytes: int = 0) -> None:
        self.turns = turns
        self.ballast = np.ones(megabytes * 125_000)

    @classmethod
    def lasting(cls, seconds: float) -> "Spin":
        probe = cls(20_000)
        taken = statistics.median(_laps(lambda: probe(np.zeros(N)), 31))
        return cls(round(probe.turns * seconds / taken))

    def __call__(self, x: Vector) -> float:
        total = 0.0
        for turn in range(self.turns):
            total += turn * 0.5
        return float(x @ x)


class Busy:
    """Computes until its time is up, so it lasts the same however the processor's speed drifts."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def __call__(self, x: Vector) -> float:
        end = time.thread_time() + self.seconds
        while time.thread_time() < end:
            sum(range(200))
        return float(x @ x)


class Sleep:
    """Waits, as for a program or a server. One point in ten takes ``factor`` times as long."""

    def __init__(self, seconds: float, factor: float = 1.0) -> None:
        self.seconds, self.factor = seconds, factor

    def __call__(self, x: Vector) -> float:
        slow = hash(x[0]) // 1000 % 10 == 0
        time.sleep(self.seconds * (self.factor if slow else 1.0))
        return float(x @ x)


def _laps(work: Callable[[], object], count: int) -> list[float]:
    laps = []
    for _ in range(count):
        began = time.perf_counter()
        work()
        laps.append(time.perf_counter() - began)
    return laps


def basin_timer(objective: Objective, points: int, stored: bool = False, **options: Any) -> Timer:
    """Whole generations of ``minimize``, so CMA-ES's own work is included."""

    def timer(generations: int) -> float:
        ends: list[float] = []
        with checkpoint_if(stored) as path:
            basin.minimize(
                objective,
                np.ones(N),
                popsize=points,
                max_iter=generations + 1,
                seed=1,
                tol_x=0,
                tol_fun=0,
                callback=lambda progress: ends.append(time.perf_counter()),
                checkpoint=path,
                **options,
            )
        return float(np.median(np.diff(ends)))

    return timer


def map_timer(evaluate: Callable[[list[Vector]], object], points: int) -> Timer:
    """Generations of a bare map, with no optimiser around it."""
    rows = list(np.random.default_rng(0).normal(size=(points, N)))
    return lambda generations: statistics.median(_laps(lambda: evaluate(rows), generations))


_installed: dict[str, Objective] = {}


def _install(objective: Objective) -> None:
    _installed["objective"] = objective


def _call_installed(x: Vector) -> float:
    return _installed["objective"](x)


@contextlib.contextmanager
def contenders(objective: Objective, points: int, workers: int) -> Iterator[dict[str, Timer]]:
    """basin and its peers, each with its pool open and warm.

    The peers' workers get the objective once, by an initializer, and then one point at a time.
    """
    from cma.optimization_tools import EvalParallel2

    once: dict[str, Any] = {"initializer": _install, "initargs": (objective,)}
    with (
        multiprocessing.Pool(workers, **once) as pool,
        joblib.Parallel(workers, backend="loky", batch_size=1, **once) as parallel,
    ):
        job, pycma = joblib.delayed(_call_installed), EvalParallel2(_call_installed, 0)
        pycma.pool = pool  # it would make the same, without an initializer
        timers = {
            "basin": basin_timer(objective, points, n_jobs=workers),
            "basin, checkpoint": basin_timer(objective, points, stored=True, n_jobs=workers),
            "joblib.Parallel": map_timer(lambda rows: parallel(map(job, rows)), points),
            "multiprocessing.Pool": map_timer(
                lambda rows: pool.map(_call_installed, rows, chunksize=1), points
            ),
            "EvalParallel2": map_timer(pycma, points),
        }
        wake_workers(workers)
        for timer in timers.values():
            timer(1)
        yield timers


@contextlib.contextmanager
def checkpoint_if(stored: bool) -> Iterator[Path | None]:
    """The path for a checkpoint that is removed afterwards, or None."""
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory, "run.db") if stored else None


def wake_workers(workers: int) -> None:
    """Run until that many of basin's worker processes have started, so that none does later."""
    seen: set[float] = set()

    class Census(basin.Solver[basin.State]):
        def next_iter(self, problem: basin.Problem, state: basin.State) -> basin.Stop | None:
            seen.update(problem.cost_batch(np.zeros((workers, 1))))
            done = basin.Stop(basin.TerminationReason.SOLVER_CONVERGED, "all have answered")
            return done if len(seen) == workers else None

    basin.Executor(_WhoAmI(), Census(), basin.State([0.0]), n_jobs=workers).run()


class _WhoAmI:
    def cost(self, x: Vector) -> float:
        time.sleep(0.05)
        return float(multiprocessing.current_process().pid or 0)


def _alone(objective: Objective, points: int, generations: int) -> float:
    return map_timer(lambda rows: list(map(objective, rows)), points)(generations)


@contextlib.contextmanager
def ceiling(objective: Objective, points: int, workers: int) -> Iterator[dict[str, Timer]]:
    """One process alone, and independent processes that never wait for each other."""
    with multiprocessing.Pool(workers) as pool:

        def independent(generations: int) -> float:
            shares = [(objective, points // workers, generations)] * workers
            return statistics.harmonic_mean(pool.starmap(_alone, shares, chunksize=1))

        yield {
            "serial": lambda generations: _alone(objective, points, generations),
            "independent processes": independent,
        }
