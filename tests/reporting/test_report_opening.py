"""What the report opens with: customers, meters to visit, silent meters, the fit, the outlook."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from small_feeder import street_readings, write_street

import dsse_lib as dsse
from dsse_lib import resources
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.power_flow import power_flow
from dsse_lib.readings.account import Account
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.reader import read_with_account
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import as_table
from dsse_lib.reporting.outcome import Outcome, meter_doubts
from dsse_lib.reporting.report import actions, blocks, findings, plots, prose, rounding
from dsse_lib.reporting.report.summary import RunSummary

EXAMPLE = resources.DATA_DIR / "example"
TIMES = pd.date_range("2024-05-06", periods=48, freq="15min", tz="UTC")
HOUSES = ("load.one", "load.two", "load.three")
ONE, TWO = 3, 7  # the nodes of these houses


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return dsse.load_feeder(write_street(tmp_path_factory.mktemp("street"))[0])


@pytest.fixture
def shown(monkeypatch):
    """Give the list of the HTML that is displayed."""
    pages = []
    monkeypatch.setattr(blocks, "display", lambda bundle, **_: pages.append(bundle["text/html"]))
    return pages


def summarized(feeder, readings, *chunks, method="tracker", **options):
    run = RunSummary(feeder, as_table(readings), method, **options)
    for chunk in chunks or [dsse.estimate(feeder, readings, method)]:
        run.add(chunk)
    return run


def opening(run):
    return {point.title: point for point in actions.points(run)}


def posed(street, vm_pu, std_pu=None, times=TIMES):
    """Return an estimate that is 1 p.u. but for the nodes in `vm_pu`."""
    voltage_pu = np.tile(np.exp(-2j * np.pi / 3 * (np.arange(9) % 3)), (len(times), 1))
    for node, values in vm_pu.items():
        voltage_pu[:, node] *= values
    return Estimate(street, times, voltage_pu, np.zeros((len(times), 3), complex), std_pu)


def metered(street, voltmeters=(), gains=None):
    """Return every house's power, and these voltmeters' readings times their elements' `gains`."""
    rng = np.random.default_rng(0)
    kw = 2 + rng.normal(0, 0.1, (len(TIMES), 3)).cumsum(axis=0)
    state = power_flow(street, kw * (1 + 0.33j))
    keys = [*((house, "", "p_kw") for house in HOUSES), *((*at, "vm_v") for at in voltmeters)]
    values = Sensors(street, keys).measure(state.voltage_pu, state.demand_kva)
    values *= 1 + 0.002 * rng.normal(size=values.shape)
    values[:, 3:] *= [(gains or {}).get(element, 1) for element, _ in voltmeters]
    table = pd.DataFrame(keys * len(TIMES), columns=["element", "phase", "quantity"])
    return table.assign(time=TIMES.repeat(len(keys)), value=values.ravel())


def from_export(street, folder, table, mapped):
    """Return the summary of a table that names meters, read by way of files."""
    table.to_csv(folder / "export.csv", index=False)
    rows = "".join(f"{meter},{element}\n" for meter, element in mapped.items())
    (folder / "map.csv").write_text(f"meter,element\n{rows}")
    read = read_with_account(folder / "export.csv", meters=folder / "map.csv")
    readings, account = check_readings(street, *read)
    return summarized(street, readings, account=account)


AT_HOUSES = [(house, "") for house in HOUSES]
AT_HEAD = [("bus.head", phase) for phase in "abc"]


def test_a_sound_feeder_has_nothing_to_act_on(street):
    run = summarized(street, metered(street, AT_HOUSES))
    assert actions.points(run)[0].title == "Nothing to act on"
    assert {point.tone for point in actions.points(run)} == {"fine"}
    assert (actions.customers(run), actions.visits(run), actions.silent(run)) == (None,) * 3


@pytest.mark.parametrize("edges", [[], [5, 6, 30]])
def test_customers_are_listed_for_how_long_and_how_surely_however_the_run_is_cut(street, edges):
    low, high = np.ones((2, len(TIMES)))
    low[4:10], low[20], high[40] = 0.945, 0.955, 1.052
    chunks = [
        posed(street, {ONE: high[steps], TWO: low[steps]}, 0.005, TIMES[steps])
        for steps in np.split(np.arange(len(TIMES)), edges)
    ]
    run = summarized(street, street_readings(48), *chunks)
    expected_min = 15 * norm.cdf(0.95, low, 0.005).sum()
    assert round(expected_min) == 78
    assert actions.customers(run).to_numpy().tolist() == [
        ["load.two", "below 0.95", "1 h 30 min", "1 h 18 min", "84 %", "0.945", "2024-05-06 01:00"],
        ["load.one", "above 1.05", "15 min", "10 min", "66 %", "1.052", "2024-05-06 10:00"],
    ]
    assert "Nothing to act on" not in opening(run)


