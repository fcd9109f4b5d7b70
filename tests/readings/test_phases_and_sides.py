import numpy as np
import opendssdirect
import pandas as pd
import pytest

from dsse_lib import Estimate, InputError, Tracker, estimate, load_feeder, power_flow
from dsse_lib.estimators.predictions import PREDICTION_COLUMNS
from dsse_lib.estimators.registry import METHODS
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.phases import phase_named
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import COLUMNS, as_table
from dsse_lib.reporting.report import advice, findings
from dsse_lib.reporting.report.summary import RunSummary
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.meters import every_step, simulate_readings
from dsse_lib.simulation.scenarios import Scenario


def table_of(**columns):
    return as_table(
        pd.DataFrame({"time": "2025-03-01", "element": "line.x", "value": 1.0} | columns)
    )


@pytest.mark.parametrize(
    ("phase", "spellings"),
    [
        ("a", ["A", "L1", "Phase A", "phaseA", "1", "1.0", "Fase 1", " l1 "]),
        ("bn", ["bn", "L2N", "L2-N", "B-N"]),
        ("ca", ["L3-L1", "AC", "L31"]),
        ("", ["", "Total", "3ph", "N/A", "-", "L1L2L3"]),
        (None, ["4", "n", "a4", "L4", "red"]),
    ],
)
def test_spellings_of_a_phase(phase, spellings):
    assert [phase_named(text) for text in spellings] == [phase] * len(spellings)


def test_table_keeps_the_neutral_for_voltages_and_the_order_for_angles():
    table = table_of(
        phase=["L1-N", "L1-N", "cn", "cn", "BA", "BA", 4.0, "a4", None, 2],
        quantity=["vm_kv", "p_w", "va_deg", "i_a", "vm_v", "va_deg", *["vm_v"] * 4],
    )
    assert table["phase"].tolist() == ["an", "a", "cn", "c", "ab", "ba", "4", "a4", "", "b"]


def test_table_has_a_side_only_if_a_reading_has():
    assert tuple(table_of(quantity="p_kw", side=[None, ""])) == COLUMNS
    table = table_of(quantity="p_kw", side=[None, " To"])
    assert tuple(table) == (*COLUMNS, "side")
    assert table["side"].tolist() == ["", "to"]
    with pytest.raises(InputError, match="unknown side 'far'") as caught:
        table_of(quantity="p_kw", side=["to", "far"])
    assert (caught.value.row, caught.value.element) == (1, "line.x")


YARD = """
new circuit.yard basekv=33 bus1=grid
new transformer.main windings=3 buses=[grid ten five] conns=[wye wye delta] kvs=[33 11 6.6]
~ kvas=[5000 3000 2000] xhl=7 xht=8 xlt=5
new line.out bus1=ten bus2=hub r1=.9 x1=.7 r0=1.5 x0=2 length=2
new line.on bus1=hub bus2=far r1=.9 x1=.7 r0=1.5 x0=2 length=1
new transformer.up buses=[shed far] kvs=[.4 11] kvas=[400 400] xhl=4
new transformer.can phases=1 windings=3 buses=[far.2 home.1.0 home.0.2] kvs=[6.35 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
new load.town bus1=far kv=11 kw=900 kvar=300
new load.works bus1=five conn=delta kv=6.6 kw=700 kvar=100
new load.shed bus1=shed kv=.4 kw=150 kvar=40
new load.left bus1=home.1 phases=1 kv=.12 kw=7 kvar=1
new load.right bus1=home.2 phases=1 kv=.12 kw=4 kvar=2
batchedit load..* vminpu=.5
set voltagebases=[33 11 6.6 .4 .208]
calcv
set tolerance=1e-10
"""
TIMES = pd.date_range("2025-03-01", periods=30, freq="min")


@pytest.fixture(scope="module")
def yard(tmp_path_factory):
    path = tmp_path_factory.mktemp("sides") / "yard.dss"
    path.write_text(YARD)
    return load_feeder(path)


def readings_of(*sensors, times=TIMES[:1]):
    columns = ["time", "element", "quantity", "side", "value"]
    return pd.DataFrame([(time, *each) for time in times for each in sensors], columns=columns)


