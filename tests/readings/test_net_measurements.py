"""A pandapower net's own measurements, against pandapower's power flow and its own estimate."""

import warnings
from itertools import product

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandas as pd
import pytest
from pandapower.networks import create_cigre_network_lv

from dsse_lib import InputError, estimate, load_feeder, power_flow
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.reader import read_with_account
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import numbered_sensors

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def district():
    """Return a net whose buses' names are other buses' indices, with every kind of element."""
    net = pp.create_empty_network()
    for index, kv in zip((10, 11, 12, 13, 14, 15, 16), (110, 20, 10, 20, 20, 0.4, 20), strict=True):
        pp.create_bus(net, kv, index=index, name=str(index + 1))
    pp.create_ext_grid(net, 10, vm_pu=1.02)
    pp.create_transformer3w_from_parameters(
        net, 10, 11, 12, 110, 20, 10, 25, 16, 10, 11, 9, 10, 0.4, 0.3, 0.3, 20, 0.1
    )
    for start, end in ((11, 13), (14, 13), (14, 16)):
        pp.create_line_from_parameters(net, start, end, 3, 0.25, 0.3, 200, 0.35)
    pp.create_transformer_from_parameters(net, 14, 15, 0.63, 20, 0.4, 1.1, 5, 0.8, 0.2, 150)
    for bus, p_mw in ((10, 0.7), (12, 4), (14, 2.2), (15, 0.35), (16, 1.3)):
        pp.create_load(net, bus, p_mw, 0.3 * p_mw)
    pp.create_sgen(net, 16, 0.6, 0.1, name="Wind")
    pp.create_shunt(net, 14, -0.4)
    return net


def measure(net, true, seed=None):
    """Add every measurement that pandapower's estimator takes, from the solved net `true`."""
    pp.runpp(true, numba=False)
    rng = np.random.default_rng(seed)

    def add(kind, table, index, value, std, side=None):
        noise = 0 if seed is None else rng.normal(0, std)
        pp.create_measurement(net, kind, table, value + noise, std, index, side)

    shunts = true.res_shunt.groupby(true.shunt["bus"]).sum().reindex(true.bus.index).fillna(0)
    for bus, result in true.res_bus.iterrows():
        add("v", "bus", bus, result["vm_pu"], 0.002)
        for column in ("p_mw", "q_mvar"):
            add(column[0], "bus", bus, result[column] - shunts.at[bus, column], 0.01)
    for table, sides in SIDES.items():
        for index, result in true[f"res_{table}"].iterrows():
            for side in sides:
                add("p", table, index, result[f"p_{side}_mw"], 0.01, side)
                add("q", table, index, result[f"q_{side}_mvar"], 0.01, side)
                add("i", table, index, result[f"i_{side}_ka"], 0.02 * result[f"i_{side}_ka"], side)
    return net


def assert_exact(net, table):
    """The readings are those of the feeder's nominal state."""
    feeder = load_feeder(net)
    table, account = check_readings(feeder, table)
    assert account.cautions() == []
    table = table[table["value"].abs() > 1e-6]
    keys, number = numbered_sensors(table)
    expected = Sensors(feeder, keys).measure(power_flow(feeder).voltage_pu, feeder.nominal_kva)
    np.testing.assert_allclose(table["value"], expected[number], rtol=1e-4, atol=1e-3)


def test_units_signs_sides_and_names_are_those_of_pandapowers_results():
    net = district()
    measure(net, net)
    pp.create_measurement(net, "va", "bus", net.res_bus.at[15, "va_degree"], 0.1, 15)
    for table in ("load", "sgen", "shunt", "ext_grid"):
        for column in ("p_mw", "q_mvar"):
            pp.create_measurement(net, column[0], table, net[f"res_{table}"].at[0, column], 0.01, 0)
    by_bus = (net.measurement["element_type"] == "line") & (net.measurement["element"] == 1)
    net.measurement.loc[by_bus, "side"] = net.measurement["side"][by_bus].map(
        {"from": 14, "to": 13.0}
    )
    table, account = read_with_account(net, start="2025-06-01 08:00")
    assert len(table) == len(net.measurement)
    assert set(table["time"]) == {pd.Timestamp("2025-06-01 08:00")}
    assert table.query("element == 'generator.wind'")["sigma"].tolist() == [10, 10]
    assert account.cautions() == []
    assert_exact(net, table)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loads", ["as filed", "none"])
