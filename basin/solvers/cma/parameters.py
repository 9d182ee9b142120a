"""The constants of CMA-ES, numbered as in Hansen, *The CMA Evolution Strategy: A Tutorial*."""

import functools
import math
from dataclasses import dataclass

from basin._core.linalg.elementary import log


@dataclass(frozen=True)
class Parameters:
    """The weights and learning rates, which follow from the size of the problem alone."""

    weights: tuple[float, ...]
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    chi: float
    refresh_every: int


@functools.lru_cache(maxsize=64)
def parameters(
    n: int, popsize: int, active: bool, diagonal: bool, boost: float = 0.25
) -> Parameters:
    """The defaults. They use no function whose rounding depends on the platform.

    ``boost`` is what pycma adds to (58). It saves a few percent of the evaluations.
    """
    mu = popsize // 2
    raw = [log((popsize + 1) / 2) - log(i + 1) for i in range(popsize)]  # (49)
    good, bad = raw[:mu], raw[mu:]
    mu_eff, mu_eff_bad = _effective_size(good), _effective_size(bad)

    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # (55)
    d_sigma = 1 + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # (56)
    # A diagonal has fewer elements to learn, so it can learn faster (Ros and Hansen 2008).
    speed = (n + 2) / 3 if diagonal else 1
    c_1 = speed * 2 / ((n + 1.3) * (n + 1.3) + mu_eff)  # (57)
    c_mu = speed * 2 * (boost + mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
    c_mu = min(1 - c_1, c_mu)  # (58)

    negative = 0.0
    if active:
        negative = min(
            1 + c_1 / c_mu,  # (50)
            1 + 2 * mu_eff_bad / (mu_eff + 2),  # (51)
            (1 - c_1 - c_mu) / (n * c_mu),  # (52)
        )
    weights = _scaled(good, 1.0) + _scaled(bad, -negative)  # (53)

    chi = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    refresh_every = max(1, int(0.5 / (n * (c_1 + c_mu))))
    return Parameters(weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, chi, refresh_every)


def _effective_size(weights: list[float]) -> float:
    total = math.fsum(weights)
    return total * total / math.fsum(weight * weight for weight in weights)


def _scaled(weights: list[float], total: float) -> tuple[float, ...]:
    factor = total / math.fsum(weights)
    return tuple(factor * weight for weight in weights)
