"""The closed forms of Cavraro et al. against generic solvers and against simulation."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize_scalar

from dsse_lib.errors import InputError
from dsse_lib.estimators.asynchronous import inertia_gain, inertia_step
from dsse_lib.estimators.asynchronous_batch import (
    PeriodicReadings,
    held_readings,
    online_estimates,
    windowed_estimates,
)
from dsse_lib.estimators.asynchronous_bounds import Bounds, error_moments
from dsse_lib.estimators.windowed_wls import least_squares_gain

norm = np.linalg.norm
N_STATES, N_FAST, N_SLOW = 5, 2, 6


def proximal_fit(jacobian, sigma, values, inertia, previous):
    """Minimise (12) numerically."""

    def residuals(x):
        return np.r_[(values - jacobian @ x) / sigma, np.sqrt(inertia) * (x - previous)]

    return least_squares(residuals, previous, jac="cs", xtol=1e-14, ftol=1e-14, gtol=1e-14).x


def periodic(period, runs, steps, rng, same_slots=False):
    """Return readings of one random walk, with the walk (T, n) and all readings (T, D, F + S)."""
    jacobian = rng.standard_normal((N_FAST + N_SLOW, N_STATES))
    sigma = rng.uniform(0.1, 0.5, len(jacobian))
    state = 1 + 0.1 * rng.standard_normal((steps, N_STATES)).cumsum(axis=0)
    values = (state @ jacobian.T)[:, None] + sigma * rng.standard_normal((steps, runs, len(sigma)))
    slot = rng.integers(period, size=(1 if same_slots else runs, N_SLOW))
    slot = np.broadcast_to(slot, (runs, N_SLOW))
    due = np.arange(0, steps, period)[:, None, None] + slot
    slow = np.take_along_axis(values[..., N_FAST:], due, axis=0)
    return PeriodicReadings(jacobian, sigma, values[..., :N_FAST], slow, slot), state, values


@pytest.mark.parametrize("n_readings", [1, 3, 9])
@pytest.mark.parametrize("inertia", [1e-3, 1.0, 1e4, np.array([0.1, 1, 10, 100, 3])])
def test_a_step_minimises_equation_12(n_readings, inertia):
    rng = np.random.default_rng(n_readings)
    jacobian, previous = rng.standard_normal((n_readings, 5)), rng.standard_normal(5)
    sigma, values = rng.uniform(0.1, 1, n_readings), rng.standard_normal(n_readings)
    moved = previous + inertia_step(jacobian, sigma, inertia, values - jacobian @ previous)
    expected = proximal_fit(jacobian, sigma, values, inertia, previous)
    np.testing.assert_allclose(moved, expected, atol=1e-6)


def test_the_gain_gives_lambda_whatever_the_units_of_the_readings():
    rng = np.random.default_rng(0)
    jacobian, sigma, inertia = rng.standard_normal((3, 5)), rng.uniform(0.1, 1, 3), 7.0
    memory = inertia * np.linalg.inv(jacobian.T / sigma**2 @ jacobian + inertia * np.eye(5))
    for unit in (np.ones(3), np.array([1e-8, 1, 1e8])):
        scaled = unit[:, None] * jacobian
        gain = inertia_gain(scaled, unit * sigma, inertia)
        np.testing.assert_allclose(np.eye(5) - gain @ scaled, memory, atol=1e-12)


@pytest.mark.parametrize("period", [1, 2, 6])
def test_batches_equal_one_generic_solve_for_each_run_and_step(period):
    readings, _, values = periodic(period, 3, 12, np.random.default_rng(period))
    jacobian, sigma = readings.jacobian, readings.sigma
    online, windowed = online_estimates(readings, 4.0, start=0.5), windowed_estimates(readings)
    for run, slot in enumerate(readings.slot):
        state, last = np.full(N_STATES, 0.5), np.full(len(sigma), np.nan)
        for t, y in enumerate(values[:, run]):
            due = np.r_[np.ones(N_FAST, bool), slot == t % period]
            state = proximal_fit(jacobian[due], sigma[due], y[due], 4.0, state)
            np.testing.assert_allclose(online[t, run], state, atol=1e-6)
            last[due] = y[due]
            np.testing.assert_array_equal(held_readings(readings)[t, run], last)
            heard = ~np.isnan(last)
            fit = np.linalg.lstsq((jacobian / sigma[:, None])[heard], (last / sigma)[heard])[0]
            np.testing.assert_allclose(windowed[t, run], fit, atol=1e-9)
    np.testing.assert_array_equal(online_estimates(readings, 4.0, 0.5, every=5), online[::5])
    np.testing.assert_allclose(windowed_estimates(readings, every=5), windowed[::5])


def test_recursion_16_gives_the_simulated_mean_and_covariance():
    runs, inertia = 20_000, 20.0
    readings, state, _ = periodic(3, runs, 18, np.random.default_rng(1), same_slots=True)
    error = online_estimates(readings, inertia) - state[:, None]
    changes = np.diff(state, axis=0, prepend=state[:1])
    means, covariances = error_moments(readings.steps(run=0), inertia, changes, -state[0])
    for sample, mean, covariance in zip(error, means, covariances, strict=True):
        standard_error = np.sqrt(covariance.diagonal() / runs)
        assert (abs(sample.mean(axis=0) - mean) < 4.5 * standard_error).all()
        assert norm(np.cov(sample.T) - covariance) < 0.05 * norm(covariance)
        # (33), with the trace where the paper prints the squared Frobenius norm
        mean_square = (sample**2).sum(axis=1).mean()
        assert mean_square == pytest.approx(mean @ mean + np.trace(covariance), rel=0.03)


def test_equations_31_and_32_give_the_simulated_error_of_wls():
    readings, state, _ = periodic(3, 20_000, 9, np.random.default_rng(2), same_slots=True)
    error = windowed_estimates(readings)[-1] - state[-1]
    gain = least_squares_gain(readings.jacobian, readings.sigma)
    taken = np.r_[[8] * N_FAST, 6 + readings.slot[0]]
    staleness = np.sum(readings.jacobian * (state[taken] - state[-1]), axis=1)
    np.testing.assert_allclose(error.mean(axis=0), gain @ staleness, atol=0.01)
    covariance = (gain * readings.sigma**2) @ gain.T
    assert norm(np.cov(error.T) - covariance) < 0.05 * norm(covariance)


def orthogonal_cycle(rng):
    rows = np.linalg.qr(rng.standard_normal((6, 6)))[0] * rng.uniform(0.5, 2, (6, 1))
    return [(part, rng.uniform(0.2, 1, 2)) for part in np.split(rows, 3)]


def test_the_constants_are_those_of_proposition_1():
    cycle = orthogonal_cycle(np.random.default_rng(0))
    bounds = Bounds.of([*cycle, (np.zeros((1, 6)), np.ones(1))], 3, 0.1)
    least = min(np.linalg.eigvalsh(h.T / s**2 @ h)[-2] for h, s in cycle)
    assert bounds.weakest_information == pytest.approx(least)
    assert bounds.jacobian_size == pytest.approx(max(norm(np.kron(h.T, h.T)) for h, _ in cycle))
    assert bounds.weight_size == pytest.approx(max(norm(np.diag(s**-2)) for _, s in cycle))


def test_the_running_bounds_are_the_sums_18_and_19_and_tend_to_20_and_21():
    bounds, inertia = Bounds(3, 0.2, 1.5, 2.0, 5.0), 4.0
    psi, changes = 4 / 5.5, np.random.default_rng(0).uniform(0, 0.2, 10)
    weights = psi ** ((10 + 1 - np.arange(1, 11)) // 3)
    assert bounds.mean(inertia, changes, 7.0)[-1] == pytest.approx(psi**3 * 7 + weights @ changes)
    assert bounds.covariance(inertia, 10)[-1] == pytest.approx(weights.sum() * 10 / 16)
    # The sums start at the second term of the series that the limits add up.
    assert bounds.mean(inertia, np.full(900, 0.2), 7.0)[-1] + 0.2 == pytest.approx(
        bounds.mean_limit(inertia)
    )
    assert bounds.covariance(inertia, 900)[-1] + 10 / 16 == pytest.approx(
        bounds.covariance_limit(inertia)
    )


@pytest.mark.parametrize("inertia", [0.1, 3.0, 100.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_hold_when_the_steps_are_orthogonal(seed, inertia):
    rng = np.random.default_rng(seed)
    cycle, changes = orthogonal_cycle(rng), 0.05 + 0.02 * rng.standard_normal((90, 6))
    start, sizes = rng.standard_normal(6), norm(changes, axis=1)
    bounds = Bounds.of(cycle, 3, sizes.max())
    means, covariances = error_moments(cycle, inertia, changes, start)
    assert (norm(means, axis=1) <= bounds.mean(inertia, sizes, norm(start))).all()
    assert (norm(covariances, axis=(1, 2)) <= bounds.covariance(inertia, 90)).all()


def test_the_bound_fails_when_the_steps_are_nearly_parallel():
    cycle = [(np.array([row]), np.array([0.1])) for row in ([1.0, 1.0], [1.0, 2.0])]
    start = np.array([-3.0, -1.0])
    error = norm(error_moments(cycle, 1.0, np.zeros((6, 2)), start)[0], axis=1)
    assert error[-1] / error[-3] == pytest.approx(0.9, abs=0.01)  # the squared cosine of the angle
    assert error[-1] > 1000 * Bounds.of(cycle, 2, 0.0).mean(1.0, np.zeros(6), norm(start))[-1]


@pytest.mark.parametrize("weakest", [1e-3, 1.0, 1e6])
def test_gamma_star_minimises_equation_22(weakest):
    def printed(gamma):
        return 60 * np.sqrt(3.0**2 * 50.0**2 / gamma**4 + 0.2**2) * (1 + gamma / weakest)

    bounds = Bounds(60, 0.2, weakest, 3.0, 50.0)
    found = minimize_scalar(lambda u: np.log(printed(np.exp(u))), bounds=(-10, 20))
    assert bounds.best_inertia() == pytest.approx(np.exp(found.x), rel=1e-3)
    assert bounds.error_limit(5.0) == pytest.approx(printed(5.0))


def test_bounds_without_meaning_are_refused():
    with pytest.raises(InputError, match="add a sensor"):
        Bounds.of([(np.zeros((1, 2)), np.ones(1))], 1, 0.1)
    with pytest.raises(InputError, match="never changes"):
        Bounds(1, 0.0, 1.0, 1.0, 1.0).best_inertia()
