"""The base of everything that a run has to remember, and the tags that name it in a checkpoint."""

from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

_Class = TypeVar("_Class", bound=type)

#: The classes that a checkpoint may hold, by tag. Only a class that has been imported is here.
CLASSES: WeakValueDictionary[str, type] = WeakValueDictionary()


def tag_of(kind: type) -> str:
    """The name of a class in a checkpoint. It leaves out the module, so that classes may move."""
    own = kind.__module__.startswith("basin.")
    return kind.__name__ if own else f"user:{kind.__name__}"


def storable(kind: _Class) -> _Class:
    """Let a checkpoint hold this record, named tuple or enum."""
    CLASSES[tag_of(kind)] = kind
    return kind


class Record:
    """An object made of plain data, which a checkpoint can store without pickle.

    Its attributes, or the dict from its ``__getstate__``, hold only None, booleans, numbers,
    strings, bytes, enum members, NumPy and SciPy sparse arrays, other records, and lists,
    tuples and dicts of these. A record holds no function, and no two of its arrays may rely
    on sharing memory. Whatever can be rebuilt, such as a compiled workspace, is left out by
    ``__getstate__`` and made again by ``__setstate__``.

    A new attribute needs a default on the class, which stored records then take. For any other
    change to one of basin's records, add a step to ``checkpoint/migrations.py``.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        storable(cls)


def restore_kernel(kernel: Any, saved: dict[str, Any]) -> None:
    """Undo ``kernel.save()``. The numbers come first, since some give the sizes of arrays."""
    for name, part in kernel.save().items():
        if not isinstance(part, np.ndarray):
            setattr(kernel, name, saved[name])
    for name, part in kernel.save().items():
        if isinstance(part, np.ndarray):
            part[...] = saved[name]
