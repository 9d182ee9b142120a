"""CMA-ES as a solver: its options, and the sampler that they make."""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin._core.runtime.calls import largest_size
from basin._typing import Vector
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.drivers import evaluate
from basin.sampling.policy import PolicySampler
from basin.sampling.restarts import Restarts
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState
from basin.solvers.cma.noise import Expansion, Reevaluation
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.cma.state import CmaEsState
from basin.solvers.cma.surrogate import Surrogate, require_surrogate_fits, surrogate_batch_of

#: How many n × n matrices each form of the covariance holds.
_MATRICES = {"diagonal": 0, "cholesky": 2, "jacobi": 4, "lapack": 5}
#: After these, one more evaluation would be unwelcome or of no use.
_NO_LAST_TRY = (
    TerminationReason.TARGET_COST,
    TerminationReason.MAX_TIME,
    TerminationReason.UNBOUNDED,
    TerminationReason.NO_FINITE_VALUE,
)


class CmaEs(SamplingSolver[CmaEsState]):
    """Active CMA-ES (Hansen 2016), which needs only the cost. It keeps to bounds and constraints.

    Args:
        seed: Fixes the run. Left out, one is drawn and put in the state.
        evaluate_mean: Whether the mean is evaluated in the same batch as each generation, the
            first at ``init``. If not, it is tried once, when the run ends.
        integrality: True for each variable that takes whole numbers only.
        popsize: Points in a generation. The default is 4 + ⌊3 ln n⌋, and twice that plus 20 with
            ``noise="reevaluate"``.
        covariance: ``"full"``, or ``"diagonal"`` for sep-CMA-ES, which is linear in n.
        decomposition: ``"cholesky"`` (what ``"auto"`` picks), ``"lapack"``, or ``"jacobi"``,
            with which a seed gives the same run on every CPU.
        active: Whether the worst points shrink the covariance matrix.
        restarts: ``"ipop"`` or ``"bipop"`` begins a new run whenever one ends.
        max_restarts: The most restarts, or ``inf``. Small runs count too. By default they go on
            until the population has doubled 9 times or, in :func:`minimize` with ``max_evals``,
            ``max_iter`` or ``max_time``, until that is spent.
        populations: How many runs go on at once, with their generations in one batch.
        boundary: How points are kept in the box: ``"transform"`` (the default) folds the whole line
            smoothly into it, so that an optimum on a bound looks like any other. ``"clip"`` clamps
            samples, and so evaluates on the bounds exactly. ``"mirror"`` reflects them. These two
            need more evaluations when the optimum is on a bound, and ``"clip"`` is less accurate in
            the other variables.
        noise: ``"reevaluate"`` evaluates one point in forty twice. While that shows noise in the
            ranking, the population and σ double whenever the values have not fallen for 25 + n
            generations. ``"expand"`` only delays a collapse: it multiplies σ by 1.6, to at most 5
            times its start, when the best and the median value are within a thousandth of
            ``max(1, |best|)``, and then rests for 5 generations. With either, the result is the
            mean, which is evaluated with each generation.
        surrogate: Whether a quadratic model ranks the points that it can be trusted with, in
            place of evaluations.
        surrogate_batch: The surrogate evaluates multiples of this many points at a time. It is
            at least the run's ``batch_size``. 1 takes the fewest evaluations.
        asynchronous: Whether a free worker gets a new point without waiting for the others.
        feasible: ``feasible(x)`` says whether a point is acceptable; if not, it is drawn again.
        repair: ``repair(x)`` returns the point that is evaluated in place of ``x``.
        penalty: ``penalty(x)`` is added to the cost for ranking.
        max_resamples: How often a point that is not feasible is drawn again.
        tol_x: Ends a run when the steps have shrunk to this share of their first size.
        tol_fun: Ends a run when its recent values lie this close together. 0 switches this test
            off, and likewise that of ``tol_x``.

    ``feasible``, ``repair`` and ``penalty`` run in the calling process, in that order, before a
    point is evaluated. A repaired point is moved inside the bounds if need be. The penalty also
    counts in choosing the result, whose ``fun`` is without it. A point that is still not feasible
    is evaluated, but cannot be the result. Without a ``penalty`` it ranks last.
    """

    state_type = CmaEsState

    def __init__(
        self,
        seed: int | None = None,
        *,
        evaluate_mean: bool = True,
        integrality: ArrayLike | None = None,
        popsize: int | None = None,
        covariance: str = "full",
        decomposition: str = "auto",
        active: bool = True,
        restarts: str | None = None,
        max_restarts: float | None = None,
        populations: int = 1,
        boundary: str | None = None,
        noise: str | None = None,
        surrogate: bool = False,
        surrogate_batch: int | None = None,
        asynchronous: bool = False,
        feasible: Callable[[Vector], Any] | None = None,
        repair: Callable[[Vector], Any] | None = None,
        penalty: Callable[[Vector], Any] | None = None,
        max_resamples: int = 3,
        tol_x: float = 1e-12,
        tol_fun: float = 1e-12,
    ) -> None:
        super().__init__(
            seed,
            integrality=integrality,
            popsize=popsize,
            restarts=restarts,
            max_restarts=max_restarts,
            populations=populations,
            boundary=boundary,
            asynchronous=asynchronous,
            feasible=feasible,
            repair=repair,
            penalty=penalty,
            max_resamples=max_resamples,
            tol_x=tol_x,
            tol_fun=tol_fun,
        )
        self.form = _form(covariance, decomposition)
        self.active = _checks.flag("active", active)
        self.noise = _checks.choice("noise", noise, (None, "expand", "reevaluate"))
        self.expects_noise = self.noise is not None
        # With noise the result is the mean, which must therefore have a value.
        self.evaluate_mean = _checks.flag("evaluate_mean", evaluate_mean) or noise is not None
        self.surrogate = _checks.flag("surrogate", surrogate)
        self.surrogate_batch = surrogate_batch_of(self.surrogate, surrogate_batch)
        if self.surrogate and (self.asynchronous or self.noise == "reevaluate"):
            other = "asynchronous=True" if self.asynchronous else "noise='reevaluate'"
            raise ValueError(
                f"surrogate=True cannot be combined with {other}, since each decides which points "
                "are evaluated next: leave one out"
            )
        if self.asynchronous and self.noise == "reevaluate":
            raise ValueError(
                "asynchronous=True cannot be combined with noise='reevaluate', which waits for "
                "whole generations: leave one out, or use noise='expand'"
            )

    def new_sampler(self, start: Start) -> Sampler:
        sampler = CmaSampler(start, self.form, self.active)
        if self.noise:  # the best of noisy values is mere luck
            sampler.incumbent = None
        if self.noise == "expand":
            sampler.adjustments.append(Expansion(start.first_sigma))
        if self.noise == "reevaluate":
            policy = Reevaluation(start.popsize)
            sampler.adjustments.append(policy)
            return PolicySampler(sampler, policy)
        if self.surrogate:
            portable = self.form == "jacobi"
            batch = max(self.surrogate_batch, start.batch_size)
            return PolicySampler(sampler, Surrogate(start.domain, batch, portable))
        return sampler

    def default_popsize(self, n: int) -> int:
        usual = super().default_popsize(n)
        return 2 * usual + 20 if self.noise == "reevaluate" else usual

    def check_size(self, n: int, popsize: int, constrained: bool) -> None:
        if self.surrogate:
            require_surrogate_fits(n, constrained)
        super().check_size(n, popsize, constrained)
        doubles = (6 * popsize * (n + 8) + _MATRICES[self.form] * n * n) * self.populations
        what = f"a full covariance matrix of {n} variables"
        _checks.fits_in_memory(what, doubles, 'use covariance="diagonal"')

    def validate(self, problem: Problem, state: CmaEsState) -> None:
        if isinstance(state, CmaEsState) and not state.started:
            require_moderate(state)
        super().validate(problem, state)

    def finish(self, problem: Problem, state: CmaEsState, stop: Stop) -> None:
        """Try the mean, which is often better than any sample."""
        if self.evaluate_mean or stop.reason in _NO_LAST_TRY or not math.isnan(state.cost):
            return
        if state.started and state.sampler and problem.counts.nfev < problem.max_nfev:
            assert state.start is not None
            centre, known = self.centre(state), state.start.known
            if known is None or not known.recall(centre):
                evaluate(problem, centre)
                if known is not None:
                    known.keep(centre)
            state.param, state.cost = centre.points[0], centre.costs.item()

    def result_fields(self, state: CmaEsState) -> dict[str, Any]:
        """With noise the result is the best run's mean, since the lowest value is mere luck."""
        sampler = state.sampler
        if not self.noise or sampler is None:
            return {}
        level = sampler.leader.history.level
        best = sampler.best_run if isinstance(sampler, Restarts) else None
        if best is not None and (sampler.ended or best.level < level):
            return {"x": best.x.copy(), "fun": best.cost}
        cost = state.cost if self.evaluate_mean else level
        return {"x": state.param.copy(), "fun": cost} if cost < math.inf else {}


class BoundedCmaEs(CmaEs):
    """:class:`CmaEs` for a problem that must have bounds: one without them is refused."""

    def validate(self, problem: Problem, state: CmaEsState) -> None:
        if problem.box is None:
            raise TypeError(
                "BoundedCmaEs needs a problem with finite bounds in `lower` or `upper`, as in "
                "BoxConstraints: add them, or use CmaEs"
            )
        super().validate(problem, state)


def require_moderate(state: SamplerState) -> None:
    """Refuse a start from which samples may overflow."""
    if max(largest_size(state.param), state.first_sigma * largest_size(state.first_scale)) > 1e200:
        raise ValueError("x0 and sigma must be below 1e200, or samples may overflow: rescale them")


def _form(covariance: Any, decomposition: Any) -> str:
    covariance = _checks.choice("covariance", covariance, ("full", "diagonal"))
    chosen = _checks.choice(
        "decomposition", decomposition, ("auto", "cholesky", "lapack", "jacobi")
    )
    if covariance == "full":
        return "cholesky" if chosen == "auto" else chosen
    if chosen != "auto":
        raise ValueError(
            f"decomposition={chosen!r} needs covariance='full': a diagonal is not decomposed"
        )
    return "diagonal"
