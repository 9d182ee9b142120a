"""Turns the records of an earlier release's snapshot into today's.

A snapshot states its ``schema``. Each step here takes a record of one schema, as its tag and its
fields, and calls ``make`` with those of the next. Records arrive innermost first, so the fields
hold finished objects. A step raises ``LookupError`` for a record that has no counterpart: the run
is then replayed from its first evaluation.
"""

import functools
import math
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from basin.framework.space.space import UNNAMED
from basin.sampling.incumbent import Incumbent
from basin.solvers.cma.noise import Reevaluation

Make = Callable[..., Any]


def upgraded(schema: int, build: Make, tag: str, /, **fields: Any) -> Any:
    """What a record of that ``schema`` is today. ``build`` makes an object from today's fields."""
    if schema == SCHEMA:
        return build(tag, fields)
    return _STEPS[schema - 1](functools.partial(upgraded, schema + 1, build), tag, fields)


def _from_schema_1(make: Make, name: str, fields: dict[str, Any]) -> Any:
    """Schema 1 named a class ``module:class``, and kept CMA-ES's search in classes of its own."""
    module, _, tag = name.partition(":")
    if not module.startswith("basin."):
        raise LookupError(f"{name!r} is not a class that a checkpoint may hold")
    if module.startswith("basin.solvers.portfolio") or tag == "RandomSearchState":
        raise LookupError(f"{tag} has no counterpart")
    if module.startswith("basin.solvers.cma") and tag in _PARTS_OF_A_SEARCH:
        return SimpleNamespace(**fields)
    fields = {_RENAMED_FIELDS.get(key, key): value for key, value in fields.items()}
    if tag == "Ledger":
        learnt = {"steps": fields.pop("probing"), "refined": fields.pop("refined")}
        differences = make("DifferenceMemory", **learnt)
        return make("EvaluationLog", **fields, differences=differences, space=UNNAMED)
    if tag == "Reevaluation":
        fields = vars(Reevaluation(fields["popsize"]))
    if "search" in fields:
        del fields["first_covariance"]
        fields |= _sampler_state(make, fields.pop("search"))
    if name == "basin.solvers.cma.lagrangian:Lagrangian":
        tag = "AdaptiveLagrangian"
    return make(_RENAMED_CLASSES.get(tag, tag), **_ADDED_FIELDS.get(tag, {}) | fields)


_PARTS_OF_A_SEARCH = ("Search", "Run", "RunTrend", "Schedule", "Exchange", "_Desk", "Ticket")
_RENAMED_CLASSES = {"Horizon": "DivergenceGuard", "Outcome": "RunSummary"}
_RENAMED_FIELDS = {"ledger": "evaluation_log", "horizon": "divergence_guard", "offers": "injected"}
_ADDED_FIELDS: dict[str, dict[str, Any]] = {
    "BestPoint": {"given": None},
    "Domain": {"space": UNNAMED, "sigma": None, "boundary": None},
}


def _sampler_state(make: Make, search: Any) -> dict[str, Any]:
    domain, old = search.domain, search.schedule
    if not search.runs:
        raise LookupError("the search has no run")
    runs = [_run(make, search, run) for run in search.runs]
    first = make(
        "Start",
        domain=domain,
        mean=domain.start,
        sigma=search.sigma,
        first_sigma=search.sigma,
        popsize=search.popsize,
        random=search.runs[0].random,
        constrained=search.constrained,
    )
    sampler = runs[0]
    if search.begun > 1 or search.finest is not None:
        spent = {"large": old.spent_large, "small": old.spent_small, "local": 0}
        schedule = make(
            "RestartSchedule",
            usual=search.popsize,
            large=search.popsize * 2**old.doublings,
            n=domain.n,
            accounts={k: make("Account", spent=v, runs=0, successes=0) for k, v in spent.items()},
            restarts=old.restarts,
            large_restarts=old.large_restarts,
            last_large=old.last_large,
        )
        sampler = make(
            "Restarts",
            runs=runs,
            leader=runs[search.leader],
            batch=None,
            first=first,
            seed=search.seed,
            begun=search.begun,
            schedule=schedule,
            best_run=search.finest,
            ended=search.ended,
        )
    in_flight = {key: _candidate(make, ticket) for key, ticket in search.exchange.out.items()}
    return {"sampler": sampler, "start": first, "in_flight": in_flight}


def _run(make: Make, search: Any, old: Any) -> Any:
    added = {"rejected_for": 0, "least": math.inf, "precision": sys.float_info.epsilon}
    history = make("RunHistory", **vars(old.trend), **added, spread=old.distribution.spread)
    unevaluated = [make("Candidates", internal=x[None], points=x[None]) for x in old.injected]
    adjustments = [part for part in (old.centring, old.expansion) if part is not None]
    if isinstance(old.assessor, Reevaluation):  # which used to slow the mean down
        adjustments.append(old.assessor)
        old.distribution.mean_rate = 1.0
    core = sampler = make(
        "CmaSampler",
        domain=search.domain,
        random=old.random,
        popsize=old.distribution.popsize,
        history=history,
        lagrangian=old.lagrangian,
        adjustments=adjustments,
        injected=unevaluated + old.guests,
        last=old.last
        and make("Candidates", internal=old.last[0], points=old.last[0], costs=old.last[1]),
        lag=0,
        first_stds=search.sigma * search.domain.scale,
        incumbent=make("Incumbent", **vars(Incumbent(None))),
        distribution=old.distribution,
        distant=old.distant,
    )
    if old.assessor is not None:
        wrapped = {"policy": old.assessor, "generation": old.generation}
        sampler = make("PolicySampler", inner=core, core=core, history=history, **wrapped)
    desks = {(desk.run, desk.batch): desk for desk in search.exchange.desks}
    desk = desks.get((old.number, old.batches))
    return make(
        "Run",
        inner=sampler,
        core=core,
        history=history,
        number=old.number,
        regime="large" if old.number in search.schedule.large else "small",
        allowance=search.schedule.allowances.get(str(old.number), math.inf),
        batch=old.asked,
        batches=old.batches,
        evaluations=old.evaluations,
        handed_out=desk.lent if desk else 0,
        arrived=[_candidate(make, ticket) for ticket in desk.arrivals] if desk else [],
        estimate=None,
    )


def _candidate(make: Make, ticket: Any) -> Any:
    """A ticket's candidate. That of the mean belongs to no run, and has no origin."""
    if ticket.run >= 0:
        place = {"run": ticket.run, "batch": ticket.batch, "row": ticket.row, "step": ticket.step}
        ticket.candidate.origins = [None if ticket.batch is None else make("Origin", **place)]
    return ticket.candidate


_STEPS = (_from_schema_1,)
#: The schema of the snapshots that this release writes.
SCHEMA = len(_STEPS) + 1
