import numpy as np
import pytest

from dsse_lib.errors import InputError
from dsse_lib.readings.stream import Stream
from dsse_lib.simulation.customers import customer_loads
from dsse_lib.simulation.dobbe import low_voltage_trial, primary_nodes, set_up
from dsse_lib.simulation.profiles import house_days

SMALL = {"training_weeks": 1, "step_minutes": 120}


@pytest.mark.parametrize(("seed", "pool"), [(0, "reporting"), (1000, "tuning")])
def test_customers_are_distinct_and_keep_weekday_and_hour(seed, pool):
    homes, days = customer_loads(np.zeros(20), 2, seed, 60), house_days(pool)
    hourly_kw = days.p_kw.reshape(-1, 24, 60).mean(axis=2)
    assert not homes.T.duplicated().any()
    for date, day in homes.groupby(homes.index.normalize()):
        same_weekday = hourly_kw[days.dates.dayofweek == date.dayofweek]
        gaps = np.abs(same_weekday[:, :, None] - day.to_numpy().real).max(axis=1)
        assert gaps.min(axis=0).max() < 1e-9


@pytest.mark.parametrize(("name", "buses"), [("ieee37", 9), ("case33bw", 10)])
def test_readings_are_loads_then_voltages_with_the_stated_noise(name, buses):
    s = set_up(name, **SMALL)
    np.testing.assert_allclose(s.truth.demand_kva.real.max(axis=0), s.feeder.nominal_kva.real)
    stream = Stream(s.feeder, s.readings)
    step = stream.times.get_indexer(stream.table["time"])
    assert (stream.sensors.is_direct[stream.rows] == (step < s.training_steps)).all()
    assert stream.table["element"][step >= s.training_steps].nunique() == buses
    exact = stream.sensors.measure(s.truth.voltage_pu, s.truth.demand_kva)[step, stream.rows]
    white = (stream.table["value"] - exact) / stream.table["sigma"]
    for part in (step < s.training_steps, step >= s.training_steps):
        assert white[part].std() == pytest.approx(1, abs=0.06)


def test_the_large_feeder_has_612_sensors_and_plausible_voltages():
    s = set_up("ieee8500", training_weeks=1, step_minutes=480)
    primary = primary_nodes(s.feeder)
    assert s.feeder.nodes["bus"].iloc[s.sensors].nunique() == 612
    assert np.isin(s.sensors, primary).all()
    assert np.abs(np.abs(s.test.voltage_pu[:, primary]) - 1).max() < 0.12


def test_unmetered_homes_share_the_residual_with_its_losses():
    s, metered = low_voltage_trial(**SMALL)
    known, true = s.history.to_numpy()[:, : len(metered)], s.truth.demand_kva[:84].real
    assert (metered.sum(), s.feeder.nodes["bus"].iloc[s.sensors].nunique()) == (18, 2)
    np.testing.assert_allclose(known[:, metered], true[:, metered], rtol=0.02)
    assert (known[:, ~metered].std(axis=1) < 0.01 * known[:, ~metered].mean(axis=1)).all()
    assert 1.002 < known.sum() / true.sum() < 1.06


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "ieee13"}, "Give sensor_buses"),
        ({"sensor_buses": ["7111"]}, "no bus '7111'"),
        ({"training_weeks": 1.5}, "whole numbers"),
        ({"training_weeks": 999}, "1000 are asked"),
        ({"step_minutes": 7}, "divides a day"),
        ({"sigma_pu": -1}, "sigma_pu"),
    ],
)
def test_a_bad_set_up_is_named(options, message):
    with pytest.raises(InputError, match=message):
        set_up(**options)
