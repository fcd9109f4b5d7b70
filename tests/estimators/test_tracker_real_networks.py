"""A moving supply, unreported taps, wrong voltmeters and ratings, outages, and skewed clocks."""

import warnings

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from tracker_cases import (
    assert_same,
    assert_sound,
    chain,
    from_text,
    own_keys,
    read,
    rms,
    rows,
    voltage_error,
    wander,
    wandering,
)

from dsse_lib import Tracker, estimate, simulate
from dsse_lib.errors import InputError
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.physics import DenseJacobian, Point
from dsse_lib.estimators.tracker.settings import Settings
from dsse_lib.network.controls import branch_of
from dsse_lib.network.power_flow import solver_of
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import as_table
from dsse_lib.readings.time_grid import skew_note
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.scenarios import Scenario

pytestmark = pytest.mark.filterwarnings("error")
FORMS = {"dense": {}, "structured": {"exact": False}, "smoother": {"method": "smoother"}}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
VOLTS = [(f"bus.{bus}", phase, "vm_pu") for bus in ("low", "middle", "end") for phase in "abc"]
REGULATED = """
New Circuit.regulated basekv=11 pu=1.0 bus1=head mvasc3=2000 mvasc1=2000
New Line.feed bus1=head bus2=before r1=1.5 x1=2 r0=1.5 x0=2 c1=0 c0=0
New Transformer.reg phases=3 buses=[before after] kvs=[11 11] kvas=[9000 9000] xhl=0.1 %loadloss=0
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=52.9 ctprim=300 r=2 x=2
New Line.on bus1=after bus2=far r1=1 x1=1 r0=1 x0=1 c1=0 c0=0
New Capacitor.bank bus1=far kv=11 kvar=900
New Load.near bus1=after kv=11 kw=1500 pf=0.95 vminpu=0.5
New Load.far bus1=far kv=11 kw=1500 pf=0.95 vminpu=0.5
Set VoltageBases=[11]
CalcVoltageBases
Solve
"""


def with_source(truth, factors):
    """Return the truth with the source's phases at (steps, k) times their filed voltages."""
    solver, moved = solver_of(truth.feeder), Scenario(truth.feeder, truth.times, truth.demand_kva)
    pairs = zip(truth.demand_kva, factors, strict=True)
    vars(moved)["voltage_pu"] = np.array([solver.solve_with_source(*p, None, 1e-10) for p in pairs])
    return moved


def metered(truth, seed=0):
    """Return every power, and nine voltmeters with a noise of 0.1 % that they do not state."""
    volts = read(truth, VOLTS, seed=seed, noise_percent=0.3).assign(sigma=np.nan)
    return pd.concat([read(truth, own_keys(truth.feeder), seed=seed), volts], ignore_index=True)


def covered(result, truth, steps=slice(None)):
    return (np.abs(voltage_error(result, truth)) < 1.96 * result.vm_std_pu)[steps, 3:].mean()


@every_form
def test_a_source_that_drifts_steps_and_is_unbalanced_is_followed(form):
    paths = wander(np.random.default_rng(0), (150, 4), 30)
    factors = (
        1.02 + 0.004 * paths[:, :1] + 0.002 * paths[:, 1:] + 0.0125 * (np.arange(150) > 90)[:, None]
    )
    truth = with_source(wandering(from_text(), 150), factors)
    result = estimate(truth.feeder, metered(truth), **form)
    assert_sound(result)
    assert rms(voltage_error(result, truth)[30:, 3:]) < 0.001  # less than one voltmeter's noise
    assert covered(result, truth, slice(30, None)) > 0.85
    assert result.flagged.empty
    source = result.settings.query("quantity == 'vm_pu'").groupby("time")["value"].mean()
    assert rms((source - factors.mean(axis=1))[30:]) < 0.001


@every_form
def test_a_source_that_is_as_filed_costs_nothing_once_that_has_been_learned(form):
    truth = wandering(from_text(), 150)
    free, told = (estimate(truth.feeder, metered(truth), **form, without=w) for w in ((), "source"))
    assert rms(voltage_error(free, truth)[60:]) < 1.1 * rms(voltage_error(told, truth)[60:]) + 2e-6


