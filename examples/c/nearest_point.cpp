// Minimise a lambda on two threads.
//
//     c++ -std=c++17 examples/c/nearest_point.cpp $(python -m basin --cflags --ldflags) -o nearest
#include <basin.hpp>

#include <cmath>
#include <cstdio>

int main()
{
    const basin::Vector place{0.25, 3};
    auto distance = [&](const basin::Vector &x) {
        return std::hypot(x[0] - place[0], x[1] - place[1]);
    };

    basin::Options options;
    options.lower = {0, 0};
    options.upper = {1, 1};
    options.seed = 1;
    options.n_threads = 2;
    try {
        basin::Result result = basin::minimize(distance, {0.5, 0.5}, options);
        std::printf("nearest is (%.3f, %.3f), at %.3f\n", result.x[0], result.x[1], result.fun);
    } catch (const basin::Error &error) {
        std::fprintf(stderr, "%s\n", error.what());
        return 1;
    }
}
