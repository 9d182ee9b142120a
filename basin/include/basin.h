/* basin's C interface: minimise a C function with the solvers of the Python package.
 *
 *     cc program.c $(python -m basin --cflags --ldflags)
 *
 * There is no library to link but Python's, which the first call starts inside your program.
 * This header is C99 and C++. It includes Python.h, so put it before the standard headers.
 */
#ifndef BASIN_H
#define BASIN_H

#ifndef PY_SSIZE_T_CLEAN
#define PY_SSIZE_T_CLEAN
#endif
#include <Python.h>

#include <stdint.h>

/* The version of this header. basin_version() gives that of the package which runs. */
#define BASIN_VERSION "0.1.0"

/* As a seed: draw one, and report it in the result. */
#define BASIN_RANDOM_SEED UINT64_MAX

/* Zero and above: the run ended in order. Below zero: an error, which the message explains. */
typedef enum basin_status {
    BASIN_SUCCESS = 0,           /* converged, or reached the target */
    BASIN_BUDGET_SPENT = 1,      /* max_evals or max_time ran out */
    BASIN_STOPPED = 2,           /* the callback ended the run */
    BASIN_NOT_CONVERGED = 3,     /* the method could not go on, or found no finite value */
    BASIN_INVALID_ARGUMENT = -1, /* nothing was evaluated */
    BASIN_UNAVAILABLE = -2,      /* Python did not start, or it has no basin */
    BASIN_ERROR = -3             /* anything else, such as a lack of memory */
} basin_status;

/* The value at the n numbers of x. NaN or INFINITY rejects the point. */
typedef double (*basin_objective)(int n, const double *x, void *user_data);

/* Called after each iteration with the best point so far. Nonzero ends the run. */
typedef int (*basin_callback)(int n, const double *x, double fun, int64_t nfev, void *user_data);

/* Start from basin_default_options(), and change what you need. */
typedef struct basin_options {
    const char *method;      /* a method of basin.minimize; NULL is "cma-es" */
    double sigma;            /* how far to look at first; 0 takes it from the bounds or x */
    const double *lower;     /* n bounds, of which any may be -INFINITY; or NULL */
    const double *upper;     /* n bounds, of which any may be INFINITY; or NULL */
    uint64_t seed;           /* fixes the run, whatever n_threads is */
    int64_t max_evals;       /* the most calls of the objective; 0 is no limit */
    double max_time;         /* seconds after which no iteration starts; 0 is no limit */
    double target;           /* stop at or below this value; -INFINITY is none */
    int n_threads;           /* threads that call the objective at once; -1 is one a core */
    basin_callback callback; /* or NULL */
} basin_options;

typedef struct basin_result {
    double fun;        /* the value at x, or NaN if there is none */
    int64_t nfev;      /* calls of the objective */
    int64_t nit;       /* iterations */
    uint64_t seed;     /* repeats the run */
    char message[512]; /* why the run ended, or what is wrong, in UTF-8 */
} basin_result;

/* No bounds, budget or target, a random seed and one thread. */
static inline basin_options basin_default_options(void);

/* Start the Python whose executable is `python`, and load basin from it.
 *
 * NULL means $BASIN_PYTHON, or else the python3 on PATH (on Windows, python.exe). The other
 * functions call this by themselves; call it first to choose the Python, or before several threads
 * use basin at once.
 * A program that runs Python already keeps its own. `result`, which may be NULL, gets the message.
 */
static inline basin_status basin_start(const char *python, basin_result *result);

/* The version of the package, or NULL if it cannot be loaded. */
static inline const char *basin_version(void);

/* Minimise `objective`. x holds the n starting values, and receives the best point evaluated.
 *
 * `user_data` is handed to the objective and the callback. `options` and `result` may be NULL.
 */
static inline basin_status basin_minimize(basin_objective objective, void *user_data, int n,
                                          double *x, const basin_options *options,
                                          basin_result *result);

#include "basin_impl.h"

#endif
