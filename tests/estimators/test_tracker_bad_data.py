"""Bad readings are flagged and do no harm; real events, which can look the same, are followed."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from tracker_cases import HAMLET, from_text, scenario, wandering

import dsse_lib as dsse
from dsse_lib.errors import InputError
from dsse_lib.metrics import rmse
from dsse_lib.simulation import meters
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.faults import FAULTS, NOISES, corrupt, random_reports, with_noise
from dsse_lib.simulation.scenarios import Scenario, make_scenario

STEPS, ONSET = 48, 24
P, PQ, PQV = ("p_kw",), ("p_kw", "q_kvar"), ("p_kw", "q_kvar", "vm_pu")
KEY = ["time", "element", "phase", "quantity"]
ERRORS_PU = {}
REASON = {
    "zero": "zero",
    "tenfold": "too large",
    "thousandfold": "too large",
    "tenth": "too small",
    "thousandth": "too small",
    "reversed": "reversed",
    "stuck": "stuck",
}


@cache
def truth_of(name, step_minutes=1, pv_share=0.0, steps=STEPS):
    """Return a morning's minutes, or whole days of hours. "homes" is eight houses on a cable."""
    if name == "homes":
        feeder = chain_feeder([0.1] * 8, [1 + 0.2j] * 8)
    elif name == "town":
        feeder = chain_feeder([0.003 + 0.003j] * 6, np.array([3, 2, 4, 2, 3, 6]) * (100 + 30j))
    else:
        feeder = dsse.load_feeder(name)
    whole = make_scenario(
        feeder, "households", 0, days=2, step_minutes=step_minutes, pv_share=pv_share
    )
    part = slice(600, 600 + steps) if step_minutes == 1 else slice(steps)
    return Scenario(feeder, whole.times[part], 0.6 * whole.demand_kva[part])


def read(truth, quantities=PQV, head=False, share=1.0):
    feeder, steps = truth.feeder, len(truth.times)
    elements = meters.metered_elements(feeder)
    schedule = meters.smart_meters(feeder, meters.polling(len(elements), steps, share), quantities)
    if feeder.balanced:  # totals, not one phase's third
        schedule = replace(schedule, keys=[(e, "", q) for e, _, q in schedule.keys])
    if head:
        schedule += meters.head_meter(feeder, steps)
    table = meters.simulate_readings(truth, schedule)
    return table[table["quantity"].isin(quantities)].reset_index(drop=True)


def last_load(truth):
    return truth.feeder.injections["element"].iloc[-1]


def reasons(estimate, readings):
    """Return the reason given for each row of the table."""
    given = readings[KEY].merge(estimate.predictions, on=KEY)["reason"]
    assert len(given) == len(readings) > 0
    return given


def error_pu(estimate, truth):
    return rmse(estimate.vm_pu[ONSET:], np.abs(truth.voltage_pu[ONSET:]))


def error_with_only(readings, truth):
    """Every kind of fault in the same rows leaves the same readings, so each is estimated once."""
    key = readings.to_csv(), truth.voltage_pu.tobytes()
    if key not in ERRORS_PU:
        ERRORS_PU[key] = error_pu(dsse.estimate(truth.feeder, readings), truth)
    return ERRORS_PU[key]


def assert_screened(truth, clean, fault, where, reason=""):
    """The faulty rows are flagged, others are not, and it is as if they had been left out."""
    estimate = dsse.estimate(truth.feeder, corrupt(clean, fault, where))
    given = reasons(estimate, clean)
    assert given[where].str.contains(reason or REASON[fault]).mean() >= 0.9
    assert (given[~where] != "").mean() < 0.005
    assert np.isfinite(estimate.flagged[["expected"]]).all(axis=None)
    assert error_pu(estimate, truth) < 1.2 * error_with_only(clean[~where], truth) + 1e-5


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("at_head", [False, True])
@pytest.mark.parametrize(("quantities", "step_minutes"), [(P, 60), (PQ, 1)])
def test_a_meter_that_fails_mid_run(fault, at_head, quantities, step_minutes):
    truth = truth_of("town", step_minutes)
    clean = read(truth, quantities, head=True)
    where = clean["element"] == ("source" if at_head else last_load(truth))
    onset = ONSET + 10 * (step_minutes == 60)  # by day: at night a tenth of little is lost
    assert_screened(truth, clean, fault, where & (clean["time"] >= truth.times[onset]))


