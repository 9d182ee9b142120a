"""CMA-ES's own time beside its peers': ``python -m bench.speed [PART ...]``.

The objective only returns a random number, so what is timed is the optimiser, set-up included.
"""

import functools
import os
import random
import subprocess
import sys
from collections.abc import Callable, Sequence
from time import perf_counter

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
    """The time of one evaluation. A short run is repeated, or cold caches would decide."""
    task, made = Task(trivial, np.zeros(n), budget), 0
    start = perf_counter()
    while (elapsed := perf_counter() - start) < 0.05:
        made += run(task)
    return elapsed / made * 1e6


def race(own: Runner, peers: dict[str, Peer], budgets: dict[int, int]) -> list[list[object]]:
    """Print, and return, a row for each n: the time of each, and the fastest peer's over ours."""
    rows: list[list[object]] = []
    for n, budget in budgets.items():
        runners = {"basin": own} | {name: p.run for name, p in peers.items() if n <= p.largest}
        for run in runners.values():
            run(Task(trivial, np.zeros(2), 100))  # for its imports
        times = interleaved(
            {name: functools.partial(microseconds, runners[name], n, budget) for name in runners},
            repeats=9 if n <= 100 else 3,
        )
        mine = times.pop("basin")
        rows.append([n, mine, *map(times.get, peers), f"{min(times.values()) / mine:.1f}×"])
    print_table(["n", "basin", *peers, "lead"], rows)
    return rows


def full() -> None:
    print("Microseconds per evaluation, with a full covariance matrix\n")
    peers = installed(cma_peers.FULL)
    rows = race(ours(), peers, BUDGETS)
    if "--plot" in sys.argv:
        draw(["basin", *peers], rows)


def draw(names: Sequence[str], rows: list[list[object]]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    sizes, *columns = np.array([row[:-1] for row in rows], float).T
    for name, times in zip(names, columns, strict=True):
        style = {"color": "black", "linewidth": 2.5} if name == "basin" else {"linewidth": 1}
        axes.loglog(sizes, times, marker="o", markersize=3, label=name, **style)
    axes.set(xlabel="variables", ylabel="µs per evaluation")
    axes.set_xticks(sizes, [f"{n:.0f}" for n in sizes])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig("docs/speed.png", dpi=100)


def diagonal() -> None:
    print("Microseconds per evaluation, with a diagonal covariance matrix\n")
    budgets = {100: 3000, 1000: 2000, 10_000: 1000, 100_000: 760}
    race(ours(covariance="diagonal"), installed(cma_peers.DIAGONAL), budgets)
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
    rows = []
    for n in (10, 40):
        objective = ellipsoid(n)

        def solve(run: Runner, task: Task) -> float:
            return 1e3 * seconds(lambda: run(task))

        task = Task(objective, np.ones(n), 200 * n * n, target=1e-8)
        contenders = {name: functools.partial(solve, run, task) for name, run in runners.items()}
        rows.append([n, *interleaved(contenders, repeats=3).values()])
    print_table(["n", *runners], rows)


def ask_tell() -> None:
    print("Microseconds per evaluation of a loop that asks and tells\n")
    pycma = Peer("cma", lambda task: cma_peers.ask_and_tell(task, cma_peers.pycma_search(task)))
    race(
        lambda task: cma_peers.ask_and_tell(task, basin.AskTell(task.x0, 1, seed=1)),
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


PARTS = {
    part.__name__: part
    for part in (full, diagonal, to_target, ask_tell, threads, kernels, eigenvalues, start_up)
}

if __name__ == "__main__":
    import scipy.linalg  # noqa: F401 - so that the limit below reaches SciPy's BLAS too

    print(hardware(), end="\n\n")
    with threadpool_limits(1):
        for part in [name for name in sys.argv[1:] if name != "--plot"] or PARTS:
            PARTS[part]()
