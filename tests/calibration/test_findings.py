"""`calibrate` finds each kind of error that was put into the truth, and nothing else."""

import numpy as np
import pandas as pd
import pytest

import dsse_lib as dsse
from tests.calibration.estate import changed, estate, world

pytestmark = pytest.mark.filterwarnings("ignore:The readings of .* days do not settle")
MOVES = "edit load.h3 bus1=n2.1\nedit load.h9 bus1=s2.3\nedit line.drop bus1=n2.3"
MOVED = {("phase", "load.h3"): "a", ("phase", "load.h9"): "c", ("phase", "load.lodge"): "c"}


def found(readings, feeder=None, **options):
    rows = dsse.calibrate(feeder or estate(), readings, **options).corrections
    names = zip(rows["kind"], rows["element"], rows["phase"], strict=True)
    return {
        tuple(filter(None, name)): value for name, value in zip(names, rows["value"], strict=True)
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options", [{}, {"unmetered": 0.3, "quantities": ("p_kw", "vm_v"), "head_meter": False}]
)
def test_a_right_model_gets_no_corrections(seed, options):
    calibration = dsse.calibrate(estate(), world(seed=seed, **options).readings)
    assert calibration.corrections.empty
    assert calibration.fit["filed"].equals(calibration.fit["corrected"])


def test_readings_without_noise_give_no_corrections_either():
    assert found(world(noise_percent=0.0).readings) == {}


@pytest.mark.parametrize(
    "options",
    [{}, {"quantities": ("p_kw", "vm_v"), "head_meter": False}, {"share": 0.5, "steps": 384}],
)
def test_loads_on_other_phases_are_found(options):
    assert found(world(MOVES, **options).readings) == MOVED


def test_the_head_meter_alone_shows_phases():
    assert found(world(MOVES, quantities=("p_kw", "q_kvar")).readings) == MOVED


def test_a_lateral_moves_as_a_whole():
    rows = dsse.calibrate(estate(), world("edit line.lane1 bus1=s1.1").readings).corrections
    assert rows[["element", "filed", "value"]].to_numpy().tolist() == [
        ["load.lane1", "b", "a"],
        ["load.lane2", "b", "a"],
    ]
    assert "load.lane2" in rows["evidence"][0]


def test_a_cable_type_is_found_within_its_deviation():
    lengths = {"n1": 0.12, "n2": 0.1, "s1": 0.15, "s2": 0.1}
    edits = "\n".join(f"edit line.{name} length={1.4 * km}" for name, km in lengths.items())
    (row,) = dsse.calibrate(estate(), world(edits).readings).corrections.itertuples()
    assert (row.kind, row.element) == ("impedance", "linecode.cable")
    assert abs(row.value - 1.4) < 3 * row.std < 0.15


def test_one_section_is_told_from_its_type():
    assert found(world("edit line.s2 length=0.25").readings) == {
        ("impedance", "line.s2"): pytest.approx(2.5, rel=0.1)
    }


def with_grid_voltmeter(case):
    nodes = estate().nodes.query("bus == 'grid'")
    rows = case.truth.voltages.query("bus == 'grid'").rename(columns={"vm_pu": "value"})
    rows["value"] *= np.random.default_rng(0).normal(1, 1e-3, len(nodes) * len(case.truth.times))
    rows = rows[["time", "phase", "value"]].assign(element="source", quantity="vm_pu")
    return pd.concat([case.readings, rows], ignore_index=True)


@pytest.mark.parametrize("name", ["transformer.main", "transformer.works"])
def test_a_fixed_tap_is_found(name):
    readings = with_grid_voltmeter(world(f"edit {name} wdg=2 tap=1.025"))
    assert found(readings) == {("tap", name): pytest.approx(1.025, abs=0.002)}


def test_of_two_taps_with_no_voltmeter_before_them_either_may_be_the_wrong_one():
    readings = world("edit transformer.works wdg=2 tap=1.025").readings
    (row,) = dsse.calibrate(estate(), readings).corrections.itertuples()
    (other,) = {"transformer.main", "transformer.works"} - {row.element}
    assert abs(np.log(row.value)) == pytest.approx(0.025, abs=0.002)
    assert 0.4 < row.probability < 0.75 and row.std > 0.01
    assert f"The tap of {other} would explain that as well" in row.evidence


