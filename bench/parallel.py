"""Parallel evaluation beside joblib.Parallel, multiprocessing.Pool and pycma's EvalParallel2.

Run it as ``python -m bench.parallel [PART ...]``.
"""

import functools
import inspect
import itertools
import multiprocessing
import os
import signal
import statistics
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import psutil

import basin
from bench.measure import hardware, interleaved, print_table, seconds
from bench.parallel_work import (
    Busy,
    N,
    Objective,
    Sleep,
    Spin,
    Timer,
    basin_timer,
    ceiling,
    checkpoint_if,
    contenders,
    map_timer,
    wake_workers,
)


def race(timers: Mapping[str, Timer], generations: int, repeats: int) -> dict[str, float]:
    runs = {name: functools.partial(timer, generations) for name, timer in timers.items()}
    return interleaved(runs, repeats)


def dispatch() -> None:
    """A generation of 10 points that cost nothing, on 2 workers."""
    free = Spin(0)
    with contenders(free, 10, 2) as timers, multiprocessing.Pool(2) as pool:
        # With points that cost nothing, the fewest messages win.
        chunks = map_timer(lambda rows: pool.map(free, rows, chunksize=5), 10)
        timers["basin, threads"] = basin_timer(free, 10, n_jobs=2, backend="threads")
        timers["multiprocessing.Pool, a chunk each"] = chunks
        times = race(timers, 30, 5)
    rows = [(name, 1e3 * each, each / times["basin"]) for name, each in times.items()]
    print_table(["way", "ms a generation", "ratio"], rows)


def speedup() -> None:
    """Pure-Python work on 2 workers: the speed-up, and its share of what two processes get.

    Where the cores' speeds drift apart, one waits for the other's last point of fixed work,
    whatever the dispatch. Points that last a fixed CPU time show the dispatch alone.
    """
    for cost, generations, repeats in ((1e-3, 8, 15), (1e-2, 2, 11)):
        for kind, work in (("fixed work", Spin.lasting(cost)), ("fixed CPU time", Busy(cost))):
            with ceiling(work, 10, 2) as limits, contenders(work, 10, 2) as timers:
                times = race(limits | timers, generations, repeats)
            serial, best = times.pop("serial"), times["independent processes"]
            rows = [(name, serial / each, f"{best / each:.1%}") for name, each in times.items()]
            print_table([f"{1e3 * cost:g} ms a point, {kind}", "speed-up", "share"], rows)


def heavy() -> None:
    """A generation of 10 points of 1 ms on 2 workers, when the objective holds 100 MB."""
    light = Spin.lasting(1e-3)
    laden = Spin(light.turns, megabytes=100)
    with contenders(laden, 10, 2) as timers:
        times = race({"basin, no ballast": basin_timer(light, 10, n_jobs=2)} | timers, 20, 7)
    print_table(["way", "ms a generation"], [(name, 1e3 * each) for name, each in times.items()])


def sleeping() -> None:
    """64 points of 50 ms on 32 workers."""
    with contenders(Sleep(0.05), 64, 32) as timers:
        timers["basin, threads"] = basin_timer(Sleep(0.05), 64, n_jobs=32, backend="threads")
        times = race(timers, 3, 3)
    print_table(["way", "efficiency"], [(name, f"{0.1 / t:.1%}") for name, t in times.items()])


def uneven() -> None:
    """The sphere to 1e-6 on 8 workers, at 2 ms a point but 40 ms for one point in ten."""
    wake_workers(8)
    runs: dict[bool, list[tuple[float, int]]] = {False: [], True: []}
    for seed in range(5):
        for asynchronous, found in runs.items():
            began = time.perf_counter()
            options = {"seed": seed, "target": 1e-6, "asynchronous": asynchronous}
            result = basin.minimize(Sleep(0.002, factor=20), np.ones(N), n_jobs=8, **options)
            assert result.reason is basin.TerminationReason.TARGET_COST
            found.append((time.perf_counter() - began, result.nfev))
    medians = {key: np.median(found, axis=0).tolist() for key, found in runs.items()}
    rows = [(key, *each, each[0] / medians[False][0]) for key, each in medians.items()]
    print_table(["asynchronous", "seconds", "evaluations", "ratio"], rows)


def checkpoint() -> None:
    """Whole runs of a second, with a file and without: the share of the rate that is kept."""
    wake_workers(2)

    def run(cost: float, n_jobs: int, stored: bool) -> float:
        work, options = Busy(cost), {"seed": 1, "max_evals": round(n_jobs / cost), "n_jobs": n_jobs}
        with checkpoint_if(stored) as path:
            return seconds(lambda: basin.minimize(work, np.ones(N), checkpoint=path, **options))

    rows = []
    for cost, n_jobs in itertools.product((1e-3, 1e-2), (1, 2)):
        runs = {str(s): functools.partial(run, cost, n_jobs, s) for s in (False, True)}
        without, stored = interleaved(runs, 5).values()
        rows.append((1e3 * cost, n_jobs, without, stored, f"{without / stored:.1%}"))
    print_table(["ms a point", "workers", "seconds without", "seconds with", "share"], rows)


