"""Scripts that OpenDSS loads in its own way, and a caller who uses OpenDSS too."""

import os

import numpy as np
import opendssdirect
import pytest
from dss_reference import BASES, CONSTANT_POWER, HEAD, gap_pu, solved, volts_of, write

import dsse_lib as dsse
from dsse_lib.network.controls import branch_of

STREET = "new line.street bus1=m bus2=e linecode=oh length=4\nnew load.e bus1=e kv=12.47 kw=900\n"
REGULATOR = """
new line.sw bus1=m bus2=d switch=yes
new transformer.reg buses=[d r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.01 %loadloss=.001
new regcontrol.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60 delay=45
new capacitor.bank bus1=r kv=12.47 kvar=300
new capcontrol.bank capacitor=bank element=line.sw terminal=2 type=voltage ptratio=60 on=110 off=115
new load.r bus1=r kv=12.47 kw=900
"""
KIOSK = "new transformer.t buses=[e lv] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=4\n"


def voltages(folder, body, bases=BASES):
    return dsse.power_flow(dsse.load_feeder(write(folder, body, bases))).voltage_pu


@pytest.mark.parametrize(
    ("extra", "note"),
    [
        ("new monitor.k _amps element=line.street\n~ mode=1", "left out: monitor.k"),
        ("new monitor.k line.street colour=red", "left out: monitor.k"),
        ("new energymeter.k line.gone\n~ peakcurrent=[1 1 1]", "left out: energymeter.k"),
        (
            "new line.off bus1=m bus2=e enabled=no\nnew energymeter.k line.off\nsolve",
            "line.off is disabled",
        ),
        ("new energymeter.k line.head\nsolve\ncapacity", "by it: capacity"),
        ("set seasonrating=yes markswitches=yes\nshow voltages", "by it: set seasonrating."),
        ("set mode=yearly", "study in the script was not run"),
        ("new load.lamp bus1=pole.3.1 phases=1 conn=delta kv=.24 kw=1\nsolve", "bus pole"),
        ("new capacitor.lost bus1=i conn=delta\nnew generator.lost bus1=i kw=80", "bus i"),
        # The matrix of these islands is singular, so that OpenDSS alone solves nothing.
        ("new capacitor.lost bus1=i conn=delta", "bus i"),
        ("new reactor.lost bus1=i bus2=j r=1 x=0\nsolve", "bus i, j"),
        ("new load.idle bus1=i kw=0 kvar=0", "Not supplied: load.idle"),
        ("new load.idle bus1=i.1.2 phases=1 conn=delta kw=0 kvar=0", "Not supplied: load.idle"),
        ("new isource.lost bus1=i amps=1", "bus i"),
    ],
)
def test_what_is_of_no_use_is_noted_and_changes_nothing(extra, note, tmp_path):
    expected = voltages(tmp_path, STREET)
    feeder = dsse.load_feeder(write(tmp_path, STREET + extra))
    assert any(note in each for each in feeder.notes)
    assert not any("differ" in each for each in feeder.notes)
    assert dsse.power_flow(feeder).voltage_pu[feeder.live] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("island", ["new load.idle bus1=i kw=0", "new capacitor.c bus1=i conn=ll"])
def test_a_singular_island_does_not_leave_the_voltages_of_an_earlier_solution(island, tmp_path):
    later = f"{BASES}solve\nload.r.kw=6000\n"
    expected = voltages(tmp_path, REGULATOR, later)
    feeder = dsse.load_feeder(write(tmp_path, REGULATOR, later + island))
    assert dsse.power_flow(feeder).voltage_pu[feeder.live] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("mode", ["time", "event", "multirate"])
def test_timed_controls_come_to_rest(mode, tmp_path):
    expected = voltages(tmp_path, REGULATOR)
    script = f"{REGULATOR}set mode=daily number=9 controlmode={mode}\nsolve"
    assert voltages(tmp_path, script) == pytest.approx(expected, abs=1e-8)
    assert np.abs(expected).max() > 1.035


@pytest.mark.parametrize(
    "opening", ["open line.sw 1", "disable line.sw", "new swtcontrol.s line.sw 1 action=open"]
)
def test_controls_in_a_dead_section_are_where_they_settle_once_it_is_on(opening, tmp_path):
    feeder = dsse.load_feeder(write(tmp_path, REGULATOR + opening))
    assert not feeder.supplied.all()
    closed = feeder.with_settings({("line.sw", "closed"): 1})
    assert not branch_of(closed, "capacitor.bank").closed
    assert gap_pu(closed, solved(write(tmp_path, REGULATOR))) < 1e-6


def test_a_bus_that_was_dead_when_the_bases_were_found_gets_that_of_its_level(tmp_path):
    for script in (
        "open line.street 1 1" + BASES,
        "open line.street 1" + BASES + "close line.street 1",
    ):
        feeder = dsse.load_feeder(write(tmp_path, STREET + script, ""))
        assert feeder.base_v == pytest.approx(12470 / np.sqrt(3))