@pytest.mark.parametrize(
    ("edits", "states"),
    [
        ("close line.tie 2\nopen line.link 1", {"line.tie": 1, "line.link": 0}),
        ("close line.tie 2\nopen line.s3 1", {"line.tie": 1, "line.s3": 0}),
        ("close line.tie 2", {"line.tie": 1}),
        ("open capacitor.bank 1", {"capacitor.bank": 0}),
    ],
)
def test_switches_in_other_states_are_found(edits, states):
    assert found(world(edits).readings) == {("closed", name): v for name, v in states.items()}


def test_customers_that_the_file_has_cut_off_get_their_switch_closed():
    assert found(world().readings, estate("open line.link 1")) == {("closed", "line.link"): 1}


def test_a_reported_switch_is_taken_as_reported():
    readings = world("close line.tie 2").readings
    report = readings[:1].assign(element="line.tie", phase="", quantity="closed", value=1)
    assert found(pd.concat([report, readings])) == {}


def test_steps_in_a_rarer_reported_state_are_left_out():
    before, after = world("close line.tie 2").readings, world().readings
    times = before["time"].unique()
    reports = before[:2].assign(time=times[[0, 40]], element="line.tie", phase="", value=[1, 0])
    parts = before[before["time"] < times[40]], after[after["time"] >= times[40]]
    calibration = dsse.calibrate(estate(), pd.concat([reports.assign(quantity="closed"), *parts]))
    assert calibration.corrections.empty
    assert any("40 of 192 steps were left out" in note for note in calibration.notes)


def test_one_voltmeter_that_reads_high_is_found():
    readings = changed(
        world().readings, "element == 'load.h4' and quantity == 'vm_pu'", value=lambda v: 1.04 * v
    )
    assert found(readings) == {("gain", "load.h4"): pytest.approx(1.04, abs=0.001)}


def test_a_gain_that_all_share_is_left_to_the_supply():
    readings = changed(world().readings, "quantity == 'vm_pu'", value=lambda v: 1.004 * v)
    calibration = dsse.calibrate(estate(), readings)
    assert calibration.corrections.empty
    assert any("cannot be told from the supply" in note for note in calibration.notes)


@pytest.mark.filterwarnings("ignore:.*the sign looks reversed")
@pytest.mark.parametrize("name", [("load.h5",), ("load.shop", "b"), ("source", "c")])
def test_a_reversed_clamp_is_found(name):
    where = f"element == '{name[0]}' and phase == '{''.join(name[1:])}' and quantity != 'vm_pu'"
    readings = changed(world().readings, where, value=np.negative)
    assert found(readings) == {("sign", *name): -1}


def test_homes_that_export_at_noon_are_not_reversed():
    case = world(loads="pv", first_minute=0)
    assert (case.readings.query("element == 'load.h1' and quantity == 'p_kw'")["value"] < 0).any()
    assert found(case.readings) == {}


@pytest.mark.parametrize(
    ("where", "labels"),
    [
        ("element == 'load.shop' and quantity == 'vm_pu'", {"a": "b", "b": "a"}),
        ("element == 'load.shop' and quantity == 'vm_pu'", {"a": "b", "b": "c", "c": "a"}),
        ("element == 'source'", {"b": "c", "c": "b"}),
    ],
)
def test_mislabelled_leads_are_found(where, labels):
    readings = changed(world().readings, where, phase=lambda phase: phase.replace(labels))
    element = where.split("'")[1]
    assert found(readings) == {("channel_phase", element, to): true for true, to in labels.items()}


def test_a_frozen_channel_is_relabelled_with_the_other_leads():
    where, labels = "element == 'load.shop' and quantity == 'vm_pu'", {"a": "b", "b": "c", "c": "a"}
    readings = changed(world().readings, where, phase=lambda phase: phase.replace(labels))
    readings = changed(readings, f"{where} and phase == 'a'", value=lambda _: 1.0)
    assert found(readings) == {("channel_phase", "load.shop", b): a for a, b in labels.items()}


def test_a_frozen_power_on_one_phase_is_left_out():
    where = "element == 'load.shop' and quantity == 'p_kw' and phase == 'a'"
    assert found(changed(world().readings, where, value=lambda _: 1.0)) == {}


