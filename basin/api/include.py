"""Where the C and C++ headers are."""

from pathlib import Path


def get_include() -> str:
    """The folder that holds ``basin.h`` and ``basin.hpp``."""
    return str(Path(__file__).resolve().parents[1] / "include")
