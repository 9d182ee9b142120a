"""The base of everything that a run has to remember."""


class Record:
    """An object made of plain data, which a checkpoint can store without pickle.

    Its attributes, or the dict from its ``__getstate__``, hold only None, booleans, numbers,
    strings, bytes, enum members, NumPy and SciPy sparse arrays, other records, and lists,
    tuples and dicts of these. A record holds no function, and no two of its arrays may rely
    on sharing memory. Whatever can be rebuilt, such as a compiled workspace, is left out by
    ``__getstate__`` and made again by ``__setstate__``.
    """
