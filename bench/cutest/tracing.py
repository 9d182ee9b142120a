"""Turns a function of numbers that has no branches into C, by calling it with symbols."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from basin._typing import Vector

_FUNCTIONS = {name: name for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan")}
_FUNCTIONS |= {name: name for name in ("sinh", "cosh", "tanh")}
_FUNCTIONS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")}
_FUNCTIONS |= {"__abs__": "fabs", "__neg__": "-", "__pos__": "+"}
_OPERATORS = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "truediv": "{} / {}"}
_OPERATORS |= {"pow": "pow({}, {})"}


class Symbol:
    """A variable of the C function whose ``lines`` are being written."""

    def __init__(self, lines: list[str], expression: str) -> None:
        self.lines, self.name = lines, f"t{len(lines)}"
        lines.append(f"double {self.name} = {expression};")

    def __bool__(self, *other: object) -> NoReturn:
        raise TypeError("a branch cannot be traced")

    __eq__ = __ne__ = __bool__


def _spelt(value: Any) -> str:
    value = np.asarray(value).item()
    return value.name if isinstance(value, Symbol) else f"({float(value).hex()})"


def _method(template: str, reflected: bool = False) -> Callable[..., Symbol]:
    def apply(symbol: Symbol, *other: Any) -> Symbol:
        operands = [_spelt(each) for each in (symbol, *other)]
        return Symbol(symbol.lines, template.format(*operands[:: -1 if reflected else 1]))

    return apply


for _name, _function in _FUNCTIONS.items():
    setattr(Symbol, _name, _method(_function + "({})"))
for _name, _template in _OPERATORS.items():
    setattr(Symbol, f"__{_name}__", _method(_template))
    setattr(Symbol, f"__r{_name}__", _method(_template, reflected=True))


def compile_to(library: Path, function: Callable[[Any], Sequence[Any]], n: int) -> None:
    """Build a ``library`` that computes ``function``. Raises TypeError if that has a branch."""
    lines: list[str] = []
    values = function(np.array([Symbol(lines, f"x[{i}]") for i in range(n)]))
    lines += [f"out[{i}] = {_spelt(value)};" for i, value in enumerate(values)]
    head = ["#include <math.h>", "void values(const double *x, double *out) {"]
    command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-xc", "-", "-lm", "-o", library]
    subprocess.run(command, input="\n".join([*head, *lines, "}"]), text=True, check=True)


def load(library: Path, n: int, size: int) -> Callable[[Vector], Vector]:
    """The function in ``library``, which gives ``size`` values."""
    function = ctypes.CDLL(str(library.resolve())).values
    point, out = np.empty(n), np.empty(size)
    pointers = ctypes.c_void_p(point.ctypes.data), ctypes.c_void_p(out.ctypes.data)

    def values(x: Vector) -> Vector:
        point[:] = x
        function(*pointers)
        return out.copy()

    return values
