"""Values that no longer fall are a success if the function's measured noise explains them."""

from typing import Any

import numpy as np

from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.stencil import Surroundings
from basin.framework.space.domain import Domain
from basin.framework.space.subspace import Subspace
from basin.framework.termination import Stop
from basin.sampling.stopping import at_noise_floor

#: Values that vary by up to this many standard deviations of the noise show nothing else.
_NOISE_RANGE = 20


def may_be_at_noise(core: Any, solver: Any) -> bool:
    """Whether a run has stalled as it would at noise, and has real variables to measure it in."""
    domain = core.domain
    has_reals = domain.integer is None or not domain.integer.all()
    may_probe = solver.integrality is None or (has_reals and not domain.space.log_scale)
    is_free = not isinstance(domain, Subspace)
    return may_probe and is_free and solver.tol_fun > 0 and core.history.is_at_noise_floor()


def noise_at(around: Surroundings, domain: Domain) -> Noise:
    """The noise along the real variables."""
    reals = 1.0 if domain.integer is None else domain.widen(~domain.integer)
    return noise_along(
        lambda points: around.costs(points, True)[:, np.newaxis],
        around.x,
        np.array([around.value]),
        around.sizes * reals,
        domain.box,
    )


def explained_by(noise: Noise, history: Any) -> Stop | None:
    """The success of a run that has stagnated within this noise."""
    is_within = history.recent_range() <= _NOISE_RANGE * noise.level
    return at_noise_floor(history) if history.stagnant and is_within else None
