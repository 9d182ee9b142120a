"""Evidence of a regular minimum, for about the cost of one iteration.

Where the subproblem's step vanishes, the first-order conditions hold, as they do at a maximum or a
saddle too. The point is a minimum if the Lagrangian bends up in every direction that the
constraints with a clear multiplier leave free (Nocedal and Wright 2006, theorem 12.6). That is
measured here. It also gives Newton's step, which takes the place of the last iterations.
"""

import math
from typing import NamedTuple

import numpy as np

from basin._core.local.steps import largest
from basin._typing import Mask, Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.stencil import Stencil, Surroundings
from basin.framework.evidence.survey import Survey
from basin.solvers.constrained.reduced import fitness_as_basic, pivots
from basin.solvers.local.gradient_evidence import FEW, is_affordable
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.outlook import Outlook

#: A constraint holds the point if it pulls by more than this share of all that pulls on it.
_CLEAR = 1e-5
#: The move of a gradient's difference, and of the check of a differenced one, as a share of sizes.
_MOVE = 1e-6
#: The share of the largest bend below which the error of the others may hide its sign.
_FLAT = 1e-5
#: The share by which the Lagrangian must bend down for that to be worth following.
_DOWN = 1e-3
#: A direction that bends by less than this share of the values' span may be on a plateau.
_LEVEL = 1e-6
#: A variable that has grown this many times may be in a valley that has no end.
_RUN_OFF = 100
#: A valley that is this many times longer than wide may curve within the length of a probe.
_NARROW = 1e4


class Bends(NamedTuple):
    """The Lagrangian's derivatives along some ``moves``.

    Attributes:
        is_whole: Whether the moves span all the free directions.
        is_positive: Whether it clearly bends up along all of them.
        is_convex: Whether it also does so as a quadratic does, at a regular minimum.
        way_down: A move along which it clearly bends down, if there is one.
    """

    moves: Matrix
    slopes: Vector
    hessian: Matrix
    is_whole: bool
    is_positive: bool
    is_convex: bool
    way_down: Vector | None = None


