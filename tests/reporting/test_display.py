"""What a feeder and an estimate show in a notebook: their summaries and `plot()`."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from scipy.stats import norm

import dsse_lib as dsse
from dsse_lib.estimators import result as result_module

TIMES = pd.date_range("2025-02-03 12:00", periods=3, freq="h")
HOSTILE = "<img src=x onerror=alert(1)> $x^$ & $y$"
FOUR_WIRES = """
new circuit.road basekv=.4 bus1=yard
new reactor.rod phases=1 bus1=yard.4 r=1 x=0
new line.far phases=4 bus1=yard.1.2.3.4 bus2=tip.1.2.3.4 r1=.1 x1=.02 r0=.1 x0=.02 c1=0 c0=0
new load.farm phases=1 bus1=tip.2.4 kv=.23 kw=11 pf=.95
"""


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    feeder = dsse.load_feeder("ieee13")
    kva = np.outer([0.5, 1.1, 0.8], feeder.nominal_kva)
    return dsse.Estimate(feeder, TIMES, demand_kva=kva, vm_std_pu=0.002)


def rows_of(record):
    table = ElementTree.fromstring(record._repr_html_().replace("<br>", "; "))
    assert {each.tag for each in table.iter()} == {"table", "thead", "tbody", "tr", "th", "td"}
    return {row[0].text: row[-1].text for row in table.iter("tr")}


def at_bus(result, bus):
    return result.voltages.query("bus == @bus").pivot(index="time", columns="phase")["vm_ln_pu"]


def test_a_feeders_summary():
    assert rows_of(dsse.load_feeder("case33bw")) == {
        "Feeder case33bw": "Feeder case33bw",
        "buses": "33, balanced",
        "bases": "12.66 kV (line to line)",
        "branches": "37 lines; 5 open",
        "loads": "32 elements: 3,715 kW, 2,300 kvar",
    }
    noted = replace(dsse.load_feeder("ieee13"), notes=("x" * 5000,) * 100)
    assert len(rows_of(noted)["notes"]) < 1100
    assert rows_of(noted)["notes"].endswith("and 96 more")


def test_an_estimates_summary_names_its_extremes_however_it_is_cut(result, monkeypatch):
    rows, table = rows_of(result), result.voltages
    low = table.loc[table["vm_pu"].idxmin()]
    assert rows["times"] == "3, from 2025-02-03 12:00 to 2025-02-03 14:00"
    assert rows["lowest voltage"] == (
        f"{low.vm_pu:.3f} p.u. ± 0.004 (95 %) at bus {low.bus}, phase {low.phase}, 2025-02-03 13:00"
    )
    assert rows["highest voltage"].startswith(f"{table['vm_pu'].max():.3f}")
    monkeypatch.setattr(result_module, "_CHUNK_ENTRIES", 1)
    assert rows_of(result) == rows


def test_an_outage_is_no_lowest_voltage(result):
    out = replace(result, voltage_pu=result.voltage_pu * [[0], [1], [1]])
    assert rows_of(out)["no supply"] == "41 nodes, at 1 time"
    assert rows_of(out)["lowest voltage"] == rows_of(result)["lowest voltage"]
    assert "no supply" in [text.get_text() for text in out.plot(time=TIMES[0]).get_legend().texts]
    assert not out.plot("profile", time=TIMES[0]).lines
    assert rows_of(result._part(slice(0)))["times"] == "none"


def test_names_stay_text(result):
    nodes = result.feeder.nodes.replace({"bus": {"611": HOSTILE}})
    feeder = replace(result.feeder, name=HOSTILE, nodes=nodes, notes=(HOSTILE,))
    named = replace(result, feeder=feeder)
    assert rows_of(feeder)["notes"] == HOSTILE
    assert f"at bus {HOSTILE}," in rows_of(named)["lowest voltage"]
    axes = plt.subplots(1, 2)[1]
    named.plot(ax=axes[0], limits=(0.99, 1.01), label=HOSTILE)
    named.plot(HOSTILE, ax=axes[1], label=HOSTILE)
    axes[0].figure.savefig(io.BytesIO())  # mathematics that does not parse would raise
    assert axes[1].get_title("left") == "bus." + HOSTILE.replace("$", r"\$")


def test_the_map_has_each_buss_lowest_phase_and_rings_those_beyond_the_limits(result):
    then = result.voltages.query("time == @TIMES[1]")
    lowest = then.groupby("bus")["vm_pu"].min()
    ax = result.plot(time="2025-02-03 13:00", limits=(0.97, 1.1))
    (dots,) = (each for each in ax.collections if each.get_array() is not None)
    assert sorted(dots.get_array()) == pytest.approx(sorted(lowest))
    assert len(ax.collections[-1].get_offsets()) == (lowest < 0.97).sum() > 0
    assert ax.get_title("left") == "ieee13, 2025-02-03 13:00"


def test_the_profile_runs_from_the_source_along_closed_branches():
    feeder, ax = dsse.load_feeder("case33bw"), plt.subplots()[1]
    assert feeder.plot("profile", ax=ax) is ax
    depth, vm_pu = ax.lines[0].get_data()
    assert depth[[0, 17, 18, 32]].tolist() == [0, 17, 2, 13]
    np.testing.assert_allclose(vm_pu, np.abs(dsse.power_flow(feeder).voltage_pu))
    assert len(ax.collections[0].get_segments()) == 32
    assert len(plt.get_fignums()) == 1


def test_a_place_over_time_has_its_band_and_takes_a_second_estimate(result):
    zoned = replace(result, times=TIMES.tz_localize("Asia/Tokyo"))
    ax = zoned.plot("Load.611", limits=(0.95, 1.05), label="now")
    own_pu = at_bus(result, "611")["c"].to_numpy()
    np.testing.assert_allclose(ax.lines[0].get_data(), [date2num(zoned.times), own_pu])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.ptp(band) == pytest.approx(np.ptp(own_pu) + 2 * norm.ppf(0.975) * 0.002)
    assert "12:00" in [text.get_text() for text in ax.get_xticklabels()]
    zoned.what_if({"load.611": 99}).plot("611", ax=ax, limits=(0.95, 1.05), label="then")
    assert [text.get_text() for text in ax.get_legend().texts] == ["now", "then", "limits"]
    assert len({line.get_color() for line in ax.get_legend().get_lines()}) == 3


def test_four_wires_without_coordinates_or_deviations_at_one_time(tmp_path):
    (tmp_path / "road.dss").write_text(FOUR_WIRES)
    feeder = dsse.load_feeder(tmp_path / "road.dss")
    result = dsse.Estimate(feeder, TIMES[0], demand_kva=feeder.nominal_kva)
    to_neutral, ax = at_bus(result, "tip").iloc[0], result.plot("tip")
    assert [line.get_ydata()[0] for line in ax.lines] == to_neutral[["a", "b", "c"]].tolist()
    assert not ax.collections
    assert [line.get_label() for line in result.plot("profile", "b").lines] == ["phase b"]
    assert feeder.plot().collections[2].get_array().min() == pytest.approx(to_neutral["b"])
    assert rows_of(result)["lowest voltage"].startswith(f"{to_neutral['b']:.3f} p.u. at bus tip")
    with pytest.raises(dsse.InputError, match="needs angles"):
        replace(result, voltage_pu=result.vm_pu).plot("tip")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"what": "profil"}, "Did you mean 'profile'"),
        ({"what": 611}, "as text"),
        ({"what": "611", "phase": "a"}, "Choose from c"),
        ({"what": "611", "time": TIMES[0]}, "over all times"),
        ({"time": "2025-02-04"}, "has no time"),
        ({"limits": (1.05, 0.95)}, "lower and then the upper"),
        ({"limits": 0.95}, "two numbers"),
        ({"ax": [None, None]}, "one matplotlib Axes"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused_and_leaves_no_figure(arguments, cause, result):
    with pytest.raises(dsse.InputError, match=cause):
        result.plot(**arguments)
    assert not plt.get_fignums()
