"""The words for the end of a search that no step helps. The figures given must be ``x``'s own."""

from collections.abc import Sequence

from basin.framework.evidence.noise import Noise
from basin.framework.termination import Stop, TerminationReason

STILL_FALLING = Stop(
    TerminationReason.SOLVER_FAILED,
    "the value still falls, but too slowly to follow, as in a valley that has no end: start "
    "elsewhere, give bounds, or centre and scale the variables",
)


def converged(noise: Noise, figures: str, unused: Sequence[str] = ()) -> Stop:
    """The success of a search that has nothing left to gain. ``unused`` variables are named."""
    limit = {"noise": "noise", "steps": "steps"}.get(noise.kind, "rounding")
    note = f"; the value does not depend on {_listed(unused)}" if unused else ""
    return Stop(
        TerminationReason.SOLVER_CONVERGED,
        f"no step lowers the value by enough to matter beside its {limit} of {noise.level:.3g}; "
        f"{figures}{note}",
    )


def stuck(noise: Noise, figures: str, rejected: bool = False, given: str | None = None) -> Stop:
    """The failure of a search that cannot follow a slope, with the likely cause.

    Args:
        figures: What speaks against a minimum, such as ``"the gradient is 5.61"``.
        rejected: Whether points downhill had no finite value.
        given: The name of the derivative, if it is the user's own.
    """
    if rejected:
        cause = "the points downhill are rejected, so give the edge of the domain as bounds"
    elif noise.kind == "noise":
        cause = (
            f"the values have noise of about {noise.level:.3g}, so compute them more precisely, "
            "or use method='cma-es'"
        )
    elif noise.kind == "steps":
        cause = (
            f"the function changes in steps, of about {noise.level:.3g}, so smooth it, or use "
            "method='cma-es' with a sigma wider than a step"
        )
    elif given:
        cause = f"the {given} may be wrong (see check_derivatives), or the function not smooth"
    else:
        cause = "the function may not be smooth here, or the variables may need centring or scaling"
    return Stop(
        TerminationReason.SOLVER_FAILED, f"no step lowers the value, though {figures}: {cause}"
    )


def level_along(
    names: Sequence[str],
    noise: Noise | None = None,
    advice: str = "give bounds and use method='cma-es'",
) -> Stop:
    """The failure of a search on a plateau, where the variables with these names have no effect."""
    beyond = f" beyond its noise of {noise.level:.3g}" if noise and noise.kind == "noise" else ""
    return Stop(
        TerminationReason.FLAT_VALUES,
        f"the value does not change with {_listed(names)}{beyond} here, so this is a plateau or a "
        f"wide step and may be no minimum: start elsewhere, or {advice}",
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
