import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

from dsse_lib import load_feeder, power_flow
from dsse_lib.errors import InputError
from dsse_lib.estimators.pseudo_measurements import wls_with_pseudo_measurements
from dsse_lib.estimators.voltage_differences import DifferenceEstimator, VoltageModel
from dsse_lib.forecasting.gaussian_process import Forecast
from dsse_lib.metrics import coverage, rmse
from dsse_lib.network.feeder import as_kva
from dsse_lib.simulation.dobbe import SENSOR_BUSES, nodes_of

SIGMA_PU = 1e-4


def gaussian_case(name, steps, buses=(), spread=0.2):
    """Return the feeder, sensors, prior, AC truth and noisy readings."""
    feeder, rng = load_feeder(name), np.random.default_rng(0)
    sensors = nodes_of(feeder, buses or SENSOR_BUSES[name])
    mean = 0.5 * np.r_[feeder.nominal_kva.real, feeder.nominal_kva.imag]
    prior = Forecast(np.tile(mean, (steps, 1)), (spread * mean[None]) ** 2)
    powers = rng.normal(prior.mean, prior.variance**0.5)
    truth = np.abs(power_flow(feeder, as_kva(powers)).voltage_pu)
    return feeder, sensors, prior, truth, rng.normal(truth[:, sensors], SIGMA_PU)


@pytest.mark.parametrize("name", ["case33bw", "ieee37"])
def test_update_is_least_squares_with_a_free_level_on_each_phase(name):
    feeder, sensors, prior, _, vm_pu = gaussian_case(name, 1)
    model = VoltageModel.lin3distflow(feeder)
    phase = feeder.nodes["phase"].to_numpy()
    rows = np.hstack([model.matrix, phase[:, None] == np.unique(phase)])
    prior_rows = np.eye(prior.mean.size, rows.shape[1]) / prior.variance.T**0.5
    design = np.vstack([rows[sensors] / (2 * SIGMA_PU), prior_rows])
    target = np.r_[
        (vm_pu[0] ** 2 - model.offset[sensors]) / (2 * SIGMA_PU),
        prior.mean[0] / prior.variance[0] ** 0.5,
    ]
    state, covariance = np.linalg.lstsq(design, target)[0], np.linalg.inv(design.T @ design)
    expected = np.sqrt(model.offset + rows @ state)

    belief = DifferenceEstimator(model, sensors).update(prior, vm_pu, SIGMA_PU)
    np.testing.assert_allclose(belief.vm_pu[0], expected, atol=1e-9)
    std = np.sqrt(np.diag(rows @ covariance @ rows.T)) / (2 * expected)
    np.testing.assert_allclose(belief.vm_std_pu[0], std, rtol=1e-4)
    np.testing.assert_allclose(belief.powers.mean[0], state[: prior.mean.size], atol=1e-5)
    variance = covariance.diagonal()[: prior.mean.size]
    np.testing.assert_allclose(belief.powers.variance[0], variance, rtol=1e-5)


def test_without_noise_it_is_the_least_change_of_loads_that_fits_the_readings():
    feeder, sensors, prior, _, vm_pu = gaussian_case("case33bw", 1)
    model, std = VoltageModel.lin3distflow(feeder), prior.variance[0] ** 0.5
    gap = np.diff(vm_pu[0] ** 2 - (model.offset + model.matrix @ prior.mean[0])[sensors])
    change = std * np.linalg.lstsq(np.diff(model.matrix[sensors], axis=0) * std, gap)[0]
    belief = DifferenceEstimator(model, sensors).update(prior, vm_pu)
    np.testing.assert_allclose(belief.powers.mean[0], prior.mean[0] + change, atol=1e-6)
    np.testing.assert_allclose(belief.vm_pu[:, sensors], vm_pu, atol=1e-12)


@pytest.mark.parametrize("name", ["case33bw", "ieee37"])
def test_intervals_cover_the_ac_truth_on_gaussian_loads(name):
    feeder, sensors, prior, truth, vm_pu = gaussian_case(name, 2000)
    model = VoltageModel.tangent(feeder, prior.mean[0])
    estimator = DifferenceEstimator(model, sensors)
    nodes = np.setdiff1d(model.nodes, feeder.source.nodes)
    beliefs = [
        model.forecast(prior),
        estimator.anchored(prior, vm_pu, SIGMA_PU),
        estimator.update(prior, vm_pu, SIGMA_PU),
    ]
    errors = []
    for belief in beliefs:
        error, std = (belief.vm_pu - truth)[:, nodes], belief.vm_std_pu[:, nodes]
        assert coverage(error, 0, std) == pytest.approx(0.95, abs=0.01)
        np.testing.assert_allclose(rmse(error, axis=0), rmse(std, axis=0), rtol=0.08)
        errors.append(rmse(error))
    assert errors[0] > errors[1] > errors[2]


