"""Recognises an objective that is compiled code, and checks its C signature."""

import ctypes
import re
import sys
from _ctypes import CFuncPtr
from typing import Any

from basin._core.runtime.native import NativeFunction

_SIGNATURE = re.compile(r"double\((?P<count>\w+),double\*(?P<data>,void\*)?\)")
_POINTER_BYTES = ctypes.sizeof(ctypes.c_void_p)
# The bytes in each integer type, as ctypes, cffi and Cython spell it, without "unsigned".
_INTEGER_BYTES = {
    **dict.fromkeys(("int", "uint", "int32_t"), 4),
    **dict.fromkeys(("long", "ulong"), ctypes.sizeof(ctypes.c_long)),
    **dict.fromkeys(("longlong", "ulonglong", "int64_t"), 8),
    **dict.fromkeys(("size_t", "ssize_t", "Py_ssize_t", "intptr_t", "npy_intp"), _POINTER_BYTES),
}
_WANTED = "double f(int n, double *x) or double f(int n, double *x, void *user_data)"


def is_compiled(function: Any) -> bool:
    """Whether this is a ``scipy.LowLevelCallable``, a ctypes function or a numba ``cfunc``."""
    # Neither is imported for this: an instance can exist only if its module has been.
    scipy, numba = sys.modules.get("scipy"), sys.modules.get("numba.core.ccallback")
    return (
        isinstance(function, CFuncPtr)
        or (scipy is not None and isinstance(function, scipy.LowLevelCallable))
        or (numba is not None and isinstance(function, numba.CFunc))
    )


def native_function(compiled: Any) -> NativeFunction:
    """A function of one point that calls ``compiled`` without the GIL."""
    callable_ = _as_low_level_callable(compiled)
    words = re.sub(r"\b(const|unsigned)\b|\s", "", callable_.signature or "")
    match = _SIGNATURE.fullmatch(words)
    if match is None or match["count"] not in _INTEGER_BYTES:
        raise TypeError(
            f"a compiled objective must have the signature {_WANTED}, not {callable_.signature!r}"
        )
    capsule = tuple.__getitem__(callable_, 0)
    wide = _INTEGER_BYTES[match["count"]] == 8
    return NativeFunction(capsule, wide, bool(match["data"]), (compiled, callable_))


def _as_low_level_callable(compiled: Any) -> Any:
    from scipy import LowLevelCallable

    if isinstance(compiled, LowLevelCallable):
        return compiled
    pointer = getattr(compiled, "ctypes", compiled)
    if not pointer:
        raise ValueError("the compiled objective is a null pointer")
    if pointer.argtypes is None or pointer.restype is None:
        raise TypeError(f"set argtypes and restype of the ctypes function, to match {_WANTED}")
    return LowLevelCallable(pointer)
