"""Chooses the method again once the objective is known to return constraints."""

from typing import Any

from basin.api.methods.choice import Choice, choose_method
from basin.api.methods.table import find_method, methods_that_honour
from basin.framework.problem.returned import Sizes, WithReturned


def with_returned_constraints(choice: Choice, method: str | None) -> Choice:
    """What would have been chosen had they been declared. ``method`` is the caller's argument."""
    if not _may_take_constraints(choice, method):
        raise refusal(f"method {choice.name!r}", "one of")
    constraints = WithReturned(choice.constraints)
    try:
        return choose_method(
            method, choice.variables, constraints, choice.jac, choice.hess, choice.options, ()
        )
    except (TypeError, ValueError) as error:
        error.add_note("That method is the default, since the objective returns constraints.")
        raise


def stored_sizes(choice: Choice, method: str | None, checkpoint: Any) -> Sizes | None:
    """How many constraints the run in the ``checkpoint`` has met, if any."""
    if checkpoint is None or not _may_take_constraints(choice, method):
        return None

    from basin.checkpoint.file import path_of
    from basin.checkpoint.stored import stored_output_sizes

    return stored_output_sizes(path_of("checkpoint", checkpoint))


def refusal(method: str, others: str) -> ValueError:
    """The error for a method that cannot take constraints."""
    return ValueError(
        f"the objective gave Outputs with constraints, which {method} cannot use: choose {others} "
        f"{', '.join(map(repr, methods_that_honour('constraints')))}"
    )


def _may_take_constraints(choice: Choice, method: str | None) -> bool:
    return method is None or "constraints" in find_method(choice.name).honours
