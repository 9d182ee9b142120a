"""The interfaces of other libraries, on top of basin's solvers."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["fastcma", "pagmo", "scipy"]

if TYPE_CHECKING:
    from basin.compat import fastcma, pagmo, scipy
else:
    # A worker imports one adapter to call a wrapped function, and needs no other's solvers.
    def __getattr__(name: str) -> object:
        if name in __all__:
            return import_module(f"basin.compat.{name}")
        raise AttributeError(f"module 'basin.compat' has no attribute {name!r}")
