import numpy as np
import pytest

from basin._core.linalg.jacobi import eigh


def with_eigenvalues(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    matrix = (basis * values) @ basis.T
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize(
    "matrix",
    [
        *(with_eigenvalues(np.random.default_rng(n).normal(size=n)) for n in (1, 2, 3, 8, 31)),
        with_eigenvalues([1, 1, 1, 2, 2, 5.0]),
        with_eigenvalues([0, 0, 0, 1.0]),
        with_eigenvalues(np.logspace(-14, 0, 12)),
        with_eigenvalues([1, 2, 3.0]) * 1e-300,
        with_eigenvalues([1, 2, 3.0]) * 1e300,
        np.zeros((3, 3)),
        np.array([[0, 1.0], [1, 0]]),
    ],
)
def test_it_agrees_with_numpy(matrix):
    values, vectors = eigh(matrix)
    rounding = 1e-14 * len(matrix) * np.abs(matrix).max()
    np.testing.assert_allclose(np.sort(values), np.linalg.eigh(matrix)[0], rtol=0, atol=rounding)
    np.testing.assert_allclose((vectors.T * values) @ vectors, matrix, rtol=0, atol=rounding)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(matrix)), atol=1e-13)


def test_small_eigenvalues_of_a_badly_scaled_matrix_keep_their_digits():
    core, scales = with_eigenvalues([1, 2, 3, 4, 5.0]), np.logspace(-40, 40, 5)[[2, 0, 4, 1, 3]]
    values, _ = eigh(core * np.outer(scales, scales))
    # The scales multiply to 1, so the determinant is the core's.
    assert np.prod(values) == pytest.approx(120, rel=1e-12)


def test_a_matrix_that_is_not_finite_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="finite"):
        eigh(np.array([[1, np.nan], [np.nan, 1]]))
