"""Shares a kernel's arithmetic among the cores that idle workers have left free.

The pieces are the same for any number of threads, so the result is too, bit for bit.
"""

from libc.stdlib cimport free, malloc


cdef extern from "runtime/threads.h" nogil:
    int64_t basin_add(int64_t* cell, int64_t amount)
    void basin_yield()
    bint basin_start_helper(void* job)


cdef enum:
    PRODUCTS_A_THREAD = 3_000_000  # they take several times as long as a thread does to start

cdef struct Job:
    Piece piece
    void* context
    int64_t count, taken, done, users

cdef Py_ssize_t allowed = 1
cdef int64_t started = 0


def allow_threads(Py_ssize_t count):
    """Let the kernels of this process use ``count`` threads from now on, the caller included."""
    global allowed
    allowed = count


def helpers_started():
    """How many threads the kernels have started in this process."""
    return basin_add(&started, 0)


cdef void in_parallel(Piece piece, void* context, Py_ssize_t count, double products) noexcept nogil:
    """Do ``count`` pieces, which have this many multiplications in all.

    They begin in order, so a piece may wait for an earlier one.
    """
    cdef Py_ssize_t worthwhile = <Py_ssize_t> (products / PRODUCTS_A_THREAD), index
    cdef Py_ssize_t threads = min(allowed, count, worthwhile)
    # A helper that starts late is not waited for, so the job may outlive this call.
    cdef Job* job = <Job*> malloc(sizeof(Job)) if threads > 1 else NULL
    if job == NULL:
        for index in range(count):
            piece(context, index)
        return
    job[0] = Job(piece=piece, context=context, count=count, taken=0, done=0, users=threads)
    for _ in range(threads - 1):
        if basin_start_helper(job):
            advance(&started, 1)
        else:
            advance(&job.users, -1)
    take_pieces(job)
    wait_for(&job.done, count)
    leave(job)


cdef void advance(int64_t* counter, int64_t amount) noexcept nogil:
    """Add to a counter. A thread that sees its new value also sees what this one wrote before."""
    basin_add(counter, amount)


cdef int64_t wait_for(int64_t* counter, int64_t least) noexcept nogil:
    """The value of a counter, once it has reached ``least``."""
    cdef int64_t value = basin_add(counter, 0)
    while value < least:
        basin_yield()
        value = basin_add(counter, 0)
    return value


cdef void take_pieces(Job* job) noexcept nogil:
    cdef int64_t index = basin_add(&job.taken, 1)
    while index < job.count:
        job.piece(job.context, index)
        advance(&job.done, 1)
        index = basin_add(&job.taken, 1)


cdef void leave(Job* job) noexcept nogil:
    if basin_add(&job.users, -1) == 1:
        free(job)


cdef void help_with "basin_help"(void* job) noexcept nogil:
    take_pieces(<Job*> job)
    leave(<Job*> job)
