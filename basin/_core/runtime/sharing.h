/* What worker processes and checkpoints need from the system and Python does not offer. */
#ifndef BASIN_SHARING_H
#define BASIN_SHARING_H

#include <stdint.h>

#ifdef _WIN32
#include <intrin.h>

static int basin_swap(int64_t *cell, int64_t expected, int64_t wanted) {
    return _InterlockedCompareExchange64(cell, wanted, expected) == expected;
}

/* Windows has no process groups. There, a job object ends the workers with their parent. */
static void basin_end_group_at_eof(int descriptor) { (void)descriptor; }

static int basin_set_read_lock(int descriptor, int64_t start, int64_t length, int on) {
    (void)descriptor, (void)start, (void)length, (void)on;
    return 0;
}

#else
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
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

/* Python has no struct flock, whose layout differs between systems. */
static int basin_set_read_lock(int descriptor, int64_t start, int64_t length, int on) {
#ifdef F_OFD_SETLK
    struct flock lock;
    memset(&lock, 0, sizeof lock);
    lock.l_type = on ? F_RDLCK : F_UNLCK;
    lock.l_whence = SEEK_SET;
    lock.l_start = start;
    lock.l_len = length;
    return fcntl(descriptor, F_OFD_SETLK, &lock) == 0;
#else
    (void)descriptor, (void)start, (void)length, (void)on;
    return 0;
#endif
}

#endif
#endif
