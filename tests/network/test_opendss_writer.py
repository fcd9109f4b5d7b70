"""OpenDSS, given the master file and then our commands, solves to the estimate's voltages."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dss_reference import BASES, HEAD, NUMBER_OF_PHASE, _engine, write
from test_opendss_elements import BEHIND_SWITCH, CIRCUITS, LOOP, REGULATOR
from test_random_switching import CIRCUIT, SIDES, random_part, switching

import dsse_lib as dsse
from dsse_lib.network.joining import join_copies
from dsse_lib.resources import DATA_DIR

pytestmark = pytest.mark.filterwarnings("error:This estimate")
NOON = "2025-02-03 12:00"
MORE_CIRCUITS = {
    "daily mode": """
        new loadshape.day npts=2 interval=1 mult=[.3 .6]
        new load.shaped bus1=m.1 phases=1 kv=7.2 kw=900 daily=day status=exempt
        vsource.source.daily=day
        set mode=daily number=1""",
    "a wrong kV": "new load.x bus1=m.1 phases=1 kv=.24 kw=1\nnew load.y bus1=m kv=69 kw=9000",
    "stand-in's name taken": "new load.x bus1=m kv=12.47 kw=90\nnew load.x_a bus1=m kv=12.47 kw=60",
    "odd names": """
        new "line.to the mill" bus1=m bus2="old mill" linecode=oh
        new "load.old mill" bus1="old mill" kv=12.47 kw=900
        new "capacitor.a,b" bus1="old mill" kv=12.47 kvar=300""",
    "earthed load": "new load.x bus1=m.1.2.3.4 kv=12.47 kw=900 rneut=5\n"
    "new reactor.rod bus1=m.4 phases=1 r=2 x=0",
    "a switch that is not in its normal state": LOOP
    + "new swtcontrol.tie switchedobj=line.tie normal=open state=close",
    "unequal sequences": "vsource.source.z2=[.3 1.1]",
    "delta behind an open phase": """
        new line.fused bus1=m bus2=f linecode=oh
        new load.motor bus1=f conn=delta kv=12.47 kw=300
        new generator.wind bus1=f conn=delta kv=12.47 kw=30
        open line.fused 1 2""",
}


def elsewhere(feeder, seed=0, spread=0.5):
    """Return an estimate far from the file: each leg's power, and each phase of the source."""
    rng, source = np.random.default_rng(seed), feeder.source
    factors = 0.985 * np.exp(0.3j) * (1 + rng.normal(0, 0.004, (len(source.nodes), 2)) @ [1, 1j])
    moved = replace(feeder, source=replace(source, voltage_pu=source.voltage_pu * factors))
    shares = 1 - spread * rng.uniform(0, 2.4, (2, len(feeder.injections)))  # some turn round
    kva = shares[0] * feeder.nominal_kva.real + 1j * shares[1] * feeder.nominal_kva.imag
    return dsse.Estimate(feeder, NOON, dsse.power_flow(moved, kva).voltage_pu, kva)


def engine_after(path, commands, solved_first=False):
    engine = _engine()
    engine.Text.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{path}"'])
    if solved_first:
        engine.Text.Commands(["set maxcontroliter=200 maxiterations=200", "solve"])
    engine.Text.Commands(commands)
    assert engine.Solution.Converged()
    return engine


def gap_pu(result, engine, step=-1):
    """Return the largest distance of the engine's phasors from the estimate's, on live nodes."""
    feeder, live = result.feeder, result.at(result.times[step]).live
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    by_name = dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True))
    names = feeder.nodes["bus"] + "." + feeder.nodes["phase"].replace(NUMBER_OF_PHASE)
    theirs = np.array([by_name[name] for name in names[live]]) / feeder.base_v[live]
    return np.abs(result.voltage_pu[step, live] - theirs).max()


@pytest.mark.parametrize("name", CIRCUITS | MORE_CIRCUITS)
def test_every_kind_of_element_takes_the_estimate(name, tmp_path):
    (tmp_path / "shape.csv").write_text("500\n900\n700\n")
    path = write(tmp_path, (CIRCUITS | MORE_CIRCUITS)[name])
    feeder = dsse.load_feeder(path)
    floats = any("neutral point is held" in note for note in feeder.notes)
    result = elsewhere(feeder, spread=0.1 if floats else 0.5)
    assert gap_pu(result, engine_after(path, result.to_opendss(NOON))) < 2e-6


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123"])
def test_bundled_feeders_take_the_estimate(name):
    result, path = (
        elsewhere(dsse.load_feeder(name), spread=0.3),
        DATA_DIR / "feeders" / f"{name}.dss",
    )
    assert gap_pu(result, engine_after(path, result.to_opendss(NOON))) < 1e-5


