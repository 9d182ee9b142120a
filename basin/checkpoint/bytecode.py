"""What can be read off compiled Python code without running it."""

import dis
import functools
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
def layout_of(kind: type) -> int:
    """A checksum of the attributes that a class declares or sets when it is made."""
    names: set[str] = set()
    for base in kind.__mro__:
        names.update(getattr(base, "__dataclass_fields__", ()), getattr(base, "__slots__", ()))
        for method in map(vars(base).get, ("__init__", "__post_init__", "__setstate__")):
            if isinstance(method, FunctionType):
                names |= names_in(method.__code__, "STORE_ATTR")
    return zlib.crc32(" ".join(sorted(names)).encode())
