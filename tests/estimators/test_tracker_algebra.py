"""The tracker's small compiled algebra against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dsse_lib.compiled import Matrix, Vector, kernel
from dsse_lib.estimators.tracker import algebra
from dsse_lib.estimators.tracker.algebra import conditioned

SIZES = [1, 5, algebra._MOST_ROWS, algebra._MOST_ROWS + 1]


@kernel
def compiled_conditioned(mean: Vector, covariance: Matrix, first: int, values: Vector) -> tuple:
    return conditioned(mean, covariance, first, values)


def random_root(size):
    """Return the root of a covariance whose variables have units as far apart as kW and p.u."""
    rng = np.random.default_rng(size)
    return rng.standard_normal((size, size + 10)) * 10 ** rng.uniform(-5, 3, (size, 1))


@pytest.mark.parametrize("size", [0, *SIZES])
def test_the_whitener_is_the_inverse_of_the_cholesky_factor(size):
    root = random_root(size)
    covariance = root @ root.T
    factor = np.linalg.cholesky(covariance)
    whiten, log_det, rank = algebra._inverse_cholesky(covariance)
    assert rank == size
    assert log_det == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2)
    for each in (whiten, algebra.whitener(covariance)):
        assert_allclose(each @ factor, np.eye(size), atol=1e-9)


@pytest.mark.parametrize("size", SIZES[1:])
def test_constant_and_determined_variables_are_left_out(size):
    root = random_root(size)
    root[1], root[3] = 0, 2 * root[2]
    covariance, free = root @ root.T, np.delete(root, [1, 3], axis=0)
    whiten, log_det, rank = algebra._inverse_cholesky(covariance)
    assert rank == size - 2 and not whiten[[1, 3]].any()
    assert log_det == pytest.approx(-np.linalg.slogdet(free @ free.T)[1] / 2)
    basis = np.linalg.qr(free.T)[0]
    white = algebra.whitener(covariance) @ root
    assert_allclose(white.T @ white, basis @ basis.T, atol=1e-8)
    others = np.random.default_rng(0).standard_normal((3, root.shape[1]))
    slope = algebra.regression(others @ root.T, covariance)
    assert_allclose(slope @ root, others @ basis @ basis.T, atol=1e-8)


@pytest.mark.parametrize("size", SIZES)
def test_the_regression_recovers_a_linear_map(size):
    root = random_root(size)
    covariance = root @ root.T
    slope = np.random.default_rng(0).uniform(1, 2, (3, size)) / np.sqrt(covariance.diagonal())
    assert_allclose(algebra.regression(slope @ covariance, covariance), slope, rtol=1e-8)


@pytest.mark.parametrize(("first", "count"), [(0, 1), (2, 3), (4, 3)])
def test_conditioning_follows_the_closed_form(first, count):
    rng, seen = np.random.default_rng(first), slice(first, first + count)
    root, mean, values = rng.normal(size=(7, 12)), rng.normal(size=7), rng.normal(size=count)
    covariance = root @ root.T
    log_det, square, given, spread, slope = compiled_conditioned(mean, covariance, first, values)
    gain = np.linalg.solve(covariance[seen, seen], covariance[seen]).T
    density = stats.multivariate_normal(mean[seen], covariance[seen, seen]).logpdf(values)
    assert log_det - (square + count * np.log(2 * np.pi)) / 2 == pytest.approx(density)
    assert_allclose(slope, gain, atol=1e-12)
    assert_allclose(given, mean + gain @ (values - mean[seen]), atol=1e-12)
    assert_allclose(spread, covariance - gain @ covariance[seen], atol=1e-12)


@pytest.mark.parametrize("order", "CF")
def test_a_diagonal_is_added_to_a_copy(order):
    plain, added = np.arange(9.0).reshape(3, 3), np.array([10.0, 20, 30])
    matrix = plain.copy(order)
    assert np.array_equal(algebra.with_diagonal(matrix, added), plain + np.diag(added))
    assert np.array_equal(matrix, plain)


@pytest.mark.parametrize("count", [1, 2, 7, 8])
def test_the_median_is_numpys(count):
    values = np.random.default_rng(count).standard_normal(count)
    assert algebra.median(values) == np.median(values)
