"""Turns plain data into JSON and one string of array bytes, and back, without pickle.

Anything but None, a boolean, a string or a finite number becomes a JSON object whose first key
says what it is. Decoding makes arrays of numbers, containers, random generators and records whose
classes are loaded already, and nothing else.
"""

import json
import math
from collections import deque
from enum import Enum
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from basin.checkpoint.bytecode import attributes_of, layout_of
from basin.checkpoint.migrations import SCHEMA, upgraded
from basin.evaluation.batch import Failure
from basin.evaluation.outputs import CheckedOutputs
from basin.evaluation.values import is_sparse
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.record import CLASSES, Record, storable, tag_of

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_NUMERIC = "biufc"
_OUTPUTS = ("value", "nonpositive", "zero", "info")
_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode

storable(Failure)


class Encoded(NamedTuple):
    """A value as it is stored."""

    tree: str
    arrays: bytes


class LayoutError(ValueError):
    """A stored record is not of a class that this release has, or lacks one of its attributes."""


def encode(value: Any) -> Encoded:
    """The stored form of ``value``. An object that it holds twice stays one object."""
    if type(value) is float and math.isfinite(value):
        return Encoded(repr(value), b"")
    encoder = _Encoder()
    return Encoded(_to_json(encoder.node(value)), b"".join(encoder.arrays))


def decode(tree: str, arrays: bytes) -> Any:
    """The value that was encoded."""
    return _Decoder(arrays).value(json.loads(tree))


def encode_value(value: Any) -> Encoded:
    """The stored form of what a call gave. Outputs are a dict, which no other value is."""
    if type(value) is CheckedOutputs:
        value = {name: getattr(value, name) for name in _OUTPUTS}
    return encode(value)


def decode_value(tree: str, arrays: bytes) -> Any:
    """The inverse of :func:`encode_value`."""
    value = decode(tree, arrays)
    return CheckedOutputs(*(value[name] for name in _OUTPUTS)) if type(value) is dict else value


def decode_snapshot(tree: str, arrays: bytes, state_type: type) -> dict[str, Any]:
    """A snapshot of this or an earlier schema, whose state is expected to be a ``state_type``."""
    root = json.loads(tree)
    schema = dict(root["dict"]).get("schema", 1)
    if not 1 <= schema <= SCHEMA:
        raise LayoutError(f"the snapshot has schema {schema}, and this release has {SCHEMA}")
    return _Decoder(arrays, schema, state_type).value(root)


def _tag_of(kind: type) -> str:
    tag = tag_of(kind)
    if not (issubclass(kind, Record) or CLASSES.get(tag) is kind):
        raise TypeError(f"a checkpoint cannot hold a {kind.__name__}")
    return tag


def _filled(record: Any, fields: dict[str, Any]) -> Any:
    if hasattr(record, "__setstate__"):
        record.__setstate__(fields)
    else:
        for name, item in fields.items():
            object.__setattr__(record, name, item)
    return record


def _complete(record: Any) -> Any:
    """A record whose class has changed, if the class has a default for each new attribute."""
    kind: type = type(record)
    for name in attributes_of(kind):
        if not hasattr(record, name):
            raise LayoutError(f"{kind.__name__} was stored without its {name}")
    return record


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
        if type(value) in (np.ndarray, dict):
            return self._numbered(value)
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if isinstance(value, Enum):
            return {"member": value.name, "of": _tag_of(type(value))}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, tuple):
            return self._tuple(value)
        return self._numbered(value)

    def _numbered(self, value: Any) -> dict[str, Any]:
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
            return {"named": dict(zip(fields, items, strict=True)), "of": _tag_of(type(value))}
        return {"tuple": items}

    def _mutable(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            return {"array": self._array(value)}
        if isinstance(value, dict):
            return {"dict": [[self.node(key), self.node(item)] for key, item in value.items()]}
        if isinstance(value, list):
            return {"list": [self.node(item) for item in value]}
        if isinstance(value, deque):
            return {"deque": [self.node(item) for item in value], "maxlen": value.maxlen}
        if isinstance(value, set):
            return {"set": [self.node(item) for item in value]}
        if type(value) is np.random.Generator:
            return {"generator": self.node(value.bit_generator.state)}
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
            return {"record": fields, "of": _tag_of(kind), "layout": layout_of(kind)}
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
    def __init__(self, arrays: bytes, schema: int = SCHEMA, state_type: type | None = None) -> None:
        self._arrays, self._schema, self._state_type = arrays, schema, state_type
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
                return self._class(node["of"], Enum)[content]
            case "bytes":
                return bytes.fromhex(content)
            case "tuple":
                return tuple(map(self.value, content))
            case "constraints":
                return ConstraintValues(*map(self.value, content))
            case "named":
                fields = {name: self.value(item) for name, item in content.items()}
                return self._class(node["of"], tuple)(**fields)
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
            case "set":
                return self._note(node, set(map(self.value, content)))
            case "generator":
                return self._note(node, self._generator(self.value(content)))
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

    def _generator(self, state: dict[str, Any]) -> np.random.Generator:
        if state["bit_generator"] not in _BIT_GENERATORS:
            raise ValueError(f"{state['bit_generator']!r} is not a bit generator of NumPy's")
        bits = getattr(np.random, state["bit_generator"])(0)
        bits.state = state
        return np.random.Generator(bits)

    def _record(self, node: dict[str, Any], content: dict[str, Any]) -> Any:
        if self._schema < SCHEMA and not node["of"].startswith("user:"):
            fields = {name: self.value(item) for name, item in content.items()}
            return self._note(node, upgraded(self._schema, self._build, node["of"], **fields))
        kind = self._class(node["of"], (Record, Failure))
        record = self._note(node, kind.__new__(kind))
        _filled(record, {name: self.value(item) for name, item in content.items()})
        return record if node["layout"] == layout_of(kind) else _complete(record)

    def _build(self, tag: str, fields: dict[str, Any]) -> Any:
        kind = self._class(tag, (Record, Failure))
        return _complete(_filled(kind.__new__(kind), fields))

    def _class(self, tag: str, bases: type | tuple[type, ...]) -> Any:
        # Schema 1 put the module before the name.
        tag = tag.partition(":")[2] if tag.startswith("basin.") else tag
        # The user may have several classes of one name, as after running a cell again.
        is_expected = self._state_type is not None and tag == tag_of(self._state_type)
        kind = self._state_type if is_expected else CLASSES.get(tag)
        if kind is None or not issubclass(kind, bases):
            raise LayoutError(f"{tag!r} is not a class that a checkpoint may hold")
        return kind
