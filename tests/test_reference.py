"""The reference page and the docstrings cover all that is public, and nothing that is gone."""

import dataclasses
import inspect
import re

import pytest

import basin
from basin import plot
from basin.compat import fastcma, pagmo
from tests.programs import ROOT

PAGE = (ROOT / "docs" / "reference.md").read_text("utf-8")
LISTED = set(re.findall(r"`(\w+)[`(]", PAGE))
PUBLIC = {
    name: getattr(module, name)
    for module in (basin, plot, fastcma, pagmo)
    for name in module.__all__
}
REASONS = {reason.name for reason in basin.TerminationReason}


def test_the_page_lists_every_name_argument_field_and_reason():
    arguments = set(inspect.signature(basin.minimize).parameters) - {"method_options"}
    fields = {field.name for field in dataclasses.fields(basin.Result)}
    assert (set(PUBLIC) | arguments | fields | REASONS) - LISTED == set()


def test_the_page_lists_no_class_or_reason_that_is_gone():
    foreign = {"Bounds", "LinearConstraint", "NonlinearConstraint"}
    builtin = {"StopIteration", "TypeError", "ValueError"}
    capitalised = {name for name in LISTED if name[0].isupper()}
    assert capitalised - set(PUBLIC) - REASONS == foreign | builtin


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
