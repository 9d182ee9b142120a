"""Turns plain data into JSON and one string of array bytes, and back, without pickle.

Anything but None, a boolean, a string or a finite number becomes a JSON object whose first key
says what it is. Decoding makes arrays of numbers, containers and basin's own records, and nothing
else.
"""

import json
import math
from collections import deque
from enum import Enum
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from basin.checkpoint.bytecode import layout_of
from basin.evaluation.batch import Failure
from basin.evaluation.values import is_sparse
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.record import Record

_HOMES_OF_CLASSES = (
    "basin.framework.",
    "basin.sampling.",
    "basin.solvers.",
    "basin.evaluation.batch",
)
_NUMERIC = "biufc"


class Encoded(NamedTuple):
    """A value as it is stored."""

    tree: str
    arrays: bytes


class LayoutError(ValueError):
    """A stored record is not of a class that this release has, with the same attributes."""


def encode(value: Any) -> Encoded:
    """The stored form of ``value``. An object that it holds twice stays one object."""
    if type(value) is float and math.isfinite(value):
        return Encoded(repr(value), b"")
    encoder = _Encoder()
    tree = json.dumps(encoder.node(value), separators=(",", ":"), allow_nan=False)
    return Encoded(tree, b"".join(encoder.arrays))


def decode(tree: str, arrays: bytes) -> Any:
    """The value that was encoded."""
    return _Decoder(arrays).value(json.loads(tree))


def _name_of(kind: type) -> str:
    if not kind.__module__.startswith(_HOMES_OF_CLASSES):
        raise TypeError(f"a checkpoint cannot hold a {kind.__name__}, which is not basin's own")
    return f"{kind.__module__}:{kind.__qualname__}"


def _class_named(name: str, bases: type | tuple[type, ...]) -> Any:
    module, _, qualname = name.partition(":")
    kind = None
    if module.startswith(_HOMES_OF_CLASSES):
        try:
            kind = vars(import_module(module)).get(qualname)
        except ImportError:
            kind = None
    if not (isinstance(kind, type) and issubclass(kind, bases) and kind.__module__ == module):
        raise LayoutError(f"{name!r} is not a class that a checkpoint may hold")
    return kind


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[bytes] = []
        self._size = 0
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def node(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if isinstance(value, Enum):
            return {"member": value.name, "of": _name_of(type(value))}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, tuple):
            return self._tuple(value)
        if id(value) in self._seen:
            return {"same": self._seen[id(value)][0]}
        number = len(self._seen)
        self._seen[id(value)] = number, value
        return {**self._mutable(value), "id": number}

    def _tuple(self, value: tuple[Any, ...]) -> dict[str, Any]:
        items = [self.node(item) for item in value]
        if isinstance(value, ConstraintValues):
            return {"constraints": items}
        if fields := getattr(value, "_fields", None):
            return {"named": dict(zip(fields, items, strict=True)), "of": _name_of(type(value))}
        return {"tuple": items}

    def _mutable(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            return {"array": self._array(value)}
        if isinstance(value, list):
            return {"list": [self.node(item) for item in value]}
        if isinstance(value, deque):
            return {"deque": [self.node(item) for item in value], "maxlen": value.maxlen}
        if isinstance(value, dict):
            return {"dict": [[self.node(key), self.node(item)] for key, item in value.items()]}
        if is_sparse(value):
            matrix = value if value.format == "csc" else value.tocsr()
            parts = [self._array(part) for part in (matrix.data, matrix.indices, matrix.indptr)]
            return {matrix.format: parts, "shape": [int(size) for size in matrix.shape]}
        if isinstance(value, Record | Failure):
            kind: type = type(value)
            state: Any = value.__getstate__() or {}
            if isinstance(state, tuple):  # the __dict__ and the __slots__
                state = {**(state[0] or {}), **state[1]}
            fields = {name: self.node(item) for name, item in state.items()}
            return {"record": fields, "of": _name_of(kind), "layout": layout_of(kind)}
        raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")

    def _array(self, array: Any) -> list[Any]:
        if array.dtype.kind not in _NUMERIC:
            raise TypeError(f"a checkpoint cannot hold an array of {array.dtype}")
        order = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        offset = self._size
        self.arrays.append(array.tobytes(order))
        self._size += array.nbytes
        return [array.dtype.str, array.shape, order, offset]


class _Decoder:
    def __init__(self, arrays: bytes) -> None:
        self._arrays = arrays
        self._made: dict[int, Any] = {}

    def value(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        tag, content = next(iter(node.items()))
        match tag:
            case "float":
                return float(content)
            case "scalar":
                return self._array(*content)[()]
            case "member":
                return _class_named(node["of"], Enum)[content]
            case "bytes":
                return bytes.fromhex(content)
            case "tuple":
                return tuple(map(self.value, content))
            case "constraints":
                return ConstraintValues(*map(self.value, content))
            case "named":
                fields = {name: self.value(item) for name, item in content.items()}
                return _class_named(node["of"], tuple)(**fields)
            case "same":
                return self._made[content]
            case "array":
                return self._note(node, self._array(*content))
            case "csr" | "csc":
                kind = getattr(import_module("scipy.sparse"), f"{tag}_array")
                matrix = kind(tuple(self._array(*part) for part in content), tuple(node["shape"]))
                matrix.check_format(full_check=True)
                return self._note(node, matrix)
            case "list" | "deque":
                items = self._note(node, [] if tag == "list" else deque(maxlen=node["maxlen"]))
                items.extend(map(self.value, content))
                return items
            case "dict":
                mapping = self._note(node, {})
                mapping.update((self.value(key), self.value(item)) for key, item in content)
                return mapping
            case "record":
                return self._record(node, content)
        raise ValueError(f"{tag!r} is not a kind of stored value")

    def _note(self, node: dict[str, Any], made: Any) -> Any:
        self._made[node["id"]] = made
        return made

    def _array(self, dtype: str, shape: list[int], order: Any, offset: int) -> Any:
        kind = np.dtype(dtype)
        if kind.kind not in _NUMERIC:
            raise ValueError(f"{dtype!r} is not a type of number")
        flat = np.frombuffer(self._arrays, kind, math.prod(shape), offset)
        return flat.reshape(shape, order=order).astype(kind.newbyteorder("="), order=order)

    def _record(self, node: dict[str, Any], content: dict[str, Any]) -> Any:
        kind = _class_named(node["of"], (Record, Failure))
        if node["layout"] != layout_of(kind):
            raise LayoutError(f"{kind.__name__} has other attributes than when it was stored")
        record = self._note(node, kind.__new__(kind))
        fields = {name: self.value(item) for name, item in content.items()}
        if hasattr(record, "__setstate__"):
            record.__setstate__(fields)
        else:
            for name, item in fields.items():
                object.__setattr__(record, name, item)
        return record