@pytest.mark.parametrize("at_head", [False, True])
@pytest.mark.parametrize("fault", ["tenfold", "thousandfold", "thousandth", "reversed", "stuck"])
def test_a_meter_that_was_never_right(fault, at_head):
    truth = truth_of("town")
    clean = read(truth, P, head=True)
    where = clean["element"] == ("source" if at_head else last_load(truth))
    if fault == "stuck":
        where &= clean["time"] > truth.times[0]  # the first value is a sound one
    assert_screened(truth, clean, fault, where)


@pytest.mark.parametrize("fault", ["zero", "tenfold", "thousandth", "reversed"])
def test_a_whole_report_is_distrusted_with_its_voltage(fault):
    truth = truth_of("homes")
    clean = read(truth)
    assert_screened(truth, clean, fault, random_reports(clean, 0.04), reason=".")


@cache
def homes_in_turn():
    """Return a feeder, the readings of homes that take turns, and each row's number of report."""
    case = dsse.simulate("european_lv", steps=16, share=0.5, first_minute=600)
    table = case.readings
    return case.feeder, table, table.groupby("element")["time"].rank(method="dense") - 1


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("fault", ["tenfold", "tenth"])
@pytest.mark.parametrize(
    ("quantities", "reports"), [(["vm_pu"], [0]), (["vm_pu"], [0, 1]), (["vm_pu"], [3]), (PQV, [0])]
)
def test_powers_are_believed_again_as_soon_as_the_voltage_is(quantities, reports, fault, exact):
    feeder, table, report = homes_in_turn()
    during = table["element"].isin(table["element"].unique()[::3]) & report.isin(reports)
    during &= table["element"] != "source"
    bad = during & table["quantity"].isin(quantities)
    given = reasons(dsse.estimate(feeder, corrupt(table, fault, bad), exact=exact), table)
    assert (given[bad & (table["quantity"] == "vm_pu")] == "impossible voltage").all()
    assert (given[~during] == "").all()


def test_a_whole_meter_that_stays_tenfold_is_distrusted_between_its_voltages():
    feeder, table, report = homes_in_turn()
    table = table[(table["quantity"] != "vm_pu") | (report % 3 == 0)].reset_index(drop=True)
    bad = table["element"] == "load.load1"
    given = reasons(dsse.estimate(feeder, corrupt(table, "tenfold", bad)), table)
    assert ((given != "") == bad).all()


def test_a_power_that_slipped_by_itself_is_not_cleared_by_a_voltage_that_recovers():
    truth = truth_of("town")
    table = read(truth)
    own, is_voltage = table["element"] == last_load(truth), table["quantity"] == "vm_pu"
    bad = own & ~is_voltage & (table["time"] >= truth.times[ONSET])
    bad |= own & is_voltage & table["time"].isin(truth.times[ONSET + 2 :: 4])
    assert_screened(truth, table, "tenfold", bad, reason=".")


@pytest.mark.parametrize("fault", ["zero", "tenfold", "thousandfold", "reversed", "stuck"])
def test_a_faulty_phasor_angle(fault):
    truth = truth_of("ieee13")
    keys = [(f"bus.{b}", p, q) for b in ("632", "675") for p in "abc" for q in ("vm_pu", "va_deg")]
    clean = meters.simulate_readings(truth, meters.every_step(keys, STEPS), noise_percent=0.1)
    where = (clean["element"] == "bus.675") & (clean["quantity"] == "va_deg")
    assert_screened(truth, clean, fault, where & (clean["time"] >= truth.times[ONSET]), reason=".")


def test_the_band_of_a_flagged_voltage_does_not_grow_with_the_bad_value():
    truth = truth_of("homes")
    clean = read(truth).assign(sigma=np.nan)
    where = clean.index == clean.index[clean["quantity"] == "vm_pu"][-1]
    bad = dsse.estimate(truth.feeder, corrupt(clean, "tenfold", where)).flagged
    sound = clean[where][KEY].merge(dsse.estimate(truth.feeder, clean).predictions)
    assert len(bad) == len(sound) == 1
    np.testing.assert_allclose(bad["expected_std"], sound["expected_std"], rtol=0.05)


def assert_followed(truth, new_kva, quantities, head):
    demand_kva = truth.demand_kva.copy()
    demand_kva[ONSET:, -1] = new_kva[ONSET:]
    changed = replace(truth, demand_kva=demand_kva)
    estimate = dsse.estimate(truth.feeder, read(changed, quantities, head))
    assert estimate.flagged.empty
    step_kw = np.abs((demand_kva - truth.demand_kva).real[ONSET:]).max()
    assert np.abs((estimate.demand_kva - demand_kva).real[ONSET:, -1]).max() < 0.05 * step_kw


