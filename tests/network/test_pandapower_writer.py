"""pandapower, given our copy of a net, solves to the estimate's voltages."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower.toolbox import nets_equal
from pandapower_reference import add_line, put, town
from test_opendss_writer import NOON, elsewhere
from test_pandapower_nets import ANY_NET, BALANCED_NET
from test_random_switching import STEPS, TABLE_RATIOS, TAPS, _district

import dsse_lib as dsse

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.filterwarnings("error:This est")]


def gap_pu(result, net, exported=None, **options):
    """Return the largest distance of the estimate's phasors from a fresh run on its export."""
    exported, balanced = exported or result.to_pandapower(net, NOON), result.feeder.balanced
    (pp.runpp if balanced else pp.runpp_3ph)(exported, numba=False, **options)
    table = (exported.res_bus if balanced else exported.res_bus_3ph).loc[net.bus.index]
    theirs = [
        table[f"vm{phase}_pu"] * np.exp(1j * np.radians(table[f"va{phase}_degree"]))
        for phase in ([""] if balanced else ["_a", "_b", "_c"])
    ]
    return np.abs(result.voltage_pu[0] - np.nan_to_num(theirs).T.ravel()).max()


@pytest.mark.parametrize(
    "names",
    [
        "generator, ward, motor, storage, voltage-dependent load, load out of service, impedance",
        "extended ward, direct-current line, bus out of service, one of three windings open",
        "slack generator, shunt, open bus switch",
        "static compensator, series compensator",
    ],
)
def test_every_kind_of_element_takes_the_estimate(names):
    net = town()
    pp.create_asymmetric_load(net, 7, 0.5, 0.1, scaling=0.5)
    for name in names.split(", "):
        (ANY_NET | BALANCED_NET)[name](net)
    assert gap_pu(elsewhere(dsse.load_feeder(net, three_phase=False)), net) < 2e-6


@pytest.mark.parametrize("names", ["second grid, delta loads", "bus switch with impedance, zigzag"])
def test_three_phases_take_an_unbalanced_source_and_powers(names):
    net = town()
    pp.create_asymmetric_load(net, 55, 0.03, 0.0, 0.01, 0.01, scaling=0.9)
    pp.create_asymmetric_load(net, 7, 0.5, 0.1, 0.0, 0.1, type="delta")
    pp.create_asymmetric_sgen(net, 4, 0.0, 0.02, type=None)
    pp.create_sgen(net, 55, 0.04, type="PV")
    pp.create_storage(net, 4, 0.08, 1)
    for name in names.split(", "):
        ANY_NET[name](net)
    assert gap_pu(elsewhere(dsse.load_feeder(net)), net) < 2e-6


@pytest.mark.parametrize(("seed", "three_phase"), [(1, True), (2, False), (4, False)])
def test_any_switching_and_taps_between_steps(seed, three_phase):
    rng, net = np.random.default_rng(seed), copy.deepcopy(_district(three_phase))
    kind = list(TAPS)[seed]
    for column, value in TAPS[kind].items():
        net.trafo.loc[1, column] = value
    net.switch["closed"] = (rng.random(len(net.switch)) > 0.2) | (net.switch.index < 3)
    net.line.loc[3, "in_service"], net.shunt["step"] = False, 2 * (seed % 2)
    settings = {(f"switch.{k}", "closed"): int(rng.random() > 0.04) for k in net.switch.index[3:]}
    settings |= {("line.3", "closed"): 1, ("line.2", "closed", "", "to"): 0}
    settings |= {("shunt.0", "closed"): 1 - seed % 2, ("trafo.0", "tap", "", "lv"): 1.02}
    settings |= {(f"trafo.{k}", "tap"): rng.uniform(0.9, 1.1) for k in range(2)}
    if kind == "table":
        settings["trafo.1", "tap"] = TABLE_RATIOS[STEPS == 3][0]
    if not three_phase:
        settings |= {("trafo3w.0", "tap"): 1.033, ("trafo3w.0", "tap", "", "mv"): 0.98}
    result = elsewhere(dsse.load_feeder(net, three_phase).with_settings(settings), seed)
    assert gap_pu(result, net) < 2e-6


@pytest.mark.parametrize(
    ("change", "ratio", "position"),
    [
        (lambda net: None, 1.04, 1.6),
        (put("trafo", tap_pos=1, tap_min=-2, tap_max=2), 1.08, 2),
        (put("trafo", tap_changer_type=None), 1.04, 1),
        (lambda net: DiscreteTapControl(net, 5, 1.04, 1.08), 1.0, 0),
    ],
    ids=["between steps", "beyond the last", "no tap changer", "a controller"],
)
def test_a_ratio_is_a_tap_position_as_far_as_it_can_be(change, ratio, position):
    change(net := town())
    result = elsewhere(dsse.load_feeder(net).with_settings({("trafo.5", "tap"): ratio}))
    exported = result.to_pandapower(net, NOON)
    assert exported.trafo.at[5, "tap_pos"] == pytest.approx(position)
    assert gap_pu(result, net, exported, run_control=True) < 2e-6


def test_a_tracked_day_leaves_the_users_net_alone():
    case = dsse.simulate(net := town(), steps=4, share=1.0, supply_wander=0.01)
    result, before = dsse.estimate(case.feeder, case.readings), copy.deepcopy(net)
    exported = result.to_pandapower(net, result.times[-1])
    assert nets_equal(net, before)
    np.testing.assert_allclose(exported.res_bus["vm_pu"], result.vm_pu[-1], atol=1e-6)
    np.testing.assert_allclose(1000 * exported.load["p_mw"], result.demand_kva[-1, :2].real)


def test_buses_with_measurements_in_place_of_loads_get_loads():
    net = town()
    pp.create_measurement(net, "p", "bus", 0.4, 0.01, 31)
    result = elsewhere(dsse.load_feeder(net)).what_if({"load.bus_bus 31": 400})
    assert gap_pu(result, net) < 2e-6


@pytest.fixture(scope="module")
def in_town():
    return elsewhere(dsse.load_feeder(town()))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_bus(net, 20, name="New"), "only one of them has bus new"),
        (lambda net: add_line(net, 900, 31), "by more than taps and switches"),
        (put("line", length_km=1.0), "first at line.8"),
        (lambda net: pp.create_load(net, 31, 0.1, name="New"), "it adds load.new"),
        (put("ext_grid", bus=7), "same grids"),
    ],
)
def test_another_net_is_refused(change, cause, in_town):
    change(net := town())
    with pytest.raises(dsse.InputError, match=cause):
        in_town.to_pandapower(net, NOON)


def test_what_pandapower_cannot_take_is_refused():
    feeder = dsse.load_feeder(net := town(), three_phase=True)
    blown = elsewhere(feeder.with_settings({("line.40", "closed", "b"): 0}))
    with pytest.raises(dsse.InputError, match=r"line\.40 is open in only some of its phases"):
        blown.to_pandapower(net, NOON)
    with pytest.raises(dsse.InputError, match="not a DataFrame"):
        blown.to_pandapower(pd.DataFrame(), NOON)
    with pytest.raises(dsse.InputError, match="Use `to_opendss`"):
        elsewhere(dsse.load_feeder("ieee13")).to_pandapower(net, NOON)