def test_each_side_reads_what_opendss_has_at_that_terminal(yard):
    engine = opendssdirect.NewContext()
    engine.Text.Commands(YARD + "solve")

    def of(element, what, terminal):
        engine.Circuit.SetActiveElement(element)
        values = np.array(getattr(engine.CktElement, what)()).view(complex)
        return values.reshape(engine.CktElement.NumTerminals(), -1)[terminal]

    expected = {
        ("transformer.can", "", "p_kw", "lv"): -11,
        ("transformer.can", "b", "p_kw", "to"): -4,
    }
    for element, terminals in {
        "line.out": {"from": 0, "to": 1},
        "transformer.main": {"from": 0, "hv": 0, "mv": 1, "to": 1, "lv": 2},
        "transformer.up": {"lv": 0, "hv": 1, "to": 1},
    }.items():
        for side, k in terminals.items():
            expected[element, "", "p_kw", side] = of(element, "Powers", k).sum().real
            expected[element, "c", "q_kvar", side] = of(element, "Powers", k)[2].imag
            expected[element, "b", "i_a", side] = abs(of(element, "Currents", k)[1])
            expected[element, "ab", "vm_v", side] = abs(np.diff(of(element, "Voltages", k)[:2])[0])
    found = Sensors(yard, expected).measure(power_flow(yard).voltage_pu, yard.nominal_kva)
    np.testing.assert_allclose(found, [*expected.values()], rtol=1e-4)


@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("learned", "forecast-aided")])
def test_both_ends_of_a_line_are_two_sensors_to_every_method(yard, method):
    demand_kva = yard.nominal_kva * np.where(yard.injections["element"] == "load.town", 1.2, 1)
    keys = [("line.out", "", "p_kw", side) for side in ("from", "to")]
    entering, leaving = Sensors(yard, keys).measure(
        power_flow(yard, demand_kva).voltage_pu, demand_kva
    )
    table = readings_of(("line.out", "p_kw", "from", entering), ("line.out", "p_kw", "to", leaving))
    result = estimate(yard, table, method)
    flow_kw = result.branches.query("element == 'line.out'")["p_kw"].sum()
    assert flow_kw == pytest.approx(entering, rel=0.015)
    assert result.flagged.empty
    assert list(result.flagged) == [*PREDICTION_COLUMNS, "side"]
    assert result.predictions["side"].tolist() in ([], ["", "to"])


@pytest.mark.parametrize("method", ["tracker", "allocation"])
@pytest.mark.parametrize(
    ("setting", "command"),
    [
        (("transformer.main", "tap", "hv", 1.025), "transformer.main.wdg=1 tap=1.025"),
        (("transformer.main", "tap", "lv", 0.95), "transformer.main.wdg=3 tap=0.95"),
        (("transformer.up", "tap", "lv", 1.05), "transformer.up.wdg=1 tap=1.05"),
        (("transformer.up", "tap", "", 1.05), "transformer.up.wdg=2 tap=1.05"),
        (("transformer.main", "closed", "lv", 0), "open transformer.main 3"),
    ],
)
def test_a_setting_acts_on_its_side(yard, method, setting, command):
    engine = opendssdirect.NewContext()
    engine.Text.Commands(f"{YARD}{command}\nbatchedit load..* vmaxpu=1.5\nsolve")
    result = estimate(yard, readings_of(setting), method)
    np.testing.assert_allclose(result.vm_pu[0], engine.Circuit.AllBusMagPu(), atol=1e-4)


def test_names_of_one_end_are_one_sensor(yard):
    same = [("transformer.up", "p_kw", side, -150.0) for side in ("", "from", "lv")]
    result = estimate(yard, readings_of(*same))
    assert (list(result.predictions), len(result.predictions)) == (list(PREDICTION_COLUMNS), 1)
    differing = readings_of(*[("transformer.up", "p_kw", *x) for x in (("to", 150), ("hv", 170))])
    for run in (estimate, check_readings):
        with pytest.raises(InputError, match=r"transformer.up \(hv side\) p_kw .* 150 and 170"):
            run(yard, differing)


def test_flags_name_the_side_in_the_tables_and_the_report(yard):
    table = readings_of(
        ("line.out", "p_kw", "", 1080.0), ("line.out", "p_kw", "to", -1062.0), times=TIMES
    )
    table["value"] *= 1 + 0.002 * np.random.default_rng(0).standard_normal(len(table))
    table.loc[41, "value"] *= 1000
    table, account = check_readings(yard, table)
    result, run = estimate(yard, table, step="1min"), RunSummary(yard, table, "tracker", account)
    run.add(result)
    assert account.cautions() == []
    assert result.meters[["side", "readings", "flagged"]].to_numpy().tolist() == [
        ["", 30, 0],
        ["to", 30, 1],
    ]
    assert findings.flagged(run)["sensor"].tolist() == ["line.out (to side), p_kw"]
    assert run.predictions.sensors["predicted"].tolist() == [30, 30]
    assert len(advice.next_sensors(run, 1)) == 1


