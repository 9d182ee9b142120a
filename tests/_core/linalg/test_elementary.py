import math

import numpy as np

from basin._core.linalg.elementary import exp, log


def test_exp_and_log_agree_with_the_c_library_to_rounding():
    for x in np.r_[np.linspace(-700, 700, 2001), np.linspace(-1, 1, 2001)].tolist():
        assert math.isclose(exp(x), math.exp(x), rel_tol=5e-16)
        assert math.isclose(log(math.exp(x)), math.log(math.exp(x)), rel_tol=7e-16)


def test_the_ends_of_their_ranges():
    assert (exp(0), exp(-math.inf), exp(math.inf)) == (1, 0, math.inf)
    assert (log(1), log(0), log(math.inf)) == (0, -math.inf, math.inf)
    assert all(map(math.isnan, [exp(math.nan), log(math.nan), log(-1)]))
