"""The interfaces of other libraries, on top of basin's solvers."""

from basin.compat import fastcma, pagmo

__all__ = ["fastcma", "pagmo"]
