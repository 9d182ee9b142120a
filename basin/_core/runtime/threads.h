/* Threads that begin with one piece of arithmetic and end with it, so a fork finds none. */
#ifndef BASIN_THREADS_H
#define BASIN_THREADS_H

#include <stdint.h>

static void basin_help(void *job);

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <process.h>
#include <windows.h>

static int64_t basin_add(int64_t *cell, int64_t amount) {
    return InterlockedExchangeAdd64(cell, amount);
}

static void basin_yield(void) { SwitchToThread(); }

static int basin_start_helper(void *job) {
    return _beginthread(basin_help, 0, job) != (uintptr_t)-1;
}

#else
#include <pthread.h>
#include <sched.h>

static int64_t basin_add(int64_t *cell, int64_t amount) {
    return __atomic_fetch_add(cell, amount, __ATOMIC_ACQ_REL);
}

static void basin_yield(void) { sched_yield(); }

static void *basin_thread(void *job) {
    basin_help(job);
    return NULL;
}

static int basin_start_helper(void *job) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, basin_thread, job) != 0)
        return 0;
    pthread_detach(thread);
    return 1;
}

#endif
#endif
