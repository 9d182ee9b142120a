"""The methods of SciPy's ``minimize``: what each takes and reports, and what runs it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from basin.framework.termination import TerminationReason as Reason


@dataclass(frozen=True, kw_only=True)
class ScipyMethod:
    """One value of ``method``.

    Attributes:
        ours: The method of basin's that does its job.
        takes: Which of ``jac``, ``hess``, ``hessp``, ``bounds`` and ``constraints`` it can use.
        needs: The derivatives without which SciPy refuses to run it.
        tol: The options that the argument ``tol`` sets.
        options: Its further options that are honoured, beside ``disp``.
        tuning: Those that only tune SciPy's algorithm. They are accepted, and have no effect.
        fields: The result's fields beside those that every method has.
        codes: The ``status`` for a reason. For any other, it is ``success`` or ``failure``.
        messages: Where its wording, which scripts compare with, is not that of the others.
        warning: With ``disp``, the category of a failure's warning, if SciPy gives one.
    """

    ours: str
    takes: Collection[str]
    needs: Collection[str] = ()
    tol: Collection[str]
    options: Collection[str]
    tuning: Collection[str] = ()
    fields: Collection[str]
    codes: Mapping[Reason, int]
    success: int = 0
    failure: int
    messages: Mapping[Reason, str] = field(default_factory=dict)
    warning: str | None = None


_COBYLA = "Return from COBYLA because the"
_STEPS = ("eps", "finite_diff_rel_step")
_SEARCH_CODES = {Reason.MAX_COST_EVALS: 1, Reason.MAX_ITER: 2, Reason.USER_STOP: 99}
_DESCENT_CODES = {Reason.MAX_ITER: 1, Reason.NO_FINITE_VALUE: 3, Reason.USER_STOP: 99}

_CG = ScipyMethod(
    ours="lbfgs",
    takes=("jac",),
    tol=("gtol",),
    options=("maxiter", "norm", "return_all", "workers"),
    tuning=(*_STEPS, "c1", "c2"),
    fields=("jac", "njev"),
    codes=_DESCENT_CODES,
    failure=2,
    warning="OptimizeWarning",
)
_TRUST = ScipyMethod(
    ours="trust-region",
    takes=("jac", "hess"),
    needs=("jac", "hess"),
    tol=("gtol",),
    options=("maxiter", "initial_trust_radius", "return_all", "workers"),
    tuning=("max_trust_radius", "eta", "inexact", "subproblem_maxiter"),
    fields=("jac", "njev", "hess", "nhev"),
    codes=_DESCENT_CODES,
    failure=2,
    warning="RuntimeWarning",
)
_TRUST_BY_PRODUCTS = replace(_TRUST, takes=("jac", "hess", "hessp"))

METHODS = {
    "nelder-mead": ScipyMethod(
        ours="nelder-mead",
        takes=("bounds",),
        tol=("xatol", "fatol"),
        options=("maxiter", "maxfev", "initial_simplex", "adaptive", "return_all"),
        fields=("final_simplex",),
        codes=_SEARCH_CODES,
        failure=3,
        warning="RuntimeWarning",
    ),
    "powell": ScipyMethod(
        ours="dfo",
        takes=("bounds",),
        tol=("xtol", "ftol"),
        options=("maxiter", "maxfev", "return_all"),
        tuning=("direc",),
        fields=(),
        codes=_SEARCH_CODES,
        failure=3,
        warning="RuntimeWarning",
    ),
    "cobyla": ScipyMethod(
        ours="dfo",
        takes=("bounds", "constraints"),
        tol=("tol",),
        options=("maxiter", "rhobeg", "catol", "f_target"),
        fields=("maxcv",),
        codes={Reason.TARGET_COST: 1, Reason.MAX_COST_EVALS: 3, Reason.USER_STOP: 30},
        messages={
            Reason.MAX_COST_EVALS: f"{_COBYLA} objective function has been evaluated MAXFUN times.",
            Reason.USER_STOP: f"{_COBYLA} callback function requested termination",
        },
        failure=2,
    ),
    "cobyqa": ScipyMethod(
        ours="dfo",
        takes=("bounds", "constraints"),
        tol=("final_tr_radius",),
        options=("maxiter", "maxfev", "initial_tr_radius", "feasibility_tol", "f_target", "scale"),
        fields=("maxcv",),
        codes={
            Reason.TARGET_COST: 1,
            Reason.USER_STOP: 3,
            Reason.MAX_COST_EVALS: 5,
            Reason.MAX_ITER: 6,
            Reason.INFEASIBLE: -1,
        },
        failure=-2,
    ),
    "slsqp": ScipyMethod(
        ours="sqp",
        takes=("jac", "bounds", "constraints"),
        tol=("ftol",),
        options=("maxiter", "workers"),
        tuning=(*_STEPS, "iprint"),
        fields=("jac", "njev"),
        codes={Reason.INFEASIBLE: 4, Reason.MAX_ITER: 9, Reason.USER_STOP: 99},
        messages={Reason.MAX_ITER: "Iteration limit reached"},
        failure=8,
    ),
    "trust-constr": ScipyMethod(
        ours="sqp",
        takes=("jac", "hess", "hessp", "bounds", "constraints"),
        tol=("xtol", "gtol"),
        options=("maxiter", "verbose", "workers"),
        tuning=(
            *("barrier_tol", "finite_diff_rel_step", "sparse_jacobian"),
            *("initial_tr_radius", "initial_constr_penalty", "factorization_method"),
            *("initial_barrier_parameter", "initial_barrier_tolerance"),
        ),
        fields=("njev", "nhev"),
        codes={Reason.MAX_ITER: 0, Reason.USER_STOP: 3, Reason.INFEASIBLE: 4},
        success=2,
        failure=4,
    ),
    "cg": _CG,
    "bfgs": replace(
        _CG,
        ours="bfgs",
        options=(*_CG.options, "xrtol", "c1", "c2"),
        tuning=(*_STEPS, "hess_inv0"),
        fields=("jac", "njev", "hess_inv"),
    ),
    "newton-cg": ScipyMethod(
        ours="trust-region",
        takes=("jac", "hess", "hessp"),
        needs=("jac",),
        tol=("xtol",),
        options=("maxiter", "return_all", "workers"),
        tuning=("eps", "c1", "c2"),
        fields=("jac", "njev", "nhev"),
        codes=_DESCENT_CODES,
        failure=2,
        warning="OptimizeWarning",
    ),
    "l-bfgs-b": ScipyMethod(
        ours="lbfgs",
        takes=("jac", "bounds"),
        tol=("ftol", "gtol"),
        options=("maxiter", "maxfun", "maxcor", "workers"),
        tuning=(*_STEPS, "maxls", "iprint"),
        fields=("jac", "njev", "hess_inv"),
        codes={Reason.MAX_ITER: 1, Reason.MAX_COST_EVALS: 1, Reason.USER_STOP: 99},
        messages={Reason.MAX_ITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"},
        failure=2,
    ),
    "tnc": ScipyMethod(
        ours="lbfgs",
        takes=("jac", "bounds"),
        tol=("ftol", "xtol", "gtol"),
        options=("maxfun", "workers"),
        tuning=(
            *_STEPS,
            *("scale", "offset", "maxCGit", "eta", "stepmx", "accuracy", "minfev", "rescale"),
            "mesg_num",
        ),
        fields=("jac",),
        codes={
            Reason.COST_TOLERANCE: 1,
            Reason.PARAM_TOLERANCE: 2,
            Reason.MAX_COST_EVALS: 3,
            Reason.USER_STOP: 7,
        },
        failure=6,
    ),
    "dogleg": _TRUST,
    "trust-exact": _TRUST,
    "trust-ncg": _TRUST_BY_PRODUCTS,
    "trust-krylov": _TRUST_BY_PRODUCTS,
}
#: The default ``xtol`` and ``gtol`` of trust-constr.
TRUST_CONSTR_TOLERANCE = 1e-8
#: About how many evaluations one of Powell's line searches takes.
_LINE_SEARCH = 10


def iterations_of(name: str, n: int) -> tuple[int, int]:
    """The iterations that SciPy counts before the first step, and how many of basin's make one.

    It counts the first simplex. An iteration of Powell's method searches along n + 1 lines, and one
    of basin's evaluates one point.
    """
    return int(name == "nelder-mead"), _LINE_SEARCH * (n + 1) if name == "powell" else 1
