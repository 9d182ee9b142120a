"""Turns ``options`` and ``tol`` of SciPy's ``minimize`` into arguments of basin's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Vector
from basin.api.arguments import SCIPY_NAMES, step_sizes
from basin.compat.scipy._conventions import read_limit, warn
from basin.compat.scipy._methods import METHODS, iterations_of
from basin.framework.space.box import Box

#: What Nelder-Mead's ``xatol`` or ``fatol`` is if only the other is given. Both must be met.
_SIMPLEX_TOLERANCE = 1e-4
# The adapter acts on these itself.
_ELSEWHERE = ("disp", "verbose", "workers", "return_all", "catol", "feasibility_tol")


def read_options(name: str, options: Mapping[str, Any] | None, tol: Any) -> dict[str, Any]:
    """The options that are honoured, with those that ``tol`` sets, under SciPy's names.

    As in SciPy, another method's option draws a warning. A name that no method knows is an error.
    """
    method = METHODS[name]
    given = {key: value for key, value in (options or {}).items() if value is not None}
    honoured = {"disp", *method.tol, *method.options}
    if others := [key for key in given if key not in honoured and key not in method.tuning]:
        known = {
            key for each in METHODS.values() for key in (*each.tol, *each.options, *each.tuning)
        }
        for key in others:
            if key not in known:
                hint = _checks.nearest_name(str(key), [*honoured, *method.tuning])
                raise TypeError(f"method {name!r} has no option {key!r}.{hint}")
        warn(f"Unknown solver options: {', '.join(others)}")
    if not 0 < given.get("c1", 1e-4) < given.get("c2", 0.9) < 1 and "c1" not in others:
        raise ValueError("'c1' and 'c2' do not satisfy 0 < c1 < c2 < 1")
    if "hess_inv0" in given and not np.linalg.eigvalsh(given["hess_inv0"]).min() > 0:
        raise ValueError("'hess_inv0' matrix isn't positive definite.")
    tolerances = {} if tol is None else dict.fromkeys(method.tol, _checks.tolerance("tol", tol))
    return tolerances | {key: value for key, value in given.items() if key in honoured}


def translate(
    name: str, options: dict[str, Any], x0: Vector, box: Box, is_differenced: bool
) -> dict[str, Any]:
    """The arguments of basin's ``minimize``, ``x0`` among them, that mean what ``options`` do.

    Where the two measure differently, basin's test is set so that SciPy's is met too.
    """
    given = {key: value for key, value in options.items() if key not in _ELSEWHERE}
    ours: dict[str, Any] = {"x0": x0}
    if name == "nelder-mead":
        ours |= _first_simplex(given.pop("initial_simplex", None), x0, box)
        if "xatol" in given or "fatol" in given:
            given = dict.fromkeys(("xatol", "fatol"), _SIMPLEX_TOLERANCE) | given
    elif name == "tnc":
        given = _unscaled(given, x0, box, is_differenced)
    elif METHODS[name].ours == "dfo":
        given = _radii(name, given, x0, box)
    elif name == "trust-constr":
        # Its solver has xtol, and gtol decides the status.
        given = {key: value for key, value in given.items() if key not in METHODS[name].tol}
    elif name == "bfgs":
        ours |= _line_search(given)
        if xrtol := given.pop("xrtol", 0):
            given["xtol"] = xrtol * xrtol  # SciPy's bound is xrtol (xrtol + ‖x‖)
    norm = given.pop("norm", 2 if "initial_trust_radius" in METHODS[name].options else math.inf)
    if "gtol" in given and norm > 0:  # basin tests the largest component
        given["gtol"] = _checks.tolerance("gtol", given["gtol"]) / x0.size ** (1 / norm)
    for key, value in given.items():
        usual = SCIPY_NAMES.get(key, key)
        if usual == "max_evals":
            value = read_limit(key, value, least=1)
        elif usual == "max_iter":
            first, stride = iterations_of(name, x0.size)
            value = (read_limit(key, value, least=first) - first) * stride
        ours[usual] = value
    return ours


def _first_simplex(simplex: Any, x0: Vector, box: Box) -> dict[str, Any]:
    """The first vertex, and how far the others reach along each variable."""
    if simplex is None:  # a twentieth of each start, as in SciPy, so that the search stays local
        return {"sigma": 0.1 * step_sizes(None, x0, None)}
    vertices, n = _checks.numbers("initial_simplex", simplex), x0.size
    if vertices.shape != (n + 1, n):
        raise ValueError(f"initial_simplex must have the shape {(n + 1, n)}, not {vertices.shape}")
    reach = np.abs(vertices - vertices[0]).max(axis=0)
    if not (reach > 0)[~box.fixed].all():
        raise ValueError("initial_simplex is flat along a variable: fix that one by equal bounds")
    return {"x0": box.clip(vertices[0]), "sigma": reach}


def _radii(name: str, given: dict[str, Any], x0: Vector, box: Box) -> dict[str, Any]:
    """The options of Powell, COBYLA and COBYQA, with their first and last steps as basin's."""
    given, widths = dict(given), box.upper - box.lower
    first = _checks.positive(
        "the first radius", given.pop("rhobeg", given.pop("initial_tr_radius", 1))
    )
    last = given.pop("tol", given.pop("final_tr_radius", None))
    units = np.ones(x0.size)
    if name == "cobyla" and "maxiter" in given:  # it is a limit on evaluations there
        given["maxfev"] = given.pop("maxiter")
    elif given.pop("scale", False) and np.isfinite(widths).all():
        units = np.where(box.fixed, 1.0, widths / 2)
    elif name == "powell":
        # Its xtol is relative, and a value within ftol comes from a point within about its root.
        units, ftol = np.where(x0, np.minimum(np.abs(x0), 1.0), 1.0), given.pop("ftol", math.inf)
        last = min(given.pop("xtol"), math.sqrt(ftol)) if "xtol" in given else None
    given["sigma"] = first if name == "powell" else first * units
    return given if last is None else given | {"xtol": last * units.min()}


def _unscaled(given: dict[str, Any], x0: Vector, box: Box, is_differenced: bool) -> dict[str, Any]:
    """TNC's options. It scales the variables, and its ``maxfun`` leaves out difference probes."""
    given = {key: value for key, value in given.items() if value >= 0}  # negative is the default
    widths = box.upper - box.lower
    scales = np.where(np.isfinite(widths), widths, 1 + np.abs(x0))[~box.fixed]
    factors = {
        "xtol": scales.min(initial=1.0),
        "gtol": 1 / scales.max(initial=1.0),
        "maxfun": 1 + is_differenced * scales.size,
    }
    return {key: value * factors.get(key, 1) for key, value in given.items()}


def _line_search(given: dict[str, Any]) -> dict[str, Any]:
    """Take out ``c1`` and ``c2``, which are the same constants in basin's line search."""
    from basin import MoreThuente

    names = {"c1": "decrease", "c2": "curvature"}
    constants = {ours: given.pop(key) for key, ours in names.items() if key in given}
    return {"line_search": MoreThuente(**constants)} if constants else {}