def test_a_gap_in_the_readings_is_not_counted_as_time_outside(street):
    times = TIMES.delete(slice(10, 40))
    readings = street_readings(48).query("time in @times")
    run = summarized(street, readings, posed(street, {TWO: 0.9}, None, times), method="allocation")
    table = actions.customers(run)
    assert table["for"].tolist() == ["4 h 30 min"] and "probability" not in table


def test_a_customer_without_supply_is_not_called_low(street):
    run = summarized(street, street_readings(48), posed(street, {TWO: np.arange(48) < 44}, 0.001))
    assert actions.customers(run)[["customer", "voltage", "for"]].to_numpy().tolist() == [
        ["load.two", "no supply", "1 h"]
    ]


def test_a_node_out_of_limits_with_no_customer_is_still_something_to_act_on(street):
    points = opening(summarized(street, street_readings(48), posed(street, {0: 1.051}, 1e-4)))
    assert points["Customers"].tone == "fine" and "Nothing to act on" not in points
    assert "Highest voltage 1.051 p.u. at bus head, phase a" in points["Network"].text


def test_long_lists_are_cut_and_folded(street, monkeypatch, shown):
    monkeypatch.setattr("dsse_lib.reporting.report.opening.lists.MOST_ROWS", 2)
    monkeypatch.setattr(blocks, "_UNFOLDED_ROWS", 1)
    run = summarized(street, street_readings(48), posed(street, dict.fromkeys(range(9), 0.9), 0.01))
    blocks.Blocks().listing("customers", actions.customers(run), "Customers")
    assert "customer (2 of 3)" in shown[0] and "<summary>1 more</summary>" in shown[0]


def test_meters_go_by_their_identifiers_and_the_silent_ones_are_found(street, tmp_path):
    mapped = {"007": "load.one", "008": "load.two", "009": "load.three", "H1": "source"}
    table = metered(street, AT_HOUSES, {"load.one": 1.04})
    table["meter"] = table.pop("element").map({at: meter for meter, at in mapped.items()})
    late = table["time"] > TIMES[30]
    stopped = (table["meter"] == "008") | (table["meter"] == "009") & (table["quantity"] == "p_kw")
    run = from_export(street, tmp_path, table[~(late & stopped)], mapped | {"X": "load.elsewhere"})
    stop = "stopped after 2024-05-06 07:30, 4 h 15 min before the end"
    assert actions.silent(run).to_numpy().tolist() == [
        ["H1", "source", "everything", "no reading in this period"],
        ["008", "load.two", "everything", stop],
        ["009", "load.three", "power", stop],
    ]
    ((meter, _, why),) = actions.visits(run).to_numpy()
    assert meter == "007" and why.startswith("voltage: reads") and why.endswith("high")


def test_of_two_meters_that_add_up_only_the_one_that_stopped_is_silent(street, tmp_path):
    table = street_readings(48).drop(columns="element").assign(meter=["A", "B"] * 48)
    table = pd.concat([table, table.query("meter == 'A' and time < @TIMES[20]").assign(meter="C")])
    run = from_export(street, tmp_path, table, {"A": "load.one", "B": "load.two", "C": "load.one"})
    assert actions.silent(run)["meter"].tolist() == ["C"]
    assert run.roster.name("load.one") == "A, C"


def test_a_channel_table_names_its_meters_too(street, tmp_path):
    table = street_readings(6).drop(columns=["element", "quantity"]).assign(meter=["A", "B"] * 6)
    table.to_csv(tmp_path / "export.csv", index=False)
    rows = "A,load.one,p_kw\nB,load.two,p_kw\nC,load.three,p_kw\n"
    (tmp_path / "channels.csv").write_text(f"meter,element,quantity\n{rows}")
    read = read_with_account(tmp_path / "export.csv", channels=tmp_path / "channels.csv")
    run = summarized(street, read[0], account=read[1])
    assert [run.roster.name(house) for house in HOUSES] == ["A", "B", "C"]
    assert actions.silent(run)["meter"].tolist() == ["C"]


def test_a_meter_known_from_earlier_nights_is_silent_if_tonight_lacks_it(street):
    tracker, table = dsse.Tracker(street), metered(street)
    tracker.update(table[table["time"] < TIMES[24]])
    tonight = table[(table["time"] >= TIMES[24]) & (table["element"] != "load.two")]
    run = summarized(street, tonight, result := tracker.update(tonight))
    assert actions.silent(run).to_numpy().tolist() == [
        ["load.two", "everything", "no reading in this period"]
    ]
    account = Account()
    account.place("008", "load.two")  # as a map does
    mapped = summarized(street, tonight, result, account=account)
    assert actions.silent(mapped)[["meter", "silent in"]].to_numpy().tolist() == [
        ["008", "everything"]
    ]


