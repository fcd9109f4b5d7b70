import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dsse_lib.errors import InputError
from dsse_lib.forecasting.var import (
    RecursiveLeastSquares,
    hold_last,
    recursive_least_squares,
    yule_walker,
)

# Far from symmetric, so that a transpose in the wrong place shows.
TRANSITION = np.array([[0.7, 0.4, 0.0], [-0.2, 0.5, 0.1], [0.0, -0.3, 0.8]])
NOISE = np.array([[1.0, 0.3, 0.0], [0.3, 0.5, -0.1], [0.0, -0.1, 0.8]])


@pytest.fixture(scope="module")
def series():
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(3), NOISE, 30_000)
    for step in range(1, len(samples)):
        samples[step] += TRANSITION @ samples[step - 1]
    return samples


@pytest.mark.parametrize("fit", [yule_walker, recursive_least_squares])
def test_a_known_var_is_recovered(series, fit):
    model = fit(series)
    assert_allclose(model.transition, TRANSITION, atol=0.015)
    assert_allclose(model.noise, NOISE, atol=0.025)
    assert_allclose(model.forecast(np.array([0.0, 1.0, 0.0])), TRANSITION[:, 1], atol=0.015)


@pytest.mark.filterwarnings("ignore:yule_walker currently returns:FutureWarning")
def test_yule_walker_agrees_with_statsmodels(series):
    from statsmodels.regression.linear_model import yule_walker as scalar_yule_walker
    from statsmodels.tsa.api import VAR

    reference, model = VAR(series).fit(1, trend="n"), yule_walker(series)
    # Least squares differs from Yule-Walker by the end samples, that is, by about 1 / T.
    assert_allclose(model.transition, reference.coefs[0], atol=5e-4)
    assert_allclose(model.noise, reference.sigma_u_mle, atol=5e-4)

    short = series[:50, :1] + 3
    rho, sigma = scalar_yule_walker(short[:, 0], 1, method="mle", demean=False)
    assert_allclose(yule_walker(short).transition[0], rho)
    assert_allclose(yule_walker(short).noise[0], sigma**2)


def test_yule_walker_with_fewer_samples_than_states_fits_them():
    samples = np.random.default_rng(0).normal(size=(5, 12))
    assert_allclose(yule_walker(samples).forecast(samples[:-1]), samples[1:], atol=1e-10)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    seed=st.integers(0, 999),
    size=st.integers(1, 6),
    steps=st.integers(2, 40),
    forgetting=st.floats(0.8, 1),
    start=st.floats(0, 1),
    start_covariance=st.floats(1e-3, 1e3),
)
def test_rls_equals_batch_least_squares(seed, size, steps, forgetting, start, start_covariance):
    samples = np.random.default_rng(seed).normal(1, 1, (steps, size))
    weight = np.sqrt(forgetting ** np.arange(steps - 1)[::-1, None])
    pull = np.sqrt(forgetting ** (steps - 1) / start_covariance) * np.eye(size)
    regressors = np.vstack([weight * samples[:-1], pull])
    transition = np.linalg.lstsq(regressors, np.vstack([weight * samples[1:], start * pull]))[0].T
    errors = [samples[t] - transition @ samples[t - 1] for t in range(1, steps)]

    model = recursive_least_squares(samples, forgetting, start, start_covariance)
    assert_allclose(model.transition, transition, atol=1e-8)
    assert_allclose(model.noise, np.mean([np.outer(e, e) for e in errors], axis=0), atol=1e-8)


def test_forgetting_follows_a_change(series):
    flipped = series[2000:3000] * (-1.0) ** np.arange(1000)[:, None]  # its transition is -A
    samples = np.vstack([series[:2000], flipped])
    assert_allclose(recursive_least_squares(samples, 0.99).transition, -TRANSITION, atol=0.15)
    assert recursive_least_squares(samples, 1.0).transition[0, 0] > 0


def test_forgetting_without_excitation_stays_finite():
    learner = RecursiveLeastSquares(3, forgetting=0.5)
    for _ in range(3000):
        learner.update(np.array([1.0, 2.0, 0.0]), np.array([1.0, 2.0, 0.0]))
    assert_allclose(learner.transition, np.eye(3))
    assert np.isfinite(learner.covariance).all()


def test_a_model_does_not_change_when_learning_goes_on(series):
    learner = RecursiveLeastSquares(3)
    model = learner.model(series[:10])
    learner.update(series[0], series[1])
    assert_array_equal(model.transition, np.eye(3))


def test_partial_readings_are_held():
    partial = np.array([[1, np.nan], [np.nan, 2], [3, np.nan], [np.nan, 5], [4, np.nan]])
    held = np.array([[1, 2], [3, 2], [3, 5], [4, 5]])
    assert_array_equal(hold_last(partial), held)
    assert_array_equal(
        recursive_least_squares(partial).transition, recursive_least_squares(held).transition
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hold_last(np.array([[1, np.nan], [2, np.nan]])), "Series 1 is never read"),
        (lambda: yule_walker(np.array([[1, 2], [3, np.nan]])), "Series 1 .* step 1"),
        (lambda: yule_walker(np.ones((1, 3))), "two or more rows"),
        (lambda: RecursiveLeastSquares(2, forgetting=0), "forgetting is 0"),
        (lambda: RecursiveLeastSquares(2, start_covariance=-1), "start_covariance is -1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
