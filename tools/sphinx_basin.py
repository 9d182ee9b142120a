"""A Sphinx extension that keeps the reference complete, and links the manual to it."""

import inspect
from collections.abc import Iterator
from importlib import import_module

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

from basin.testfunctions.function import Function

MODULES = (
    "basin",
    "basin.plot",
    "basin.testfunctions",
    "basin.compat.scipy",
    "basin.compat.fastcma",
    "basin.compat.pagmo",
)


def public_names() -> Iterator[str]:
    """Each in full. Those that are SciPy's own are left out."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            if not getattr(getattr(module, name), "__module__", "").startswith("scipy"):
                yield f"{module.__name__}.{name}"


PUBLIC = frozenset(public_names())


def check_completeness(app: Sphinx, environment: BuildEnvironment) -> None:
    for name in sorted(PUBLIC - environment.domains.python_domain.objects.keys()):
        logging.getLogger(__name__).warning(f"{name} is public, but not in docs/reference")


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Link code such as ``basin.load_run`` and ``Result``. A plain ``fit`` may be a variable."""
    unlinked = (nodes.reference, addnodes.pending_xref, nodes.title)
    for code in list(page.findall(nodes.literal)):
        text = code.astext()
        name = f"basin.{text}" if text[:1].isupper() else text
        if name in PUBLIC and not isinstance(code.parent, unlinked):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name)
            code.parent.replace(code, link)
            link += code


class TestFunctions(SphinxDirective):
    """The test functions of one module, each with its formula, box and minimum."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        module = import_module(f"basin.testfunctions.{self.arguments[0]}")
        functions = [value for value in vars(module).values() if isinstance(value, Function)]
        return self.parse_text_to_nodes("\n".join(map(_entry, functions)))


def _entry(function: Function) -> str:
    sizes = [n for n in range(1, 9) if function.accepts(n)]
    n = 2 if 2 in sizes else sizes[0]
    allowed = ", ".join(map(str, sizes[:3])) + (", …" if len(sizes) > 1 else "")
    sides = (f"[{lower:g}, {upper:g}]" for lower, upper in function.bounds(n))
    place = ", ".join(f"{value:.7g}" for value in function.minimizer(n))
    formula = inspect.cleandoc(function.__doc__ or "").replace("_", r"\_")
    return (
        f"```{{py:function}} {function.name}(x)\n:module: basin.testfunctions\n\n{formula}\n\n"
        f"For n = {allowed} variables. With {n}, its box is {' × '.join(sides)}, and its least "
        f"value is {function.minimum(n):.7g}, at ({place}).\n```\n"
    )


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("testfunctions", TestFunctions)
    app.connect("doctree-read", link_names)
    app.connect("env-check-consistency", check_completeness)
    return {"parallel_read_safe": True}
