/* The two things that worker processes need from the system and Python does not offer. */
#ifndef BASIN_SHARING_H
#define BASIN_SHARING_H

#include <stdint.h>

#ifdef _WIN32
#include <intrin.h>

static int basin_swap(int64_t *cell, int64_t expected, int64_t wanted) {
    return _InterlockedCompareExchange64(cell, wanted, expected) == expected;
}

/* Windows has no process groups, and its workers watch their parent from Python. */
static void basin_end_group_at_eof(int descriptor) { (void)descriptor; }

#else
#include <errno.h>
#include <signal.h>
#include <unistd.h>

static int basin_swap(int64_t *cell, int64_t expected, int64_t wanted) {
    return __atomic_compare_exchange_n(cell, &expected, wanted, 0, __ATOMIC_SEQ_CST,
                                       __ATOMIC_SEQ_CST);
}

static void basin_end_group_at_eof(int descriptor) {
    char byte;
    while (read(descriptor, &byte, 1) < 0 && errno == EINTR) {
    }
    kill(0, SIGKILL);
}

#endif
#endif