def test_every_kind_at_once_and_the_estimate_is_then_right():
    edits = "edit line.s2 length=0.2\nedit transformer.works wdg=2 tap=0.975\nclose line.tie 2"
    case, rng = world(f"{MOVES}\n{edits}", steps=288), np.random.default_rng(0)
    readings = changed(
        with_grid_voltmeter(case), "element == 'load.h5' and quantity != 'vm_pu'", value=np.negative
    )
    sensor = readings.groupby(["element", "phase"]).ngroup()
    readings["value"] *= np.where(
        readings["quantity"] == "vm_pu", rng.normal(1, 0.002, 99)[sensor], 1
    )
    with pytest.warns(UserWarning, match="sign looks reversed"):
        calibration = dsse.calibrate(estate(), readings)
    rows = calibration.corrections.set_index(["kind", "element"])["value"].to_dict()
    assert rows.items() >= (MOVED | {("closed", "line.tie"): 1, ("sign", "load.h5"): -1}).items()
    assert rows["tap", "transformer.works"] == pytest.approx(0.975, abs=0.004)
    held_out = calibration.fit.loc["held out"]
    assert held_out["first"] > calibration.fit.at["used", "last"]
    assert held_out["corrected"] < 1.3e-3 < held_out["filed"] / 3  # the noise is 1e-3

    late = readings[readings["time"] >= held_out["first"]]
    estimate = dsse.estimate(estate(), late, corrections=calibration.corrections)
    error = estimate.vm_pu - case.truth.vm_pu[-len(estimate.times) :]
    assert np.sqrt(np.mean(error**2)) < 1.2e-3
    # What is left is mostly one draw of each phase's shared gain, too few to count a coverage.
    assert 0.5 < np.sqrt(np.mean((error / estimate.vm_std_pu) ** 2)) < 1.6


def test_held_out_readings_change_no_correction():
    readings = world(MOVES).readings
    first = dsse.calibrate(estate(), readings)
    where = f"quantity == 'vm_pu' and time >= '{first.fit.at['held out', 'first']}'"
    second = dsse.calibrate(estate(), changed(readings, where, value=lambda v: v.to_numpy()[::-1]))
    assert second.corrections["value"].equals(first.corrections["value"])
    assert second.fit["corrected"].to_numpy() == pytest.approx(
        [first.fit.at["used", "corrected"], second.fit.at["held out", "corrected"]], rel=1e-3
    )
    assert second.fit.at["held out", "corrected"] > 3 * first.fit.at["held out", "corrected"]


def test_a_feeder_that_was_changed_during_the_archive_is_pointed_out():
    before, after = world(MOVES).readings, world().readings
    is_late = before["time"] >= before["time"].unique()[144]
    with pytest.warns(UserWarning, match="held-out readings fit worse"):
        dsse.calibrate(estate(), pd.concat([before[~is_late], after[is_late]]))


@pytest.mark.filterwarnings("ignore:.*(looks|is about)")
def test_a_few_faulty_readings_do_not_swamp_the_held_out_fit():
    readings = world(MOVES).readings
    sound = dsse.calibrate(estate(), readings)
    late = [f"'{time}' <= time <= '{time}'" for time in readings["time"].unique()[[150, 170]]]
    where = f"{late[0]} and element == 'load.h4' and quantity == 'vm_pu'"
    readings = changed(readings, where, value=lambda volts: 0.8 * volts)
    where = f"{late[1]} and element == 'load.works' and quantity == 'p_kw'"
    faulty = dsse.calibrate(estate(), changed(readings, where, value=lambda kw: 10 * kw))
    fits = [each.fit.loc["held out", ["filed", "corrected"]].tolist() for each in (sound, faulty)]
    assert fits[1] == pytest.approx(fits[0], rel=0.05)
    assert faulty.notes == sound.notes
    assert faulty.misses["filed"].isna().equals(faulty.misses["corrected"].isna())


def test_flows_without_a_voltmeter_leave_the_fit_open():
    calibration = dsse.calibrate(estate(), world().readings.query("quantity != 'vm_pu'"))
    assert calibration.fit[["filed", "corrected"]].isna().to_numpy().tolist() == [[True] * 2] * 2


