"""Parallel evaluation beside joblib.Parallel, multiprocessing.Pool and pycma's EvalParallel2.

python -m bench.parallel [dispatch speedup heavy sleeping uneven checkpoint interrupt memory]
"""

import functools
import inspect
import os
import signal
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import psutil

import basin
from bench.measure import hardware, interleaved, print_table, seconds
from bench.parallel_work import (
    Busy,
    N,
    Sleep,
    Spin,
    Timer,
    basin_timer,
    ceiling,
    contenders,
    wake_workers,
)


def race(timers: Mapping[str, Timer], generations: int, repeats: int) -> dict[str, float]:
    runs = {name: functools.partial(timer, generations) for name, timer in timers.items()}
    return interleaved(runs, repeats)


def dispatch() -> None:
    """A generation of 10 points that cost nothing, on 2 workers."""
    free = Spin(0)
    with contenders(free, 10, 2) as timers:
        timers["basin, threads"] = basin_timer(free, 10, n_jobs=2, backend="threads")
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
        own = {"basin, no ballast": basin_timer(light, 10, n_jobs=2), "basin": timers.pop("basin")}
        times = race(own, 20, 15) | race(timers, 1, 1)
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
    """Whole runs of 200 evaluations of 10 ms a worker, with a file and without."""
    work = Busy(1e-2)
    wake_workers(2)

    def run(n_jobs: int, stored: bool) -> float:
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "run.db") if stored else None
            options = {"seed": 1, "max_evals": 200 * n_jobs, "n_jobs": n_jobs, "checkpoint": path}
            return seconds(lambda: basin.minimize(work, np.ones(N), **options))

    rows = []
    for n_jobs in (1, 2):
        times = interleaved({str(s): functools.partial(run, n_jobs, s) for s in (False, True)}, 7)
        rows.append((n_jobs, *times.values(), f"{times['True'] / times['False'] - 1:+.1%}"))
    print_table(["workers", "seconds without", "seconds with", "cost"], rows)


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
PARTS = (memory, dispatch, speedup, heavy, sleeping, uneven, checkpoint, interrupt)

if __name__ == "__main__":
    known = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"there is no part {unknown.pop()!r}: choose from {', '.join(known)}")
    print(hardware(), end="\n\n")
    for name in sys.argv[1:] or known:
        print(inspect.getdoc(known[name]), end="\n\n")
        known[name]()
