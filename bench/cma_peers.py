"""Each CMA-ES behind one signature, with the same population and its usual settings otherwise."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import basin
from problems.cma_reference import Array, ReferenceCmaEs

Objective = Callable[[Any], float]


class Task(NamedTuple):
    """Minimise ``objective`` from ``x0`` with σ = 1, until the budget or the target is reached."""

    objective: Objective
    x0: Array
    budget: int
    seed: int = 1
    target: float | None = None

    @property
    def popsize(self) -> int:
        return 4 + int(3 * np.log(self.x0.size))

    @property
    def floor(self) -> float:
        return -np.inf if self.target is None else self.target


#: Runs a task, and returns the number of evaluations that it made.
Runner = Callable[[Task], int]


def ours(**options: Any) -> Runner:
    def run(task: Task) -> int:
        settings = {"seed": task.seed, "max_evals": task.budget, "target": task.target}
        return basin.minimize(task.objective, task.x0, sigma=1, **settings, **options).nfev

    return run


def ask_and_tell(task: Task, search: Any) -> int:
    """The loop of a user who evaluates the points."""
    made = 0
    while made < task.budget:
        points = search.ask()
        values = [task.objective(x) for x in points]
        search.tell(points, values)
        made += len(values)
        if min(values) <= task.floor:
            break
    return made


def reference(task: Task) -> int:
    return ask_and_tell(task, ReferenceCmaEs(task.x0, 1.0, task.seed))


def pycma_search(task: Task, **options: Any) -> Any:
    import cma

    quiet = {"verbose": -9, "verb_log": 0, "signals_filename": ""}
    return cma.CMAEvolutionStrategy(task.x0, 1.0, {"seed": task.seed, **quiet, **options})


def pycma(task: Task) -> int:
    search = pycma_search(task, maxfevals=task.budget, ftarget=task.floor)
    return search.optimize(task.objective).countevals


def cmaes(task: Task) -> int:
    from cmaes import CMA

    search, made = CMA(task.x0, 1.0, seed=task.seed), 0
    while made < task.budget:
        told = [(x, task.objective(x)) for x in (search.ask() for _ in range(task.popsize))]
        search.tell(told)
        made += task.popsize
        if min(value for _, value in told) <= task.floor:
            break
    return made


def fast_cmaes(task: Task) -> int:
    import fastcma

    limits = {"maxfevals": task.budget, "ftarget": task.target, "verb_disp": 0}
    return fastcma.fmin(task.objective, task.x0.tolist(), 1.0, **limits)[1].result[3]


def pygmo(task: Task) -> int:
    import pygmo

    class Problem:
        def fitness(self, x: Array) -> list[float]:
            return [task.objective(x)]

        def get_bounds(self) -> tuple[Array, Array]:
            return task.x0 - 1, task.x0 + 1

    population = pygmo.population(Problem(), task.popsize, seed=task.seed)
    method = pygmo.cmaes(task.budget // task.popsize, ftol=0, xtol=0, seed=task.seed)
    return pygmo.algorithm(method).evolve(population).problem.get_fevals()


def fcmaes(task: Task) -> int:
    from fcmaes import cmaescpp

    return cmaescpp.minimize(
        task.objective,
        x0=task.x0,
        input_sigma=1.0,
        popsize=task.popsize,
        max_evaluations=task.budget,
        stop_fitness=task.floor,
        rg=np.random.default_rng(task.seed),
    ).nfev


def genoxide(covariance: Any) -> Runner:
    def run(task: Task) -> int:
        import genoxide

        # It starts anywhere in a box, and draws again outside it. Where only its own time is
        # wanted, tiny steps spare it that.
        step = 1e-7 if task.target is None else 0.1
        box = genoxide.Real((-5, 5), length=task.x0.size)
        search = genoxide.Cmaes(
            box, initial_step=step, covariance=covariance, objective="minimize", seed=task.seed
        )
        return search.run(task.objective, evaluations=task.budget, target=task.target).evaluations

    return run


def modcma(adaptation: str) -> Runner:
    def run(task: Task) -> int:
        from modcma import c_maes

        c_maes.utils.set_seed(task.seed)
        modules = c_maes.parameters.Modules()
        modules.matrix_adaptation = getattr(c_maes.options.MatrixAdaptationType, adaptation)
        # The active update saves a fifth of the evaluations, and is of no use without a target.
        modules.active = task.target is not None
        settings = c_maes.Settings(
            task.x0.size, modules, task.target, budget=task.budget, sigma0=1.0, x0=task.x0
        )
        search = c_maes.ModularCMAES(c_maes.Parameters(settings))
        search.run(task.objective)
        return search.p.stats.evaluations

    return run


class Peer(NamedTuple):
    """``largest`` leaves a peer out where it would take minutes."""

    module: str
    run: Runner
    largest: float = np.inf


FULL = {
    "NumPy": Peer("numpy", reference),
    "pycma": Peer("cma", pycma),
    "cmaes": Peer("cmaes", cmaes, 100),
    "fast-cmaes": Peer("fastcma", fast_cmaes, 400),
    "pygmo": Peer("pygmo", pygmo, 100),
    "fcmaes": Peer("fcmaes", fcmaes),
    "genoxide": Peer("genoxide", genoxide("full"), 400),
    "modcma eigen": Peer("modcma", modcma("COVARIANCE")),
    "modcma Cholesky": Peer("modcma", modcma("CHOLESKY")),
    "modcma MA-ES": Peer("modcma", modcma("MATRIX")),
}
DIAGONAL = {
    "genoxide": Peer("genoxide", genoxide("diagonal")),
    "modcma": Peer("modcma", modcma("SEPARABLE"), 10_000),
}


def installed(peers: dict[str, Peer]) -> dict[str, Peer]:
    return {name: peer for name, peer in peers.items() if importlib.util.find_spec(peer.module)}