@pytest.mark.filterwarnings("ignore:.*(looks|is about)")
def test_faulty_readings_gaps_and_skewed_clocks_hide_nothing_and_add_nothing():
    readings, rng = world(MOVES, faults=0.01).readings, np.random.default_rng(0)
    readings = changed(readings, "element == 'load.h1'", value=lambda _: 1.0)
    skew_s = rng.integers(-20, 20, 99)[readings.groupby("element").ngroup()]
    readings["time"] += pd.to_timedelta(skew_s, unit="s")
    assert found(readings.sample(frac=0.9, random_state=0)) == MOVED


def contradicted(calibration):
    return sum(int(note.split()[0]) for note in calibration.notes if "contradicted" in note)


@pytest.mark.filterwarnings("ignore:.*(looks|is about)")
def test_faulty_readings_swap_no_leads_of_a_right_model():
    case = world(faults=0.01)
    calibration = dsse.calibrate(estate(), case.readings)
    assert calibration.corrections.empty
    assert 0 < contradicted(calibration) < 0.02 * len(case.readings)


@pytest.mark.filterwarnings("ignore:.*(looks|is about)")
def test_faulty_powers_shorten_no_cable():
    readings = world(MOVES, seed=7, quantities=("p_kw", "vm_v"), head_meter=False).readings.copy()
    rng, n = np.random.default_rng(7), len(readings)
    is_hit, is_voltage = rng.random(n) < 0.01, readings["quantity"] == "vm_v"
    factors = np.where(is_voltage, rng.choice([0.9, 1.1], n), rng.choice([10, -1], n))
    readings["value"] *= np.where(is_hit, factors, 1)
    assert found(readings) == MOVED


@pytest.mark.parametrize("options", [{}, {"unmetered": 0.3}])
def test_sound_readings_are_kept_though_the_model_is_wrong(options):
    assert contradicted(dsse.calibrate(estate(), world(MOVES, **options).readings)) <= 2


def test_weak_evidence_is_left_open_with_the_days_that_it_needs():
    options = {"quantities": ("p_kw", "vm_v"), "head_meter": False, "noise_percent": 6.0}
    with pytest.warns(UserWarning, match=r"do not settle \d+ of 14 phases.* About \d+ days"):
        calibration = dsse.calibrate(estate(), world(MOVES, steps=40, **options).readings)
    rows = calibration.corrections.query("kind == 'phase'")
    assert all(MOVED.get((row.kind, row.element)) == row.value for row in rows.itertuples())
    assert calibration.choices["days_needed"].median() > 1


def test_loads_without_a_meter_are_named_and_left():
    readings = world(MOVES).readings.query("element != 'load.h3'")
    calibration = dsse.calibrate(estate(), readings)
    assert "load.h3" not in set(calibration.corrections["element"])
    assert any("no meter" in note and "load.h3" in note for note in calibration.notes)


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (lambda t: t[t["time"] < t["time"].unique()[20]], r"too short.* 20 steps.* \(8 hours\)"),
        (lambda t: t[t["time"] < t["time"].unique()[3]], r"too short.* 3 steps.* \(8 hours\)"),
        (lambda t: t[:1], "at least 32 steps"),
        (lambda t: t.query("quantity == 'p_kw' and element != 'source'"), "0 usable channels"),
        (lambda t: t[:0], "no readings"),
    ],
)
def test_too_little_is_refused_with_what_is_needed(cut, message):
    with pytest.raises(dsse.InputError, match=message):
        dsse.calibrate(estate(), cut(world().readings))


@pytest.mark.parametrize("controls", [True, False])
def test_regulators_that_move_or_stay_as_filed_get_no_row(controls):
    case = dsse.simulate("ieee13", 192, share=1.0, supply_wander=0.008, controls=controls)
    assert found(case.readings, case.feeder) == {}


def test_a_balanced_net_has_its_cable_found():
    import pandapower.networks

    net = pandapower.networks.create_cigre_network_mv()
    filed = dsse.load_feeder(net)
    net.line.loc[net.line["std_type"] == "CABLE_CIGRE_MV", "length_km"] *= 1.3
    case = dsse.simulate(net, 192, share=1.0, supply_wander=0.005, noise_percent=0.3)
    assert found(case.readings, filed) == {
        ("impedance", "linecode.cable_cigre_mv"): pytest.approx(1.3, abs=0.05)
    }
