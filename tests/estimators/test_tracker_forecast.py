"""Looking ahead, against simulated futures and processes whose forecast is known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from test_four_wires import ROAD
from tracker_cases import chain, from_text, wander

from dsse_lib import Estimate, InputError, Tracker, power_flow, simulate
from dsse_lib.simulation.meters import Schedule, read_meters

short = pytest.mark.filterwarnings("ignore:The forecast rests on less than a day")
HOURS = 24 * 8


def hourly(factors, keys):
    """Return the truth of the chain with (T, 4) times its loads, and readings of all sensors."""
    feeder = chain()
    times = pd.date_range("2024-03-07", periods=len(factors), freq="h")  # it ends on weekdays
    truth = Estimate(feeder, times, demand_kva=feeder.nominal_kva * factors)
    return truth, read_meters(truth, Schedule(keys, np.ones((len(times), len(keys)), bool)), 0, 0.3)


def powers_of(*elements):
    return [(name, "", quantity) for name in elements for quantity in ("p_kw", "q_kvar")]


def forecast_after(readings, hours, feeder=None, **options):
    tracker = Tracker(feeder or chain(), **options)
    tracker.update(readings[readings["time"] < readings["time"][0] + pd.Timedelta(hours=hours)])
    return tracker.forecast("1D")


@cache
def restless_evenings():
    """Loads with a daily shape, whose skewed noise is five times as large from 16 to 22."""
    hour, rng = np.arange(HOURS)[:, None] % 24, np.random.default_rng(0)
    mean = 0.5 + 0.2 * np.cos(2 * np.pi * (hour - 19) / 24)
    std = np.where((hour >= 16) & (hour < 22), 0.15, 0.03)
    return mean, std, mean + std * (rng.exponential(size=(HOURS, 4)) - 1)


@pytest.mark.parametrize("exact", [True, False])
def test_it_has_the_daily_shape_spread_and_skew_of_the_loads(exact):
    mean, std, factors = restless_evenings()
    feeder = chain()
    truth, readings = hourly(factors, powers_of(*feeder.injections["element"]))
    ahead = forecast_after(readings, HOURS - 24, exact=exact)
    assert ahead.times.equals(truth.times[-24:])
    rated_kw = feeder.nominal_kva.real
    assert np.abs(ahead.demand_kva.real / rated_kw - mean[-24:]).mean() < 0.025
    # The truth's own spread, from many AC power flows of that hour's loads.
    draws = np.random.default_rng(1).exponential(size=(4000, 4)) - 1
    for hour in (6, 19):
        loads = feeder.nominal_kva * (mean[hour] + std[hour] * draws)
        many = Estimate(feeder, pd.date_range("2024", periods=len(loads)), demand_kva=loads)
        true = many.vm_pu[:, -1].std(), loads.real[:, -1].std(), loads.real.sum(axis=1).std()
        head_kw = ahead.branches["p_std_kw"].to_numpy().reshape(24, -1)[hour, 0]
        stated = ahead.vm_std_pu[hour, -1], ahead.p_std_kw[hour].mean(), head_kw
        assert (np.divide(stated, true) > 0.65).all() and (np.divide(stated, true) < 1.6).all()
    assert ahead.vm_skewness[19, -1] < -0.3
    low_pu = ahead.vm_pu[19, -1] - 3 * ahead.vm_std_pu[19, -1]
    assert ahead.violations(low_pu, 1.5)["p_low"].to_numpy().reshape(24, -1)[19, -1] > 0.004


def test_a_head_meter_alone_gives_the_daily_shape():
    mean, _, factors = restless_evenings()
    truth, readings = hourly(factors, powers_of("source"))
    total_kw = forecast_after(readings, HOURS - 24).demand_kva.real.sum(axis=1)
    assert np.abs(total_kw / truth.feeder.nominal_kva.real.sum() - mean[-24:, 0]).mean() < 0.04


def test_a_change_that_has_lasted_is_expected_to_last():
    factors = 0.4 + 0.03 * wander(np.random.default_rng(0), (HOURS, 4), 1)
    factors[-48:] += 0.3
    truth, readings = hourly(factors, powers_of(*chain().injections["element"]))
    ahead = forecast_after(readings, HOURS - 24)
    assert (ahead.demand_kva / truth.feeder.nominal_kva).real[3:8].mean() > 0.62


def test_a_regulator_is_expected_to_go_on_holding_its_voltage():
    options = {"supply_wander": 0.02, "report_controls": True, "minutes": 60, "share": 1.0}
    case = simulate("ieee13", steps=24 * 5, **options)
    ahead, nodes = forecast_after(case.readings, 96, case.feeder), case.feeder.nodes
    before, behind = ((nodes["bus"] == bus).to_numpy() for bus in ("650", "671"))
    assert ahead.vm_std_pu[-1, behind].max() < 0.6 * ahead.vm_std_pu[-1, before].min()
    errors = (ahead.vm_pu - case.truth.vm_pu[-24:])[:, behind]
    assert np.sqrt(np.mean(errors**2)) < 0.007
    assert np.mean(np.abs(errors) < 1.96 * ahead.vm_std_pu[:, behind]) > 0.85


@short
@pytest.mark.parametrize("exact", [True, False])
def test_it_obeys_the_power_flow_and_leaves_the_tracker_alone(exact, tmp_path):
    case = simulate("ieee13", steps=12, share=0.5, supply_wander=0.01)
    early = case.readings["time"] < case.truth.times[8]
    asked, unasked = Tracker(case.feeder, exact=exact), Tracker(case.feeder, exact=exact)
    for tracker in (asked, unasked):
        tracker.update(case.readings[early])
    ahead = asked.forecast("1h")
    assert ahead.times.equals(case.truth.times[8:])
    assert (
        np.abs(power_flow(ahead.at(ahead.times[-1])).voltage_pu - ahead.voltage_pu[-1]).max() < 1e-6
    )
    asked.save(tmp_path / "state")
    for tracker in (asked, Tracker.load(tmp_path / "state", case.feeder)):
        assert tracker.forecast("1h").voltages.equals(ahead.voltages)
    later = [tracker.update(case.readings[~early]).voltages for tracker in (asked, unasked)]
    assert later[0].equals(later[1])


@short
def test_joined_to_the_past_it_keeps_its_probabilities():
    case = simulate(from_text(), steps=24, share=1.0)
    tracker = Tracker(case.feeder)
    parts = [tracker.update(case.readings), tracker.forecast("1h")]
    whole = Estimate.join(parts)
    assert parts[1].vm_skewness.any()
    apart = np.concatenate([part.violations(0.99, 1.0)["p_low"] for part in parts])
    assert np.allclose(whole.violations(0.99, 1.0)["p_low"], apart, atol=1e-6)
    flows = whole.branches
    assert flows["p_std_kw"].notna().equals(flows["time"] > parts[0].times[-1])


@short
def test_on_four_wires_the_limits_and_the_skew_are_those_to_neutral():
    case = simulate(from_text(ROAD), steps=40, share=1.0)
    ahead = forecast_after(case.readings, 10, case.feeder)
    is_neutral = ahead.vm_ln_pu[0] == 0
    assert is_neutral.any()
    assert not np.allclose(ahead.vm_ln_std_pu[:, ~is_neutral], ahead.vm_std_pu[:, ~is_neutral])
    p_low = ahead.violations(1.5, 1.6)["p_low"].to_numpy().reshape(ahead.vm_pu.shape)
    assert np.allclose(p_low, ~is_neutral, atol=1e-3)
    assert not ahead.vm_skewness[:, is_neutral].any()


@short
def test_a_switch_that_is_open_stays_open():
    case = simulate(from_text(), steps=8, share=1.0, quantities=("p_kw", "q_kvar"))
    opened = {
        "time": case.truth.times[-1],
        "element": "line.spur",
        "quantity": "closed",
        "value": 0,
    }
    readings = pd.concat([case.readings, pd.DataFrame([opened | {"phase": ""}])], ignore_index=True)
    ahead, is_cut = forecast_after(readings, 9, case.feeder), case.feeder.nodes["bus"] == "end"
    assert not ahead.vm_pu[:, is_cut].any() and not ahead.vm_std_pu[:, is_cut].any()
    assert ahead.vm_pu[:, ~is_cut].min() > 0.9
    assert (ahead.violations().query("bus == 'end'")["p_low"] == 1).all()


@short
@pytest.mark.parametrize(
    ("steps", "step", "ahead", "minutes"),
    [
        (6, None, "1h", [15, 30, 45, 60]),
        (6, None, "20min", [15, 30]),
        (6, None, pd.Timedelta(minutes=1), [15]),
        (2, None, "30min", [15, 30]),  # no meter has been read twice yet
        (1, None, "4h", [240]),
        (7, "30min", "1h", [30, 60]),
    ],
)
def test_its_times_are_the_readings_steps_in_their_zone(steps, step, ahead, minutes):
    case = simulate(from_text(), steps=steps, head_meter=False, training_steps=0)
    zoned = case.readings["time"].dt.tz_localize("Europe/Brussels")
    tracker = Tracker(case.feeder, step=step)
    last = tracker.update(case.readings.assign(time=zoned, received=zoned)).times[-1]
    forecast = tracker.forecast(ahead)
    assert list(forecast.times) == [last + pd.Timedelta(minutes=each) for each in minutes]
    assert forecast.times.tz == last.tz
    assert np.isfinite(forecast.voltages.iloc[:, 3:]).all(axis=None)


def test_too_few_readings_get_a_warning_and_none_or_a_bad_length_an_error():
    case = simulate(from_text(), steps=4, minutes=1)
    tracker = Tracker(case.feeder)
    with pytest.raises(InputError, match="no readings to forecast from"):
        tracker.forecast("4h")
    tracker.update(case.readings)
    with pytest.warns(UserWarning, match="less than a day of readings"):
        tracker.forecast("5min")
    for ahead in (4, "4", "-1h", "0min", "soon", "15D", None):
        with pytest.raises(InputError, match=r"ahead cannot be .* as 4h or 1D"):
            tracker.forecast(ahead)
