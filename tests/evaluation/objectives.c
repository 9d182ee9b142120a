/* Compiled objectives, for test_compiled.py. */
#define _DEFAULT_SOURCE
#include <stddef.h>
#include <unistd.h>
double plain(int n, double *x) {
    double sum = 0;
    while (n--) { sum += x[n] * x[n]; x[n] = 0; }
    return sum;
}
double wide(size_t n, double *x) { return plain(n, x); }
double shifted(int n, double *x, void *data) { return plain(n, x) + (data ? *(double *)data : 0); }
double holds_gil(int n, double *x, void *check) {
    (void)n, (void)x;
    return ((int (*)(void))check)();
}
double meet(int n, double *x, void *data) {
    volatile int *here = data;
    (void)n;
    here[(int)x[0]] = 1;
    for (int i = 0; i < 30000 && !(here[0] && here[1]); i++) usleep(1000);
    return here[0] + here[1];
}
