/* Runs the cases that its arguments name, and prints a line of fields for each. */
#include <basin.h>

#include <locale.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

typedef struct {
    double centre;
    long calls;
} account;

static double bowl(int n, const double *x, void *user_data)
{
    account *own = user_data;
    double centre = own ? own->centre : 0, sum = 0;
    if (own)
        __atomic_add_fetch(&own->calls, 1, __ATOMIC_RELAXED);
    for (int i = 0; i < n; i++)
        sum += (x[i] - centre) * (x[i] - centre);
    return sum;
}

static double nowhere(int n, const double *x, void *user_data)
{
    return bowl(n, x, user_data) * NAN;
}

static int stop_below_one(int n, const double *x, double fun, int64_t nfev, void *user_data)
{
    account copy = *(account *)user_data;
    return nfev == copy.calls && fun == bowl(n, x, &copy) && fun < 1;
}

static void *run(void *name)
{
    account own = {3, 0};
    double x[] = {0.5, 0.5}, lower[] = {0, -INFINITY}, upper[] = {1, INFINITY};
    double *start = x;
    int n = 2;
    basin_objective objective = bowl;
    basin_options options = basin_default_options();
    basin_result result;
    basin_status status;

    options.seed = 7;
#define CASE(text) if (strcmp(name, text) == 0)
    CASE("bounds") options.lower = lower, options.upper = upper;
    CASE("upper_only") options.upper = upper;
    CASE("threads") options.n_threads = 3;
    CASE("random_seed") options.seed = BASIN_RANDOM_SEED;
    CASE("budget") options.max_evals = 17;
    CASE("target") options.target = 0.01;
    CASE("callback") options.callback = stop_below_one;
    CASE("method") options.method = "nelder-mead";
    CASE("nan") objective = nowhere;
    CASE("null_objective") objective = NULL;
    CASE("null_x") start = NULL;
    CASE("negative_n") n = -2;
    CASE("negative_sigma") options.sigma = -1;
    CASE("negative_budget") options.max_evals = -1;
    CASE("no_threads") options.n_threads = 0;
    CASE("crossed_bounds") options.lower = upper, options.upper = lower;
    CASE("unknown_method") options.method = "cmaes %s\xff";
    status = basin_minimize(objective, &own, n, start, &options, &result);
    printf("%s|%d|%.17g|%.17g|%.17g|%lld|%ld|%llu|%s\n", (char *)name, status, x[0], x[1],
           result.fun, (long long)result.nfev, own.calls, (unsigned long long)result.seed,
           result.message);
    return NULL;
}

int main(int argc, char **argv)
{
    double x = 1;
    pthread_t threads[2];

    signal(SIGINT, SIG_DFL);
    for (int i = 1; i < argc; i++)
        run(argv[i]);
    if (!basin_version())
        return 0;
    for (int i = 0; i < 2; i++)
        pthread_create(&threads[i], NULL, run, i ? "second_thread" : "first_thread");
    for (int i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
    printf("version|%s|%s\n", BASIN_VERSION, basin_version());
    printf("all_null|%d", basin_minimize(bowl, NULL, 1, &x, NULL, NULL));
    printf("|%g\n", x);
    printf("host|%d|%s\n", signal(SIGINT, SIG_DFL) == SIG_DFL, setlocale(LC_CTYPE, NULL));
    return 0;
}
