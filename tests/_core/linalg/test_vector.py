"""The choice among the builds of the vector kernels."""

import numpy as np
import pytest

from basin._core.linalg import vector


def test_the_builds_on_offer_are_those_that_numpy_says_this_cpu_can_run():
    if (offered := vector.instruction_sets()) == ["portable"]:
        pytest.skip("this build or this CPU has no vector kernels")
    has = np._core._multiarray_umath.__cpu_features__
    runs = {"avx2": has["AVX2"] and has["FMA3"], "avx512": has["AVX512F"], "neon": has["ASIMD"]}
    assert offered == ["portable", *(name for name in runs if runs[name])]
