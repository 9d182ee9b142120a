/* Minimise a C function inside a box.
 *
 *     cc examples/c/rosenbrock.c $(python -m basin --cflags --ldflags) -o rosenbrock
 */
#include <basin.h>

#include <stdio.h>

static double rosenbrock(int n, const double *x, void *user_data)
{
    double steepness = *(const double *)user_data, sum = 0;
    for (int i = 0; i + 1 < n; i++) {
        double across = x[i + 1] - x[i] * x[i], along = 1 - x[i];
        sum += steepness * across * across + along * along;
    }
    return sum;
}

int main(void)
{
    double steepness = 100;
    double x[] = {0, 0, 0}, lower[] = {-2, -2, -2}, upper[] = {2, 2, 2};
    basin_options options = basin_default_options();
    basin_result result;

    options.lower = lower;
    options.upper = upper;
    options.seed = 1;
    options.max_evals = 10000;
    if (basin_minimize(rosenbrock, &steepness, 3, x, &options, &result) < 0) {
        fprintf(stderr, "%s\n", result.message);
        return 1;
    }
    printf("basin %s: %s\n", basin_version(), result.message);
    printf("f(%.4f, %.4f, %.4f) = %g\n", x[0], x[1], x[2], result.fun);
    return 0;
}