def regulated_day(steps=100):
    """Return OpenDSS's readings, taps and switch states while its own control acts."""
    dss, rng = opendssdirect.NewContext(), np.random.default_rng(0)
    dss.Text.Commands(REGULATED + "set tolerance=1e-9")
    table, taps, closed = [], [], (np.arange(steps) < 70) * 1
    for step, time in enumerate(pd.date_range("2024-03-04", periods=steps, freq="15min")):
        dss.Text.Command(f"edit capacitor.bank states=[{closed[step]}]")
        for name in ("near", "far"):
            kw = 1100 + 700 * np.sin(step / 10) + 30 * rng.standard_normal()
            dss.Text.Command(f"edit load.{name} kw={kw} kvar={0.3 * kw}")
            table += [
                (time, f"load.{name}", "", q, v) for q, v in (("p_kw", kw), ("q_kvar", 0.3 * kw))
            ]
        dss.Solution.Solve()
        dss.Transformers.Name("reg")
        dss.Transformers.Wdg(2)
        taps.append(dss.Transformers.Tap())
        for node, vm_pu in zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True):
            bus, number = node.split(".")
            vm_pu += 0.001 * rng.standard_normal()
            table.append((time, f"bus.{bus}", "abc"[int(number) - 1], "vm_pu", vm_pu))
    columns = ["time", "element", "phase", "quantity", "value"]
    return pd.DataFrame(table, columns=columns), np.array(taps), closed


@every_form
def test_taps_and_switches_that_nobody_reports_are_found_on_their_steps(form):
    table, taps, closed = regulated_day()
    assert np.ptp(taps) > 4 * 0.00625
    result = estimate(from_text(REGULATED), table, **form)
    assert_sound(result)
    found = result.settings.pivot_table("value", "time", "element")
    assert np.mean(np.abs(found["transformer.reg"] - taps) < 1e-9) > 0.9
    assert np.mean(found["capacitor.bank"] == closed) > 0.95
    assert {"transformer.reg", "capacitor.bank"} <= set(result.flagged["element"])
    assert result.flagged["reason"].str.contains("tap or model error").all()


@pytest.mark.parametrize(("name", "seed"), [("ieee13", 0), ("ieee13", 105), ("ieee37", 100)])
def test_the_taps_and_the_unread_source_before_them_are_chosen_to_fit_together(name, seed):
    case = simulate(name, steps=96, seed=seed)
    found = estimate(case.feeder, case.readings)
    assert UNFIT not in set(found.flagged["reason"])
    # Filed taps with a source some 3 % off explain the voltmeters too, and are the wrong answer.
    assert rms((found.vm_pu - case.truth.vm_pu)[24:]) < 0.003


def test_the_derivatives_in_the_supply_are_those_of_the_power_flow():
    feeder = from_text(REGULATED)
    layout, keys = Layout(feeder), [("bus.far", "a", "vm_pu"), ("bus.far", "bc", "vm_v")]
    sensors, settings = Sensors(feeder, keys), Settings(layout, feeder)

    def at(extras):
        moved = sensors.on(settings.feeder(extras, frozenset()))
        return Point(layout, moved, layout.nominal, extras)

    jacobian = DenseJacobian(at(np.zeros(layout.ratios.stop)))
    for k, step in enumerate(0.002 * np.eye(layout.ratios.stop)[:-1]):  # a switch has no small step
        slope = (at(step).values - at(-step).values) / 0.004
        assert jacobian.by_supply[:, k] / sensors.size == pytest.approx(
            slope / sensors.size, abs=1e-3
        )


@every_form
def test_a_voltmeter_that_reads_high_is_a_finding_and_no_load(form):
    truth = wandering(from_text(), 100)
    table = metered(truth).query("element != 'load.two'")
    wrong = (table["element"] == "bus.end") & (table["phase"] == "b")
    result = estimate(truth.feeder, table.assign(value=table["value"] * (1 + 0.04 * wrong)), **form)
    without = estimate(truth.feeder, table[~wrong], **form)
    assert rms(voltage_error(result, truth)[40:]) < 1.5 * rms(voltage_error(without, truth)[40:])
    (meter,) = result.meters.query("verdict != 'ok'").itertuples()
    assert (meter.element, meter.phase, meter.readings) == ("bus.end", "b", 100)
    assert meter.offset == pytest.approx(0.039, abs=0.004)
    assert meter.verdict.startswith("reads") and meter.verdict.endswith("high")


def test_the_noise_of_voltmeters_is_learned():
    truth = wandering(from_text(), 200)
    meters = estimate(truth.feeder, metered(truth)).meters.query("quantity == 'vm_pu'")
    assert meters["noise"].to_numpy() == pytest.approx(0.001, rel=0.25)


