#!/bin/sh
# Run the tests of the compiled core, and of what drives it, under AddressSanitizer, UBSan and
# Cython's bounds checks. It needs Linux and gcc. Run it as `make sanitize`.
set -eu

sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all"
BASIN_BOUNDS_CHECKS=1 CC=gcc CFLAGS="$sanitizers -fno-omit-frame-pointer" LDFLAGS="$sanitizers" \
    sh tools/build_copy.sh build/sanitize
export BASIN_NIST_DATA="${BASIN_NIST_DATA:-$PWD/../shared/data/nist-strd}"
cd build/sanitize

# CPython keeps some memory to the end on purpose, so leaks are not reported. Its own allocator
# is switched off, or small overruns would stay hidden inside its pools.
export ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1
export PYTHONMALLOC=malloc PYTHONPATH="$PWD"
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    python -m pytest --capture=sys --timeout 1800 \
    tests/_core tests/sampling tests/solvers tests/framework/space \
    tests/evaluation/test_compiled.py tests/test_properties.py
