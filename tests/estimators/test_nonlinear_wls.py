"""The damped Gauss-Newton solver against closed forms and SciPy's solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from dsse_lib.errors import InputError
from dsse_lib.estimators.nonlinear_wls import gauss_newton

TIMES = np.linspace(0, 3, 8)


def decay(state):
    return state[:, :1] * np.exp(-state[:, 1:] * TIMES)


def decay_slope(state):
    fall = np.exp(-state[:, 1:] * TIMES)
    return np.stack([fall, -state[:, :1] * TIMES * fall], axis=-1)


def noisy_decays(count):
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.01, 0.1, (count, len(TIMES)))
    return rng.normal(decay(rng.uniform(0.5, 2, (count, 2))), sigma), sigma


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    seed=st.integers(0, 1000),
    meters=st.integers(1, 8),
    unknowns=st.integers(1, 8),
    unit=st.sampled_from([1e-4, 1.0, 1e5]),
)
def test_linear_problems_give_the_least_squares_state_nearest_the_start(
    seed, meters, unknowns, unit
):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(meters, unknowns)) / unit
    readings, sigma = rng.normal(size=meters), rng.uniform(0.1, 1, meters)
    start = unit * rng.normal(size=unknowns)
    solution = gauss_newton(
        lambda state: state @ matrix.T, lambda _: matrix, readings, sigma, start, reach=10 * unit
    )
    step = np.linalg.lstsq(matrix / sigma[:, None], (readings - matrix @ start) / sigma)[0]
    assert solution.converged.all()
    assert_allclose(solution.state[0], start + step, rtol=1e-3, atol=1e-3 * unit)


def test_agrees_with_scipy_on_every_instance_of_a_batch():
    readings, sigma = noisy_decays(20)
    solution = gauss_newton(decay, decay_slope, readings, sigma, [5.0, 4.0], tolerance=1e-5)
    assert solution.converged.all()
    for state, cost, y, s in zip(solution.state, solution.cost, readings, sigma, strict=True):
        peer = least_squares(lambda x, y=y, s=s: (y - decay(x[None])[0]) / s, [1, 1], ftol=1e-14)
        assert_allclose(state, peer.x, rtol=1e-5)
        assert cost == pytest.approx(2 * peer.cost)


def test_an_instance_does_not_depend_on_its_batch(monkeypatch):
    readings, sigma = noisy_decays(7)
    together = gauss_newton(decay, decay_slope, readings, sigma, [1.0, 1.0])
    monkeypatch.setattr("dsse_lib.estimators.nonlinear_wls._BATCH_ENTRIES", 48)
    in_threes = gauss_newton(decay, decay_slope, readings, sigma, [1.0, 1.0])
    assert_allclose(in_threes.state, together.state, rtol=1e-12)
    assert_array_equal(in_threes.iterations, together.iterations)


def test_damping_converges_where_newton_runs_away():
    # Newton's method on arctan overshoots ever further from any start beyond 1.39.
    solution = gauss_newton(np.arctan, lambda x: 1 / (1 + x[..., None] ** 2), [0.0], 1e-3, [10.0])
    assert solution.converged.all()
    assert abs(solution.state[0, 0]) < 1e-6


def test_follows_a_narrow_curved_valley():
    def slope(state):
        return np.array([[[-2 * x, 1], [1, 0]] for x, _ in state])

    def rosenbrock(state):
        return np.column_stack([state[:, 1] - state[:, 0] ** 2, state[:, 0]])

    solution = gauss_newton(rosenbrock, slope, [0, 1], [1e-4, 1], [-1.2, 1], max_iterations=20)
    assert solution.converged.all()
    assert_allclose(solution.state, [[1, 1]], atol=1e-3)


def test_a_step_into_infeasible_states_is_shortened():
    def root(state):
        return np.sqrt(np.where(state > 0, state, np.nan))

    solution = gauss_newton(root, lambda x: 0.5 / root(x)[..., None], [0.1], 1e-3, [4.0])
    assert solution.converged.all()
    assert solution.state[0, 0] == pytest.approx(0.01, rel=1e-4)


def test_a_stalled_instance_is_reported_and_leaves_the_others_alone():
    def wrong_below_zero(state):
        return np.sign(state)[..., None]

    solution = gauss_newton(lambda x: x, wrong_below_zero, [[2], [2]], 0.1, [[1.0], [-1.0]])
    assert solution.converged.tolist() == [True, False]
    assert_allclose(solution.state, [[2], [-1]])
    assert solution.iterations[1] == 100


def test_a_missing_reading_is_the_same_as_no_meter():
    readings, sigma = noisy_decays(3)
    readings[:, 0] = sigma[:, 0] = np.nan
    with_gap = gauss_newton(decay, decay_slope, readings, sigma, [1.0, 1.0])
    without = gauss_newton(
        lambda state: decay(state)[:, 1:],
        lambda state: decay_slope(state)[:, 1:],
        readings[:, 1:],
        sigma[:, 1:],
        [1.0, 1.0],
    )
    assert_allclose(with_gap.state, without.state)


@pytest.mark.parametrize(
    ("readings", "sigma", "message"),
    [
        (np.ones(8), 0.0, "positive sigma"),
        (np.ones(8), np.nan, "positive sigma"),
        ([np.ones(8), np.full(8, np.inf)], 1.0, "Reading 0 of instance 1"),
        (np.ones(8), np.ones(3), "one sigma for each"),
        (np.ones(5), 1.0, "5 readings an instance but 8 meters"),
    ],
)
def test_bad_input_is_explained(readings, sigma, message):
    with pytest.raises(InputError, match=message):
        gauss_newton(decay, decay_slope, readings, sigma, [1.0, 1.0])