def test_mislabelled_phases_and_a_dead_band_are_told_apart():
    rng = np.random.default_rng(0)
    factors = np.array([1.012, 0.988, 1]) + 0.003 * wander(rng, (150, 1), 30)
    truth = with_source(wandering(from_text(), 150), factors)
    table = metered(truth)
    swapped = (table["element"] == "bus.middle") & table["phase"].isin(["a", "b"])
    table.loc[swapped, "phase"] = table["phase"].map({"a": "b", "b": "a"})
    coarse = table["element"] == "bus.low"
    table.loc[coarse, "value"] = (table["value"] / 0.004).round() * 0.004
    result = estimate(truth.feeder, table)
    verdict = result.meters.query("quantity == 'vm_pu'").groupby("element")["verdict"].agg(set)
    assert verdict["bus.middle"] == {"its phases may be mislabelled"}
    assert verdict["bus.low"] == {"ok; it rounds, or reports only on a change"}


def test_a_clamp_that_is_always_reversed_is_turned_round_after_a_day():
    truth = wandering(chain(), 48, step="1h")
    table = read(truth, own_keys(chain()))
    table.loc[table["element"] == "load.2", "value"] *= -1
    with pytest.warns(UserWarning, match="'load.2': the sign looks reversed"):
        result = estimate(chain(), table)
    assert result.demand_kva[24:] == pytest.approx(truth.demand_kva[24:], rel=0.02)
    assert set(result.meters.query("verdict == 'reversed sign'")["element"]) == {"load.2"}


@every_form
def test_an_unmetered_load_is_sized_like_the_metered_ones_when_all_are_overrated(form):
    feeder = chain_feeder([0.001] * 8, [1000 + 200j] * 8)
    truth = wandering(feeder, 100)
    truth.demand_kva[:] /= 10
    table = read(truth, own_keys(feeder)[:10])
    result, first = (estimate(feeder, part, **form) for part in (table, table[:10]))
    assert result.demand_kva[-1, 5:].real == pytest.approx(100, abs=50)  # and not 1000
    assert result.p_std_kw[-1, 5:].max() < first.p_std_kw[0, 5:].min() / 2


def test_a_rating_near_zero_costs_nothing():
    truth = wandering(chain_feeder([0.01] * 6, [3 + 1j] * 6), 100)
    table = read(truth, own_keys(truth.feeder)[:8], every=2)
    misfiled = chain_feeder([0.01] * 6, [0.001] + [3 + 1j] * 5)
    right, wrong = (estimate(feeder, table) for feeder in (truth.feeder, misfiled))
    assert rms(voltage_error(wrong, truth)[10:]) < 1.2 * rms(voltage_error(right, truth)[10:])
    assert wrong.flagged.empty


def street(steps=60, step="15min"):
    truth = wandering(chain_feeder([0.02] * 8, [4 + 1j] * 8), steps, step=step)
    volts = [(f"bus.{k}", "", "vm_pu") for k in range(1, 9)]
    return truth, read(truth, [*own_keys(truth.feeder), *volts]).drop(columns="sigma")


@every_form
@pytest.mark.parametrize("first_dead", [1, 5])
def test_an_outage_shows_as_no_voltage_and_leaves_no_trace(form, first_dead):
    truth, table = street()
    behind = table["element"].str[-1].astype(int) >= first_dead
    lost = behind & table["time"].isin(truth.times[30:34])
    table.loc[lost, "value"] = 0.002 * (table["quantity"] == "vm_pu")
    result = estimate(truth.feeder, table, **form)
    assert (result.vm_pu[30:34, first_dead:] == 0).all()
    assert (result.demand_kva[30:34, first_dead - 1 :] == 0).all()
    assert np.abs(voltage_error(result, truth)[np.r_[10:30, 34:60]]).max() < 5e-4
    (finding,) = result.flagged.itertuples()
    assert "no supply" in finding.reason and finding.time == truth.times[30]


def test_a_loggers_restart_is_no_outage():
    truth, table = street(step="30s")
    table.loc[table["time"] == truth.times[30], "value"] = 0.0
    result = estimate(truth.feeder, table)
    assert np.abs(voltage_error(result, truth)[10:]).max() < 2e-3
    assert set(result.flagged["time"]) == {truth.times[30]}


