"""Looks around a point at which a search has ended, for a lower one or for evidence of a minimum.

The evidence is a quadratic model that fits the values, bends up in every direction, and promises
less than the noise hides. Where a valley is too narrow for the model to show its floor, the model
is made again along its own principal axes, as in Brent, *Algorithms for Minimization without
Derivatives* (1973), chapter 7.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.far import far_moves, farthest_moves, is_in_a_groove
from basin.framework.evidence.floor import floor_across, is_singular_minimum
from basin.framework.evidence.model import Model
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.stencil import Stencil, Surroundings
from basin.framework.evidence.zero import PINNED, has_shrunk, is_beyond_doubt, is_zero

#: A gain below this share of the values' span is negligible.
NEGLIGIBLE_GAIN = 1e-9
#: A gain below this share is taken by one step of a model that fits, with no survey after it.
_LAST_GAIN = 1e-5
#: Two values differ if they are this many standard deviations of the noise apart.
_SIGNIFICANT = 8
#: Steps up to this share of the values are the function's precision. Higher ones may hide a lower.
_FINE_STEPS = 1e-4
#: With more noise than this share of the values, a variable may only seem to have no effect.
_PRECISE = 1e-8
#: A move is very short if this many of it would not change a variable outright.
_SHORT = 1e6
#: A direction is weak if changing the variables outright along it adds this share of the span.
_WEAK = 0.05
#: A valley is narrow if it bends this many times less than the variables do.
_NARROW = 1e3
#: The rounding error of terms that cancel, as a share of their size.
_CANCELLED = 4 * DOUBLE
_ROUNDS = 4
_MOST_TRIALS = 30


class Finding(NamedTuple):
    """What a survey has shown.

    Attributes:
        kind: ``"lower"`` if it has evaluated a lower point, as a candidate for the best.
            ``"minimum"`` is evidence that the best point is one. Otherwise the point is on a
            ``"plateau"``, at a ``"kink"`` or a ``"wall"`` of rejected points, or has a ``"slope"``
            that leads nowhere.
        variables: Those that do not change the value.
    """

    kind: Literal["lower", "minimum", "plateau", "wall", "kink", "slope"]
    variables: tuple[int, ...] = ()


def span_of(value: float, first_value: float) -> float:
    """What a gain is measured against: the value, or the run's gain if the value has an offset."""
    return min(abs(value), abs(first_value - value))


