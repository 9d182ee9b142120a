"""``blas_int``, the integer type of SciPy's BLAS and LAPACK, which has 32 or 64 bits.

Every integer that a kernel passes to them by address must have this type.
"""

# setup.py writes this file, since SciPy names the type only from version 1.18 on.
include "blas_int.pxi"