@every_form
def test_an_estimate_that_cannot_fit_its_readings_says_so(form):
    """The line is reported open, yet the loads behind it go on drawing."""
    truth = wandering(from_text(), 30)
    opened = as_table(rows(truth.times[[20]], "line.spur", "closed", 0))
    table = pd.concat([read(truth, own_keys(truth.feeder)), opened])
    with pytest.warns(
        UserWarning, match="does not fit its own readings, first at 2024-03-04 00:20"
    ):
        result = estimate(truth.feeder, table, **form)
    unfit = result.flagged[result.flagged["reason"] == UNFIT]
    assert {"load.two", "load.three"} <= set(unfit["element"])
    assert unfit["time"].min() == truth.times[20]


def skewed(table):
    meter, _ = pd.factorize(table["element"].str[-1])
    seconds = np.random.default_rng(0).integers(-14, 15, meter.max() + 1)
    return table.assign(time=table["time"] + pd.to_timedelta(seconds[meter], "s"))


@pytest.mark.parametrize("method", ["tracker", "smoother", "allocation"])
def test_a_step_puts_skewed_clocks_on_one_grid(method):
    truth, table = street()
    on_grid = estimate(truth.feeder, skewed(table), method, step="15min")
    assert on_grid.times.equals(truth.times)
    assert np.array_equal(on_grid.voltage_pu, estimate(truth.feeder, table, method).voltage_pu)


@every_form
def test_without_a_step_the_last_of_skewed_stamps_has_the_estimate_of_right_clocks(form):
    truth, table = street()
    table = pd.concat([table, read(truth, [("source", "", "p_kw")])], ignore_index=True)
    start = table["time"] < truth.times[2]  # no step is known until a meter has reported twice
    table, late = (pd.concat([table[start], rest[~start]]) for rest in (table, skewed(table)))
    right, found = (estimate(truth.feeder, each, **form) for each in (table, late))
    assert found.times.equals(pd.DatetimeIndex(late["time"].unique()).sort_values())
    is_last = ~found.times.round("15min").duplicated(keep="last")
    np.testing.assert_allclose(found.voltage_pu[is_last], right.voltage_pu, atol=1e-6)
    assert len(found.predictions) == len(right.predictions)


def test_a_tap_that_is_reported_seconds_after_the_meters_does_not_move_their_readings():
    feeder = from_text(REGULATED)
    truth, tap = wandering(feeder, 30, step="15min"), branch_of(feeder, "transformer.reg").tap
    table = read(truth, [*own_keys(feeder), *((f"bus.{b}", "a", "vm_pu") for b in ("head", "far"))])
    report = rows(truth.times[-1:] + pd.Timedelta("9s"), "transformer.reg", "tap", tap + 0.025)
    found = estimate(feeder, pd.concat([table, as_table(report)]))
    assert found.flagged.empty
    assert found.vm_pu[-1, -1] - found.vm_pu[-2, -1] == pytest.approx(0.025, abs=0.002)


def test_voltmeters_that_err_together_once_do_not_move_a_source_known_to_be_stiff():
    truth = wandering(from_text(), 300)
    volts = read(truth, VOLTS, noise_percent=0.3)
    last = volts["time"] == truth.times[-1]
    exact = read(truth, VOLTS, noise_percent=0)["value"]
    volts.loc[last, "value"] = (exact + 1.55 * volts["sigma"])[last]  # 4.6 deviations in all
    found = estimate(truth.feeder, pd.concat([read(truth, own_keys(truth.feeder)), volts]))
    assert np.abs(voltage_error(found, truth)[-1]).max() < 3e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_head_meter_that_catches_a_cloud_at_another_moment_makes_no_load_jump(seed):
    feeder = from_text(REGULATED + "New Generator.sun bus1=far kv=11 kw=3000 pf=1")
    rng, calm = np.random.default_rng(seed), wandering(feeder, 240, seed, spread=0.02)
    is_sun = (feeder.injections["element"] == "generator.sun").to_numpy()
    clear = 0.3 + 0.7 * (np.cumsum(rng.random(241) < 0.2) % 2)
    lag = np.minimum(0.05 * np.abs(rng.standard_t(2, 240)), 1)  # in steps
    truth, at_head = (
        Scenario(feeder, calm.times, calm.demand_kva * np.where(is_sun, share[:, None], 1))
        for share in (clear[1:], clear[1:] - lag * np.diff(clear))
    )
    own = [key for key in own_keys(feeder) if key[0] != "load.near"]
    head = [("source", "", "p_kw"), ("source", "", "q_kvar")]
    found = estimate(feeder, pd.concat([read(truth, own), read(at_head, head)]))
    near = (feeder.injections["element"] == "load.near").to_numpy()
    assert np.abs((found.demand_kva - truth.demand_kva)[60:, near].real.sum(axis=1)).max() < 250


