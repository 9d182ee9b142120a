"""The options of SciPy's fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from basin import _checks
from basin.api.arguments import SCIPY_NAMES
from basin.api.fit.arguments import box_from_sides
from basin.framework.space.box import Box

#: A tolerance up to SciPy's defaults leaves basin's own, which go on to the last digits.
_USUAL_TOLERANCE = 1.5e-8
_OPTIONS_OF_LSMR = ("damp", "atol", "btol", "conlim", "maxiter", "show", "x0", "regularize")


@dataclass(kw_only=True)
class FitOptions:
    """The arguments of SciPy's ``least_squares`` but for the functions and the start.

    Those from ``x_scale`` to ``tr_options`` only tune SciPy's algorithms. They are checked, so that
    a call which SciPy refuses is refused here, and have no other effect.

    Attributes:
        max_calls: A limit that counts difference probes too, as ``leastsq``'s ``maxfev`` does.
    """

    method: str
    bounds: Any
    ftol: float | None = _USUAL_TOLERANCE
    xtol: float | None = _USUAL_TOLERANCE
    gtol: float | None = _USUAL_TOLERANCE
    loss: Any = "linear"
    f_scale: float = 1.0
    x_scale: Any = None
    diff_step: Any = None
    tr_solver: str | None = None
    tr_options: dict[str, Any] | None = None
    jac_sparsity: Any = None
    max_nfev: float | None = None
    max_calls: float | None = None
    verbose: int = 0
    callback: Any = None
    workers: Any = None
    n_jobs: int | None = None
    checkpoint: Any = None

    def check(self, n: int) -> Box:
        """Refuse what SciPy refuses, and return the box of ``n`` parameters."""
        self.method = _checks.choice("method", self.method, ("trf", "dogbox", "lm"))
        self.tr_solver = _checks.choice("tr_solver", self.tr_solver, (None, "exact", "lsmr"))
        if self.verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, not {self.verbose!r}")
        if self.max_nfev is not None and not self.max_nfev > 0:
            raise ValueError(f"max_nfev must be None or positive, not {self.max_nfev!r}")
        for name in self.tr_options or () if self.tr_solver == "lsmr" else ():
            if name not in _OPTIONS_OF_LSMR:
                raise TypeError(f"tr_options has {name!r}, which is no option of 'lsmr'")
        if self.x_scale is not None and not self.scales_by_jacobian:
            if np.asarray(self.x_scale).dtype.kind not in "fiu":
                raise ValueError(f"x_scale must be 'jac' or positive numbers, not {self.x_scale!r}")
            _checks.step_sizes("x_scale", self.x_scale, n)
        box = box_of_fit(self.bounds, n)
        if self.method == "lm" and (not box.is_open or self.loss != "linear"):
            raise ValueError("method 'lm' takes no bounds and no robust loss: choose 'trf'")
        if self.jac_sparsity is not None and self.needs_dense_jacobian:
            raise ValueError("jac_sparsity needs method 'trf' or 'dogbox', with tr_solver 'lsmr'")
        return box

    @property
    def needs_dense_jacobian(self) -> bool:
        return self.method == "lm" or self.tr_solver == "exact"

    @property
    def scales_by_jacobian(self) -> bool:
        return isinstance(self.x_scale, str) and self.x_scale == "jac"

    def tolerances(self) -> dict[str, float]:
        """basin's tolerances for those that are looser than SciPy's defaults."""
        given = {"ftol": self.ftol or 0.0, "xtol": self.xtol or 0.0, "gtol": self.gtol or 0.0}
        given = {name: _checks.tolerance(name, value) for name, value in given.items()}
        if self.method == "lm":
            # Its gtol is a cosine, and a full step gains a share of at least the cosine's square.
            given["ftol"] = max(given["ftol"], given.pop("gtol") ** 2)
        return {SCIPY_NAMES[name]: tol for name, tol in given.items() if tol > _USUAL_TOLERANCE}


def box_of_fit(bounds: Any, n: int) -> Box:
    """The box of ``(lower, upper)`` or a ``Bounds``, also if it is open."""
    return box_from_sides(bounds, np.zeros(n), None) or Box(-np.inf, np.inf, n)
