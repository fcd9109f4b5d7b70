"""The online estimator and the windowed WLS on readings tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import dsse_lib as dsse
from dsse_lib.errors import InputError
from dsse_lib.estimators import running_state
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation.cavraro import set_up
from dsse_lib.simulation.meters import (
    Schedule,
    head_meter,
    metered_elements,
    polling,
    simulate_readings,
    smart_meters,
)
from dsse_lib.simulation.scenarios import Scenario, make_scenario

both = pytest.mark.parametrize("method", ["asynchronous", "windowed-wls"])
START = pd.Timestamp("2024-01-01")
LOAD = "load.611"  # on one phase


@pytest.fixture(scope="module")
def feeder():
    return dsse.load_feeder("ieee13")


def table(*rows):
    """Return readings from rows of (minute, element, phase, quantity, value, sigma)."""
    frame = pd.DataFrame(rows, columns=["time", "element", "phase", "quantity", "value", "sigma"])
    return frame.assign(time=START + pd.to_timedelta(frame["time"], unit="min"))


def exact(feeder, demand_kva, keys):
    flow = dsse.power_flow(feeder, demand_kva)
    return Sensors(feeder, keys).measure(flow.voltage_pu, flow.demand_kva)


def legs_of(feeder, element):
    return np.flatnonzero(feeder.injections["element"] == element)


def polled(feeder, steps):
    """Return a morning's truth, and readings of the head and of a fifth of the loads' totals."""
    day = make_scenario(feeder, "households")
    truth = Scenario(feeder, day.times[420 : 420 + steps], day.demand_kva[420 : 420 + steps])
    elements = metered_elements(feeder)
    due = polling(len(elements), steps, 0.2)
    totals = [(element, "", quantity) for element in elements for quantity in ("p_kw", "q_kvar")]
    schedule = smart_meters(feeder, due, ["vm_pu"]) + head_meter(feeder, steps)
    return truth, simulate_readings(truth, schedule + Schedule(totals, due.repeat(2, axis=1)))


@pytest.mark.parametrize("drift", [0, 0.05])
def test_wls_is_the_generic_nonlinear_fit_to_the_last_readings(feeder, drift):
    rng = np.random.default_rng(0)
    legs = feeder.injections[["element", "phase"]].to_numpy()
    keys = [(*leg, quantity) for quantity in ("p_kw", "q_kvar") for leg in legs]
    n_powers = len(keys)
    keys += [("bus.675", phase, q) for phase in "abc" for q in ("vm_pu", "va_deg")]
    sigma = np.r_[np.full(n_powers, 10.0), [1e-4, 1e-2] * 3]
    values = exact(feeder, 0.7 * feeder.nominal_kva, keys) + sigma * rng.standard_normal(len(keys))
    minute = np.where(np.arange(len(keys)) < n_powers, 1, 5)
    rows = [(m, *key, y, s) for m, key, y, s in zip(minute, keys, values, sigma, strict=True)]
    superseded = [(0, *key, 0.5 * y, s) for _, *key, y, s in rows[:n_powers]]
    estimate = dsse.estimate(feeder, table(*superseded, *rows), "windowed-wls", drift=drift)

    rating = np.maximum(feeder.injections["rated_kva"], abs(feeder.nominal_kva))
    sigma[:n_powers] = np.hypot(10.0, drift * np.sqrt(4) * np.tile(rating, 2))

    def residuals(x):
        p_kw, q_kvar = np.split(x, 2)
        return (exact(feeder, p_kw + 1j * q_kvar, keys) - values) / sigma

    p_kw, q_kvar = np.split(least_squares(residuals, values[:n_powers], diff_step=1e-3).x, 2)
    assert abs(p_kw - values[: len(p_kw)]).max() > 3  # the voltages do matter
    np.testing.assert_allclose(estimate.demand_kva[-1], p_kw + 1j * q_kvar, atol=0.3)


def test_inertia_is_per_square_megawatt(feeder):
    (leg,) = legs_of(feeder, LOAD)
    readings = table((0, LOAD, "", "p_kw", feeder.nominal_kva[leg].real + 40, 2.0))
    estimate = dsse.estimate(feeder, readings, "asynchronous", inertia=0.002**-2)
    expected = feeder.nominal_kva + 20 * (np.arange(len(feeder.injections)) == leg)
    np.testing.assert_allclose(estimate.demand_kva[0], expected)


@both
@pytest.mark.parametrize("linearization", ["ac", "zero-load"])
def test_no_estimate_uses_the_future(feeder, method, linearization):
    truth, readings = polled(feeder, 20)
    late = (readings["time"] == truth.times[5]) & (readings["element"] != "source")
    readings.loc[late, "received"] = truth.times[15]
    known = readings[(readings["time"] <= truth.times[11]) & ~late]
    whole, part = (
        dsse.estimate(feeder, r, method, linearization=linearization) for r in (readings, known)
    )
    np.testing.assert_allclose(whole.demand_kva[:12], part.demand_kva, atol=1e-6)


@both
def test_row_order_and_chunks_change_nothing(feeder, method, monkeypatch):
    readings = polled(feeder, 10)[1]
    plain = dsse.estimate(feeder, readings, method)
    monkeypatch.setattr(running_state, "chunk_steps", lambda feeder: 3)
    shuffled = dsse.estimate(feeder, readings.sample(frac=1, random_state=0), method)
    np.testing.assert_array_equal(shuffled.voltage_pu, plain.voltage_pu)
    pd.testing.assert_frame_equal(shuffled.predictions, plain.predictions)
    assert len(plain.predictions) == len(readings)


@both
def test_a_late_reading_does_not_replace_a_newer_one(feeder, method):
    readings = table(*[(m, LOAD, "", "p_kw", kw, 0.01) for m, kw in [(0, 10.0), (1, 90.0)]])
    readings = pd.concat([readings, table((2, "load.652", "", "p_kw", 50.0, 1.0))])
    readings["received"] = START + pd.to_timedelta([2, 1, 2], unit="min")
    estimate = dsse.estimate(feeder, readings, method)
    assert estimate.demand_kva[-1, legs_of(feeder, LOAD)].real == pytest.approx(90, abs=0.01)


@both
@pytest.mark.parametrize("name", ["ieee13", "ieee37", "case33bw"])
def test_the_defaults_beat_holding_the_last_readings(name, method):
    feeder = dsse.load_feeder(name)
    truth, readings = polled(feeder, 60)
    loads_alone = readings[readings["element"].str.startswith("load.")]
    loads_alone = loads_alone[loads_alone["quantity"] != "vm_pu"]

    def error(readings, method):
        vm_pu = dsse.estimate(feeder, readings, method).vm_pu
        return np.sqrt(np.mean((vm_pu - abs(truth.voltage_pu))[10:] ** 2))

    assert error(readings, method) < error(loads_alone, "allocation")


def test_the_ac_model_removes_most_of_the_published_forms_error():
    study = set_up(days=1)
    evening = study.readings[study.readings["time"].dt.hour.isin([19, 20, 21])]
    truth = abs(study.truth.voltage_pu[20 * 60 : 22 * 60])
    ac, published = (
        abs(dsse.estimate(study.feeder, evening, "asynchronous", **o).vm_pu[60:] - truth).mean()
        for o in ({}, {"inertia": 1e5, "linearization": "zero-load"})
    )
    assert ac < published / 4


@both
def test_a_reported_tap_moves_the_voltages_and_not_the_powers(feeder, method):
    keys = [("bus.675", phase, "vm_pu") for phase in "abc"]
    values = exact(feeder, 0.8 * feeder.nominal_kva, keys)
    rows = [(m, *key, y, 1e-4) for m in range(3) for key, y in zip(keys, values, strict=True)]
    readings = table(*rows, (3, "transformer.reg1", "", "tap", 1.0, np.nan))
    estimate = dsse.estimate(feeder, readings, method)
    np.testing.assert_allclose(estimate.demand_kva[3], estimate.demand_kva[2], rtol=0.03)
    tapped = feeder.with_settings({("transformer.reg1", "tap"): 1.0})
    flow = dsse.power_flow(tapped, estimate.demand_kva[3])
    np.testing.assert_allclose(estimate.voltage_pu[3], flow.voltage_pu, atol=1e-7)
    assert abs(estimate.vm_pu[3] - estimate.vm_pu[2]).max() > 0.03


@both
def test_a_section_that_is_switched_off_draws_nothing_and_then_returns(feeder, method):
    switch = [(m, "line.671692", "", "closed", state, np.nan) for m, state in [(1, 0), (2, 1)]]
    estimate = dsse.estimate(feeder, table((0, LOAD, "", "p_kw", 90.0, 1.0), *switch), method)
    beyond = (feeder.nodes["bus"] == "675").to_numpy()
    assert not estimate.vm_pu[1, beyond].any()
    assert not estimate.demand_kva[1, legs_of(feeder, "load.675a")].any()
    np.testing.assert_allclose(estimate.voltage_pu[2], estimate.voltage_pu[0], atol=1e-7)


def test_wls_shares_a_total_by_rating_unless_a_phase_is_read(feeder):
    legs, total = legs_of(feeder, "load.671"), (0, "load.671", "", "p_kw", 600.0, 0.1)
    shared = dsse.estimate(feeder, table(total), "windowed-wls").demand_kva[0, legs].real
    np.testing.assert_allclose(shared, 200)
    one_phase = (0, "load.671", feeder.injections["phase"][legs[0]], "p_kw", 100.0, 0.1)
    split = dsse.estimate(feeder, table(total, one_phase), "windowed-wls").demand_kva[0, legs].real
    np.testing.assert_allclose(split, [100, 250, 250], rtol=0.02)


def test_wls_forgets_a_reading_that_leaves_the_window(feeder):
    (leg,) = legs_of(feeder, LOAD)
    others = [(minute, "load.652", "", "p_kw", 50.0, 1.0) for minute in (10, 11)]
    readings = table((0, LOAD, "", "p_kw", 90.0, 1.0), *others)
    estimate = dsse.estimate(feeder, readings, "windowed-wls", window_minutes=10)
    np.testing.assert_allclose(
        estimate.demand_kva[:, leg].real, [90, 90, feeder.nominal_kva[leg].real]
    )


@both
def test_an_impossible_reading_warns_and_is_survived(feeder, method):
    readings = table((0, LOAD, "", "p_kw", 1e7, 1.0), (1, LOAD, "", "p_kw", 90.0, 0.01))
    with pytest.warns(UserWarning, match="more than the feeder can carry"):
        estimate = dsse.estimate(feeder, readings, method)
    assert np.isfinite(estimate.voltage_pu).all()
    assert estimate.demand_kva[1, legs_of(feeder, LOAD)].real == pytest.approx(90, abs=0.1)


@both
def test_a_current_is_fitted_by_the_ac_model_and_refused_by_the_linear_one(feeder, method):
    key = ("line.650632", "a", "i_a")
    (current_a,) = exact(feeder, 0.8 * feeder.nominal_kva, [key])
    readings = table(*[(minute, *key, current_a, 0.1) for minute in range(4)])
    demand_kva = dsse.estimate(feeder, readings, method).demand_kva[-1]
    assert exact(feeder, demand_kva, [key]) == pytest.approx(current_a, abs=0.3)
    with pytest.raises(InputError, match="no slope at zero load"):
        dsse.estimate(feeder, readings, method, linearization="zero-load")


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        *[("asynchronous", "inertia", value) for value in (0, -1, np.nan, np.inf, "1e5")],
        *[("windowed-wls", "window_minutes", value) for value in (-1, np.nan, "day")],
        *[("windowed-wls", "drift", value) for value in (-0.1, np.nan, np.inf, "5%")],
        ("asynchronous", "linearization", "dc"),
        ("windowed-wls", "linearization", None),
    ],
)
def test_a_bad_option_is_named(feeder, method, name, value):
    with pytest.raises(InputError, match=f"{name} is"):
        dsse.estimate(feeder, table((0, LOAD, "", "p_kw", 90.0, 1.0)), method, **{name: value})