def storing() -> None:
    """The calling process's processor time for a point, in µs, once the run is under way."""

    def run(n_jobs: int, points: int, stored: bool, work: Objective, **options: Any) -> float:
        ends: list[float] = []
        options |= {"popsize": points, "max_iter": 3000 // points, "seed": 1, "n_jobs": n_jobs}
        with checkpoint_if(stored) as path:
            options |= {"checkpoint": path, "callback": lambda _: ends.append(time.process_time())}
            basin.minimize(work, np.ones(N), **options)
        return 1e6 * (ends[-1] - ends[0]) / (len(ends) - 1) / points

    wake_workers(32)
    cases = {
        "no workers, 10 free points": (1, 10, Spin(0), False),
        "the same, vectorised": (1, 10, lambda rows: (rows**2).sum(axis=1), True),
        "2 workers, 10 free points": (2, 10, Spin(0), False),
        "32 workers, 64 sleeps of 1 ms": (32, 64, Sleep(1e-3), False),
    }
    rows = []
    for name, (n_jobs, points, work, vectorized) in cases.items():
        runs = {
            str(stored): functools.partial(run, n_jobs, points, stored, work, vectorized=vectorized)
            for stored in (False, True)
        }
        without, stored = interleaved(runs, 5).values()
        rows.append((name, without, stored, stored - without))
    print_table(["run", "without a file", "with", "difference"], rows)


def reading() -> None:
    """``load_run(path).costs`` for a file of 100,000 evaluations, its checks included."""
    options = {"popsize": 10, "restarts": "bipop", "max_restarts": 10**6, "seed": 1}
    with checkpoint_if(True) as path:
        assert path is not None
        made = basin.minimize(_rugged, np.ones(N), max_evals=10**5, checkpoint=path, **options).nfev
        taken = statistics.median(seconds(lambda: basin.load_run(path).costs) for _ in range(5))
    print_table(["evaluations", "µs for each"], [(made, 1e6 * taken / made)])


def interrupt() -> None:
    """From Ctrl-C until the caller has control, during evaluations of 5 s."""
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def delay(backend: str) -> float:
        pressed: list[float] = []

        def press() -> None:
            pressed.append(time.perf_counter())
            os.kill(os.getpid(), signal.SIGINT)

        wake_workers(2)
        threading.Timer(0.3, press).start()
        try:
            basin.minimize(Sleep(5), np.ones(N), n_jobs=2, backend=backend)
        except KeyboardInterrupt:
            return time.perf_counter() - pressed[0]
        raise AssertionError("the run was not interrupted")

    backends = ("processes", "threads")
    rows = [(each, statistics.median(delay(each) for _ in range(3))) for each in backends]
    print_table(["backend", "seconds"], rows)


def memory() -> None:
    """The memory of this process and its workers, during one run on a noisy function."""
    me = psutil.Process()
    rows = []
    for n_jobs in (1, 2):
        marks = [10**5, 10**6]
        sizes: list[float] = []

        def note(progress: basin.Progress, marks: list[int] = marks, sizes: list = sizes) -> bool:
            if progress.nfev >= marks[len(sizes)]:
                sizes.append(sum(each.memory_info().rss for each in (me, *me.children())) / 1e6)
            return len(sizes) == len(marks)

        options = {"popsize": 100, "restarts": "ipop", "max_restarts": 10**6, "seed": 1}
        basin.minimize(_rugged, np.ones(N), n_jobs=n_jobs, callback=note, tol_fun=0, **options)
        rows.append((n_jobs, *(f"{size:.1f}" for size in sizes)))
    print_table(["workers", "MB at 1e5", "MB at 1e6"], rows)


def _rugged(x: np.ndarray) -> float:
    return float(x @ x) + hash(x[0]) % 1009 / 1009


# Memory comes first, before other parts have left their workers warm.
PARTS = (
    memory,
    dispatch,
    speedup,
    heavy,
    sleeping,
    uneven,
    checkpoint,
    storing,
    reading,
    interrupt,
)

if __name__ == "__main__":
    known = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"there is no part {unknown.pop()!r}: choose from {', '.join(known)}")
    print(hardware(), end="\n\n")
    for name in sys.argv[1:] or known:
        print(inspect.getdoc(known[name]), end="\n\n")
        known[name]()
