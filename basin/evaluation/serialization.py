"""Packs the user's functions for another process, and their exceptions for the parent."""

import ctypes
import io
import pickle
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle

from basin.evaluation.batch import Task
from basin.evaluation.pool import Outcome


class RemoteError(Exception):
    """Shows a worker's traceback, as the cause of the exception that it raised."""


class _TaskPickler(cloudpickle.Pickler):
    """Refuses a ctypes library, which cloudpickle would pack but no worker could load."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) in (ctypes.CDLL, ctypes.PyDLL):
            raise TypeError(f"cannot pickle the ctypes library {obj._name!r}")
        return super().reducer_override(obj)


def pack_tasks(
    tasks: Mapping[str, Task],
    initializer: Callable[..., Any] | None = None,
    initargs: tuple[Any, ...] = (),
) -> bytes:
    """All the tasks, and a call to make before they are loaded. What they share is sent once."""
    payload = io.BytesIO()
    pickler = _TaskPickler(payload)
    parts = {"parallel_config's initializer": (initializer, initargs), "the function": dict(tasks)}
    for name, part in parts.items():
        try:
            pickler.dump(part)
        except Exception as error:
            raise TypeError(
                f"{name} cannot be sent to worker processes ({error}): use backend='threads', "
                "or have it create what cannot be pickled when it is first called"
            ) from error
    return payload.getvalue()


def unpack_tasks(payload: bytes) -> dict[str, Task]:
    """Call the initializer, if there is one, and load the tasks."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    initializer, initargs = unpickler.load()
    if initializer is None:
        return unpickler.load()
    # The functions of a script share their globals, and each brings the caller's values along.
    # Those must not replace what the initializer has set.
    namespace = getattr(getattr(initializer, "func", initializer), "__globals__", {})
    before = dict(namespace)
    try:
        initializer(*initargs)
    except Exception as error:
        error.add_note("This was raised by parallel_config's initializer.")
        raise
    changed = {k: v for k, v in namespace.items() if k not in before or before[k] is not v}
    tasks = unpickler.load()
    namespace.update(changed)
    return tasks


class _PackedError(NamedTuple):
    pickled: bytes
    summary: str
    trace: str


def pack_outcome(outcome: Outcome) -> Outcome:
    """The outcome in a form that any pickler can carry."""
    error = outcome.content
    if not isinstance(error, BaseException):
        return outcome
    summary, trace = f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
    return Outcome(outcome.kind, _PackedError(_pickled(error), summary, trace.rstrip()))


def unpack_outcome(outcome: Outcome) -> Outcome:
    """The outcome that was sent back. An exception has the worker's traceback as its cause."""
    packed = outcome.content
    if not isinstance(packed, _PackedError):
        return outcome
    try:
        error = pickle.loads(packed.pickled)
    except Exception:
        error = RuntimeError(packed.summary)
    BaseException.__setattr__(error, "__cause__", RemoteError(f"in a worker:\n{packed.trace}"))
    return Outcome(outcome.kind, error)


class _WithoutInit:
    """Pickles an exception whose constructor does not take its own ``args`` back."""

    def __init__(self, error: BaseException, args: tuple[Any, ...], state: dict[str, Any]) -> None:
        self._parts = type(error), args, state

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild_error, self._parts


def _pickled(error: BaseException) -> bytes:
    """The most faithful pickle of ``error`` that can be loaded again, or nothing."""
    forms = (
        error,
        _WithoutInit(error, error.args, vars(error)),
        _WithoutInit(error, error.args, {}),
        _WithoutInit(error, (str(error),), {}),
    )
    usable = b""
    for form in forms:
        try:
            data = cloudpickle.dumps(form)
            if str(pickle.loads(data)) == str(error):
                return data
        except Exception:
            continue
        usable = usable or data
    return usable


def _rebuild_error(kind: type[BaseException], args: Any, state: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    BaseException.__init__(error, *args)
    vars(error).update(state)
    return error
