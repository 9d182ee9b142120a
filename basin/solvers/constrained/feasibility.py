"""Looks for a point that meets the constraints, without calling the objective."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.criteria import GradientTolerance, MaxIter
from basin.framework.iteration import advance
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.local.lbfgs import Lbfgs, LbfgsState

_ROUNDS = 12


class SoftMaximum(Penalty):
    """t log(1 + Σ exp(c / t)), which tends to the largest violation as the temperature t falls.

    Each equality counts as two inequalities or, without ``equalities``, not at all.
    """

    with_cost = False

    def __init__(self, equalities: bool) -> None:
        self.equalities = equalities
        self.temperature = 1.0

    def sides(self, g: Vector, h: Vector) -> Vector:
        """The values that have to be at most 0."""
        return np.concatenate([g, h, -h]) if self.equalities else g

    def value(self, g: Matrix, h: Matrix) -> float:
        exponents = self.sides(g, h) / self.temperature
        return self.temperature * float(np.logaddexp.reduce(exponents, initial=0.0))

    def slopes(self, g: Vector, h: Vector) -> Vector:
        shares = np.exp((self.sides(g, h) - self.value(g, h)) / self.temperature)
        if not self.equalities:
            return np.concatenate([shares, np.zeros(h.size)])
        of_g, above, below = np.split(shares, [g.size, g.size + h.size])
        return np.concatenate([of_g, above - below])


def least_violation(problem: Problem, start: Sample, equalities: bool) -> Sample:
    """The first point found inside all constraints, or else the one that breaks them least."""
    penalty, samples, solver = SoftMaximum(equalities), Samples(), Lbfgs()
    samples.current = best = start
    least = float(penalty.sides(start.g, start.h).max(initial=-math.inf))
    if not 0 <= least < math.inf:
        return start
    penalty.temperature = 0.1 * max(least, 1e-2)
    for _ in range(_ROUNDS):
        merit, state = MeritProblem(problem, penalty, samples, EvaluationLog()), LbfgsState(best.x)
        criteria, stop = [GradientTolerance(1e-6, 1e-6), MaxIter(200)], None
        while not stop:
            stop = advance(merit, solver, state, criteria)
            samples.current = sample = merit.sample(state.param)
            if (worst := float(penalty.sides(sample.g, sample.h).max())) < least:
                best, least = sample, worst
            if least < (FEASIBILITY_TOLERANCE if equalities else 0.0):
                return best
        if penalty.temperature < 1e-5 * least:
            break
        penalty.temperature *= 0.1
    return best


def infeasible(sample: Sample) -> Stop:
    """The stop of a run that came no nearer to its constraints than ``sample``."""
    return Stop(
        TerminationReason.INFEASIBLE,
        f"the constraints seem infeasible: no step lowers the violation of {sample.violation:.3g}",
    )
