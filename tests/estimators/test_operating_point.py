"""`at` and `what_if`: the estimate as a feeder, and with more power drawn."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from test_four_wires import ROAD, opendss_volts
from tracker_cases import from_text

import dsse_lib as dsse
from dsse_lib import Estimate, InputError, power_flow
from dsse_lib.estimators.registry import METHODS

pytestmark = pytest.mark.filterwarnings("error:This estimate", "error:These have no supply")
TIMES = pd.date_range("2025-02-03 12:00", periods=3, freq="h")


@pytest.fixture(scope="module")
def case():
    return dsse.simulate("ieee13", steps=12, minutes=60, share=1.0, supply_wander=0.01)


@pytest.fixture(scope="module")
def road():
    feeder = from_text(ROAD)
    return Estimate(feeder, TIMES, demand_kva=np.outer([0.5, 0.8, 1], feeder.nominal_kva))


def gap_pu(result):
    solved = [power_flow(result.at(time)).voltage_pu for time in result.times[[0, -1]]]
    return np.abs(solved - result.voltage_pu[[0, -1]]).max()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"learned"}))
def test_the_power_flow_at_a_time_is_each_methods_estimate(method, case):
    options = {"training_steps": 9} if method in ("forecast-aided", "bayesian") else {}
    result = dsse.estimate(case.feeder, case.readings, method, **options)
    assert gap_pu(result) < 1e-7
    np.testing.assert_array_equal(result.at(result.times[-1]).nominal_kva, result.demand_kva[-1])


def test_the_source_and_taps_are_the_true_ones(case):
    truth = case.truth
    now, true = truth.at(truth.times[7]), truth.feeders[7]
    assert np.abs(true.source.voltage_pu - case.feeder.source.voltage_pu).max() > 1e-3
    np.testing.assert_allclose(now.source.voltage_pu, true.source.voltage_pu, atol=1e-9)
    assert [b.tap for b in now.branches] == [b.tap for b in true.branches]
    np.testing.assert_array_equal(case.feeder.nominal_kva, dsse.load_feeder("ieee13").nominal_kva)


def test_a_what_if_is_the_power_flow_on_each_times_true_feeder(case):
    truth = case.truth
    more = truth.what_if({"Load.671": 90 + 30j}).what_if({("load.671", "BC"): np.arange(12)})
    legs = truth.feeder.injections
    is_671 = (legs["element"] == "load.671").to_numpy()
    kva = truth.demand_kva + (30 + 10j) * is_671
    kva += np.outer(np.arange(12), is_671 & (legs["phase"] == "bc"))
    expected = [power_flow(*state).voltage_pu for state in zip(truth.feeders, kva, strict=True)]
    assert len(np.unique(truth.feeders.values, axis=0)) > 1
    np.testing.assert_allclose(more.voltage_pu, expected, atol=1e-8)
    np.testing.assert_allclose(more.demand_kva, kva)


def test_a_generator_gives_more_and_a_load_may_turn_round_as_in_opendss(road):
    more = road.what_if({"generator.sun": 3, "load.barn": -5.0})
    kvar = road.demand_kva[-1, 1].imag
    volts = opendss_volts(f"{ROAD}edit generator.sun kw=5\nedit load.barn kw=-3 kvar={kvar}\n")
    theirs = np.array(list(volts.values())) / road.feeder.base_v
    np.testing.assert_allclose(more.voltage_pu[-1], theirs, atol=1e-6)
    change_kw = (more.injections["p_kw"] - road.injections["p_kw"]).groupby(
        road.injections["element"]
    )
    assert change_kw.mean()[["generator.sun", "load.barn"]].tolist() == pytest.approx([3, -5])


def test_a_what_if_keeps_the_uncertainty_and_drops_the_readings(case):
    result = dsse.estimate(case.feeder, case.readings)
    result = replace(result, vm_skewness=np.full(result.vm_pu.shape, -0.3))
    before_pu, more = result.voltage_pu.copy(), result.what_if({"load.611": 800})
    for name in ("vm_std_pu", "p_std_kw", "q_std_kvar", "vm_skewness", "settings"):
        np.testing.assert_array_equal(getattr(more, name), getattr(result, name))
    assert more.predictions.empty and more.flagged.empty and more.meters.empty
    assert more.violations()["p_low"].sum() > result.violations()["p_low"].sum() + 1
    np.testing.assert_array_equal(result.voltage_pu, before_pu)
    np.testing.assert_array_equal(result.what_if({}).voltage_pu, before_pu)


def test_the_kept_deviations_are_near_those_of_the_changed_state(road):
    feeder, rng = road.feeder, np.random.default_rng(0)
    kva = 0.5 * feeder.nominal_kva * rng.normal(1, 0.2, (2000, len(feeder.injections)))
    draws = Estimate(feeder, pd.date_range("2025", periods=2000, freq="min"), demand_kva=kva)
    more, node = draws.what_if({"load.farm": 4}), draws.vm_ln_pu[0].argsort()[3]
    drop_pu = (draws.vm_ln_pu - more.vm_ln_pu)[:, node].mean()
    growth = more.vm_ln_pu[:, node].std() / draws.vm_ln_pu[:, node].std() - 1
    assert drop_pu > 0.02
    assert 0 < growth < 3 * drop_pu


def test_a_series_is_matched_by_its_times(road):
    kw = pd.Series([9.0, 3, 2, 1], TIMES.insert(3, pd.Timestamp("2025-02-04"))[::-1])
    for changes in ({"load.farm": kw}, kw.to_frame("load.farm")):
        added = road.what_if(changes).demand_kva - road.demand_kva
        assert added[:, 0].tolist() == pytest.approx([1, 2, 3])


def test_aliases_of_one_load_add_up():
    feeder = dsse.load_feeder("case33bw")
    feeder = replace(feeder, aliases={"load.mill": feeder.injections["element"][4]})
    result = Estimate(feeder, TIMES[0], demand_kva=feeder.nominal_kva)
    more = result.what_if({"load.mill": 5, feeder.injections["element"][4]: 2})
    assert (more.demand_kva - result.demand_kva)[0, 3:6].tolist() == pytest.approx([0, 7, 0])


def test_what_has_no_supply_draws_nothing(road):
    feeder = road.feeder
    cut = feeder.with_settings({("line.far", "closed"): 0})
    result = Estimate(feeder, TIMES, demand_kva=road.demand_kva, feeders=[feeder, cut, feeder])
    is_on = np.array([[1], [1], [0]])
    result = replace(
        result, voltage_pu=result.voltage_pu * is_on, demand_kva=result.demand_kva * is_on
    )
    more = result.what_if({"load.farm": 2})
    assert (more.demand_kva - result.demand_kva)[:, 0].tolist() == pytest.approx([2, 0, 0])
    np.testing.assert_allclose(more.voltage_pu[1:], result.voltage_pu[1:], atol=1e-12)
    with pytest.raises(InputError, match="no supply at 2025-02-03 14:00"):
        result.at(TIMES[2])
    with pytest.warns(UserWarning, match=r"change nothing: load\.farm"):
        result._part(slice(1, 3)).what_if({"load.farm": 2})
    restored = result.at(TIMES[1]).with_settings({("line.far", "closed"): 1})
    assert power_flow(restored).demand_kva[0] == feeder.nominal_kva[0]


def test_loads_behind_an_open_phase_stay_impedances():
    feeder = dsse.load_feeder("ieee13").with_settings({("line.632645", "closed", "b"): 0})
    result = Estimate(feeder, TIMES[0], demand_kva=0.6 * feeder.nominal_kva)
    assert feeder.starved.any()
    assert gap_pu(result.what_if({"load.611": 50})) < 1e-8


def test_voltages_that_fit_no_power_flow_are_warned_of_and_moved_as_they_are(road):
    off = road.voltage_pu.copy()
    off[1, -2] += 0.004
    result = replace(road, voltage_pu=off)
    with pytest.warns(UserWarning, match=r"at 2025-02-03 13:00:00 its voltages are up to 0\.004"):
        result.at(TIMES[1])
    with pytest.warns(UserWarning, match="does not obey the power flow"):
        more = result.what_if({"load.farm": 1})
    moved_pu = road.what_if({"load.farm": 1}).voltage_pu - road.voltage_pu
    np.testing.assert_allclose(more.voltage_pu - off, moved_pu, atol=1e-6)


def test_an_incomplete_estimate_is_refused(road):
    holed = np.where(np.arange(road.voltage_pu.shape[1]) == 5, np.nan, road.voltage_pu)
    for result, cause in [
        (replace(road, voltage_pu=road.vm_pu), "magnitudes with no angles"),
        (Estimate(road.feeder, TIMES, road.voltage_pu), r"no power for load\.farm"),
        (replace(road, voltage_pu=holed), "lacks voltages at"),
    ]:
        with pytest.raises(InputError, match=cause):
            result.at(TIMES[0])
        with pytest.raises(InputError, match=cause):
            result.what_if({"load.farm": 1})


def test_a_time_in_any_form_and_zone(road):
    zoned = replace(road, times=TIMES.tz_localize("UTC"))
    naive = ["2025-02-03 13:00", TIMES[1], datetime(2025, 2, 3, 13), TIMES.to_numpy()[1]]
    aware = ["2025-02-03T14:00+01:00", datetime(2025, 2, 3, 13, tzinfo=UTC)]
    for result, times in [(road, naive), (zoned, naive + aware)]:
        for time in times:
            np.testing.assert_array_equal(result.at(time).nominal_kva, road.demand_kva[1])
    autumn = pd.date_range("2025-10-26 01:00", periods=3, freq="h", tz="Europe/Berlin")
    with pytest.raises(InputError, match="twice"):
        replace(road, times=autumn).at("2025-10-26 02:00")


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ("2025-02-03 13:20", "its nearest time is 2025-02-03 13:00"),
        ("2025-02-03 13:00Z", "has a zone"),
        *((time, "is not a time") for time in ("soon", "", -1, None, pd.NaT, TIMES)),
    ],
)
def test_a_time_that_the_estimate_lacks_is_refused(time, cause, road):
    with pytest.raises(InputError, match=cause):
        road.at(time)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"load.fram": 1}, r"Did you mean 'load\.farm'"),
        ({"bus.mid": 1}, r"That bus has load\.dairy, load\.fence"),
        ({"line.far": 1}, "no load or generator"),
        ({("load.farm", "a"): 1}, "no leg on phase 'a'. Use b"),
        *(({"load.farm": kw}, "finite number") for kw in (np.nan, "7", None, True, [1, np.inf, 1])),
        ({"load.farm": [1, 2]}, "one for each of the 3 times"),
        ({"load.farm": pd.Series(1.0, TIMES[:2])}, "no value at 2025-02-03 14:00"),
        ({"load.farm": pd.Series(1.0, TIMES.tz_localize("UTC"))}, "no value at"),
        ({"load.farm": [1, 7000, 1]}, "cannot carry these changes at 2025-02-03 13:00"),
        ("load.farm", "Give a mapping"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(changes, cause, road):
    with pytest.raises(InputError, match=cause):
        road.what_if(changes)