@pytest.mark.parametrize("seed", range(3))
def test_meters_that_are_polled_at_random_or_read_seldom_are_not_silent(street, seed):
    table = metered(street)
    polled = np.random.default_rng(seed).random(len(table)) < 0.25
    seldom = table["time"].isin(TIMES[::16])
    run = RunSummary(
        street, as_table(table[np.where(table["element"] == "load.one", seldom, polled)]), "tracker"
    )
    assert actions.silent(run) is None


def test_only_a_lasting_fault_of_the_meter_calls_for_a_visit(street):
    table = metered(street)
    whole = dsse.estimate(street, table)

    def visited(steps, reason):
        rows = whole.predictions
        is_bad = (rows["element"] == "load.one") & rows["time"].isin(TIMES[steps])
        marked = replace(whole, predictions=rows.assign(reason=np.where(is_bad, reason, "")))
        return opening(summarized(street, table, marked))["Meters to visit"]

    assert visited(slice(10, 13), "reversed sign").tone == "fine"
    assert "load.one (power: 3 readings distrusted)" in visited(slice(10, 13), "stuck").text
    assert visited(slice(45, 48), "reversed sign")[1:] == ("alarm", "load.one.")
    assert visited(slice(10, 20), "reversed sign").tone == "alarm"
    assert visited(slice(10, 48), UNFIT).tone == "fine"


@pytest.mark.filterwarnings("ignore:The estimate does not fit")  # until the offset is found
@pytest.mark.parametrize("gain", [1.04, 0.96])
@pytest.mark.parametrize(
    ("voltmeters", "wrong"),
    [
        (AT_HOUSES, "load.two"),
        (AT_HEAD + AT_HOUSES, "bus.head"),
        (AT_HEAD + AT_HOUSES[:2], "bus.head"),
    ],
)
def test_a_voltmeter_that_most_others_contradict_is_the_one_to_visit(
    street, voltmeters, wrong, gain
):
    table = metered(street, voltmeters, {wrong: gain})
    result = dsse.estimate(street, table)
    run = summarized(street, table, result)
    assert actions.visits(run)["at"].tolist() == [wrong]
    assert set(result.meters.query("not verdict.str.startswith('ok')")["element"]) == {wrong}
    # The three phases of one meter can outvote the others in the filter, and then it must be said.
    is_misled = abs(result.vm_pu[-1, :3].mean() - 1) > 0.01
    assert (actions.points(run)[0].title == "Voltage level") == is_misled
    assert ("true voltages are" in prose.grave_caution(run)) == is_misled


@pytest.mark.parametrize("voltmeters", [AT_HEAD, AT_HOUSES[:1]])
def test_a_lone_voltmeter_is_said_to_carry_the_level(street, voltmeters):
    lone = voltmeters[0][0]
    sound = opening(summarized(street, metered(street, voltmeters)))
    assert f"rests on one meter, {lone}" in sound["Voltage level"].text
    assert "Nothing to act on" in sound

    table = metered(street, voltmeters, {lone: 1.04})
    result, outcome = dsse.estimate(street, table), Outcome(0, len(table))
    run = summarized(street, table, result, limits_pu=(0.95, 1.02))
    first = actions.points(run)[0]
    assert first[:2] == ("Voltage level", "alarm") and "cannot tell a high supply" in first.text
    assert actions.visits(run)["at"].tolist() == [lone]
    outcome.doubts = meter_doubts(run.meters)
    assert f"rests on one meter, {lone}" in str(outcome)


def test_two_voltmeters_that_disagree_are_both_visited(street):
    run = summarized(street, metered(street, AT_HEAD + AT_HOUSES[:1], {"bus.head": 1.04}))
    assert set(actions.visits(run)["at"]) == {"bus.head", "load.one"}
    assert opening(run)["Voltage level"].tone == "alarm"


def test_a_method_that_ignores_voltmeters_is_held_against_them(street):
    table = metered(street, AT_HOUSES, {"load.two": 1.04})
    table.loc[63, "value"] *= 10  # one absurd voltage of load.one is no lasting error
    points = opening(summarized(street, table, method="allocation"))
    assert points["Customers"].tone == "caution"
    assert points["Fit"].tone == "alarm" and "voltmeters of load.two." in points["Fit"].text
    assert "does not look for lasting faults" in points["Meters to visit"].text


