"""The tracker's path for large feeders, against the exact filter on IEEE 123."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from tracker_cases import chain, own_keys, read, rms, scenario, voltage_error, wander

import dsse_lib as dsse
from dsse_lib.estimators.tracker import network_correction, structured
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.network_correction import Spread
from dsse_lib.estimators.tracker.physics import DenseJacobian, Jacobian, Point
from dsse_lib.metrics import coverage, rmse
from dsse_lib.network import sensitivity
from dsse_lib.network.elimination import Elimination
from dsse_lib.network.power_flow import solver_of
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation import meters
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.scenarios import Scenario, make_scenario
from dsse_lib.simulation.workload import excerpt, polled_readings

POWERS = ("p_kw", "q_kvar")


@cache
def day():
    return make_scenario(dsse.load_feeder("ieee123"), "households", 1000, load_level=0.6)


def own_readings(truth, by_leg):
    feeder = truth.feeder
    elements = meters.metered_elements(feeder)
    polled = meters.polling(len(elements), len(truth.times), 0.2)
    totals = meters.Schedule([(e, "", q) for e in elements for q in POWERS], polled.repeat(2, 1))
    schedule = meters.smart_meters(feeder, polled, POWERS) if by_leg else totals
    return meters.simulate_readings(truth, schedule)


def both(truth, readings, **options):
    return [dsse.estimate(truth.feeder, readings, exact=e, **options) for e in (True, False)]


def late(readings, minutes):
    is_late = readings["element"].astype(str).str.endswith(("2a", "4c", "8"))
    return readings.assign(received=readings["time"] + is_late * pd.Timedelta(minutes=minutes))


@pytest.mark.parametrize("case", ["totals", "legs", "late", "averages"])
def test_own_readings_without_truncation_give_the_exact_filter(case, monkeypatch):
    monkeypatch.setattr(structured, "_RANK", 10_000)
    monkeypatch.setattr(network_correction, "_DRAWS", 1000)
    truth = excerpt(day(), 600, 14)
    readings = own_readings(truth, by_leg=case == "legs")
    if case == "late":
        readings = late(readings, 2)
    if case == "averages":  # with a few instant readings, so that the state is the instant's
        readings["minutes"] = np.where(readings["element"] == "load.s1a", 0.0, 5.0)
    exact, ours = both(truth, readings, without="learning")
    # Only the exact filter ties an element's legs together, and lets averages share their past.
    rtol, atol = {"legs": (1e-4, 0.05), "averages": (0.1, 0.5)}.get(case, (1e-6, 1e-6))
    close = {"rtol": rtol, "atol": atol}
    for name in ("demand_kva", "p_std_kw", "q_std_kvar"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), **close)
    for name in ("expected", "expected_std"):
        np.testing.assert_allclose(ours.predictions[name], exact.predictions[name], **close)
    # The voltages' deviations are sampled. Averages taken as independent make them 6 % too small.
    ratio = ours.vm_std_pu / exact.vm_std_pu
    assert ratio.mean() == pytest.approx(1, abs=0.08 if case == "averages" else 0.02)
    assert ratio.std() < (0.15 if case == "averages" else 0.04)


def test_a_first_step_with_the_head_meter_is_exact():
    truth = excerpt(day(), 600, 1)
    exact, ours = both(truth, polled_readings(truth, 0.2, 0, voltages=False))
    np.testing.assert_allclose(ours.vm_pu, exact.vm_pu, atol=1e-6)
    np.testing.assert_allclose(ours.p_std_kw, exact.p_std_kw, rtol=1e-3)


@pytest.mark.parametrize(("share", "delay_min"), [(0.1, 0), (0.3, 0), (0.1, 2)])
def test_with_voltmeters_and_a_head_meter_it_loses_little(share, delay_min):
    truth = excerpt(day(), 600, 90)  # at 0.3 there are more voltmeters than mixes of them
    exact, ours = both(truth, late(polled_readings(truth, share, 0), delay_min))
    true_pu = np.abs(truth.voltage_pu[40:])
    exact_pu, our_pu = (each.vm_pu[40:90] for each in (exact, ours))
    assert rmse(our_pu, true_pu) < 1.2 * rmse(exact_pu, true_pu)
    assert coverage(our_pu, true_pu, ours.vm_std_pu[40:90]) > 0.92
    assert 0.95 < ours.vm_std_pu[40:].mean() / exact.vm_std_pu[40:].mean() < 1.25


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_it_follows_a_step_of_the_source(share):
    plain = excerpt(day(), 600, 90)
    truth, scale = Scenario(plain.feeder, plain.times, plain.demand_kva), np.ones(90)
    scale[45:] = 1.0125
    vars(truth)["voltage_pu"] = solver_of(truth.feeder).solve(truth.demand_kva, source_scale=scale)
    exact, ours = both(truth, polled_readings(truth, share, 0))
    true_pu = np.abs(truth.voltage_pu[60:])
    assert rmse(ours.vm_pu[60:], true_pu) < 0.1 * 0.0125
    assert coverage(ours.vm_pu[60:], true_pu, ours.vm_std_pu[60:]) > 0.85
    assert rmse(ours.vm_pu[60:], true_pu) < 3 * rmse(exact.vm_pu[60:], true_pu)


def test_it_follows_a_source_whose_voltmeter_is_the_only_sensor():
    feeder = chain_feeder([0.01] * 4, [200] * 4)
    readings = pd.DataFrame(
        {
            "time": pd.date_range("2024-01-01", periods=60, freq="min"),
            "element": "source",
            "quantity": "vm_pu",
            "value": 1.03 + 0.002 * np.random.default_rng(0).standard_normal(60),
        }
    )
    estimate = dsse.estimate(feeder, readings, exact=False)
    np.testing.assert_allclose(estimate.vm_pu[20:, 0], 1.03, atol=0.003)


def test_draws_have_the_covariance_that_they_stand_for():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((3, 2, 2))
    spread = Spread(
        roots @ roots.transpose(0, 2, 1), rng.standard_normal((6, 2)), roots[0].T @ roots[0]
    )
    whole = sparse.block_diag([*spread.blocks, spread.supply]).toarray()
    whole[:6, :6] += spread.factor @ spread.factor.T
    np.testing.assert_allclose(spread.times(np.eye(8)), whole)
    np.testing.assert_allclose(np.cov(spread.draw(100_000, rng)), whole, atol=0.06)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "case33bw"])
def test_sparse_slopes_by_elimination_equal_the_dense_ones(name, monkeypatch):
    monkeypatch.setattr(sensitivity, "_ELIMINATION_NODES", 0)
    feeder, rng = dsse.load_feeder(name), np.random.default_rng(0)
    polled = meters.polling(len(meters.metered_elements(feeder)), 1, 1.0)
    keys = (meters.smart_meters(feeder, polled) + meters.head_meter(feeder, 1)).keys
    layout, rows = Layout(feeder), np.arange(len(keys))
    point = Point(layout, Sensors(feeder, keys), layout.nominal, np.zeros(layout.ratios.stop))
    slopes, dense = Jacobian(point), DenseJacobian(point)
    assert isinstance(slopes._sensitivity._factors, Elimination)
    changes, mixes = rng.standard_normal((dense.matrix.shape[1], 3)), np.eye(len(keys))
    changes[layout.n_powers :] *= 1e-3
    size = layout.n_powers + layout.supply.stop
    for ours, theirs in (
        (slopes.magnitudes(changes), dense.of_magnitude @ changes[:size]),
        (slopes.readings(rows, changes), dense.matrix @ changes),
        (slopes.combined(rows, mixes), dense.matrix[:, :size]),
    ):
        assert (np.abs(ours - theirs).max(axis=1) < 1e-4 * np.abs(theirs).max(axis=1)).all()


def test_the_8500_node_feeder_takes_the_structured_path_and_beats_allocation():
    feeder = dsse.load_feeder("ieee8500")
    truth = excerpt(make_scenario(feeder, "households", 1000, load_level=0.6), 600, 30)
    readings, true_pu = polled_readings(truth, 0.1, 0), np.abs(truth.voltage_pu[20:])
    ours, rival = (dsse.estimate(feeder, readings, m) for m in ("tracker", "allocation"))
    assert rmse(ours.vm_pu[20:], true_pu) < rmse(rival.vm_pu[20:], true_pu)
    assert coverage(ours.vm_pu[20:], true_pu, ours.vm_std_pu[20:]) > 0.85


def test_many_weak_groups_of_loads_do_not_make_the_learning_run_away():
    feeder, rng = chain(450), np.random.default_rng(0)
    paths = wander(rng, (330, 450), 20) + wander(rng, (330, 40), 20)[:, np.arange(450) % 40]
    truth = scenario(feeder, 0.8 + 0.1 * paths)
    readings = read(truth, own_keys(feeder), every=6)
    found, held = (dsse.estimate(feeder, readings, method) for method in ("tracker", "allocation"))
    error_pu = rms(voltage_error(found, truth)[230:])
    assert error_pu < rms(voltage_error(held, truth)[230:])
    assert rms(found.vm_std_pu[230:]) == pytest.approx(error_pu, rel=0.25)