@pytest.mark.parametrize("added_kw", [7, 11, -4])
@pytest.mark.parametrize(("quantities", "head"), [(P, False), (P, True), (PQV, False)])
def test_a_car_or_rooftop_pv_is_followed(added_kw, quantities, head):
    truth = truth_of("homes")
    assert_followed(truth, truth.demand_kva[:, -1] + added_kw, quantities, head)


@pytest.mark.parametrize(
    ("factor", "quantities", "head"),
    [(0.05, P, False), (4, P, False), (0, P, True), (10, P, True), (10, PQV, False)],
)
def test_a_large_load_that_switches_is_followed(factor, quantities, head):
    truth = truth_of("town")
    assert_followed(truth, factor * truth.demand_kva[:, -1], quantities, head)


def test_a_tenth_is_a_slip_unless_the_head_saw_it():
    truth = truth_of("town")
    assert_followed(truth, 0.1 * truth.demand_kva[:, -1], P, head=True)
    clean = read(truth, P)
    where = (clean["element"] == last_load(truth)) & (clean["time"] >= truth.times[ONSET])
    assert_screened(truth, clean, "tenth", where)


def test_the_head_meter_tells_a_slip_from_a_car():
    truth = truth_of("homes")
    clean = read(truth, P, head=True)
    where = (clean["element"] == last_load(truth)) & (clean["time"] >= truth.times[ONSET])
    assert clean["value"][where].max() < 2.5  # tenfold, it is no more than an appliance
    assert_screened(truth, clean, "tenfold", where)


@pytest.mark.parametrize("quantities", [P, PQV])
@pytest.mark.parametrize(
    ("name", "step_minutes", "pv_share"),
    [("homes", 1, 0.0), ("homes", 60, 3.0), ("homes", 1, 3.0), ("town", 60, 1.0)],
)
def test_clean_readings_raise_no_flag(name, step_minutes, pv_share, quantities):
    truth = truth_of(name, step_minutes, pv_share)
    assert dsse.estimate(truth.feeder, read(truth, quantities, head=True)).flagged.empty


@pytest.mark.parametrize("pv_kw", [35, 45, 90])
def test_unread_generators_do_not_convict_the_head_meter(pv_kw):
    farm = f"New PVSystem.farm phases=3 bus1=low kv=0.4 kva={pv_kw} pmpp={pv_kw}\nSet Volt"
    feeder = from_text(HAMLET.replace("Set Volt", farm))
    truth = wandering(feeder, STEPS, spread=0.03)
    table = read(truth, PQ, head=True)
    table = table[table["element"].str.startswith(("load.", "source"))]
    assert dsse.estimate(feeder, table).flagged.empty


def test_a_head_that_exports_by_night_is_not_distrusted_for_stale_loads():
    farm = "New Generator.farm phases=3 bus1=low kv=0.4 kw=120 pf=1\nSet Volt"
    feeder = from_text(HAMLET.replace("Set Volt", farm))
    level = np.tile(np.repeat([0.3, 2.25, 2.25], 8), 4)[:, None]
    is_load = feeder.injections.drop_duplicates("element")["sign"].to_numpy() > 0
    truth = scenario(feeder, np.where(is_load, level, 1.0), "1h")
    table = read(truth, PQ, head=True, share=0.13)
    table = table[table["element"].str.startswith(("load.", "source"))]
    head_kw = table.query("element == 'source' and quantity == 'p_kw'")["value"]
    assert head_kw.min() < 0 < head_kw.max()
    assert "source" not in set(dsse.estimate(feeder, table).flagged["element"])


def test_a_small_customer_who_has_left_is_believed_after_a_day_despite_a_head_meter():
    feeder = chain_feeder([0.003] * 12, [100 + 30j] * 11 + [5 + 1j])
    busy = wandering(feeder, 240, step="1h", memory_steps=4)
    demand_kva = busy.demand_kva.copy()
    demand_kva[100:, -1] = 0
    table = read(Scenario(feeder, busy.times, demand_kva), P, head=True, share=0.25)
    table.loc[(table["element"] == "load.12") & (table["time"] >= busy.times[100]), "value"] = 0.0
    flagged = dsse.estimate(feeder, table).flagged
    assert busy.times[100] <= flagged["time"].min() < flagged["time"].max() < busy.times[180]


