"""Variables whose bounds are positive and far apart, as those of a rate or a size often are.

Points that are uniform in such a range nearly all have its largest magnitude. The user has not
asked for a log scale, so only some starts are spread in the logarithm, and steps suit their start.
"""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.framework.space.subspace import Subspace

#: The least ratio of the bounds.
_WIDE = 10.0
#: A step is this share of its variable, but no less than this share of the usual step.
_RELATIVE, _SHORTEST = 0.6, 0.05


class Magnitudes(Record):
    """Its ``columns`` are those variables, in the domain's coordinates."""

    def __init__(self, domain: Domain) -> None:
        self.domain, is_wide = domain, np.zeros(domain.n, bool)
        if domain.limits is not None and not isinstance(domain, Subspace):
            is_linear = np.ones(domain.x0.size, bool)
            if domain.space.log_scale is not None:
                is_linear[domain.space.log_scale.columns] = False
            is_wide = (domain.lower > 0) & (domain.lower <= domain.upper / _WIDE)
            is_wide &= domain.searched(is_linear) & (domain.upper < np.inf)
        self.columns = np.flatnonzero(is_wide)

    def at(self, shares: Matrix) -> Matrix:
        """The problem's points at these shares of the box, which in the ``columns`` are of ratios.

        The other variables lie within two first steps of the start.
        """
        domain, columns = self.domain, self.columns
        lower, upper = domain.region(domain.start, domain.sigma)
        points = (1 - shares) * lower + shares * upper
        low, high = np.log(domain.lower[columns]), np.log(domain.upper[columns])
        points[:, columns] = np.exp(low + shares[:, columns] * (high - low))
        return domain.complete(points)

    def drawn(self, random: RandomStream, count: int) -> Matrix:
        """Random such points."""
        return self.at(random.uniform((count, self.domain.n)))

    def scale_at(self, x: Vector) -> Vector:
        """The domain's ``scale`` for a search that starts at the problem's point ``x``."""
        scale, columns = self.domain.scale.copy(), self.columns
        if columns.size:
            own = _RELATIVE * self.domain.searched(x)[columns]
            scale[columns] = np.clip(own, _SHORTEST * scale[columns], scale[columns])
        return scale
