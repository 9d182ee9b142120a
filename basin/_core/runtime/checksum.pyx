"""The checksum of a row of a checkpoint: zlib's CRC-32, eight bytes at a time.

It is compiled because reading a file takes one for every evaluation, and the cells are so short
that making their text and calling zlib would cost more than reading them.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.math cimport fabs, frexp, ldexp
from libc.stdint cimport int64_t, uint32_t, uint64_t

import zlib

cdef object LARGEST = 2**63 - 1
# Entry [k][b] is the remainder of the byte b with k zero bytes after it.
cdef uint32_t[8][256] REMAINDERS
for zeros in range(8):
    for byte in range(256):
        REMAINDERS[zeros][byte] = zlib.crc32(bytes([byte, *[0] * zeros]), 0xFFFFFFFF) ^ 0xFFFFFFFF


def checksum(tuple row, Py_ssize_t spare=0):
    """The CRC-32 of all but the last ``spare`` cells.

    Bytes count as they are, and the rest as text and a semicolon. A float's text is that of
    ``float.hex``, without the sign of a zero, which SQLite drops.
    """
    cdef uint32_t crc = 0xFFFFFFFFU
    cdef Py_ssize_t i
    for i in range(len(row) - max(spare, 0)):
        cell = row[i]
        if isinstance(cell, bytes):
            crc = with_bytes(crc, PyBytes_AS_STRING(cell), PyBytes_GET_SIZE(cell))
            continue
        if cell is None:
            crc = with_bytes(crc, b"None", 4)
        elif isinstance(cell, float):
            crc = with_float(crc, cell)
        elif type(cell) is int and cell >= 0 and cell <= LARGEST:
            crc = with_digits(crc, <int64_t> cell, 10, 1)
        else:
            crc = with_text(crc, str(cell))
        crc = with_bytes(crc, b";", 1)
    return crc ^ 0xFFFFFFFFU


@cython.auto_pickle(False)
cdef class RowCheck:
    """A function for SQL, which says whether the cells that it is given end in their checksum.

    It counts the rows, and adds them to ``kept`` unless that is None. SQLite passes cells to a
    function in half the time in which it returns them.
    """

    cdef readonly list kept
    cdef readonly Py_ssize_t count

    def __init__(self, bint keeps):
        self.kept = [] if keeps else None

    def __call__(self, *row):
        self.count += 1
        if self.kept is not None:
            self.kept.append(row)
        return len(row) > 0 and checksum(row, 1) == row[len(row) - 1]


cdef uint32_t with_float(uint32_t crc, double value) except? 0:
    cdef int exponent
    if not 1e-300 < fabs(value) < 1e300:
        return with_text(crc, float.hex(value + 0.0))
    cdef uint64_t fraction = <uint64_t> ldexp(frexp(fabs(value), &exponent) - 0.5, 53)
    crc = with_bytes(crc, b"-0x1.", 5) if value < 0 else with_bytes(crc, b"0x1.", 4)
    crc = with_digits(crc, fraction, 16, 13)
    crc = with_bytes(crc, b"p-", 2) if exponent < 1 else with_bytes(crc, b"p+", 2)
    return with_digits(crc, abs(exponent - 1), 10, 1)


cdef uint32_t with_text(uint32_t crc, str text) except? 0:
    cdef Py_ssize_t size
    cdef const char* data = PyUnicode_AsUTF8AndSize(text, &size)
    return with_bytes(crc, data, size)


cdef inline uint32_t with_digits(uint32_t crc, uint64_t number, int base, int least) noexcept:
    cdef const char* symbols = b"0123456789abcdef"
    cdef char[20] digits
    cdef int first = 20
    while number or 20 - first < least:
        first -= 1
        digits[first] = symbols[number % base]
        number //= base
    return with_bytes(crc, &digits[first], 20 - first)


cdef uint32_t with_bytes(uint32_t crc, const char* data, Py_ssize_t size) noexcept:
    cdef const unsigned char* at = <const unsigned char*> data
    cdef uint32_t before
    cdef Py_ssize_t k
    while size >= 8:
        before, crc = crc, 0
        for k in range(4):
            crc ^= REMAINDERS[7 - k][(at[k] ^ (before >> (8 * k))) & 0xFF]
            crc ^= REMAINDERS[3 - k][at[4 + k]]
        at += 8
        size -= 8
    for k in range(size):
        crc = REMAINDERS[0][(crc ^ at[k]) & 0xFF] ^ (crc >> 8)
    return crc