def test_the_estimate_agrees_with_pandapowers_own(seed, loads):
    net, true, rng = district(), district(), np.random.default_rng(seed)
    true.load["scaling"], true.ext_grid["vm_pu"] = rng.uniform(0.5, 1.5, 5), rng.uniform(1, 1.04)
    measure(net, true, seed)
    if loads == "none":
        net.load, net.sgen = net.load[:0], net.sgen[:0]
        net.measurement = net.measurement.query("not (element == 10 and measurement_type != 'v')")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert pp.estimation.estimate(net)["success"]
    # Like pandapower, take the transformers' ratios and the voltmeters' gains as right.
    result = estimate(load_feeder(net), read_with_account(net)[0], without="offsets")
    assert result.flagged.empty
    np.testing.assert_allclose(result.vm_pu[0], net.res_bus_est["vm_pu"], atol=1e-3)
    flows_kw = result.branches.query("element.str.startswith('line')")["p_kw"]
    np.testing.assert_allclose(flows_kw, 1000 * net.res_line_est["p_from_mw"], atol=20)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("p_mw", [0.004, 0.9])
@pytest.mark.parametrize("loads", ["none", "at zero"])
def test_no_sound_flow_is_doubted_for_its_size_where_the_net_gives_none(loads, p_mw):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 10)
    pp.create_ext_grid(net, 0)
    for start, end in ((0, 1), (2, 0), (1, 2)):
        pp.create_line_from_parameters(net, start, end, 2 + start, 0.4, 0.3, 10, 0.4)
    pp.create_loads(net, [1, 2], [p_mw, 1.4 * p_mw], 0.3 * p_mw)
    pp.runpp(net, numba=False)
    for line, column in product((0, 1), ("p_to_mw", "q_to_mvar")):
        value = net.res_line.at[line, column]
        pp.create_measurement(net, column[0], "line", value, 0.005 * p_mw, line, "to")
    pp.create_measurement(net, "p", "bus", p_mw, 0.005 * p_mw, 1)
    net.load = net.load[:0] if loads == "none" else net.load.assign(p_mw=0.0, q_mvar=0.0, sn_mva=2)
    result = estimate(load_feeder(net), read_with_account(net)[0])
    assert result.flagged.empty
    np.testing.assert_allclose(result.vm_pu[0], net.res_bus["vm_pu"], atol=2e-4)


def test_no_sound_bus_power_is_doubted_for_its_size_or_sign_where_the_net_has_no_loads():
    net = create_cigre_network_lv()
    net.load.loc[[3, 9], "p_mw"] *= -1
    pp.runpp(net, numba=False)
    pp.create_measurement(net, "v", "bus", 1.0, 0.002, 0)
    for bus, column in product(net.bus.index, ("p_mw", "q_mvar")):
        pp.create_measurement(net, column[0], "bus", net.res_bus.at[bus, column], 1e-4, bus)
    net.load = net.load[:0]
    result = estimate(load_feeder(net), read_with_account(net)[0])
    assert result.flagged.empty
    np.testing.assert_allclose(result.vm_pu[0], net.res_bus["vm_pu"], atol=1e-4)


def test_what_cannot_be_used_is_skipped_and_counted_and_repeats_are_averaged():
    net = district()
    net.load.loc[1, "in_service"] = False
    pp.create_measurement(net, "ia", "line", 30, 1, 0, "from")
    pp.create_measurement(net, "p", "load", 4, 0.1, 1)
    pp.create_measurement(net, "v", "bus", np.nan, 0.1, 11)
    pp.create_measurement(net, "p", "line", 3.0, 0.03, 0, "from")
    pp.create_measurement(net, "p", "line", 3.5, 0.04, 0, 11)
    table, account = read_with_account(net)
    (reading,) = table.itertuples()
    assert (reading.value, reading.sigma) == pytest.approx((3180, 24))
    assert account.table().groupby("kind")["readings"].sum().to_dict() == {
        "read": 5,
        "skipped": 3,
        "converted": 2,
        "assumed": 1,
    }
    assert "2000-01-01" in account.lines("assumed")[0]


