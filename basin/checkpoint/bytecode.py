"""What can be read off compiled Python code without running it."""

import dis
import functools
import itertools
import zlib
from collections.abc import Iterator
from types import CodeType, FunctionType


def nested(code: CodeType) -> Iterator[CodeType]:
    """``code`` and that of every function or comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def names_in(code: CodeType, *operations: str) -> set[str]:
    """The names to which ``code`` applies one of these operations, such as ``"STORE_ATTR"``."""
    steps = (step for part in nested(code) for step in dis.get_instructions(part))
    return {step.argval for step in steps if step.opname in operations}


@functools.cache
def attributes_of(kind: type) -> frozenset[str]:
    """The attributes that a class declares, or sets on its instance when that is made."""
    names: set[str] = set()
    for base in kind.__mro__:
        names.update(getattr(base, "__dataclass_fields__", ()))
        for method in map(vars(base).get, ("__init__", "__post_init__", "__setstate__")):
            if isinstance(method, FunctionType):
                names |= _set_on_self(method.__code__)
    return frozenset(names)


@functools.cache
def layout_of(kind: type) -> int:
    """A checksum of those attributes."""
    return zlib.crc32(" ".join(sorted(attributes_of(kind))).encode())


def _set_on_self(code: CodeType) -> set[str]:
    steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    names = set()
    for load, store in itertools.pairwise(steps):
        # From Python 3.13, one instruction may load two names.
        owner = load.argval[-1:] if isinstance(load.argval, tuple) else (load.argval,)
        if store.opname == "STORE_ATTR" and owner == code.co_varnames[:1]:
            names.add(store.argval)
    return names
