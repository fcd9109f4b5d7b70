"""A table of corrections does what the same edits do in OpenDSS, or is refused with its line."""

from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import dsse_lib as dsse
from tests.calibration.estate import ESTATE, changed, estate, table, world

NO_READINGS = world().readings[:0]
HEADER = "kind,element,phase,quantity,filed,value,std,probability,evidence\n"
SAME_AS = {
    "phase load.h1 c": "edit load.h1 bus1=n1.3",
    "phase Load.Lodge L1": "edit line.drop bus1=n2.1",
    "phase load.lane1 c;phase load.lane2 c": "edit line.lane1 bus1=s1.3",
    "phase load.h1 a": "",
    "impedance line.n1 1.5": "edit line.n1 length=0.18",
    "impedance linecode.spur 2;impedance line.s3 0.5": "line.n3.length=.16\nline.s3.length=.04",
    "impedance transformer.works 1.5": "edit transformer.works xhl=6 %rs=[.3 .3]",
    "tap transformer.works 0.975": "edit transformer.works wdg=2 tap=0.975",
    "closed line.tie 1;closed line.link open": "close line.tie 2\nopen line.link 1",
}


def corrected(rows, feeder=None):
    return dsse.apply_corrections(feeder or estate(), NO_READINGS, table(*rows.split(";")))[0]


def by_opendss(model, commands=""):
    """Return OpenDSS's own |v| in p.u., by bus in the order of the phases."""
    engine = opendssdirect.NewContext()
    engine.Text.Commands(f"{model}\nbatchedit load..* vminpu=.5 vmaxpu=1.5\n{commands}")
    engine.Text.Commands(["set tolerance=1e-9", "solve"])
    names = [name.rsplit(".", 1) for name in engine.Circuit.AllNodeNames()]
    return pd.Series(engine.Circuit.AllBusMagPu(), pd.MultiIndex.from_tuples(names)).sort_index()


def ours(feeder):
    return dsse.power_flow(feeder).voltages.set_index(["bus", "phase"])["vm_pu"].sort_index()


@pytest.mark.parametrize("rows", SAME_AS)
def test_a_correction_is_that_edit_in_opendss_and_is_exported_as_such(rows, tmp_path):
    feeder = corrected(rows)
    expected = by_opendss(ESTATE, SAME_AS[rows]).to_numpy()
    assert ours(feeder).to_numpy() == pytest.approx(expected, abs=2e-6)
    commands = dsse.Estimate(feeder, "2025-01-01", demand_kva=feeder.nominal_kva).to_opendss(
        "2025-01-01"
    )
    exported = by_opendss(ESTATE, commands)
    assert exported.to_numpy() == pytest.approx(expected, abs=2e-6)
    names = exported.index.map(lambda node: (node[0], "abc"[int(node[1]) - 1]))
    assert names.tolist() == ours(feeder).index.tolist()


OTHER_SERVICES = {
    "four wires": (
        "new linecode.four nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]\n"
        "~ rmatrix=[.4|.05 .4|.05 .05 .4|.05 .05 .05 .4] xmatrix=[.7|.6 .7|.6 .6 .7|.6 .6 .6 .7]\n"
        "new line.w bus1=bar.1.2.3.0 bus2=w.1.2.3.4 phases=4 linecode=four length=.2\n"
        "new line.x bus1=w.{0}.4 bus2=x.{0}.4 phases=2 r1=2 r0=2 x1=.1 x0=.1 c1=0 c0=0 length=.03\n"
        "new load.x bus1=x.{0}.4 phases=1 kv=.23 kw=9"
    ),
    "a centre-tapped transformer": (
        "new transformer.x phases=1 windings=3 buses=[grid.{0} x.1.0 x.0.2] kvs=[6.35 .23 .23]\n"
        "~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4\nnew load.x bus1=x.1.2 phases=1 kv=.46 kw=900"
    ).replace("900", "15"),
}


@pytest.mark.parametrize("name", OTHER_SERVICES)
def test_other_services_move_too(name):
    feeder = corrected("phase load.x c", estate(OTHER_SERVICES[name].format(1)))
    true = estate(OTHER_SERVICES[name].format(3))
    assert feeder.nodes.equals(true.nodes)
    assert feeder.injections["phase"].equals(true.injections["phase"])
    assert dsse.power_flow(feeder).voltage_pu == pytest.approx(dsse.power_flow(true).voltage_pu)