def test_one_high_reading_does_not_discredit_a_customer_who_has_moved_in():
    feeder = chain_feeder([0.001] * 12, [400 + 120j] * 11 + [40 + 8j])
    busy = wandering(feeder, 160, step="1h", memory_steps=2)
    demand_kva = busy.demand_kva.copy()
    demand_kva[:, -1] = np.repeat([0] * 30 + [34, 80] + [25] * 8, 4) * (1 + 0.2j)
    table = read(Scenario(feeder, busy.times, demand_kva), P, head=True, share=0.25)
    flagged = dsse.estimate(feeder, table).flagged
    assert flagged["value"].round(-1).tolist() in ([], [80])


def test_rounded_readings_are_not_stuck():
    truth = truth_of("homes")
    rounded = read(truth).round({"value": 2}).assign(sigma=0.005)
    flagged = dsse.estimate(truth.feeder, rounded).flagged
    assert len(flagged) < 0.01 * len(rounded)


def readings_with_taps(truth, taps):
    """Return readings of a feeder whose taps move, unreported, a third of the way through."""
    ratios = {
        (name, "tap"): truth.feeder.branches[truth.feeder.branch_index[name]].tap + change
        for name, change in taps.items()
    }
    moved = replace(truth, feeder=truth.feeder.with_settings(ratios))
    before, after = read(truth, share=0.5), read(moved, share=0.5)
    return pd.concat([before[(early := before["time"] < truth.times[40])], after[~early]]), moved


@pytest.mark.parametrize(
    "taps",
    [
        {f"transformer.reg{k}": 0.00625 for k in (1, 2, 3)},
        {"transformer.reg2": -0.00625},
        {"transformer.xfm1": 0.025},
    ],
)
def test_an_unreported_tap_is_reported_as_such(taps):
    readings, moved = readings_with_taps(truth_of("ieee13", steps=120), taps)
    flagged = dsse.estimate(truth_of("ieee13").feeder, readings).flagged
    assert 1 <= len(flagged) <= 3
    assert flagged["reason"].str.contains("tap or model error").all()
    assert (flagged["time"] >= moved.times[40]).all()


def test_taps_that_stay_are_not_reported():
    readings, unmoved = readings_with_taps(truth_of("ieee13", steps=120), {})
    assert (reasons(dsse.estimate(unmoved.feeder, readings), readings) == "").all()


def test_a_moving_source_is_tracked():
    truth = truth_of("town", steps=120)
    level = 1 + 0.02 * np.sin(np.arange(120) / 20)
    clean = read(truth)
    # Constant powers at a scaled source draw a drop that is smaller by the square of the scale.
    scaled = Scenario(truth.feeder, truth.times, truth.demand_kva / level[:, None] ** 2)
    true_pu = np.abs(scaled.voltage_pu) * level[:, None]
    voltage = clean["quantity"] == "vm_pu"
    clean.loc[voltage, "value"] = read(scaled)["value"][voltage] * np.repeat(level, 6)
    estimate = dsse.estimate(truth.feeder, clean)
    assert rmse(estimate.vm_pu[ONSET:], true_pu[ONSET:]) < 0.002
    assert estimate.flagged.empty
    source = estimate.settings.query("quantity == 'vm_pu'")["value"].to_numpy()
    assert rmse(source[ONSET:], level[ONSET:]) < 0.002


@pytest.mark.parametrize("seed", range(3))
def test_a_fifth_of_the_reports_reversed_do_not_turn_the_head_meter(seed):
    truth = truth_of("ieee37")
    clean = read(truth, head=True, share=0.3)
    bad = random_reports(clean, 0.2, seed)
    estimate = dsse.estimate(truth.feeder, corrupt(clean, "reversed", bad))
    of_head = bad & (clean["element"] == "source") & (clean["quantity"] == "p_kw")
    assert of_head.any() and reasons(estimate, clean)[of_head].str.contains("reversed").all()
    assert np.abs(estimate.vm_pu - np.abs(truth.voltage_pu))[ONSET:].max() < 0.005


def test_verdicts_do_not_depend_on_meters_still_to_come():
    truth = truth_of("town", steps=40)
    clean = read(truth, P, head=True, share=0.3)
    table = corrupt(clean, "tenth", random_reports(clean, 0.1))
    tracker = dsse.Tracker(truth.feeder)
    streamed = pd.concat(tracker.update(rows).flagged for _, rows in table.groupby("time"))
    whole = dsse.estimate(truth.feeder, table).flagged
    assert len(whole)
    assert streamed[[*KEY, "reason"]].values.tolist() == whole[[*KEY, "reason"]].values.tolist()