class SecondOrder:
    """One measurement at a subproblem's point, in a run that began at ``start``."""

    def __init__(self, functions: Functions, outlook: Outlook, start: Vector) -> None:
        self.functions, self.subproblem = functions, (subproblem := outlook.subproblem)
        self.level, self.span, self.first_cost = outlook.level, outlook.span, outlook.first_cost
        point, self.terms, self.gain = subproblem.point, subproblem.linear.terms, outlook.gain
        self.factors = subproblem.factors
        self.gradient = self.factors @ subproblem.slopes
        self.around = Surroundings(
            lambda rows, probe: functions.probe(rows) @ self.factors,
            point.x,
            float(point.values @ self.factors),
            start,
            functions.box,
        )

    def measure(self) -> Bends | None:
        """None if the derivatives cannot be trusted, or there is no room for the probes."""
        with self.functions.examining(self.around.x):
            return self._measure()

    def _measure(self) -> Bends | None:
        functions, counts = self.functions, self.functions.problem.counts
        rows, variables, weakest = self._held()
        if functions.probes and functions.noise is None and not self._bears_out_pulls(weakest):
            return None
        moves = self._free_moves(rows, variables)
        if not len(moves):
            return Bends(moves, np.zeros(0), np.zeros((0, 0)), True, True, True)
        if functions.noise is not None and self._has_run_off():
            return None
        is_exact = not functions.is_differenced and functions.problem.defines("gradient")
        spent = counts.njev if is_exact else counts.nfev
        is_whole = len(moves) <= FEW or is_affordable(len(moves), spent, not is_exact)
        moves = self._conjugate(moves if is_whole else self._likely(moves))
        bends = (self._by_gradients if is_exact else self._by_values)(moves, is_whole)
        if bends and bends.is_convex and not self._is_regular(bends, is_exact):
            return bends._replace(is_convex=False)
        return bends

    def _has_run_off(self) -> bool:
        """Noise needs long moves, which rise in a curved valley even if its floor falls."""
        return bool(
            (np.abs(self.around.x) > _RUN_OFF * np.maximum(np.abs(self.around.start), 1)).any()
        )

    def _is_regular(self, bends: Bends, is_exact: bool) -> bool:
        """Whether no direction is all but level, and no valley too narrow for straight probes."""
        units = np.sqrt(bends.hessian.diagonal())[:, np.newaxis]
        root = np.linalg.cholesky(bends.hessian / units / units.T)
        # The lengths of the principal moves that bend the Lagrangian by 1.
        lengths = np.linalg.svd(np.linalg.solve(root, bends.moves / units) / self.subproblem.sizes)[
            1
        ]
        is_narrow = not is_exact and lengths[0] > _NARROW * lengths[-1]
        # A bend that is not far above the gain left may be gone once that has been taken.
        least = max(_LEVEL * self.span, self.gain / _CLEAR * (self.functions.noise is None))
        return bool(lengths[0] ** -2 > least and not is_narrow)

    def _held(self) -> tuple[Mask, Mask, float]:
        """The constraints and variables that are held, and the least pull of an inequality."""
        subproblem, box = self.subproblem, self.functions.box
        of_rows = np.abs(subproblem.multipliers) * self.terms[1:]
        of_bounds = np.abs(subproblem.bound_multipliers) * subproblem.sizes * ~box.fixed
        whole = self.terms[0] + of_rows.sum()
        clear = max(_CLEAR * max(whole, self.span), 100 * self.level)
        split = of_rows.size - subproblem.point.equalities
        pulls = np.concatenate([of_rows[:split], of_bounds])
        rows = (of_rows > clear) | (np.arange(of_rows.size) >= split)
        return rows, (of_bounds > clear) | box.fixed, pulls[pulls > clear].min(initial=math.inf)

    def _bears_out_pulls(self, weakest: float) -> bool:
        """Whether a longer move than the differences' shows their error to be below every pull."""
        if weakest == math.inf:
            return True
        around, sizes = self.around, self.subproblem.sizes
        share = max(_MOVE, 100 * self.level / weakest)
        move = share * sizes * (0.75 + 0.25 * np.sin(np.arange(1.0, sizes.size + 1) ** 2))
        ahead, behind = around.points(np.array([move, -move])) - around.x
        move = np.where(ahead >= -behind, ahead, behind)
        error = around.rises(move[np.newaxis]).item() - self.gradient @ move
        return bool(
            abs(error) <= 0.2 * share * weakest + abs(move @ self.subproblem.hessian @ move)
        )

    def _free_moves(self, rows: Mask, variables: Mask) -> Matrix:
        """A move for each variable that is neither held nor determined by a held constraint."""
        subproblem, sizes = self.subproblem, self.subproblem.sizes
        scaled = subproblem.slopes[1:][rows] * sizes * ~variables
        units = np.maximum(np.abs(scaled).max(axis=1), 1e-8 * self.terms[1:][rows])
        scaled /= np.maximum(units, 1e-300)[:, np.newaxis]
        fitness = fitness_as_basic(subproblem.point.x, sizes, self.functions.box)
        independent, basic = pivots(scaled, np.arange(len(scaled)), fitness)
        free, scaled = ~variables, scaled[independent]
        free[basic] = False
        moves = np.eye(sizes.size)[free]
        moves[:, basic] = -np.linalg.solve(scaled[:, basic], scaled[:, free]).T
        return moves * sizes

    def _likely(self, moves: Matrix) -> Matrix:
        """Downhill, and one arbitrary direction in case the point is a saddle or a maximum."""
        mixtures = np.array([np.sin(np.arange(1.0, len(moves) + 1) ** 2), moves @ self.gradient])
        return mixtures[mixtures.any(axis=1)] @ moves

    def _conjugate(self, moves: Matrix) -> Matrix:
        """The same span along the estimated Hessian's axes, in which errors do the least harm."""
        around, sizes = self.around, self.subproblem.sizes
        basis = np.linalg.qr((moves / sizes).T)[0].T * sizes
        axes = np.linalg.eigh(basis @ self.subproblem.hessian @ basis.T)[1].T @ basis
        if np.minimum(around.room(axes), around.room(-axes)).min() < 1e-3:
            axes = moves  # beside a bound, only these have a side that is inside
        return axes / np.abs(axes / sizes).max(axis=1, keepdims=True)

    def _by_gradients(self, moves: Matrix, is_whole: bool) -> Bends | None:
        functions, around = self.functions, self.around
        ahead, behind = around.room(moves), around.room(-moves)
        if np.maximum(ahead, behind).min() < _MOVE:
            return None
        moves = moves * np.where(ahead >= behind, 1.0, -1.0)[:, np.newaxis]
        slopes = functions.probe_slopes(around.points(_MOVE * moves))
        changes = np.array([self.factors @ each for each in slopes]) - self.gradient
        hessian = changes @ moves.T / _MOVE
        error = 100 * DOUBLE / _MOVE * float(np.abs(self.factors) @ self.terms)
        return _judged(moves, moves @ self.gradient, hessian, is_whole, error)

    def _by_values(self, moves: Matrix, is_whole: bool) -> Bends | None:
        around, subproblem = self.around, self.subproblem
        expected = np.maximum(((moves @ subproblem.hessian) * moves).sum(axis=1), 1e-300)
        # A value near 0 is often what is left of larger terms, whose rounding it still has.
        typical = math.sqrt(expected.min()) * math.sqrt(expected.max())
        terms = np.abs(self.factors) @ np.abs(subproblem.slopes) @ np.abs(around.x)
        magnitude = max(abs(around.value) + terms, min(typical, abs(self.first_cost) or typical))
        level = max(self.level, DOUBLE * magnitude)
        survey = Survey(around, Noise("noise", np.array([level]), magnitude, 0.0), self.first_cost)
        lengths = np.minimum(np.sqrt(survey.aim * survey.band**0.5 / expected), 0.1)
        stencil = Stencil(around, lengths[:, np.newaxis] * moves, survey.aim, survey.band)
        if not np.isfinite(stencil.rises).all():
            return None
        hessian = stencil.hessian(around, np.ones(len(moves), bool))
        bends = _judged(stencil.moves, stencil.slopes, hessian, is_whole, survey.least_bend)
        if not (bends and bends.is_convex):
            return bends
        # With noise the moves are long, and a kink along one of them is lost in their mixture.
        has_kink = self.functions.noise is not None and survey.has_a_kink(stencil)
        return bends._replace(is_convex=not has_kink and self._fits_farther(bends, survey.unseen))

    def _fits_farther(self, bends: Bends, unseen: float) -> bool:
        """Whether the quadratic predicts one more value, as it does not at a kink or in noise."""
        units = np.sqrt(bends.hessian.diagonal())
        axis = np.linalg.eigh(bends.hessian / np.outer(units, units))[1][:, 0] + 0.3 / units.size
        lengths = 4 * axis / units * math.exp(np.log(units).mean())
        if self.around.room(lengths[np.newaxis] @ bends.moves).item() < 1:
            lengths = np.abs(lengths)
            lengths *= min(1.0, self.around.room(lengths[np.newaxis] @ bends.moves).item())
        rise = self.around.rises(lengths[np.newaxis] @ bends.moves).item() - bends.slopes @ lengths
        expected = 0.5 * lengths @ bends.hessian @ lengths
        return bool(abs(rise - expected) <= 0.2 * expected + unseen)


def _judged(
    moves: Matrix, slopes: Vector, hessian: Matrix, is_whole: bool, error: float
) -> Bends | None:
    """What a measured Hessian shows, whose entries may have this ``error``."""
    if not np.isfinite(hessian).all():
        return None
    units = np.sqrt(np.maximum(np.abs(hessian.diagonal()), max(error, 1e-300)))
    scaled = hessian / np.outer(units, units)
    bends, axes = np.linalg.eigh(0.5 * (scaled + scaled.T))
    axis = axes[:, 0] / units
    doubt = max(_FLAT, error * float(axis @ axis), largest((scaled - scaled.T).reshape(-1)))
    way_down = axis @ moves if bends[0] < -max(doubt, _DOWN) else None
    is_positive, hessian = bool(bends[0] > doubt), 0.5 * (hessian + hessian.T)
    return Bends(moves, slopes, hessian, is_whole, is_positive, is_positive, way_down)
