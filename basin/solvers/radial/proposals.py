"""Chooses the next points among perturbations of the best one, by a model and by distance."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.random import RandomStream
from basin.solvers.radial.archive import Archive
from basin.solvers.radial.model import RadialModel, distances

#: A model is made of this many points near the best, or of 4 for each variable if that is more.
_MODELLED = 120
#: The model is descended in these rounds of so many samples, each round with shorter steps.
_ROUNDS, _SAMPLES, _SHORTER = 8, 60, 0.7
#: A candidate is taken to fail unless a point with a value is this much nearer than any without.
_CLEARANCE = 1.5
#: Candidates within this share of a step of another point would teach the model nothing.
_TOO_CLOSE = 0.02


class Proposals:
    """The candidates of one batch, as moves from the archive's best point.

    Attributes:
        lower, upper: The limits of a move.
        grid: The distance between whole numbers in each variable, or 0 for a real one.
        others: The moves to all points that have been evaluated or are out.
        moves: The candidates, ``values`` their predicted costs, ``faults`` their predicted
            violations or risk of rejection, and ``gaps`` their distances from the others.
    """

    def __init__(
        self, archive: Archive, pending: Matrix, limits: Matrix, sigma: float, slack: float
    ) -> None:
        self.archive, self.sigma, self.slack = archive, sigma, slack
        self.centre = centre = archive.points[archive.best]
        self.lower, self.upper, self.grid = limits[0] - centre, limits[1] - centre, limits[2]
        self.others = np.vstack([archive.points, pending]) - centre
        rows = archive.nearest(np.flatnonzero(archive.accepted), max(_MODELLED, 4 * centre.size))
        constraints = archive.scaled_constraints()[rows]
        self.model = RadialModel(self.others[rows], archive.costs[rows], constraints)
        self.moves = np.empty((0, centre.size))
        self.values = self.faults = self.gaps = np.empty(0)

    def perturb(self, random: RandomStream, count: int, share: float) -> None:
        """Add candidates that each move about this ``share`` of the variables."""
        self._add(self._allowed(self._steps(random, count, share, self.sigma)))

    def descend(self, random: RandomStream, share: float) -> None:
        """Add candidates that lead down the model from the most promising one."""
        move, sigma = self.moves[np.lexsort((self.values, self.faults))[0]], self.sigma
        path = []
        for _ in range(_ROUNDS):
            sigma *= _SHORTER
            moves = self._allowed(move + self._steps(random, _SAMPLES, share, sigma))
            moves[0] = move
            move = moves[np.lexsort(self._judge(moves))[0]]
            path.append(move)
        self._add(np.array(path))

    def take(self, weight: float) -> Vector | None:
        """The best point by its value, with this ``weight``, and by its distance from others."""
        rows = np.flatnonzero(self.gaps > _TOO_CLOSE * self.sigma)
        if not rows.size:
            return None
        rows = rows[self.faults[rows] == self.faults[rows].min()]
        merits = weight * _spread(self.values[rows]) - (1 - weight) * _spread(self.gaps[rows])
        move = self.moves[rows[merits.argmin()]]
        self.gaps = np.minimum(self.gaps, np.linalg.norm(self.moves - move, axis=1))
        self.others = np.vstack([self.others, move])
        return self.centre + move

    def _steps(self, random: RandomStream, count: int, share: float, sigma: float) -> Matrix:
        shape = count, self.centre.size
        draws = random.uniform(shape)
        is_moved = (draws < share) | (draws == draws.min(axis=1, keepdims=True))
        return is_moved * np.maximum(sigma, 0.6 * self.grid) * random.normal(shape)

    def _allowed(self, moves: Matrix) -> Matrix:
        """The moves within the bounds, to whole numbers, and onto the model's equalities."""
        units, first = np.where(self.grid > 0, self.grid, 1.0), 1 + self.archive.inequalities
        moves = np.where(self.grid > 0, np.rint(moves / units) * units, moves)
        moves = np.clip(moves, self.lower, self.upper)
        if first < self.model.coefficients.shape[1]:  # Newton's steps, all with the centre's slopes
            slopes = self.model.slopes_at_zero()[:, first:] * (self.grid == 0)[:, np.newaxis]
            inverse, reach = np.linalg.pinv(slopes, 1e-6), 2 * self.sigma
            for _ in range(3):
                steps = self.model.predict(moves)[:, first:] @ inverse
                moves = np.clip(moves - np.clip(steps, -reach, reach), self.lower, self.upper)
        return moves

    def _judge(self, moves: Matrix) -> tuple[Vector, Vector]:
        predicted, accepted = self.model.predict(moves), self.archive.accepted
        faults = np.zeros(len(moves))
        if predicted.shape[1] > 1:
            faults = self.archive.violations(predicted[:, 1:], 0.5 * self.slack)
        if not accepted.all():
            gaps = distances(moves, self.others[: accepted.size])
            is_risky = gaps[:, ~accepted].min(axis=1) < _CLEARANCE * gaps[:, accepted].min(axis=1)
            faults = np.where(is_risky, np.inf, faults)
        return predicted[:, 0], faults

    def _add(self, moves: Matrix) -> None:
        values, faults = self._judge(moves)
        self.moves = np.vstack([self.moves, moves])
        self.values, self.faults = np.append(self.values, values), np.append(self.faults, faults)
        self.gaps = np.append(self.gaps, distances(moves, self.others).min(axis=1))


def _spread(values: Vector) -> Vector:
    """The values, scaled to run from 0 to 1."""
    return (values - values.min()) / (np.ptp(values) or 1.0)
