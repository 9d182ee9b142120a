#!/bin/sh
# Under QEMU, aarch64's kernels must give the bits of this x86-64 machine's, which the tests have
# compared with NumPy: portable like portable, and NEON like AVX2.
set -eu

simd=basin/_core/linalg/simd
build="-O3 -ffp-contract=off -fno-math-errno -Wall -Werror -I$simd tools/kernel_digests.c $simd/kernels.c"
mkdir -p build/digests
cc $build -lm -o build/digests/native
build/digests/native | sed '/^avx512/d; s/^avx2/neon/' > build/digests/expected
for compiler in aarch64-linux-gnu-gcc "clang --target=aarch64-linux-gnu"; do
    $compiler $build -static -lm -o build/digests/aarch64
    qemu-aarch64 build/digests/aarch64 | diff build/digests/expected -
done
cat build/digests/expected
