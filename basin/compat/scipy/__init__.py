"""Four functions of ``scipy.optimize``, with SciPy's signatures and results, on basin's methods.

Each also takes ``n_jobs`` and ``checkpoint``. SciPy's own ``Bounds``, ``LinearConstraint``,
``NonlinearConstraint``, ``OptimizeResult``, ``OptimizeWarning``, ``BFGS``, ``SR1``, ``rosen``,
``rosen_der``, ``rosen_hess`` and ``rosen_hess_prod`` can be imported from here too.

Counts, limits, tolerances, ``status`` codes and the signs of multipliers keep SciPy's meaning.
Options that only tune SciPy's own algorithms are accepted, and have no effect.

.. list-table::
    :header-rows: 1

    * - SciPy's method
      - runs as
      - accepted, with no effect
    * - Nelder-Mead
      - ``"nelder-mead"``
      -
    * - Powell, COBYLA, COBYQA
      - ``"dfo"``
      - ``direc``
    * - BFGS
      - ``"bfgs"``
      - ``hess_inv0``
    * - CG, L-BFGS-B
      - ``"lbfgs"``
      - ``c1``, ``c2``; ``maxls``, ``iprint``
    * - TNC
      - ``"lbfgs"``
      - ``scale``, ``offset``, ``maxCGit``, ``eta``, ``stepmx``, ``accuracy``, ``minfev``,
        ``rescale``, ``mesg_num``
    * - Newton-CG, dogleg, trust-exact, trust-ncg, trust-krylov
      - ``"trust-region"``; ``"lbfgs"`` if there is no Hessian, or no function ``hess`` for over
        100 variables
      - ``c1``, ``c2``; ``max_trust_radius``, ``eta``, ``inexact``, ``subproblem_maxiter``
    * - SLSQP, trust-constr
      - ``"sqp"``; trust-constr on over 500 variables, ``"augmented-lagrangian"``
      - ``iprint``; ``barrier_tol``, ``initial_tr_radius``, ``initial_constr_penalty``,
        ``initial_barrier_parameter``, ``initial_barrier_tolerance``, ``factorization_method``,
        ``sparse_jacobian``, ``hess``, ``hessp`` and a constraint's ``hess``
    * - lm, trf, dogbox
      - the default fit
      - ``x_scale``, ``tr_solver``, ``tr_options``, ``factor``, ``diag``
    * - ``differential_evolution``
      - ``"differential-evolution"``, with a population of constant size
      - ``strategy``, ``mutation``, ``recombination``, ``updating``, and which design ``init`` names
    * - any with differences
      - steps chosen from the values
      - ``eps``, ``finite_diff_rel_step``, ``finite_diff_jac_sparsity``, ``diff_step``, ``epsfcn``

These details differ from SciPy:

- A fit's tolerances of up to SciPy's default, 1.5e-8, are replaced by basin's own.
- ``initial_simplex`` gives the first vertex, and the simplex's extent along each variable.
- An iteration of Powell is 10 (n + 1) of ``"dfo"``'s. COBYQA calls back after each iteration, not
  each evaluation.
- Functions always get float64. ``differential_evolution`` also evaluates points that break the
  constraints.
- ``keep_feasible`` on a constraint, and a function as ``strategy``, are refused.
- Fields about SciPy's own workings, such as ``direc``, ``cg_niter`` and ``constr_nfev``, are left
  out. For trust-constr, ``tr_radius`` is the length of the last step and ``method`` is basin's.
- Multipliers are estimated from the derivatives at ``x``, which may take one more round of
  differences.
"""

from importlib import import_module
from typing import Any

from basin.compat.scipy._curve_fit import curve_fit
from basin.compat.scipy._evolution import differential_evolution
from basin.compat.scipy._least_squares import least_squares
from basin.compat.scipy._minimize import minimize

__all__ = ["curve_fit", "differential_evolution", "least_squares", "minimize"]

# These are SciPy's own. Workers import this package, so scipy.optimize loads on first use.
_SCIPYS_OWN = (
    *("Bounds", "LinearConstraint", "NonlinearConstraint", "OptimizeResult", "OptimizeWarning"),
    *("BFGS", "SR1", "rosen", "rosen_der", "rosen_hess", "rosen_hess_prod"),
)
__all__ += _SCIPYS_OWN


def __getattr__(name: str) -> Any:
    if name in _SCIPYS_OWN:
        return getattr(import_module("scipy.optimize"), name)
    raise AttributeError(f"basin.compat.scipy has no {name!r}: take it from scipy.optimize")


def __dir__() -> list[str]:
    return sorted(__all__)
