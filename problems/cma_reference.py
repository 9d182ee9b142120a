"""Active CMA-ES in plain NumPy: the benchmark's baseline, and the tests' reference.

It shares no code with basin. Equation numbers are those of Hansen's tutorial (2016).
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class ReferenceCmaEs:
    """``form`` is ``"eigen"``, ``"cholesky"`` or ``"diagonal"``."""

    def __init__(
        self, mean: ArrayLike, sigma: float, seed: int = 0, form: str = "eigen", active: bool = True
    ) -> None:
        self.mean, self.sigma, self.form = np.array(mean, float), sigma, form
        self.random = np.random.default_rng(seed)
        n = self.n = self.mean.size
        self.popsize = 4 + int(3 * np.log(n))  # (48)
        self.mu = self.popsize // 2
        raw = np.log((self.popsize + 1) / 2) - np.log(np.arange(1, self.popsize + 1))  # (49)
        good, bad = raw[: self.mu], raw[self.mu :]
        mu_eff = self.mu_eff = good.sum() ** 2 / (good**2).sum()

        self.c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # (55)
        self.d_sigma = 1 + 2 * max(0, np.sqrt((mu_eff - 1) / (n + 1)) - 1) + self.c_sigma
        self.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # (56)
        speed = (n + 2) / 3 if form == "diagonal" else 1
        c_1 = self.c_1 = speed * 2 / ((n + 1.3) ** 2 + mu_eff)  # (57)
        c_mu = speed * 2 * (1 / 4 + mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
        c_mu = self.c_mu = min(1 - c_1, c_mu)  # (58)
        mu_eff_bad = bad.sum() ** 2 / (bad**2).sum()
        limits = 1 + c_1 / c_mu, 1 + 2 * mu_eff_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
        self.weights = np.r_[good / good.sum(), -active * min(limits) * bad / bad.sum()]  # (53)
        self.chi = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        self.refresh_every = max(1, int(0.5 / (n * (c_1 + c_mu))))

        self.p_sigma, self.p_c = np.zeros(n), np.zeros(n)
        self.covariance, self.root, self.inverse_root = np.eye(n), np.eye(n), np.eye(n)
        self.generation = 0

    def ask(self) -> Array:
        z = self.random.standard_normal((self.popsize, self.n))  # (38)
        return self.mean + self.sigma * z @ self.root.T  # (39, 40)

    def tell(self, points: Array, values: ArrayLike) -> None:
        n, c_sigma, c_c, c_1, c_mu = self.n, self.c_sigma, self.c_c, self.c_1, self.c_mu
        self.generation += 1
        y = (points[np.argsort(values, kind="stable")] - self.mean) / self.sigma
        z = y @ self.inverse_root.T
        mean_y, mean_z = (self.weights[: self.mu] @ rows[: self.mu] for rows in (y, z))  # (41)
        self.mean = self.mean + self.sigma * mean_y  # (42)

        gain = np.sqrt(c_sigma * (2 - c_sigma) * self.mu_eff)
        self.p_sigma = (1 - c_sigma) * self.p_sigma + gain * mean_z  # (43)
        length = np.linalg.norm(self.p_sigma) / self.chi
        self.sigma *= np.exp(c_sigma / self.d_sigma * (length - 1))  # (44)

        h = float(length / np.sqrt(1 - (1 - c_sigma) ** (2 * self.generation)) < 1.4 + 2 / (n + 1))
        gain = np.sqrt(c_c * (2 - c_c) * self.mu_eff)
        self.p_c = (1 - c_c) * self.p_c + h * gain * mean_y  # (45)
        weights = self.weights * np.where(self.weights < 0, n / (z**2).sum(axis=1), 1)  # (46)
        self.covariance *= 1 + c_1 * (1 - h) * c_c * (2 - c_c) - c_1 - c_mu * self.weights.sum()
        self.covariance += c_1 * np.outer(self.p_c, self.p_c) + c_mu * (y.T * weights) @ y  # (47)
        if self.form == "diagonal":
            self.covariance = np.diag(self.covariance.diagonal())
        if self.generation % self.refresh_every == 0:
            self._refresh()

    def _refresh(self) -> None:
        if self.form == "eigen":
            eigenvalues, basis = np.linalg.eigh(self.covariance)
            self.root = basis * np.sqrt(eigenvalues)
            self.inverse_root = (basis / np.sqrt(eigenvalues)) @ basis.T
        else:
            self.root = np.linalg.cholesky(self.covariance)
            self.inverse_root = np.linalg.inv(self.root)