class Survey:
    """One look around a point. It takes about n² / 2 probes a round, in a few batches.

    Args:
        first_value: The value at which the search began.
        polish: Whether even a negligible gain is taken, for the sake of the point's digits.
    """

    def __init__(
        self, around: Surroundings, noise: Noise, first_value: float, polish: bool = True
    ) -> None:
        self.around, self.noise, self.first_value = around, noise, first_value
        self.level = max(noise.level, 1e-300)
        self.magnitude = max(noise.magnitude, self.level)
        # This bend balances a second difference's errors, of noise and of truncation.
        self.aim = self.level * max(200.0, (self.magnitude / self.level) ** (1 / 3))
        self.band = 0.1 * self.aim / self.level
        self.least_bend = 30 * self.level
        self.range = max(abs(around.value), abs(first_value))
        self.span = span_of(around.value, first_value)
        self.tolerance = max(2 * self.level, NEGLIGIBLE_GAIN * self.span)
        self.least_gain = 2 * self.level if polish else self.tolerance
        self.unseen = _SIGNIFICANT * self.level

    def axes(self) -> Matrix:
        """A direction for each variable that is not fixed."""
        axes, box = np.diag(self.around.sizes), self.around.box
        return axes if box is None else axes[~box.fixed]

    def stencil(self, directions: Matrix) -> Stencil:
        """Probes along ``directions``, which are about as long as the variables are large."""
        # A variable's own size is guessed to bend the value by something between these two.
        bend = math.sqrt(self.magnitude) * math.sqrt(max(self.magnitude, self.range))
        first = min(math.sqrt(self.aim * self.band**0.5 / bend), 0.1)
        return Stencil(self.around, first * directions, self.aim, self.band)

    def examine(self, stencil: Stencil) -> Finding:
        """Survey the space of a first ``stencil``'s directions."""
        held = self._held(stencil)
        level = self._is_level(stencil) & ~held
        if not level.any() and self._has_vanished(stencil, held):
            return Finding("minimum")
        finding = self._by_parabolas(stencil, held, level)
        is_precise = self.level <= _PRECISE * self.magnitude
        if finding.kind not in ("slope", "plateau") or level.any() or not is_precise:
            return finding
        free = stencil.moves[~held]
        is_minimum = is_singular_minimum(self.around, free, self.unseen, self.tolerance)
        return Finding("minimum") if is_minimum else finding

    def _by_parabolas(self, stencil: Stencil, held: Mask, level: Mask) -> Finding:
        finding = self._by_models(stencil, held, ~held & ~level & np.isfinite(stencil.bends))
        if finding.kind == "lower":
            return finding
        # Across a ridge, moves that are very short or suit a noise make a model that seems to fit.
        are_short = self.around.reach(stencil.moves).max(initial=0.0) > _SHORT
        is_coarse = self.noise.kind == "noise" or self.level > 1e4 * DOUBLE * self.magnitude
        may_mislead = len(stencil.moves) > 1 and (are_short or is_coarse)
        suspects = ("slope", "plateau", "minimum") if may_mislead else ("slope", "plateau")
        if finding.kind in suspects and self.has_a_kink(stencil):
            finding = Finding("kink")
        very_weak = self._is_weak(stencil.moves, 10 * stencil.bends) & ~held
        if finding.kind == "kink" and very_weak.any():
            finding = self._plateau(stencil.moves[very_weak])  # with steps that no noise showed
        if level.any():
            far = self._look_far(stencil, level)
            is_met = finding.kind == "minimum" or self._has_vanished(stencil, held | level)
            if far.kind != "minimum" or is_met:
                return far
        if self.noise.kind == "steps" and self.level > _FINE_STEPS * self.range:
            return Finding("slope")
        # Rejected points matter if they, and no bound, are what keeps the search from going on.
        blocked = (held & (self.around.room(-stencil.moves) > 1)) | ~np.isfinite(stencil.bends)
        return Finding("wall") if (stencil.walled & blocked).any() else finding

    def _by_models(self, stencil: Stencil, held: Mask, free: Mask) -> Finding:
        """Model the ``free`` directions until the model can be trusted, or leads lower."""
        around = self.around
        behind = np.where(stencil.walled, 0.0, around.room(-stencil.moves))[held]
        to_bounds, gain_at_bounds = -behind @ stencil.moves[held], behind @ stencil.slopes[held]
        for rounds_left in reversed(range(_ROUNDS)):
            hessian = stencil.hessian(around, free)
            if not np.isfinite(hessian).all():
                return Finding("lower" if self._follows_lowest(stencil) else "wall")
            model = Model.of(stencil.moves[free], stencil.slopes[free], hessian, self.aim)
            step, gain = model.newton(self.least_bend)
            step, gain = step + to_bounds, gain + float(gain_at_bounds)
            resolved = bool((model.bends >= self.least_bend).all())
            if rounds_left == _ROUNDS - 1 and (model.bends < self.aim / _NARROW).any():
                # The errors of the other bends may be all that there is of the least.
                resolved = bool(model.bends[0] >= 30 * self.least_bend)
            is_short = around.reach(step[np.newaxis]).item() > 10
            is_near = resolved and is_short and gain <= max(self.unseen, _LAST_GAIN * self.span)
            if is_near and (doubt := self._check(model, gain)):
                if doubt.kind != "slope":
                    return doubt
                is_near = False
            if is_near and gain <= self.least_gain:
                return Finding("minimum")
            # A model that cannot show the valley's floor makes short steps, so it is made again.
            if resolved or gain > _LAST_GAIN * self.span or rounds_left < 2:
                fall = self.descend(step, gain) if gain > 2 * self.level else 0.0
                if is_near and abs(fall - gain) <= max(self.unseen, self.tolerance, 0.1 * gain):
                    return Finding("minimum")
                if fall > 0.5 * self.tolerance or self._follows_lowest(stencil):
                    return Finding("lower")
            if self._leaves_a_saddle(model):
                return Finding("lower")
            if not free.any():
                break
            stencil = Stencil(around, model.axes, self.aim, self.band)
            level = (np.abs(stencil.rises) <= self.unseen).all(axis=0)
            if level.any() and not self._is_redundant(stencil, level):
                return self._plateau(stencil.moves[level])
            free = ~level & np.isfinite(stencil.bends)
        return Finding("slope")

    @np.errstate(all="ignore")
    def _held(self, stencil: Stencil) -> Mask:
        """The directions that fall all the way to a bound, or to rejected points."""
        slopes, bends = stencil.slopes, stencil.bends
        behind = np.where(stencil.walled, 0.0, self.around.room(-stencil.moves))
        falls = (stencil.seconds > 0) & (stencil.rises > 0).all(axis=0) & (slopes > self.unseen)
        return falls & np.isfinite(bends) & (slopes > bends * behind)

    @np.errstate(all="ignore")
    def _has_vanished(self, stencil: Stencil, exempt: Mask) -> bool:
        """Whether the value is lost in the rounding of the first, or in a noise as negligible."""
        x, value, first = self.around.x, self.around.value, self.first_value
        in_noise = abs(value) <= self.unseen <= NEGLIGIBLE_GAIN * (first - value)
        if in_noise or is_beyond_doubt(value, first):
            return True
        magnitudes = np.where(has_shrunk(x, self.around.start, 1e-6), self.around.sizes, np.abs(x))
        lengths = np.abs(stencil.moves / magnitudes).max(axis=1)
        is_pinned = stencil.bends >= PINNED * abs(value) * lengths**2
        return is_zero(value, first, DOUBLE) and bool((is_pinned | exempt).all())

    def _is_weak(self, moves: Matrix, bends: Vector) -> Mask:
        """The moves along which the value hardly determines the variables."""
        lengths = np.abs(moves / self.around.sizes).max(axis=1)
        return np.abs(bends) < _WEAK * self.span * lengths**2

    def has_a_kink(self, stencil: Stencil) -> bool:
        """Whether the value rises in proportion to some move, and not to its square."""
        bent = (stencil.seconds < 0) & (stencil.bends > self.least_bend) & ~stencil.walled
        if not bent.any():
            return False
        moves = 4 * stencil.moves[bent]
        bends = self.around.rises(np.concatenate([moves, -moves])).reshape(2, -1).sum(axis=0)
        return bool((bends < 8 * stencil.bends[bent]).any())

    def _is_redundant(self, stencil: Stencil, level: Mask) -> bool:
        """Whether the values look the same from elsewhere on a level floor, as those of a + b."""
        if self.level > _PRECISE * self.magnitude:
            return False
        along, across = stencil.moves[level].mean(axis=0), stencil.moves[~level].sum(axis=0)
        here, there = self.around.rises(np.array([across, across + along]))
        if not abs(there - here) <= self.unseen + 0.1 * abs(here):
            return False
        return not is_in_a_groove(self.around)

    def _is_level(self, stencil: Stencil) -> Mask:
        """The directions in which the value stays as it is to one side at least."""
        still = np.abs(stencil.rises) <= self.unseen
        long = self.around.reach(stencil.moves) < 1e3
        faint = (np.abs(stencil.rises) <= 0.02 * self.aim).all(axis=0)
        return (
            still.all(axis=0)
            | (faint & long)
            | (still.any(axis=0) & long & (stencil.rises >= 0).all(axis=0))
        )

    def descend(self, step: Vector, gain: float, is_tried: bool = False) -> float:
        """Search along a step that promises ``gain``, and return how far the value fell."""
        around, lowest = self.around, 0.0
        length = 1.0 if is_tried else min(1.0, around.reach(step[np.newaxis]).item())
        for trial in range(_MOST_TRIALS):
            rise = around.rises(length * step[np.newaxis], probe=False).item()
            if rise < lowest:
                lowest, is_first = rise, lowest == 0
                if rise == -math.inf or (is_first and (trial or rise > -1.1 * gain * length)):
                    break
                length *= 3
            elif lowest < 0 or (length := length / 4) * gain < self.tolerance:
                break
        return -lowest

    def _leaves_a_saddle(self, model: Model) -> bool:
        """Search along an axis that bends down. Tell whether that found a lower point."""
        if not (model.bends.size and model.bends[0] < -self.least_bend):
            return False
        length = max(1.0, math.sqrt(100 * self.tolerance / -model.bends[0]))
        moves = np.outer([length, -length], model.axes[0])
        moves *= min(1.0, self.around.reach(moves).item(0))
        rises = self.around.rises(moves)
        return self._follows(moves[rises.argmin()], rises.min())

    def _follows_lowest(self, stencil: Stencil) -> bool:
        return self._follows(*stencil.lowest_move())

    def _follows(self, move: Vector, rise: float) -> bool:
        """Search past a probe that is clearly below the point. Tell whether that found a lower."""
        return (
            rise < -self.tolerance and self.descend(move, -0.5 * rise, True) > 0.5 * self.tolerance
        )

    def _check(self, model: Model, gain: float) -> Finding | None:
        """Test the model along its longest axis, farther out. None if the point is enclosed."""
        around = self.around
        if not model.bends.size:
            return None
        model = model.by_length(around.sizes, self.aim)
        slope, bend = model.slopes[0], model.bends[0]
        length = 4 * max(math.sqrt(self.aim * self.band**0.5 / bend), abs(slope) / bend)
        moves = np.outer([length, -length], model.axes[0])
        shares = np.minimum(1.0, np.minimum(around.room(moves), around.reach(moves)))
        moves, lengths = moves * shares[:, np.newaxis], shares * [length, -length]
        expected = lengths * (slope + 0.5 * lengths * bend)
        rises = around.rises(moves)
        is_weak = self._is_weak(model.axes, model.bends)[0]
        for move, rise, promised in zip(moves, rises, expected, strict=True):
            if self._follows(move, rise):
                return Finding("lower")
            if promised < self.aim or rise == math.inf:
                continue
            if rise <= self.unseen:
                return self._plateau(move[np.newaxis])
            if model.bends.size == 1:  # higher on both sides is proof enough
                continue
            if rise < 0.25 * promised and (rise < self.aim or rises.sum() < expected.sum()):
                return Finding("kink")
            if rise > 2 * promised or is_weak:
                if gain > max(self.unseen, self.tolerance):
                    return Finding("slope")
                low = 0.25 * promised
                move, floor, _ = floor_across(
                    around, move, rise, model.axes[1:], self.unseen, self.aim, -self.tolerance
                )
                if self._follows(move, floor):
                    return Finding("lower")
                if self.aim < floor < low and around.reach(move[np.newaxis]) > 1e4:
                    return Finding("kink")  # no valley curves within so short a move
                if floor < low or 4 * promised < floor < 0.5 * rise:
                    return self._plateau(move[np.newaxis])
        return None

    def _look_far(self, stencil: Stencil, level: Mask) -> Finding:
        """Tell a plateau from variables that the function does not use."""
        around, plateau = self.around, self._plateau(stencil.moves[level])
        variables = around.variables_in(stencil.moves[level])
        for moves in (far_moves(around, variables), farthest_moves(around, variables)):
            rises = around.rises(moves)
            # So far out, terms that cancel have larger rounding errors, and may leave the range.
            blur = self.unseen + _CANCELLED * self.magnitude * np.abs(moves / around.sizes).max(1)
            rises = np.where(np.isfinite(rises) & (np.abs(rises) > blur), rises, 0.0)
            if self._follows(moves[rises.argmin()], min(rises.min() + self.unseen, 0.0)):
                return Finding("lower")
            if rises.any():
                # A penalty that has been met is level, as is the floor of a trough in one variable.
                sides = np.unique(np.sign(moves[rises > 0]))
                is_trough = around.x.size == 1 and sides.size == 2
                return Finding("minimum") if around.value == 0 or is_trough else plateau
        is_unused = not level.all() and self._had_no_effect_at_start(variables)
        return plateau._replace(kind="minimum") if is_unused else plateau

    def _had_no_effect_at_start(self, variables: Mask) -> bool:
        there = self.around._replace(x=self.around.start)
        rises = there.rises(np.outer([0.0, 0.5, -0.5], there.sizes * variables))
        rounding = _CANCELLED * abs(rises[0] + there.value)
        return self.level <= _PRECISE * self.magnitude and bool(
            np.isfinite(rises).all() and np.ptp(rises) <= rounding
        )

    def _plateau(self, moves: Matrix) -> Finding:
        return Finding("plateau", tuple(np.flatnonzero(self.around.variables_in(moves)).tolist()))