def test_a_side_may_first_appear_in_a_later_update(yard):
    tracker = Tracker(yard)
    parts = [
        readings_of(("line.on", "p_kw", s, x), times=[t])
        for s, x, t in zip(["", "to", ""], [1070, -1060, 1072], TIMES, strict=False)
    ]
    joined = Estimate.join(tracker.update(part) for part in parts)
    assert joined.meters[["side", "readings"]].to_numpy().tolist() == [["", 2], ["to", 1]]
    np.testing.assert_allclose(joined.vm_pu, estimate(yard, pd.concat(parts)).vm_pu)


def test_a_flow_that_is_positive_where_it_leaves_looks_reversed(yard):
    with pytest.warns(UserWarning, match=r"'line.out \(to side\)': the sign looks reversed"):
        estimate(yard, readings_of(("line.out", "p_kw", "to", 1060.0)), "allocation")


@pytest.mark.parametrize(
    ("element", "side"),
    [("line.out", "lv"), ("transformer.up", "mv"), ("load.town", "to"), ("bus.far", "hv")],
)
def test_a_side_that_the_element_lacks_is_refused(yard, element, side):
    table = readings_of(("load.shed", "p_kw", "from", 150), (element, "p_kw", side, 1))
    with pytest.raises(InputError, match=f"{element} has no side '{side}'") as caught:
        estimate(yard, table)
    assert (caught.value.row, caught.value.element) == (1, element)


@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("learned", "forecast-aided")])
def test_an_empty_bus_may_be_read_as_drawing_nothing(yard, method):
    zeros = readings_of(
        ("bus.hub", "p_kw", "", 0), ("bus.hub", "q_kvar", "", -1.3), times=TIMES[:2]
    )
    town = readings_of(("load.town", "p_kw", "", 800), times=TIMES[1:2])
    table, _ = check_readings(yard, pd.concat([zeros.assign(sigma=1.0), town]))
    result, run = estimate(yard, table, method), RunSummary(yard, table, method)
    run.add(result)
    assert len(result.times) == 2
    assert result.vm_pu[1] == pytest.approx(estimate(yard, town, method).vm_pu[0], abs=1e-4)
    assert estimate(yard, table[:1], method).vm_pu[0] == pytest.approx(
        np.abs(power_flow(yard).voltage_pu)
    )


def test_a_setting_on_a_side_that_the_branch_lacks_is_refused_before_any_step(yard):
    with pytest.raises(InputError, match=r"transformer.up has no side 'mv'"):
        check_readings(yard, readings_of(("transformer.up", "tap", "mv", 1.0)))


def test_a_tracker_may_start_from_zeros_at_an_empty_bus(yard):
    tracker = Tracker(yard)
    assert tracker.update(readings_of(("bus.hub", "p_kw", "", 0))).predictions.empty
    later = tracker.update(readings_of(("load.shed", "p_kw", "", 120), times=TIMES[1:2]))
    assert later.predictions["element"].tolist() == ["load.shed"]


@pytest.mark.parametrize("method", ["learned", "forecast-aided"])
def test_the_methods_that_train_take_a_far_side_and_the_sources_bus(method):
    feeder, rng = chain_feeder([0.01 + 0.01j] * 3, [200 + 60j] * 3), np.random.default_rng(0)
    times = pd.date_range("2025-03-01", periods=50, freq="min")
    truth = Scenario(feeder, times, feeder.nominal_kva * rng.uniform(0.6, 1.2, (50, 1)))
    powers = ("p_kw", "q_kvar")
    prompt = [("bus.0", "an", "vm_pu"), ("bus.0", "", "p_kw")]
    prompt += [("line.2", "", quantity, "to") for quantity in powers]
    late = [(f"load.{k}", "", quantity) for k in (1, 2, 3) for quantity in powers]
    table = simulate_readings(truth, every_step(prompt + late, 50), noise_percent=0.01)
    is_load, is_later = table["element"].str.startswith("load"), table["time"] >= times[40]
    table = table[~(is_load & is_later)]  # from then on, the flows have to tell
    if method == "learned":
        table = table.assign(received=table["time"].where(is_load) + pd.Timedelta("2min"))
    result = estimate(feeder, table, method, training_steps=40)
    np.testing.assert_allclose(result.vm_pu[42:], np.abs(truth.voltage_pu[42:]), atol=5e-4)


def test_a_power_at_an_empty_bus_is_refused(yard):
    table = readings_of(("bus.hub", "q_kvar", "", 0), ("bus.hub", "p_kw", "", 40))
    with pytest.raises(
        InputError, match=r"bus.hub has no load .* reads 40 .* Add a load"
    ) as caught:
        estimate(yard, table)
    assert (caught.value.row, caught.value.element) == (1, "bus.hub")