def test_the_noise_term_keeps_close_sensors_from_doing_harm():
    buses = [bus for bus in load_feeder("ieee123").nodes["bus"].unique() if bus != "610"][::2]
    feeder, sensors, prior, truth, vm_pu = gaussian_case("ieee123", 50, buses)
    estimator = DifferenceEstimator(VoltageModel.lin3distflow(feeder), sensors)
    printed, mended, anchored = (
        rmse(belief.vm_pu, truth)
        for belief in (
            estimator.update(prior, vm_pu),
            estimator.update(prior, vm_pu, SIGMA_PU),
            estimator.anchored(prior, vm_pu),
        )
    )
    assert mended < anchored < printed


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 32), min_size=2, max_size=8, unique=True))
def test_order_of_sensors_is_irrelevant_and_one_more_never_widens_an_interval(nodes):
    feeder, sensors, prior, _, vm_pu = gaussian_case("case33bw", 1, [str(n) for n in nodes])
    model = VoltageModel.lin3distflow(feeder)
    given_order, reverse, fewer = (
        DifferenceEstimator(model, sensors[part]).update(prior, vm_pu[:, part], SIGMA_PU)
        for part in (slice(None), slice(None, None, -1), slice(1, None))
    )
    np.testing.assert_allclose(given_order.vm_pu, reverse.vm_pu, atol=1e-10)
    assert (given_order.vm_std_pu * given_order.vm_pu <= fewer.vm_std_pu * fewer.vm_pu + 1e-9).all()


def test_a_variance_for_each_time_and_no_sensor_at_all():
    feeder, sensors, prior, _, vm_pu = gaussian_case("case33bw", 2)
    model = VoltageModel.lin3distflow(feeder)
    estimator, varying = DifferenceEstimator(model, sensors), prior.variance * [[1], [9]]
    both = estimator.update(Forecast(prior.mean, varying), vm_pu, SIGMA_PU)
    second = estimator.update(Forecast(prior.mean[1:], varying[1:]), vm_pu[1:], SIGMA_PU)
    np.testing.assert_allclose(both[:2], np.concatenate([np.array(both[:2])[:, :1], second[:2]], 1))
    blind = DifferenceEstimator(model, []).update(prior, np.zeros((2, 0)))
    np.testing.assert_allclose(blind[:2], model.forecast(prior)[:2])


@pytest.mark.parametrize("nodes", [None, [5, 40, 77]])
def test_tangent_has_the_slope_of_the_ac_power_flow(nodes):
    feeder, _, prior, _, _ = gaussian_case("ieee37", 1)
    model = VoltageModel.tangent(feeder, prior.mean[0], nodes)
    nudges = np.eye(prior.mean.size)
    up, down = (
        np.abs(power_flow(feeder, as_kva(prior.mean + step)).voltage_pu[:, model.nodes]) ** 2
        for step in (nudges, -nudges)
    )
    np.testing.assert_allclose(model.matrix, (up - down).T / 2, atol=1e-8)


def test_wls_with_pseudo_measurements_agrees_with_a_generic_solver():
    feeder, sensors, prior, _, vm_pu = gaussian_case("case33bw", 1)

    def magnitudes(white):
        powers = prior.mean[0] + white * prior.variance[0] ** 0.5
        return np.abs(power_flow(feeder, as_kva(powers)).voltage_pu)

    def misfit(white):
        return np.r_[(magnitudes(white)[sensors] - vm_pu[0]) / SIGMA_PU, white]

    best = least_squares(misfit, np.full(prior.mean.size, 0.5), diff_step=1e-3).x
    found, converged = wls_with_pseudo_measurements(feeder, prior, sensors, vm_pu, SIGMA_PU)
    assert converged.all()
    np.testing.assert_allclose(found[0], magnitudes(best), atol=1e-6)


def test_mistakes_are_named():
    feeder, sensors, prior, _, vm_pu = gaussian_case("case33bw", 2)
    model = VoltageModel.lin3distflow(feeder)
    with pytest.raises(InputError, match="node of its own"):
        DifferenceEstimator(model, [3, 3])
    with pytest.raises(InputError, match=r"Give \(2, 10\)"):
        DifferenceEstimator(model, sensors).update(prior, vm_pu[0])
    with pytest.raises(InputError, match="missing"):
        DifferenceEstimator(model, sensors).update(prior, vm_pu * np.nan)
