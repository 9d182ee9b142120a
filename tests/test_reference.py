"""The docstrings and the manual cover all that is public.

``make docs`` checks that the reference has every public name, and none that is gone.
"""

import dataclasses
import inspect
import re

import pytest

import basin
from basin import plot
from basin.api.methods.table import TABLE, find_method
from basin.compat import fastcma, pagmo
from tests.programs import ROOT

PUBLIC = {
    name: getattr(module, name)
    for module in (basin, plot, fastcma, pagmo)
    for name in module.__all__
}


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def described_in(value):
    """The names before the colons of its docstring's entries."""
    entries = re.findall(r"^    \**(\w[\w, ]*):", inspect.getdoc(value), re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


def test_every_argument_of_minimize_and_field_of_a_result_is_described():
    assert described_in(basin.minimize) == set(inspect.signature(basin.minimize).parameters)
    assert described_in(basin.Result) == {field.name for field in dataclasses.fields(basin.Result)}


def test_every_reason_has_its_meaning_and_what_to_do():
    rows = re.findall(r"^\| (`[A-Z_`, ]+`) \| \S.* \| \S.* \|$", page("results.md"), re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(rows))) == sorted(basin.TerminationReason.__members__)


@pytest.mark.parametrize("method", TABLE)
def test_a_method_and_its_options_are_in_the_manual(method):
    assert f'`"{method}"`' in page("methods.md")
    pages = map(page, ("methods.md", "cma-es.md", "constraints.md", "search-a-box.md"))
    text = "".join([*pages, pagmo.__doc__, pagmo.cmaes.__doc__])
    assert set(find_method(method).options) - set(re.findall(r"(\w+)[`:]", text)) == set()


def test_basin_shows_nothing_beyond_all():
    shown = {name for name, value in vars(basin).items() if not inspect.ismodule(value)}
    assert {name for name in shown if not name.startswith("_")} <= set(basin.__all__)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_a_public_name_and_its_methods_have_docstrings(name):
    value = PUBLIC[name]
    assert value.__doc__
    assert not value.__doc__.startswith(f"{name}("), "this is a dataclass's automatic one"
    members = inspect.getmembers(value, lambda m: inspect.isfunction(m) or isinstance(m, property))
    assert [key for key, member in members if key[0] != "_" and not inspect.getdoc(member)] == []