def test_each_of_several_grids_is_read_at_its_bus():
    net = district()
    pp.create_ext_grid(net, 13, vm_pu=1.0)
    pp.runpp(net, numba=False)
    for grid in (0, 1):
        pp.create_measurement(net, "p", "ext_grid", net.res_ext_grid.at[grid, "p_mw"], 0.01, grid)
    table, account = read_with_account(net)
    assert table["element"].tolist() == ["bus.14"]
    assert "one of several grids" in account.lines("skipped")[0]
    assert_exact(net, table)
    settings = estimate(load_feeder(net), table).settings
    assert settings[["element", "value"]].to_numpy().tolist() == [["source", 1.02], ["bus.14", 1]]


def test_a_power_on_a_bus_that_a_switch_joins_to_the_loads_is_theirs():
    net = district()
    bar = pp.create_bus(net, 10, name="bar")
    pp.create_switch(net, 12, bar, "b")
    pp.create_measurement(net, "p", "bus", 3.1, 0.01, bar)
    result = estimate(load_feeder(net), read_with_account(net)[0])
    assert result.injections.query("element == 'load.1'")["p_kw"].item() == pytest.approx(
        3100, abs=5
    )
    assert result.branches.query("element == 'switch.0'")["p_kw"].item() == pytest.approx(0, abs=5)


@pytest.fixture
def saved(save):
    """Save a net's measurements as CSV, with these cells in place of its own."""
    return lambda net, **cells: save("saved.csv", net.measurement.assign(**cells).to_csv())


def test_the_table_saved_as_text_gives_the_same_readings(saved):
    net = district()
    net.bus["name"], net.load = None, net.load[1:]
    measure(net, net)
    table, account = read_with_account(saved(net))
    assert len(table) == len(net.measurement)
    assert "by their indices" in account.cautions()[0]
    assert_exact(net, table)


@pytest.mark.parametrize(
    ("column", "cell", "cause", "right"),
    [
        ("side", "11", "only the net knows its buses. Write from", "from"),
        ("value", "2 MW", "'2 MW' in column 'value'", "2,0"),
        ("element", "", "no index of an element", "0.0"),
        ("std_dev", "-1", "negative std_dev", ""),
    ],
)
def test_a_wrong_cell_is_named_and_its_remedy_works(saved, column, cell, cause, right):
    net = district()
    pp.create_measurement(net, "p", "line", 2, 0.1, 0, "from")
    with pytest.raises(InputError, match=f"row 2.*{cause}") as caught:
        read_with_account(saved(net, **{column: cell}))
    assert caught.value.row == 2
    readings, _ = read_with_account(saved(net, **{column: right}))
    assert readings[["element", "value"]].to_numpy().tolist() == [["line.0", 2000]]


def test_a_net_with_nothing_to_use_or_a_wrong_side_or_start_is_refused(saved):
    net = district()
    with pytest.raises(InputError, match="has no measurements"):
        read_with_account(net)
    with pytest.raises(InputError, match="a header but no measurements"):
        read_with_account(saved(net))
    pp.create_measurement(net, "ia", "line", 30, 1, 0, "from")
    with pytest.raises(InputError, match=r"no measurement is left.*angles of currents"):
        read_with_account(net)
    pp.create_measurement(net, "v", "bus", 1, 0.01, 11)
    with pytest.raises(InputError, match="--start 'noonish' is no time"):
        read_with_account(net, start="noonish")
    pp.create_measurement(net, "p", "line", 2, 0.1, 0, 16)
    with pytest.raises(
        InputError, match=r"row 2 has the side '16'.* from or to, or the bus 11 or 13"
    ):
        read_with_account(net)