def test_a_tracked_day_as_text_as_lines_and_as_a_file(tmp_path):
    case = dsse.simulate("ieee13", steps=8, minutes=180, share=0.5, supply_wander=0.01)
    result, path = dsse.estimate(case.feeder, case.readings), DATA_DIR / "feeders" / "ieee13.dss"
    assert result.feeders[-1].branches != case.feeder.branches
    text = result.to_opendss(result.times[-1])
    (tmp_path / "now.dss").write_text(text)
    for commands in (text, text.splitlines(), f'redirect "{tmp_path / "now.dss"}"'):
        for solved_first in (False, True):
            assert gap_pu(result, engine_after(path, commands, solved_first)) < 1e-6

    # The model stays a model: the head's power is right, and it answers a what-if as we do.
    engine = engine_after(path, text)
    now = result.at(result.times[-1])
    head = now.source.nodes
    head_kva = result.voltage_pu[-1, head] @ np.conj(now.admittance @ result.voltage_pu[-1])[head]
    assert -complex(*engine.Circuit.TotalPower()) == pytest.approx(head_kva, rel=1e-5)
    engine.Text.Commands("new load.more bus1=611.3 phases=1 kv=2.4 kw=300 kvar=0 vminpu=.5\nsolve")
    assert gap_pu(result.what_if({"load.611": 300}), engine) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_any_switching_from_any_filed_state(seed, tmp_path):
    rng, names, filed = np.random.default_rng(seed), list(SIDES), []
    for name in rng.choice(names, 4, replace=False):
        opened = switching(name, False, *random_part(rng, name))
        filed += [f"disable {name}"] if rng.random() < 0.4 else opened
    path = write(tmp_path, CIRCUIT + "\n".join(filed))
    feeder = dsse.load_feeder(path)
    for _ in range(4):
        settings = {
            (str(name), "closed", *random_part(rng, name)): int(rng.random() < 0.75)
            for name in rng.choice(names, 6, replace=False)
        }
        settings["transformer.three", "tap", "", str(rng.choice(["hv", "mv"]))] = 1.13
        settings |= {(name, "tap"): rng.uniform(0.9, 1.1) for name in names[-4:]}
        result = elsewhere(feeder := feeder.with_settings(settings), seed)
        assert gap_pu(result, engine_after(path, result.to_opendss(NOON))) < 2e-5


@pytest.mark.parametrize(
    ("body", "settings"),
    [
        (CIRCUITS["capacitors"], {"capacitor.switched": 1, "capacitor.steps": 0}),
        (CIRCUITS["capacitors"], {"capacitor.series": 0, "capacitor.floating": 0}),
        (CIRCUITS["open tie"], {"line.tie": 1}),
        (CIRCUITS["open tie"], {"line.right": 0}),
        (BEHIND_SWITCH + "line.sw.enabled=no", {"line.sw": 1}),
        (CIRCUITS["dead beside a live neutral"], {"line.sw": 1}),
        (
            REGULATOR + "new line.tie bus1=m.3.1.2 bus2=far.3.1.2 linecode=oh enabled=no",
            {"line.tie": 1, "line.lateral": 0},
        ),
    ],
    ids=lambda value: "" if isinstance(value, str) else str(value),
)
def test_what_controls_or_the_file_had_switched(body, settings, tmp_path):
    path = write(tmp_path, body)
    moved = {(name, "closed"): closed for name, closed in settings.items()}
    result = elsewhere(feeder := dsse.load_feeder(path).with_settings(moved))
    for solved_first in (False, True):
        engine = engine_after(path, result.to_opendss(NOON), solved_first)
        assert gap_pu(result, engine) < 2e-6
    theirs = pd.Series(engine.Circuit.AllBusMagPu(), engine.Circuit.AllNodeNames())
    last = feeder.nodes[feeder.live & (feeder.nodes["phase"] == "a")].iloc[-1]
    assert theirs[f"{last['bus']}.1"] == pytest.approx(result.vm_pu[0, last.name], abs=1e-5)


def test_fifty_hertz_and_positive_sequence(tmp_path):
    path = tmp_path / "master.dss"
    for text in (
        f"set defaultbasefrequency=50{HEAD}{LOOP}",
        f"{HEAD}{LOOP}makebuslist\nmakeposseq",
    ):
        path.write_text(text + BASES)
        result = elsewhere(dsse.load_feeder(path))
        assert result.feeder.balanced == ("makeposseq" in text)
        assert gap_pu(result, engine_after(path, result.to_opendss(NOON))) < 2e-6


def test_a_load_of_one_leg_keeps_its_name_and_a_pickle_its_master_file():
    result = pickle.loads(pickle.dumps(elsewhere(dsse.load_feeder("ieee13"))))
    engine = engine_after(DATA_DIR / "feeders" / "ieee13.dss", result.to_opendss(NOON))
    p_kw = result.injections.set_index(["element", "phase"])["p_kw"]
    for name, key in {"611": ("load.611", "c"), "671_bc": ("load.671", "bc")}.items():
        engine.Loads.Name(name)
        assert engine.Loads.kW() == pytest.approx(p_kw[key])


def test_a_feeder_that_is_not_its_master_files_is_refused():
    feeder = dsse.load_feeder("ieee13")
    k = feeder.branch_index["line.632633"]
    longer = replace(feeder.branches[k], admittance_s=feeder.branches[k].admittance_s / 1.1)
    weaker = replace(feeder.source, impedance_ohm=2 * feeder.source.impedance_ohm)
    for other, cause in [
        (dsse.load_feeder("case33bw"), "use `to_pandapower`"),
        (join_copies(feeder, 2), "by more than taps and switches"),
        (feeder._with_states({k: longer}), "first at line.632633"),
        (replace(feeder, source=weaker), "source of ieee13"),
    ]:
        with pytest.raises(dsse.InputError, match=cause):
            elsewhere(other).to_opendss(NOON)
