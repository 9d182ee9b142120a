"""The ChaCha8 random stream, with uniform and normal numbers that are the same on every CPU."""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.string cimport memcpy

from basin._core.linalg.vector cimport CHACHA_BLOCKS, NORMAL_GROUP, fastest

cnp.import_array()

cdef enum:
    BUFFER = 128  # the outputs of one call of the kernel

assert BUFFER == 8 * CHACHA_BLOCKS


def key_of(seed):
    """The eight key words of a seed.

    Its low 64 bits are expanded by PCG32, as Rust's ``rand_core`` does. Higher bits, such as
    those of a ``SeedSequence``'s entropy, are mixed in 64 at a time.
    """
    cdef uint64_t state = 0
    cdef uint32_t word, rotation
    if seed < 0:
        raise ValueError(f"a seed cannot be negative, as {seed} is")
    key = [0] * 8
    while True:
        state ^= <uint64_t> (seed & 0xFFFF_FFFF_FFFF_FFFF)
        for i in range(8):
            state = state * 6364136223846793005ULL + 11634580027462260723ULL
            word = <uint32_t> (((state >> 18) ^ state) >> 27)
            rotation = state >> 59
            key[i] ^= <uint32_t> ((word >> rotation) | (word << ((32 - rotation) & 31)))
        seed >>= 64
        if not seed:
            return tuple(key)


@cython.auto_pickle(False)
cdef class ChaCha8:
    """A stream of 64-bit outputs, from a seed or a tuple of eight key words.

    ``position`` counts the outputs used. With the key and the stream number it is the whole state.
    """

    def __init__(self, seed, uint64_t stream=0):
        self.key = seed if isinstance(seed, tuple) else key_of(int(seed))
        self.words = self.key
        self.stream = stream
        self.position = 0
        self.buffered = False

    def bits(self, size):
        """An array of raw outputs."""
        cdef cnp.ndarray array = np.empty(size, np.uint64)
        cdef uint64_t* out = <uint64_t*> cnp.PyArray_DATA(array)
        cdef Py_ssize_t count = array.size
        with nogil:
            self.fill_bits(out, count)
        return array

    def uniform(self, size):
        """An array of numbers in [0, 1), each from the high 53 bits of one output."""
        return (self.bits(size) >> 11) * 2.0**-53

    def normal(self, size):
        """An array of standard normals. They use one output each, rounded up to a whole group."""
        cdef cnp.ndarray array = np.empty(size)
        cdef double* out = <double*> cnp.PyArray_DATA(array)
        cdef Py_ssize_t count = array.size
        with nogil:
            self.fill_normal(out, count)
        return array

    cdef void fill_bits(self, uint64_t* out, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t offset, taken
        while count > 0:
            offset = self.position % BUFFER
            if not self.buffered or self.buffered_at != self.position - offset:
                self.buffered, self.buffered_at = True, self.position - offset
                fastest().chacha(self.words, self.buffered_at // 8, self.stream, self.buffer)
            taken = min(count, BUFFER - offset)
            memcpy(out, self.buffer + offset, taken * sizeof(uint64_t))
            self.position += taken
            out += taken
            count -= taken

    cdef void fill_normal(self, double* out, Py_ssize_t count) noexcept nogil:
        cdef uint64_t[BUFFER] bits
        cdef double[NORMAL_GROUP] last
        cdef Py_ssize_t groups
        while count >= NORMAL_GROUP:
            groups = min(count, <Py_ssize_t> BUFFER) // NORMAL_GROUP
            self.fill_bits(bits, groups * NORMAL_GROUP)
            fastest().normals(bits, out, groups)
            out += groups * NORMAL_GROUP
            count -= groups * NORMAL_GROUP
        if count > 0:
            self.fill_bits(bits, NORMAL_GROUP)
            fastest().normals(bits, last, 1)
            memcpy(out, last, count * sizeof(double))