def test_a_pandapower_net_takes_its_corrections_back():
    import pandapower.networks

    net = pandapower.networks.ieee_european_lv_asymmetric()
    feeder, code = dsse.load_feeder(net), net.line["std_type"].mode()[0].lower()
    load, phase = feeder.injections.loc[0, ["element", "phase"]]
    trafo, other = feeder.branches[-1].name, "a" if phase != "a" else "b"
    rows = f"phase {load} {other};impedance linecode.{code} 1.5;impedance {trafo} 1.2"
    feeder = corrected(rows, feeder)
    result = dsse.Estimate(feeder, "2025-01-01", demand_kva=feeder.nominal_kva)
    again = result.to_pandapower(net, "2025-01-01")  # which refuses unless pandapower agrees
    assert (
        again.asymmetric_load[f"p_{other}_mw"].iloc[0]
        == net.asymmetric_load[f"p_{phase}_mw"].iloc[0]
    )
    factors = again.line["length_km"] / net.line["length_km"]
    assert factors.to_numpy() == pytest.approx(
        np.where(net.line["std_type"].str.lower() == code, 1.5, 1)
    )


def test_meters_are_corrected_channel_by_channel():
    sound = world().readings
    read = changed(sound, "element == 'load.h2' and quantity != 'vm_pu'", value=np.negative)
    read = changed(read, "element == 'source' and quantity == 'p_kw'", value=np.negative)
    is_volts = "element == 'load.shop' and quantity == 'vm_pu'"
    read = changed(read, is_volts, phase=lambda phase: phase.replace({"a": "b", "b": "a"}))
    read = changed(read, is_volts, value=lambda v: 1.01 * v, sigma=lambda v: 1.01 * v)
    read = changed(
        read, f"{is_volts} and phase == 'a'", value=lambda v: v / 1.01, sigma=lambda v: v / 1.01
    )
    rows = table(
        *("sign load.h2 -1", "gain load.shop 1.01", "gain load.shop 1 a vm_pu", "sign source -1"),
        *("channel_phase load.shop b a vm_pu", "channel_phase load.shop a b vm_pu"),
    )
    rows.loc[3, "quantity"], before = "p_kw", read.copy()
    feeder, again = dsse.apply_corrections(estate(), read, rows)
    pd.testing.assert_frame_equal(again, sound, check_dtype=False)
    assert feeder is estate() and read.equals(before)


def test_labels_of_a_moved_load_follow_it():
    readings = dsse.simulate(estate(), 2, share=1.0).readings
    _, moved = dsse.apply_corrections(estate(), readings, table("phase load.lodge a"))
    assert set(moved.query("element == 'load.lodge'")["phase"]) == {"a"}
    assert moved.query("element != 'load.lodge'").equals(readings.query("element != 'load.lodge'"))


def test_half_of_a_swap_is_refused():
    with pytest.raises(dsse.InputError, match=r"a and b of load.shop .* both on phase b"):
        dsse.apply_corrections(estate(), world().readings, table("channel_phase load.shop b a"))


def test_a_row_that_meets_no_reading_is_pointed_out():
    with pytest.warns(UserWarning, match="No reading is of the channels .* at bus.n1"):
        dsse.apply_corrections(estate(), world().readings, table("gain bus.n1 1.01"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("phase,load.h99,,,a,b", "no element 'load.h99'. Did you mean"),
        ("impedance,linecode.cabel,,,1,1.2", "Did you mean 'linecode.cable'"),
        ("phase,,,,a,b", "no element ''"),
        ("phaze,load.h2,,,a,b", "Did you mean 'phase'"),
        ("phase,load.h1,,,a,c", "given twice"),
        ("phase,load.h2,,,a,d", "has the phases a, b, c"),
        ("phase,load.h2,,,a,", "`value` cannot be ''"),
        ("phase,load.shop,,,a,b", "cannot move"),
        ("phase,line.drop,,,b,a", "cannot move"),
        ("phase,load.lane1,,,b,a", "lateral with 'load.lane2'"),
        ("impedance,load.h2,,,1,1.2", "whole line or transformer"),
        ("impedance,line.n1,a,,1,1.2", "no phase"),
        ("impedance,line.n1,,,1,0", "`value` cannot be '0'"),
        ("impedance,line.n1,,,1,nan", "`value` cannot be 'nan'"),
        ("tap,transformer.works,,,1,3", "`value` cannot be '3'"),
        ("tap,line.n1,,,1,1.05", "cannot take tap"),
        ("closed,line.tie,,,0,0.5", "cannot take closed"),
        ("closed,load.h2,,,1,0", "no branch"),
        ("gain,load.h2,,,1,0.002", "the reading over the truth"),
        ("gain,load.h2,,volts,1,1.002", "`quantity` cannot be 'volts'"),
        ("gain,bus.lodge,c,vm_v,1,1.002", "has no phase 'c'"),
        ("gain,load.h2,,,1,1.002,wide", "`std` cannot be 'wide'"),
        ("sign,load.h2,,,1,0", "Give -1"),
        ("sign,load.h2,,vm_v,1,-1", "`quantity` cannot be 'vm_v'"),
        ("channel_phase,load.shop,,,a,b", "label as `phase`"),
    ],
)
def test_a_wrong_row_is_refused_with_its_line(row, message, tmp_path):
    (path := tmp_path / "fix.csv").write_text(f"{HEADER}phase,load.h1,,,a,b\n\n{row}\n")
    with pytest.raises(dsse.InputError, match=f"fix.csv, line 4: .*{message}") as refusal:
        dsse.estimate(estate(), world().readings, corrections=path)
    assert (refusal.value.file, refusal.value.row) == (str(path), 4)


