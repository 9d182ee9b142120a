#!/bin/sh
# Test a build by clang and one in plain C, then cross-compile for aarch64 and run its kernels.
# Run it as `make check-compilers`. On Debian it needs clang, gcc-aarch64-linux-gnu and qemu-user.
set -eu

CC=clang sh tools/build_copy.sh build/clang
(cd build/clang && PYTHONPATH="$PWD" python -m pytest tests/_core tests/solvers/cma)

# Without vector extensions, the kernels are those that MSVC builds by itself.
CFLAGS=-DBASIN_PLAIN_C sh tools/build_copy.sh build/plain
(cd build/plain && PYTHONPATH="$PWD" python -m pytest tests/_core)

# Both are 64-bit Linux, so this Python's headers serve. The modules are linked, but not run.
CC=aarch64-linux-gnu-gcc CFLAGS=-Werror=implicit-function-declaration \
    sh tools/build_copy.sh build/aarch64
for module in build/aarch64/basin/_core/*/*.so; do
    aarch64-linux-gnu-readelf --file-header "$module" | grep -q AArch64
    echo "built for aarch64: $(basename "$module" | cut -d. -f1)"
done

sh tools/check_neon.sh
