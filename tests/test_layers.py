"""Imports point down the layers, never up."""

import ast
import re

import pytest

from tests.programs import PACKAGE

# From the top down. "" is basin/__init__.py, the public interface that the adapters use.
LAYERS = [
    {"compat", "plot", "testfunctions", "_embedded", "__main__"},
    {""},
    {"_on_demand"},
    {"api"},
    {"checkpoint"},
    {"observers"},
    {"solvers"},
    {"sampling"},
    {"framework"},
    {"evaluation"},
    {"_checks", "_extras"},
    {"_core", "_system"},
    {"_typing", "_version"},
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def part_of(module):
    """The subpackage or module of basin that a dotted name lies in."""
    name = f"{module}.".split(".")[1]
    exists = name != "__init__" and ((PACKAGE / name).is_dir() or (PACKAGE / f"{name}.py").exists())
    return name if exists else ""


def imports_in(source, is_cython=False):
    """The dotted names that a file imports, also inside functions."""
    if is_cython:
        return re.findall(r"^\s*(?:from|c?import)\s+([\w.]+)", source, re.MULTILINE)
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import hides which layer it reaches"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def upward_imports(module, source, is_cython=False):
    own = [name for name in imports_in(source, is_cython) if name.split(".")[0] == "basin"]
    return [name for name in own if DEPTH[part_of(name)] < DEPTH[part_of(module)]]


def test_every_import_points_down():
    files = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".pyi", ".pyx", ".pxd")]
    assert len(files) > 30
    found = {}
    for path in files:
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        assert part_of(module) in DEPTH, f"give {module} its place in LAYERS"
        found[module] = upward_imports(module, path.read_text("utf-8"), "x" in path.suffix)
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "is_cython"),
    [
        ("import basin.api.minimize", False),
        ("from basin import minimize", False),
        ("from basin import _checks, solvers", False),
        ("def late():\n    from basin.observers.history import History", False),
        ("from basin.solvers.kernel cimport step", True),
    ],
)
def test_an_upward_import_is_noticed(source, is_cython):
    assert len(upward_imports("basin.framework.problem.problem", source, is_cython)) == 1