def test_a_grid_has_estimates_between_the_readings_in_one_update_or_in_many():
    truth, table = street(10)
    whole, tracker = estimate(truth.feeder, table, step="5min"), Tracker(truth.feeder, step="5min")
    assert whole.times.equals(pd.date_range(truth.times[0], truth.times[-1], freq="5min"))
    pieces = [tracker.update(part) for _, part in table.groupby("time")]
    assert_same(type(whole).join(pieces), whole)


@pytest.mark.parametrize("step", ["15", 15, "soon", "-5min", "0s", ""])
def test_a_step_without_a_unit_or_a_length_is_refused(step):
    truth, table = street(3)
    with pytest.raises(InputError, match="as 15min"):
        estimate(truth.feeder, table, step=step)


def test_only_skewed_clocks_get_a_note():
    truth, table = street()
    assert "--step 15min" in skew_note(as_table(skewed(table)))
    assert skew_note(as_table(table)) == ""
    assert skew_note(read(truth, own_keys(truth.feeder), every=8)) == ""


def test_a_stray_time_stamp_changes_no_interval():
    truth, table = street()
    table = table[~table["element"].isin(["load.7", "load.8"])]
    stray = table.assign(time=table["time"].mask(table.index == table.index[400], "1970-01-01"))
    clean, found = (estimate(truth.feeder, each).vm_std_pu[-50:] for each in (table, stray))
    assert rms(found) == pytest.approx(rms(clean), rel=0.1)


def test_readings_that_are_sent_again_count_once():
    truth, table = street()
    tracker = Tracker(truth.feeder)
    tracker.update(table[table["time"] < truth.times[40]])
    again = tracker.update(table[table["time"] >= truth.times[30]])
    assert_same(again, estimate(truth.feeder, table), slice(-20, None))


def random_case(seed, seen_by):
    """Return a small feeder's truth, with steps and exports, and a random part of exact meters."""
    rng = np.random.default_rng([seed, 10])
    count = rng.integers(2, 7)
    text = "New Circuit.street basekv=0.4 bus1=h0 r1=0.005 x1=0.02 r0=0.005 x0=0.02\n"
    keys = [("source", phase, q) for phase in "abc" for q in ("p_kw", "q_kvar")]
    for k in range(1, count + 1):
        phase = rng.integers(3)
        text += f"New Line.{k} bus1=h{rng.integers(k)} bus2=h{k} length={rng.uniform(0.02, 0.08)} "
        text += "r1=0.32 x1=0.08 r0=1 x0=0.3 c1=0 c0=0\n"
        text += (
            f"New Load.{k} bus1=h{k}.{phase + 1} phases=1 kv=0.23 kw={rng.uniform(2, 10)} pf=0.98\n"
        )
        keys += [(f"load.{k}", "", "p_kw"), (f"load.{k}", "", "q_kvar")]
        keys += [(f"bus.h{k}", "abc"[phase], "vm_pu")]
    truth = wandering(
        from_text(text + "Set VoltageBases=[0.4]\nCalcVoltageBases"), 60, seed, "15min"
    )
    chosen = {key for key in keys if rng.random() < rng.uniform(0.3, 0.9)}
    for start, k in zip(rng.integers(10, 55, 2), rng.integers(count, size=2), strict=True):
        truth.demand_kva[start : start + rng.integers(3, 15), k] += rng.uniform(-25, 25)
        # No estimator can know of a step that no meter sees.
        chosen.add(keys[6 + 3 * k + ["p_kw", "q_kvar", "vm_pu"].index(seen_by)])
    return truth, read(truth, sorted(chosen), sigma=0.0).drop(columns="sigma")


def normalised_errors(seed, seen_by):
    truth, table = random_case(seed, seen_by)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate does not fit")
        result = estimate(truth.feeder, table)
    assert_sound(result)
    return np.abs(voltage_error(result, truth)) / (result.vm_std_pu + 2e-6)


@pytest.mark.parametrize("seed", range(25))
def test_on_random_feeders_the_error_stays_within_a_few_stated_deviations(seed):
    assert normalised_errors(seed, "p_kw").max() < 5


def test_it_nearly_always_does_so_where_only_a_voltmeter_sees_a_step():
    """One voltmeter can seldom tell which load has stepped, and a Gaussian cannot say "or"."""
    errors = np.concatenate([normalised_errors(seed, "vm_pu").ravel() for seed in range(20)])
    assert np.mean(errors < 4) > 0.98
