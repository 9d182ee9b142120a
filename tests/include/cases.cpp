// Prints what becomes of exceptions and refused arguments.
#include <basin.hpp>

#include <iostream>

struct Own {
    int call;
};

int main()
{
    auto bowl = [](const basin::Vector &x) { return x[0] * x[0] + x[1] * x[1]; };
    int calls = 0;
    try {
        basin::minimize([&](const basin::Vector &x) { return ++calls < 9 ? bowl(x) : throw Own{9}; },
                        {1, 1});
    } catch (const Own &own) {
        std::cout << "thrown at " << own.call << " of " << calls << "\n";
    }

    basin::Options options;
    options.callback = [](const basin::Vector &, double, std::int64_t) { return true; };
    basin::Result stopped = basin::minimize(bowl, {1, 1}, options);
    std::cout << "status " << stopped.status << " after " << stopped.nit << "\n";

    options.callback = [](const basin::Vector &, double, std::int64_t) -> bool { throw Own{0}; };
    try {
        basin::minimize(bowl, {1, 1}, options);
    } catch (const Own &) {
        std::cout << "thrown by the callback\n";
    }

    options.lower = {0};
    for (const basin::Vector &start : {basin::Vector{1, 1}, basin::Vector{-1}}) {
        try {
            basin::minimize(bowl, start, options);
        } catch (const basin::Error &error) {
            std::cout << error.status << " " << std::string(error.what()).substr(0, 15) << "\n";
        }
    }
    std::cout << basin::version() << "\n";
}