def test_an_autotransformer_gives_its_bases_and_has_a_regulator(tmp_path):
    body = """new autotrans.a buses=[m mv] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=4
        new regcontrol.a transformer=a winding=2 vreg=125 ptratio=20
        new load.mv bus1=mv kv=4.16 kw=600"""
    assert voltages(tmp_path, body, "") == pytest.approx(voltages(tmp_path, body), abs=1e-8)
    branch = branch_of(dsse.load_feeder(write(tmp_path, body)), "autotrans.a")
    assert branch.tap_changer.step == pytest.approx(0.00625)
    change = branch.with_tap(branch.tap + 1e-4).admittance_s - branch.admittance_s
    assert branch.admittance_derivative_s("tap") == pytest.approx(change / 1e-4, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("filed_open", [False, True])
@pytest.mark.parametrize(
    "behind",
    [
        "new load.delta bus1=e conn=delta kv=12.47 kw=600",
        KIOSK + "new load.lv bus1=lv kv=.48 kw=200",
    ],
    ids=["delta load", "delta winding"],
)
def test_an_open_phase_is_fed_back_through_a_delta(behind, filed_open, tmp_path):
    body = f"new line.fuse bus1=m bus2=e linecode=oh\n{behind}\n"
    body += f"batchedit load..* vminpu=.8 vlowpu=.79{BASES}"
    feeder = dsse.load_feeder(write(tmp_path, body + "open line.fuse 1 2" * filed_open, ""))
    for closed, command in [(0, "open line.fuse 1 2"), (1, "")]:
        feeder = feeder.with_settings({("line.fuse", "closed", "b"): closed})
        ours = dsse.power_flow(feeder).voltage_pu
        assert ours == pytest.approx(
            volts_of(feeder, HEAD + body + command) / feeder.base_v, abs=1e-4
        )
        assert np.abs(ours).min() == pytest.approx(1 if closed else 0.5, abs=0.04)


def test_estimate_allocates_the_loads(tmp_path):
    body = """new load.x bus1=m kv=12.47 xfkva=900 allocationfactor=.2
        new energymeter.head line.head peakcurrent=[40 70 40]"""
    feeder = dsse.load_feeder(write(tmp_path, body, BASES + "solve\nestimate"))
    assert not list(tmp_path.glob("*.csv"))
    assert gap_pu(feeder, solved(write(tmp_path, body, BASES + "solve\nallocateloads"))) < 1e-6
    assert feeder.nominal_kva.real.sum() > 800


def test_a_positive_sequence_model_carries_three_phases(tmp_path):
    (tmp_path / "three.dss").write_text(
        "new circuit.c basekv=11\nnew line.l bus1=sourcebus bus2=e r1=3 x1=4\n"
        f"new load.e bus1=e kv=11 kw=900\n{CONSTANT_POWER}set voltagebases=[11]\ncalcv"
    )
    (tmp_path / "one.dss").write_text("redirect three.dss\nmakeposseq")
    three, one = (dsse.load_feeder(tmp_path / name) for name in ("three.dss", "one.dss"))
    assert one.balanced
    assert one.nominal_kva.real.sum() == pytest.approx(900)
    expected = dsse.power_flow(three, [500, 500, 500]).voltage_pu[::3]
    assert dsse.power_flow(one, [1500]).voltage_pu == pytest.approx(expected, abs=1e-6)


def test_a_load_whose_kv_does_not_fit_is_noted_if_that_changes_its_power(tmp_path):
    body = STREET + KIOSK + "new load.shop bus1=lv kw=100 "
    (note,) = dsse.load_feeder(write(tmp_path, body)).notes
    assert note.startswith("The kV of these does not fit") and note.endswith("load.shop.")
    assert not dsse.load_feeder(write(tmp_path, body + "kv=.48")).notes
    assert not dsse.load_feeder(write(tmp_path, body + "kv=.6 vminpu=.5")).notes


def test_a_mistake_carries_its_file_and_line(tmp_path):
    (tmp_path / "lines.dss").write_text("\nnew line.x bus1=m bus2=n linecode=gone")
    with pytest.raises(dsse.InputError) as caught:
        dsse.load_feeder(write(tmp_path, "redirect lines.dss"))
    assert (caught.value.file, caught.value.row) == (str(tmp_path / "lines.dss"), 2)


def test_the_callers_settings_neither_matter_nor_change(tmp_path, monkeypatch):
    basic, errors, folder = opendssdirect.Basic, opendssdirect.Error, os.getcwd()
    expected = voltages(tmp_path, STREET)
    theirs = {basic.AllowChangeDir: True, basic.AllowEditor: True, basic.AdvancedTypes: True}
    theirs |= {basic.CompatFlags: 2, basic.COMErrorResults: False, errors.EarlyAbort: False}
    theirs |= {errors.ExtendedErrors: False, errors.UseExceptions: False}
    before = {setting: setting() for setting in theirs}
    monkeypatch.setenv("DSS_BASE_FREQUENCY", "50")
    try:
        for setting, value in theirs.items():
            setting(value)
        opendssdirect.Text.Command("nonsense")
        assert voltages(tmp_path, STREET) == pytest.approx(expected, abs=1e-12)
        with pytest.raises(dsse.InputError, match="gone"):
            dsse.load_feeder(write(tmp_path, "new line.x bus1=m bus2=n linecode=gone"))
        assert {setting: setting() for setting in theirs} == theirs
        assert os.getcwd() == folder
    finally:
        pending = errors.Number()
        for setting, value in before.items():
            setting(value)
    assert pending
