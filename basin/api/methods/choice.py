"""Turns the arguments that ``minimize`` and ``AskTell`` share into a method's setup."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from basin.api.arguments import refuse_unknown_options
from basin.api.methods.method import Request
from basin.api.methods.table import find_method, method_name, methods_that_honour
from basin.api.run import RunOptions, Setup
from basin.api.variables import Variables
from basin.framework.problem.constraints import Constraints

_LAGRANGIAN = "augmented-lagrangian"
#: SQP is the default while its dense algebra is quick: up to so many variables, and so many entries
#: in the constraints' Jacobian.
_MOST_VARIABLES, _MOST_ENTRIES = 200, 1_000_000


class Choice(NamedTuple):
    """A method, with the arguments that not every method takes."""

    name: str
    variables: Variables
    constraints: Constraints | None
    jac: Any
    hess: Any
    options: dict[str, Any]

    def build(self, problem: Any, seed: int | None, run: RunOptions) -> Setup:
        """The solver and its first state, for a ``problem`` that has these functions."""
        variables = self.variables
        request = Request(
            problem=problem,
            x0=variables.search_x0,
            box=variables.search_box,
            constraints=self.constraints,
            jac=self.jac,
            hess=self.hess,
            sigma=variables.search_sigma,
            integrality=variables.integrality,
            seed=seed,
            run=run,
        )
        setup = find_method(self.name).build(request, **self.options)
        setup.state.evaluation_log.space = variables.space
        return setup

    def given(self) -> dict[str, Any]:
        """The arguments that a method may not be able to use. None is one that was left out."""
        return {
            "jac": self.jac,
            "hess": self.hess,
            "sigma": self.variables.sigma,
            "bounds": self.variables.box,
            "constraints": self.constraints,
            "integrality": self.variables.integrality,
        }

    def identity(self, seed: int | None) -> dict[str, Any]:
        """The settings by which a checkpoint knows its problem, but for the objective."""
        general = {"method": self.name, "x0": self.variables.x0, "seed": seed}
        return self.variables.identity() | general | self.given() | self.options


def choose_method(
    method: Any,
    variables: Variables,
    constraints: Constraints | None,
    jac: Any,
    hess: Any,
    options: dict[str, Any],
    general: Collection[str],
    checkpoint: Any = None,
) -> Choice:
    """The method that is named or implied. An argument that it cannot honour is refused."""
    jac = None if jac is False else jac
    name = method_name(method, jac is not None, constraints is not None)
    choice = Choice(name, variables, constraints, jac, hess, options)
    if method is None and name == "sqp" and _needs_the_lagrangian(choice, checkpoint):
        choice = choice._replace(name=(name := _LAGRANGIAN))
    chosen = find_method(name)
    for argument, value in choice.given().items():
        if value is None or argument in chosen.honours:
            continue
        if argument != "bounds" or value.has_limits:  # every method can keep a variable fixed
            raise ValueError(
                f"method {name!r} cannot use {argument}{_example(variables, argument)}: leave it "
                f"out, or choose one of {', '.join(map(repr, methods_that_honour(argument)))}"
            )
    refuse_unknown_options(f"method {name!r}", options, chosen.options, general)
    return choice


def _needs_the_lagrangian(choice: Choice, checkpoint: Any) -> bool:
    """Whether a call with a gradient and constraints is one for the augmented Lagrangian."""
    ours, theirs = find_method("sqp"), find_method(_LAGRANGIAN)
    given = {name for name, value in choice.given().items() if value is not None}
    if given & (set(theirs.honours) - set(ours.honours)) or choice.options.keys() & theirs.options:
        return True
    if checkpoint is not None:
        from basin.checkpoint.file import path_of
        from basin.checkpoint.stored import stored_settings

        if stored_settings(path_of("checkpoint", checkpoint)).get("method") == _LAGRANGIAN:
            return True
    assert choice.constraints is not None
    n = choice.variables.x0.size
    return n > _MOST_VARIABLES or n * choice.constraints.least_count > _MOST_ENTRIES


def _example(variables: Variables, argument: str) -> str:
    """Which named parameter asks for this."""
    if not variables.space.by_name or argument not in ("integrality", "sigma", "bounds"):
        return ""
    if argument == "integrality":
        return f" (integers, such as {variables.space.label(int(variables.integrality.argmax()))})"
    if argument == "sigma":
        has_it = ~np.isnan(variables.sigma)
    else:
        box = variables.box
        assert box is not None
        has_it = (np.isfinite(box.lower) | np.isfinite(box.upper)) & ~box.fixed
    return f", which {variables.space.label(int(has_it.argmax()))} has"
