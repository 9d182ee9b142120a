"""Compiled kernels. They hold arithmetic and no policy."""

from importlib.util import find_spec

if find_spec("basin._core._memoryviews") is None:
    raise ImportError(
        "basin's compiled core has not been built. In the checkout, run `make build` and use "
        "the Python in .venv, or install into your own environment with `pip install -e .`. "
        "If basin is installed already, start Python outside the checkout."
    )