@pytest.mark.parametrize("step_kw", [0.004, 0.4])  # 1 Wh and 100 Wh in a quarter of an hour
def test_solar_homes_that_pass_through_zero_are_not_flagged(step_kw):
    feeder = dsse.load_feeder(EXAMPLE / "feeder.dss")
    table, _ = read_with_account(EXAMPLE / "export.csv", meters=EXAMPLE / "meters.csv")
    table = table[table["time"] < "2024-05-14 14:00"].copy()
    at_home = table["element"].str.startswith("load.") & (table["quantity"] == "p_kw")
    table.loc[at_home, "value"] = (table["value"] / step_kw).round() * step_kw
    assert (table.query("element == 'load.house15'")["value"] == 0).any()
    assert dsse.estimate(feeder, table).flagged.empty


def test_the_outlook_names_who_is_at_risk_and_survives_saving(street, tmp_path):
    run = summarized(street, street_readings(48), posed(street, {}, 0.001))
    assert "Outlook" not in opening(run) and plots.outlook(run) is None
    later, std_pu = TIMES[:4] + pd.Timedelta("12h"), np.array([[0.001], [0.002], [0.02], [0.002]])
    run.outlook = posed(street, {TWO: [0.97, 0.96, 0.965, 0.97]}, std_pu * np.ones(9), later)
    run.save(tmp_path / "summary")
    highest = run.outlook.violations()["p_low"].max()
    run = RunSummary.load(tmp_path / "summary")
    assert f"{100 * highest:.0f} % of being below at 2024-05-06 12:30" in opening(run)["Outlook"][2]
    (row,) = actions.customers_ahead(run).to_dict("records")
    assert (row["likeliest at"], row["worst forecast (p.u.)"]) == ("2024-05-06 12:30", "0.960")
    run.warnings.append("The forecast rests on little.")
    assert opening(run)["Outlook"].text.endswith("rests on little.")
    figure = plots.outlook(run)
    assert figure.axes[1].lines[0].get_ydata().max() == pytest.approx(100 * highest)
    plt.close(figure)


@pytest.mark.parametrize("limits", [(0.95, 1.05), (0.9404, 1.0596)])
@pytest.mark.parametrize("miss", [-4e-4, -2e-5, -1e-9, 0, 1e-9, 2e-5, 4e-4])
def test_no_printed_voltage_contradicts_its_mark(street, shown, limits, miss):
    estimate = posed(street, {ONE: limits[1] + miss, TWO: limits[0] - miss}, None, TIMES[:1])
    run = summarized(street, street_readings(1), estimate, limits_pu=limits)
    for card in findings.key_figures(run)[:2].itertuples():
        is_outside = not limits[0] <= float(card.value.split()[0]) <= limits[1]
        assert card.alarming == is_outside == (miss > 0)
    assert (actions.customers(run) is not None) == (miss > 0)
    if miss > 0:
        blocks.Blocks().show("nodes", findings.at_risk(run))
        cells = pd.Series(shown).str.extractall(r'st \(p\.u\.\)"[^>]*>([\d.]+)<')[0].astype(float)
        printed = [*cells, *actions.customers(run)["worst (p.u.)"].astype(float)]
        assert len(printed) == 6 and not any(limits[0] <= x <= limits[1] for x in printed)


def test_percentages_keep_their_side_of_a_limit():
    assert rounding.written(100.004, 0, (-np.inf, 100)) == "100.1"
    assert rounding.written(2.003, 2, (-np.inf, 2)) == "2.003"
    assert rounding.written(84.99, 0, (85, np.inf)) == "84.9"
    texts = [rounding.chance(p) for p in (0.002, 0.5, 0.501, 0.998)]
    assert texts == ["under 1 %", "50 %", "51 %", "over 99 %"]


def test_alarms_carry_their_own_style_and_quoted_words_become_code(shown):
    page = blocks.Blocks()
    page.cautions([], grave="See `settings` of <b>`<i>`.")
    page.points("actions", [("Fit", "alarm", "<i>")])
    page.cards("cards", pd.DataFrame([{"what": "a", "value": "1", "where": "b", "alarming": True}]))
    assert all("#b3261e" in html and "<i>" not in html for html in shown)
    assert "See <code>settings</code> of &lt;b&gt;" in shown[0]


def test_a_wild_first_prediction_does_not_flatten_the_plot(street):
    table = metered(street)
    whole = dsse.estimate(street, table)
    rows = whole.predictions
    wild = rows.assign(expected=rows["expected"].mask(rows["time"] == TIMES[0], 5000.0))
    figure = plots.predictions(summarized(street, table, replace(whole, predictions=wild)))
    assert figure.axes[0].get_ylim()[1] < 10
    plt.close(figure)
