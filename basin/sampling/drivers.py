"""The two ways to evaluate what a sampler asks for: in batches, or without waiting.

Each makes one iteration. ``mean`` is a further point to evaluate, of which the sampler is not told.
"""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from basin.framework.evidence.optional import optional_points
from basin.framework.problem.problem import Problem
from basin.sampling.candidates import Candidates, join
from basin.sampling.state import SamplerState


def drive_in_batches(
    problem: Problem, solver: Any, state: SamplerState, mean: Candidates | None
) -> None:
    """Evaluate whole batches until the sampler has ended an iteration."""
    sampler = state.sampler
    while True:
        batch = sampler.ask(solver)
        if mean is None:
            evaluate(problem, batch)
        else:
            joined = evaluate(problem, join([mean, batch]))
            state.take_mean(mean.evaluated_in(joined, 0))
            batch, mean = batch.evaluated_in(joined, 1), None
        if sampler.tell(solver, batch):
            return


def drive_asynchronously(
    problem: Problem, solver: Any, state: SamplerState, mean: Candidates | None
) -> None:
    """Give each free worker a point, until enough values have arrived to end an iteration."""
    sampler, tickets = state.sampler, problem.log.in_flight
    out = state.in_flight = {key: each for key, each in state.in_flight.items() if key in tickets}
    while True:
        while problem.in_flight < problem.evaluator.workers:
            if problem.in_flight and problem.counts.nfev >= problem.max_nfev:
                break
            candidate, mean = sampler.ask(solver, 1) if mean is None else mean, None
            if not len(candidate):
                break
            penalties = candidate.result_penalties()
            penalty = 0.0 if penalties is None else penalties.item()
            out[problem.submit(candidate.points[0], penalty)] = candidate
        if any(each.optional is not None for each in out.values()):
            with _sparing(problem, join(list(out.values()))):
                ticket, cost, values = problem.collect()
        else:
            ticket, cost, values = problem.collect()
        candidate = out.pop(ticket)
        candidate.costs = np.array([cost])
        if problem.constraints is not None:
            candidate.constraints = [values and tuple(values)]
        if candidate.origins is None:
            state.take_mean(candidate)
        elif sampler.tell(solver, candidate):
            return


def evaluate(problem: Problem, candidates: Candidates) -> Candidates:
    """The candidates, with their costs and any constraint values filled in."""
    if candidates.optional is None:
        return _evaluate(problem, candidates)
    with _sparing(problem, candidates):
        return _evaluate(problem, candidates)


def _sparing(problem: Problem, candidates: Candidates) -> AbstractContextManager[None]:
    points = problem.log.space.to_user(candidates.points[candidates.optional])
    return optional_points(problem, lambda x: bool((points == x).all(axis=1).any()))


def _evaluate(problem: Problem, candidates: Candidates) -> Candidates:
    points, probe = candidates.points, candidates.probes is not None and candidates.probes.all()
    penalties = None if candidates.penalties is None else candidates.result_penalties()
    if problem.constraints is None:
        candidates.costs = problem.cost_batch(points, probe=probe, penalties=penalties)
        return candidates
    outcome = problem.constrained_batch(points, probe=probe, penalties=penalties)
    return candidates.evaluated(*outcome)
