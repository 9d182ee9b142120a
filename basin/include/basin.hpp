// basin's C++17 interface: basin.h with vectors, lambdas and exceptions.
//
//     c++ -std=c++17 program.cpp $(python -m basin --cflags --ldflags)
#ifndef BASIN_HPP
#define BASIN_HPP

#include "basin.h"

#include <atomic>
#include <exception>
#include <functional>
#include <limits>
#include <optional>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

namespace basin {

using Vector = std::vector<double>;
using Objective = std::function<double(const Vector &x)>;
// Called after each iteration with the best point so far. True ends the run.
using Callback = std::function<bool(const Vector &x, double fun, std::int64_t nfev)>;

// The fields of basin_options. What is empty or 0 keeps its default.
struct Options {
    std::string method;
    double sigma = 0;
    Vector lower, upper;
    std::optional<std::uint64_t> seed;
    std::int64_t max_evals = 0;
    double max_time = 0;
    double target = -std::numeric_limits<double>::infinity();
    int n_threads = 1;
    Callback callback;
};

struct Result {
    Vector x;
    double fun;
    std::int64_t nfev, nit;
    std::uint64_t seed;
    basin_status status;
    std::string message;

    bool success() const { return status == BASIN_SUCCESS; }
};

// Thrown for each status below zero.
struct Error : std::runtime_error {
    Error(basin_status code, const char *message) : std::runtime_error(message), status(code) {}
    basin_status status;
};

namespace detail {

// No exception may unwind through Python's frames, so the first waits here until the run ends.
struct Call {
    const Objective &objective;
    const Callback &callback;
    std::atomic<bool> failed{false};
    std::exception_ptr exception{};

    template <class Value, class Work> Value guard(Value fallback, Work work) noexcept
    {
        try {
            if (!failed)
                return work();
        } catch (...) {
            if (!failed.exchange(true))
                exception = std::current_exception();
        }
        return fallback;
    }
};

inline double evaluate(int n, const double *x, void *data)
{
    auto &call = *static_cast<Call *>(data);
    return call.guard(std::numeric_limits<double>::quiet_NaN(),
                      [&] { return call.objective(Vector(x, x + n)); });
}

inline int observe(int n, const double *x, double fun, std::int64_t nfev, void *data)
{
    auto &call = *static_cast<Call *>(data);
    return call.guard(true,
                      [&] { return call.callback && call.callback(Vector(x, x + n), fun, nfev); });
}

inline const double *bounds(const Vector &side, const Vector &x)
{
    if (!side.empty() && side.size() != x.size())
        throw Error(BASIN_INVALID_ARGUMENT, "lower and upper must be empty or as long as x");
    return side.empty() ? nullptr : side.data();
}

} // namespace detail

// Start the Python whose executable is `python`, as basin_start does.
static inline void start(const char *python = nullptr)
{
    basin_result result;
    if (basin_status status = basin_start(python, &result); status < 0)
        throw Error(status, result.message);
}

// The version of the package.
static inline std::string version()
{
    start();
    const char *text = basin_version();
    return text ? text : "";
}

// Minimise `objective` from x. An exception from it, or from the callback, reaches the caller.
static inline Result minimize(const Objective &objective, Vector x, const Options &options = {})
{
    basin_options plain = basin_default_options();
    plain.method = options.method.empty() ? nullptr : options.method.c_str();
    plain.sigma = options.sigma;
    plain.lower = detail::bounds(options.lower, x);
    plain.upper = detail::bounds(options.upper, x);
    plain.seed = options.seed.value_or(BASIN_RANDOM_SEED);
    plain.max_evals = options.max_evals;
    plain.max_time = options.max_time;
    plain.target = options.target;
    plain.n_threads = options.n_threads;
    plain.callback = detail::observe;

    detail::Call call{objective, options.callback};
    basin_result result;
    basin_status status = basin_minimize(detail::evaluate, &call, static_cast<int>(x.size()),
                                         x.data(), &plain, &result);
    if (call.exception)
        std::rethrow_exception(call.exception);
    if (status < 0)
        throw Error(status, result.message);
    return {std::move(x), result.fun, result.nfev, result.nit, result.seed, status, result.message};
}

} // namespace basin

#endif
