"""Tells whether a call is of the problem that a file holds.

Settings must be equal. Functions cannot be compared, so they get a fingerprint; if that has
changed, as it does when a bug is mended, the caller checks them against a stored value.
"""

import contextlib
import functools
import hashlib
import json
import reprlib
from collections.abc import Mapping
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from basin.checkpoint.bytecode import names_in, nested
from basin.evaluation.compiled import is_compiled
from basin.evaluation.values import is_sparse
from basin.framework.space.box import Box

# What these decide shows in the stored values, so they are checked through those.
_EVALUATED = ("fun", "residual", "model", "jac", "hess", "constraints", "args")
# Lists of the user's names, which are kept as they are.
_NAMES = ("names", "log")
_MOST_NUMBERS_SPELT_OUT = 1000
_MOST_OBJECTS_VISITED = 10_000
_MUTATORS = {"append", "extend", "add", "insert", "pop", "setdefault", "update"}


def settings_of(identity: Mapping[str, Any]) -> dict[str, Any]:
    """What a resumed run must share, as JSON data. Tolerances and budgets may differ."""
    settings = {}
    for name, value in identity.items():
        if value is None or name == "args" or name.startswith("tol_") or name == "max_restarts":
            continue
        opaque = name in _EVALUATED and not isinstance(value, str | bool)
        settings[name] = "given" if opaque else value if name in _NAMES else _described(value)
    return json.loads(json.dumps(settings))


def first_difference(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> str | None:
    """The first setting that differs, in words."""
    if stored.get("ask_tell") != asked.get("ask_tell"):
        return f"it was {'' if 'ask_tell' in stored else 'not '}made by AskTell"
    for name in {**asked, **stored}:
        then, now = stored.get(name), asked.get(name)
        if then != now and not (name == "x0" and None in (then, now)):  # a state that has run
            return f"{name} is {reprlib.repr(then)} there, but {reprlib.repr(now)} in this call"
    return None


def _described(value: Any) -> Any:
    if isinstance(value, str):
        return value.lower()
    if value is None or isinstance(value, bool | int):
        return value
    if isinstance(value, Box):
        return {"lower": _described(value.lower), "upper": _described(value.upper)}
    if isinstance(value, Mapping):
        return {str(key): _described(item) for key, item in value.items()}
    if is_sparse(value):
        return _described(np.array(value.nonzero()))
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    try:
        array = np.asarray(value, dtype="<f8")
    except (TypeError, ValueError):
        if isinstance(value, list | tuple | np.ndarray):
            return [_described(item) for item in value]
        return type(value).__name__
    if array.size > _MOST_NUMBERS_SPELT_OUT:
        return f"sha256:{hashlib.sha256(array.tobytes()).hexdigest()}"
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def fingerprint_of(identity: Mapping[str, Any]) -> str:
    """A digest of the functions' code and of the data that they read."""
    walk = _Walk()
    for name in _EVALUATED:
        walk.add(identity.get(name))
    return walk.digest.hexdigest()


class _Walk:
    """Follows closures, globals and attributes. Counters and logs are no part of a problem."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self._seen: dict[int, Any] = {}
        self._written: set[str] = set()

    def add(self, value: Any, depth: int = 0) -> None:
        if value is None or isinstance(value, Number | str | bytes | np.generic | PurePath):
            self._note(value)
        elif id(value) in self._seen or len(self._seen) > _MOST_OBJECTS_VISITED or depth > 12:
            return
        else:
            self._seen[id(value)] = value
            # An object that resists being looked at is left out.
            with contextlib.suppress(Exception):
                for part in self._parts(value):
                    self.add(part, depth + 1)

    def _note(self, value: Any) -> None:
        self.digest.update(f"{value!r};".encode())

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return value.ravel().tolist()
            self.digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return [value.shape]
        if isinstance(value, list | tuple) and not is_compiled(value):
            return list(value)
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, ModuleType | type) or is_compiled(value):
            return [getattr(getattr(value, "function", value), "__name__", "")]
        if hasattr(value, "to_numpy"):
            return [np.asarray(value)]
        return self._parts_of_object(value)

    def _parts_of_function(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        for part in nested(code):
            self.digest.update(part.co_code)
            self._note(part.co_names)
            # The order of a frozenset changes from one process to the next.
            self._note([c for c in part.co_consts if not isinstance(c, CodeType | frozenset)])
        read = {
            name: function.__globals__[name]
            for name in sorted(names_in(code, "LOAD_GLOBAL") & function.__globals__.keys())
        }
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                read[name] = cell.cell_contents
            except ValueError:
                continue
        # A library's functions are known by name: only the user's own module is followed.
        for name, item in read.items():
            foreign = isinstance(item, FunctionType) and item.__module__ != function.__module__
            if foreign and name not in code.co_freevars:
                read[name] = item.__qualname__
        return [function.__defaults__, function.__kwdefaults__, *self._unchanging(read, code)]

    def _parts_of_object(self, value: Any) -> list[Any]:
        name = getattr(value, "__name__", type(value).__name__)
        fields = getattr(value, "__dict__", {})
        call = getattr(type(value), "__call__", None)  # noqa: B004
        if isinstance(call, FunctionType):
            return [name, call, *self._unchanging(fields, call.__code__)]
        return [name, *(item for key, item in fields.items() if key not in self._written)]

    def _unchanging(self, values: Mapping[str, Any], code: CodeType) -> list[Any]:
        """The ``values`` that ``code`` does not seem to change."""
        self._written |= names_in(code, "STORE_ATTR")
        written = self._written | names_in(code, "STORE_GLOBAL", "STORE_DEREF")
        mutates = bool(names_in(code, "STORE_SUBSCR")) or any(
            _MUTATORS.intersection(part.co_names) for part in nested(code)
        )
        return [
            item
            for name, item in values.items()
            if name not in written and not (mutates and isinstance(item, list | dict))
        ]
