"""CMA-ES's own time beside its peers': ``python -m bench.speed [PART ...]``.

The objective only returns a random number, so what is timed is the optimiser, set-up included.
"""

import functools
import math
import os
import random
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import basin
from basin._core.linalg import jacobi, vector
from basin._core.random.chacha import ChaCha8
from basin.solvers.cma.distribution import Distribution
from bench import cma_peers
from bench.cma_peers import Peer, Runner, Task, installed, ours
from bench.measure import hardware, interleaved, print_table, seconds
from problems.cma import ellipsoid

#: Budgets that span several refreshes of the factorisation.
BUDGETS = {2: 3000, 10: 3000, 40: 3000, 100: 3000, 400: 2000, 1000: 2000}


def trivial(x: object, draw: Callable[[], float] = random.random) -> float:
    return draw()


def microseconds(run: Runner, n: int, budget: int) -> float:
    """The time of one evaluation in the best single run of those that begin within 50 ms."""
    task, best, first = Task(trivial, np.zeros(n), budget), math.inf, perf_counter()
    while (start := perf_counter()) < first + 0.05:
        made = run(task)
        best = min(best, (perf_counter() - start) / made)
    return best * 1e6


def race(
    own: Mapping[str, Runner], peers: Mapping[str, Peer], budgets: Mapping[int, int]
) -> list[list[object]]:
    """Print, and return, a row for each n: each one's best time, and the fastest peer's over ours.

    A peer that takes three times as long as another in the first round is not run again.
    """
    rows: list[list[object]] = []
    for n, budget in budgets.items():
        runners = {**own, **{name: p.run for name, p in peers.items() if n <= p.largest}}
        for run in runners.values():
            run(Task(trivial, np.zeros(2), 100))  # for its imports
        timers = {k: functools.partial(microseconds, run, n, budget) for k, run in runners.items()}
        times = interleaved(timers, 1)
        limit = 3 * min(times[name] for name in times if name in peers)
        close = {name: timers[name] for name in times if name in own or times[name] < limit}
        for name, time in interleaved(close, 9 if n <= 100 else 4, min).items():
            times[name] = min(times[name], time)
        mine = [times.pop(name) for name in own]
        leads = ", ".join(f"{min(times.values()) / time:.1f}×" for time in mine)
        rows.append([n, *mine, *map(times.get, peers), leads])
    print_table(["n", *own, *peers, "lead"], rows)
    return rows


def on_kernels(build: str, run: Runner) -> Runner:
    """The run on another build of the vector kernels than the fastest."""

    def switched(task: Task) -> int:
        vector.use(build)
        try:
            return run(task)
        finally:
            vector.use(vector.instruction_sets()[-1])

    return switched


def full() -> None:
    print("Microseconds per evaluation, with a full covariance matrix\n")
    peers = installed(cma_peers.FULL)
    own = {"basin": ours()}
    if "avx512" in vector.instruction_sets():  # which most processors lack
        own["basin on AVX2"] = on_kernels("avx2", ours())
    rows = race(own, peers, BUDGETS)
    if "--plot" in sys.argv:
        draw([*own, *peers], rows)