def test_a_stuck_sensor_repeats_its_last_sound_value():
    table = pd.DataFrame({"element": ["a", "b"] * 3, "phase": "", "quantity": "p_kw"})
    table = table.assign(value=np.arange(1.0, 7), sigma=0.1)
    stuck = corrupt(table, "stuck", [False, True, False, True, True, False])
    assert stuck["value"].tolist() == [1, 2, 3, 2, 3, 6]
    with pytest.raises(InputError, match="tenfold"):
        corrupt(table, "tenfod", [True] * 6)


@pytest.mark.parametrize("noise", NOISES)
def test_each_noise_has_the_quartiles_of_its_law(noise):
    draws = with_noise(pd.DataFrame({"value": np.zeros(40_000)}), 2.0, noise)["value"]
    quartile = {"normal": 0.6745, "uniform": 3**0.5 / 2, "heavy-tailed": 0.7649 / 3**0.5}[noise]
    assert draws.abs().median() == pytest.approx(2 * quartile, rel=0.03)


def with_one_wrong_report(factor):
    """Return IEEE 37's truth and readings, with P and Q of its largest load wrong at the end."""
    truth = truth_of("ieee37")
    table = read(truth, head=True)
    bad = (table["element"] == "load.s701c") & (table["time"] == truth.times[-1])
    bad &= table["quantity"].isin(PQ)
    return truth, table.assign(value=table["value"] * np.where(bad, factor, 1))


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("factor", "reason"), [(10, "too large"), (4, "far from"), (2, "far from"), (0.4, "far from")]
)
def test_a_report_that_the_head_contradicts_is_flagged_whatever_its_factor(factor, reason, exact):
    truth, table = with_one_wrong_report(factor)
    found = dsse.estimate(truth.feeder, table, exact=exact)
    assert list(found.flagged["element"]) == ["load.s701c"] * 2
    assert found.flagged["reason"].str.contains(reason).all()
    assert rmse(found.vm_pu[-1], np.abs(truth.voltage_pu[-1])) < 2e-4


def test_unscreened_the_intervals_cover_a_report_that_the_network_contradicts():
    truth, table = with_one_wrong_report(10)
    found = dsse.estimate(truth.feeder, table, without=["screening"])
    error_pu = np.abs(found.vm_pu - np.abs(truth.voltage_pu))[-1]
    assert error_pu.max() > 0.01
    assert np.mean(error_pu < 4 * found.vm_std_pu[-1]) > 0.95


@pytest.mark.parametrize("second", ["zero", "tenfold", "none"])
def test_a_head_meter_whose_first_report_is_zero_is_believed_once_it_is_right(second):
    truth = truth_of("ieee37")
    truth = replace(truth, demand_kva=0.6 * truth.demand_kva)  # far less than is filed
    table = read(truth, head=True, share=0.3)
    at = [(table["element"] == "source") & (table["time"] == time) for time in truth.times[:2]]
    table = corrupt(table, "zero", at[0])
    table = table if second == "none" else corrupt(table, second, at[1])
    given = reasons(dsse.estimate(truth.feeder, table), table)
    assert ((given != "") == (at[0] | at[1] & (second != "none"))).all()


def test_sound_readings_are_not_taken_for_reversed_after_a_reversed_first_one():
    truth = truth_of("ieee37")
    table = read(truth, PQ)
    some = table["element"].isin(table["element"].unique()[::2])
    bad = some & (table["time"] == truth.times[0]) | random_reports(table, 0.1)
    given = reasons(dsse.estimate(truth.feeder, corrupt(table, "reversed", bad)), table)
    assert (given[bad] != "").any()
    assert not (given[~bad] != "").any()


@pytest.mark.parametrize("seed", range(4))
def test_a_constant_export_that_the_head_bears_out_is_not_stuck(seed):
    feeder = chain_feeder([0.15 + 0.04j] * 2, [30 + 6j] * 2)
    factors = np.random.default_rng(seed).uniform(0.08, 0.25, (130, 2))
    factors[110:, 1] = -0.987654321
    truth = scenario(feeder, factors, "15min")
    keys = [("load.1", "", "p_kw"), ("load.2", "", "p_kw"), *(("source", "", q) for q in PQ)]
    schedule = meters.Schedule(keys, np.ones((130, 4), bool))
    table = meters.simulate_readings(truth, schedule, noise_percent=0).drop(columns="sigma")
    assert dsse.estimate(feeder, table).flagged.empty
