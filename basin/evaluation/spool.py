"""A file in which worker processes leave the costs of a batch, until the caller has stored them.

A worker that has put a cost here may begin its next point without waiting for the caller, since
the cost outlives them both. Row ``i`` of every batch has slot ``i``: the batch's label, the point
and the cost as little-endian float64, and the CRC-32 of these.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basin._typing import Vector

_COST, _CRC = struct.Struct("<d"), struct.Struct("<I")


class Spool(NamedTuple):
    """The path of a file that exists, and what its reader needs to know of the batch."""

    path: str
    label: bytes


@contextlib.contextmanager
def writing(spool: Spool) -> Iterator[Callable[[int, Vector, float], bool]]:
    """A function of a row, its point and its cost, which says whether it could write them."""

    def put(row: int, x: Vector, cost: float) -> bool:
        content = spool.label + np.asarray(x, "<f8").tobytes() + _COST.pack(cost)
        slot = content + _CRC.pack(zlib.crc32(content))
        try:
            os.lseek(file, row * len(slot), os.SEEK_SET)
            return os.write(file, slot) == len(slot)
        except OSError:
            return False

    try:
        file = os.open(spool.path, os.O_WRONLY | getattr(os, "O_BINARY", 0))
    except OSError:
        file = -1
    try:
        yield put
    finally:
        if file >= 0:
            os.close(file)


def read(path: Path, label_size: int, n: int) -> list[tuple[bytes, Vector, float]]:
    """The label, the point and the cost in each slot that is whole."""
    try:
        data = path.read_bytes()
    except OSError:
        return []
    found, size = [], label_size + 8 * (n + 1)
    for start in range(0, len(data), size + _CRC.size):
        content, crc = data[start : start + size], data[start + size : start + size + _CRC.size]
        if crc == _CRC.pack(zlib.crc32(content)):
            numbers = np.frombuffer(content, "<f8", offset=label_size)
            found.append((content[:label_size], numbers[:n], numbers.item(n)))
    return found