def test_other_files_are_refused(tmp_path):
    (path := tmp_path / "fix.csv").write_text("kind,element,value,version\nphase,load.h1,b,2\n")
    for given, message in [
        (path, "up to version 1. Upgrade"),
        (tmp_path / "none.csv", "There is no file"),
        (Path(__file__), "needs a header"),
        (pd.DataFrame({"kind": []}), "no column 'element'"),
        (table("phase load.h0 b"), "row 0: the feeder has no element"),
        ({"kind": "phase"}, "as a DataFrame"),
    ]:
        with pytest.raises(dsse.InputError, match=message):
            dsse.apply_corrections(estate(), NO_READINGS, given)


@pytest.mark.parametrize("form", ["version 1", "semicolons", "workbook", "only a header"])
def test_a_table_survives_a_spreadsheet(form, tmp_path):
    path = Path(__file__).with_name("version_1.csv")
    rows, expected = pd.read_csv(path, dtype=str), "phase load.h3 a;impedance linecode.cable 1.25"
    if form == "semicolons":
        rows["value"] = rows["value"].str.replace(".", ",")
        rows.iloc[:, ::-1].rename(columns=str.title).assign(Mine="ok").to_csv(
            path := tmp_path / "x.csv",
            sep=";",
            index=False,
            encoding="utf-16",
            lineterminator="\r\n",
        )
    elif form == "workbook":
        rows["value"] = ["a", 1.25, -1, 1.004]
        rows.to_excel(path := tmp_path / "x.xlsx", index=False)
    elif form == "only a header":
        (path := tmp_path / "x.csv").write_text(HEADER)
        assert dsse.apply_corrections(estate(), NO_READINGS, path)[0] is estate()
        return
    feeder, readings = dsse.apply_corrections(estate(), world().readings, path)
    assert ours(feeder).equals(ours(corrected(expected)))
    factors = (world().readings["value"] / readings["value"]).round(9).dropna()
    assert sorted(factors.unique()) == [-1, 1, 1.004]


def test_intervals_allow_for_the_deviations_of_gains_and_taps():
    readings, rows = world(steps=4).readings, table("gain load.h1 1", "tap transformer.works 1")
    plain = dsse.estimate(estate(), readings, corrections=rows)
    wider = dsse.estimate(estate(), readings, corrections=rows.assign(std=[0.002, 0.01]))
    added = np.sqrt(wider.vm_std_pu**2 - plain.vm_std_pu**2) / plain.vm_pu
    assert added == pytest.approx(
        np.tile(np.where(estate().nodes["bus"] == "yard", 0.01, 0.002), (4, 1))
    )
    assert np.array_equal(wider.voltage_pu, plain.voltage_pu)


def test_every_method_gets_the_corrected_feeder_unless_it_asks_for_the_table():
    rows, readings = table("phase load.h1 c"), world(steps=2).readings
    result = dsse.estimate(estate(), readings, "allocation", corrections=rows)
    assert result.injections.query("element == 'load.h1'")["phase"].tolist() == ["c", "c"]

    def mine(feeder, readings, corrections):
        assert corrections == "my own" and feeder is estate()
        return dsse.Estimate(feeder, readings["time"][:1], demand_kva=feeder.nominal_kva)

    assert len(dsse.estimate(estate(), readings, mine, corrections="my own").times) == 1
