"""Every name and argument of a released commit is still there, and can be given as before.

A commit's file maps ``module:name[.member]`` to its parameters, or to null if it is not called.
``*`` marks one that is keyword-only, and ``=`` one with a default. ``method:name`` has the options
of a method of ``minimize``.
"""

import functools
import importlib
import inspect
import json
from pathlib import Path

import pytest

from basin.api.methods.table import find_method

SURFACES = sorted(Path(__file__).parent.glob("*.json"))


def breaks(released, function):
    """The ways in which a call that was right for the ``released`` parameters could now fail."""
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    today = {p.name: p for p in inspect.signature(function).parameters.values()}
    today = {name: p for name, p in today.items() if p.kind not in variadic}
    positional = [name for name, p in today.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    for place, entry in enumerate(released):
        name = entry.strip("*=")
        if name not in today:
            yield f"{name} is gone"
        elif not entry.startswith("*") and positional[place : place + 1] != [name]:
            yield f"{name} has moved"
    for name, parameter in today.items():
        if parameter.default is parameter.empty and not {name, f"*{name}"} & set(released):
            yield f"{name} has become required"


@pytest.mark.parametrize(
    ("function", "found"),
    [
        (lambda a, b=1, c=2, d=3: 0, []),
        (lambda a, b=1, **options: 0, ["c is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, b, *, c=2, d: 0, ["b has become required", "d has become required"]),
    ],
)
def test_a_break_is_noticed(function, found):
    assert list(breaks(["a", "b=", "*c="], function)) == found


def faults_of(key, released):
    module, path = key.split(":")
    if module == "method":
        method = find_method(path)
        return [f"{name} is gone" for name in {*released} - {*method.options, *method.honours}]
    owner, names = importlib.import_module(module), path.split(".")
    try:
        value = functools.reduce(getattr, names, owner)
    except AttributeError:
        return ["it is gone"]
    if names[0] not in owner.__all__:
        return ["it is not in __all__"]
    return [] if released is None else list(breaks(released, value))


@pytest.mark.parametrize("path", SURFACES, ids=lambda path: path.stem)
def test_every_released_name_and_argument_is_kept(path):
    surface = json.loads(path.read_text("utf-8"))
    faults = {key: faults_of(key, released) for key, released in surface.items()}
    assert {key: found for key, found in faults.items() if found} == {}
