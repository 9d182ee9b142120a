"""Imports a package that only one of basin's extras installs."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or say what to install for ``purpose``."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {package}: run `pip install {package}`, or install basin with its "
            f'extra, as in `pip install ".[{extra}]"` in the checkout',
            name=package,
        ) from None
