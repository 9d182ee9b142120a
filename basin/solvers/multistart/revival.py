"""New starts from an end at which some parameters have next to no effect.

That is how most starts fail on a sum of terms: a peak's height falls to 0, and its place no longer
matters. The other parameters are worth keeping, so only the idle ones are drawn again. Candidates
are ranked as in orthogonal matching pursuit, by the cost that is left once the others have adapted.
"""

from collections.abc import Callable

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.space.box import Box
from basin.solvers.least_squares.loss import Loss
from basin.solvers.multistart.local_fit import LocalFit, best_of

#: How many starts one revival gives.
STARTS = 4
#: Among more, the search for idle ones would cost more than a sparse fit does.
_MOST_PARAMETERS = 100
#: A parameter is idle if two other values of it each change the cost by less than this share.
_IDLE = 0.25
#: So many candidates are drawn for each idle parameter.
_CANDIDATES = 12
#: A parameter has vanished if it is below this share of its usual size.
_VANISHED = 0.05
#: In most candidates it gets this share of a drawn value, so that the idle ones have an effect.
_RESTORED = 0.15


@np.errstate(all="ignore")
def revived(
    fit: LocalFit,
    box: Box | None,
    loss: Loss,
    draw: Callable[[int], Matrix],
    residuals_at: Callable[[Matrix], Matrix],
) -> list[Vector]:
    """Starts that differ from the end of ``fit`` in its idle parameters, if it has any."""
    x, (_, residual, jacobian) = fit.x, best_of(fit.state)
    box = box or Box(-np.inf, np.inf, x.size)
    if not 0 < (free := np.flatnonzero(~box.fixed)).size <= _MOST_PARAMETERS:
        return []
    singly = np.where(np.equal.outer(free, np.arange(x.size)), draw(2)[:, np.newaxis], x)
    costs = np.array([loss.cost(each) for each in residuals_at(singly.reshape(-1, x.size))])
    idle = free[(np.abs(costs - fit.cost) < _IDLE * fit.cost).reshape(2, -1).all(axis=0)]
    if not idle.size:
        return []

    drawn = draw(_CANDIDATES * idle.size)
    usual = np.median(np.abs(drawn), axis=0)
    vanished = (np.abs(x) < _VANISHED * usual) | (x == box.lower)
    vanished[idle] = False
    is_restored = vanished & (drawn > np.quantile(drawn, 1 / 3, axis=0))
    bases, lifts = np.tile(x, (len(drawn), 1)), _RESTORED * is_restored * (drawn - x)
    bases[:, idle] = drawn[:, idle]
    changes = residuals_at(box.clip(bases + lifts)) - residual
    usable = np.isfinite(changes).all(axis=1)
    bases, lifts, changes = bases[usable], lifts[usable], changes[usable]

    # The other parameters take up what they can of each change.
    others, steps = np.setdiff1d(free[~vanished[free]], idle), np.zeros(bases.shape)
    if type(jacobian) is np.ndarray and np.isfinite(jacobian).all():
        steps[:, others] = -np.linalg.lstsq(jacobian[:, others], changes.T)[0].T
        changes += steps @ jacobian.T
    # A restored parameter is taken to be a factor of its term, which may do better in part.
    shares = np.nan_to_num(-(changes @ residual) / (changes**2).sum(axis=1))
    shares = np.where(lifts.any(axis=1), np.maximum(shares, 0.0), 1.0)[:, np.newaxis]
    costs = np.array([loss.cost(residual + change) for change in shares * changes])
    shares, space = np.minimum(shares, 1.0), fit.state.evaluation_log.space
    starts = space.to_search(box.clip(bases + shares * lifts)) + shares * steps
    best = box.clip(space.to_user(starts[np.argsort(costs, kind="stable")[:STARTS]]))
    return [start for start in best if np.isfinite(start).all()]