def draw(names: Sequence[str], rows: list[list[object]]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    sizes, *columns = np.array([row[:-1] for row in rows], float).T
    for name, times in zip(names, columns, strict=True):
        style: dict[str, Any] = {"linewidth": 1}
        if name.startswith("basin"):
            style = {"color": "black", "linewidth": 2, "linestyle": "-" if name == "basin" else ":"}
        axes.loglog(sizes, times, marker="o", markersize=3, label=name, **style)
    axes.set(xlabel="variables", ylabel="µs per evaluation")
    axes.set_xticks(sizes, [f"{n:.0f}" for n in sizes])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig("docs/speed.png", dpi=100)


def diagonal() -> None:
    print("Microseconds per evaluation, with a diagonal covariance matrix\n")
    budgets = {100: 3000, 1000: 2000, 10_000: 1000, 100_000: 760}
    race({"basin": ours(covariance="diagonal")}, installed(cma_peers.DIAGONAL), budgets)
    program = (
        "import basin, numpy, random;"
        "basin.minimize(lambda x: random.random(), numpy.zeros(100_000), covariance='diagonal',"
        " max_iter=10);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if sys.platform == "linux":
        peak = int(subprocess.check_output([sys.executable, "-c", program])) * 1024 / 1e6
        print(f"Peak memory of the whole process at n = 100,000: {peak:.0f} MB\n")


def to_target() -> None:
    print("Milliseconds to reach 1e-8 on a rotated ellipsoid, the objective included\n")
    names = ["pycma", "fcmaes", "genoxide", "modcma eigen", "modcma Cholesky", "modcma MA-ES"]
    peers = installed({name: cma_peers.FULL[name] for name in names})
    runners = {"basin": ours()} | {name: peer.run for name, peer in peers.items()}

    def solve(run: Runner, task: Task, seeds: Iterator[int]) -> float:
        return 1e3 * seconds(lambda: run(task._replace(seed=next(seeds))))

    rows = []
    for n in (10, 40):
        task = Task(ellipsoid(n), np.ones(n), 200 * n * n, target=1e-8)
        timers = {k: functools.partial(solve, run, task, count(1)) for k, run in runners.items()}
        rows.append([n, *interleaved(timers, repeats=5).values()])
    print_table(["n", *runners], rows)


def ask_tell() -> None:
    print("Microseconds per evaluation of a loop that asks and tells\n")
    pycma = Peer("cma", lambda task: cma_peers.ask_and_tell(task, cma_peers.pycma_search(task)))
    race(
        {"basin": lambda task: cma_peers.ask_and_tell(task, basin.AskTell(task.x0, 1, seed=1))},
        {"pycma": pycma},
        {10: 2000, 40: 2000},
    )


def threads() -> None:
    print("Microseconds per evaluation, by the number of BLAS threads\n")

    def timed(limit: int, n: int) -> float:
        with threadpool_limits(limit):
            return microseconds(ours(), n, BUDGETS[n])

    limits = {"one": 1, "all cores": os.cpu_count() or 1}
    rows = [
        [
            n,
            *interleaved(
                {k: functools.partial(timed, v, n) for k, v in limits.items()}, 9
            ).values(),
        ]
        for n in (10, 100, 1000)
    ]
    print_table(["n", *limits], rows)


def two_cores() -> None:
    print("Milliseconds from one generation's evaluations to the next's, with n_jobs=2\n")

    def own_time(n: int, cores: int) -> float:
        """Two workers in both cases, so that only the kernels' threads differ."""
        start = basin.CmaEsState(np.zeros(n))
        solver, limit = basin.CmaEs(1, evaluate_mean=False), [basin.MaxIter(120)]
        problem = basin.Problem(_Trivial())
        executor = basin.Executor(problem, solver, start, terminate_on=limit, n_jobs=2)
        pool: Any = problem.evaluator
        pool.cores, evaluate, begins, ends = cores, pool.evaluate, [], []

        def timed(batch: object) -> None:
            begins.append(perf_counter())
            evaluate(batch)
            ends.append(perf_counter())

        pool.evaluate = timed
        executor.run()
        return float(np.mean(np.subtract(begins[1:], ends[:-1]))) * 1e3

    rows = []
    for n in (400, 1000, 2000):
        timers = {str(cores): functools.partial(own_time, n, cores) for cores in (1, 2)}
        one, two = interleaved(timers, 7).values()
        rows.append([n, one, two, f"{one / two:.2f}×"])
    print_table(["n", "kernels on one core", "on both", "speed-up"], rows)


class _Trivial:
    cost = staticmethod(trivial)


def kernels() -> None:
    print("Each build of the vector kernels\n")
    stream, generator = ChaCha8(1), np.random.default_rng(1)
    distribution = Distribution("cholesky", 24, True, np.zeros(400))
    values, cycle = generator.random(24), distribution.parameters.refresh_every

    def normal(draw: Callable[[int], object]) -> float:
        return seconds(lambda: [draw(10_000) for _ in range(50)]) / 500_000 * 1e9

    def generation() -> float:
        start = perf_counter()
        for _ in range(cycle):
            distribution.sample(stream)
            distribution.update(values)
        return (perf_counter() - start) / cycle * 1e6

    def on(build: str, measure: Callable[[], float]) -> float:
        vector.use(build)
        return measure()

    builds = vector.instruction_sets()
    normals = {b: functools.partial(on, b, lambda: normal(stream.normal)) for b in builds}
    normals["NumPy"] = lambda: normal(generator.standard_normal)
    generations = {b: functools.partial(on, b, generation) for b in builds}
    rows = [
        ["ns per normal", *interleaved(normals, repeats=15).values()],
        ["µs per generation, n = 400", *interleaved(generations, repeats=15).values(), None],
    ]
    print_table(["", *normals], rows)


def eigenvalues() -> None:
    print("Microseconds for an eigendecomposition from a cold start\n")

    def each(eigh: Callable[..., object], matrices: list[object]) -> float:
        return seconds(lambda: list(map(eigh, matrices))) / len(matrices) * 1e6

    solvers = {"Jacobi": jacobi.eigh, "numpy.linalg.eigh": np.linalg.eigh}
    rows = []
    for n in (2, 4, 8, 12, 16):
        matrices = [root @ root.T for root in np.random.default_rng(n).normal(size=(200, n, n))]
        contenders = {name: functools.partial(each, f, matrices) for name, f in solvers.items()}
        rows.append([n, *interleaved(contenders, repeats=9).values()])
    print_table(["n", *solvers], rows)


def start_up() -> None:
    x0 = np.ones(5)
    times = interleaved(
        {
            "run": lambda: seconds(lambda: basin.minimize(trivial, x0, max_evals=100)),
            "calls": lambda: seconds(lambda: [trivial(x0) for _ in range(100)]),
        },
        repeats=201,
    )
    extra = (times["run"] - times["calls"]) * 1e3
    print(f"A run of 100 evaluations at n = 5 takes {extra:.2f} ms more than its evaluations.")

    def importing(module: str) -> float:
        program = f"from time import perf_counter as t; s = t(); import {module}; print(t() - s)"
        return float(subprocess.check_output([sys.executable, "-c", program]))

    modules = ("basin", "scipy.linalg")
    own, other = interleaved({m: functools.partial(importing, m) for m in modules}, 9).values()
    print(f"import basin takes {own * 1e3:.0f} ms, {own / other:.2f} times import scipy.linalg.\n")


_PARTS = (full, diagonal, to_target, ask_tell, threads, two_cores, kernels, eigenvalues, start_up)
PARTS = {part.__name__: part for part in _PARTS}

if __name__ == "__main__":
    import scipy.linalg  # noqa: F401 - so that the limit below reaches SciPy's BLAS too

    print(hardware(), end="\n\n")
    with threadpool_limits(1):
        for part in [name for name in sys.argv[1:] if name != "--plot"] or PARTS:
            PARTS[part]()
