"""The report: its figures against brute force, its notebook on odd runs, its page in Chromium."""

import os
import runpy
import signal
import tempfile
import threading
from dataclasses import replace
from html import unescape

import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm
from small_feeder import STREET, contents, dsse, street_readings, write_street

import dsse_lib
from dsse_lib import resources
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.registry import METHODS, estimate_in_chunks
from dsse_lib.estimators.result import Estimate
from dsse_lib.jobs import job
from dsse_lib.readings.table import as_table
from dsse_lib.reporting.report import advice, blocks, findings, page, prose, states
from dsse_lib.reporting.report.summary import RunSummary

SECTIONS = [
    *(
        "What to act on",
        "Summary",
        "Voltages",
        "Worst nodes",
        "Uncertainty and limits",
        "Unbalance",
    ),
    *("Branch loading", "Predictions", "Flagged meters", "The next sensor", "What was read"),
]


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return dsse_lib.load_feeder(write_street(tmp_path_factory.mktemp("street"))[0])


def summarized(feeder, readings, method="tracker", chunks=None, **options):
    table = as_table(readings)
    run = RunSummary(feeder, table, method, **options)
    for chunk in chunks or estimate_in_chunks(feeder, table, method):
        run.add(chunk)
    return run


def cut(whole, edges):
    """Yield an estimate in chunks that end before each edge."""
    arrays = ("voltage_pu", "demand_kva", "vm_std_pu", "p_std_kw", "q_std_kvar")
    for steps in np.split(np.arange(len(whole.times)), edges):
        times, predictions = whole.times[steps], whole.predictions
        yield Estimate(
            whole.feeder,
            times,
            predictions=predictions[predictions["time"].isin(times)],
            **{name: getattr(whole, name)[steps] for name in arrays},
        )


@pytest.fixture(scope="module")
def tracked(street):
    readings = street_readings(60)
    return readings, dsse_lib.estimate(street, readings)


@pytest.mark.parametrize("seed", range(3))
def test_summary_equals_brute_force_however_the_run_is_cut(street, tracked, monkeypatch, seed):
    readings, whole = tracked
    monkeypatch.setattr(states, "_MOST_BINS", 7)
    monkeypatch.setattr(states, "_FEWEST_BINS", 1)
    edges = np.unique(np.random.default_rng(seed).integers(1, 60, 3 * seed))
    run = summarized(street, readings, chunks=cut(whole, edges), limits_pu=(0.96, 1.0))

    vm, std = whole.vm_pu[:, 3:], whole.vm_std_pu[:, 3:]
    risk = norm.cdf(0.96, vm, std) + norm.sf(1.0, vm, std)
    assert 0.05 < risk.mean() < 0.95
    np.testing.assert_allclose(run.states.risk.mean[3:], risk.mean(axis=0), atol=1e-7)
    np.testing.assert_array_equal(run.states.low.peak_step[3:], vm.argmin(axis=0))
    lowest_by_bin = pd.DataFrame(vm).groupby(np.arange(60) * 7 // 60).min()
    np.testing.assert_allclose(-run.states.low.by_bin[:, 3:], lowest_by_bin, rtol=1e-6)

    branches = whole.branches
    worst = branches.loc[branches["loading_percent"].idxmax()]
    first = findings.loaded_branches(run).iloc[0]
    assert (first["branch"], first["phase"]) == (worst["element"], worst["phase"])
    assert first["highest loading (%)"] == pytest.approx(worst["loading_percent"], abs=0.01)

    table = whole.predictions.dropna(subset="expected")
    miss = (table["value"] - table["expected"]).abs()
    trusted = table[table["reason"] == ""]
    held_miss = trusted.groupby("element")["value"].diff().abs().dropna()
    (row,) = findings.prediction_errors(run).to_dict("records")
    assert row["mean error"] == pytest.approx(miss[held_miss.index].mean())
    assert row["RMS error, held"] == pytest.approx(np.sqrt(np.mean(held_miss**2)))
    inside = miss <= norm.ppf(0.975) * table["expected_std"]
    assert row["inside the 95 % band (%)"] == pytest.approx(100 * inside.mean())


def test_unbalance_of_one_low_phase_has_its_closed_form():
    phasors = np.array([0.94, 1, 1]) * np.exp(-2j * np.pi / 3 * np.arange(3))
    for rotation in (phasors, phasors.conj()):
        assert states.unbalance_percent(rotation) == pytest.approx(100 * 0.06 / 2.94)


def test_a_method_without_predictions_is_judged_by_its_estimate_of_the_time_before(street):
    readings = street_readings(20)
    (row,) = findings.prediction_errors(summarized(street, readings, "allocation")).to_dict(
        "records"
    )
    changes = readings.groupby("element")["value"].diff().abs().dropna()
    assert row["predicted readings"] == 38
    assert row["mean error"] == pytest.approx(changes[2:].mean())  # allocation holds each reading


@pytest.mark.parametrize("method", ["tracker", "allocation"])
def test_the_first_sensor_proposed_sees_the_house_without_a_meter(street, method):
    readings = street_readings().replace("load.one", "load.three")  # one is now unread
    first = advice.next_sensors(summarized(street, readings, method), 2).iloc[0]
    assert first["at"] == "line.first" and first["deviation left (%)"] < 50


def test_a_lasting_bias_blames_the_model_and_not_the_meter(street, tracked):
    readings, whole = tracked
    reasons = np.where(whole.predictions.index >= 100, "likely tap or model error", "")
    run = summarized(
        street,
        readings,
        chunks=[replace(whole, predictions=whole.predictions.assign(reason=reasons))],
    )
    assert "from 2024-05-06 12:30" in prose.grave_caution(run)
    assert findings.flagged(run) == "No meter was distrusted."
    assert list(findings.flagged(run, model_errors=True)["flagged"]) == [10, 10]


def test_a_misfit_is_a_grave_caution(street, tracked):
    readings, whole = tracked
    reasons = np.where(whole.predictions.index >= 100, UNFIT, "")
    unfit = replace(whole, predictions=whole.predictions.assign(reason=reasons))
    caution = prose.grave_caution(summarized(street, readings, chunks=[unfit]))
    assert "does not fit its own readings" in caution and "from 2024-05-06 12:30" in caution
    assert prose.grave_caution(summarized(street, readings, chunks=[whole])) == ""


def test_times_are_shown_in_the_zone_of_the_files(street):
    run = summarized(street, street_readings(1), "allocation", zone="europe/brussels")
    assert "at 2024-05-06 02:00 (Europe/Brussels)" in prose.scope(run)


@pytest.fixture
def report_text(tmp_path, monkeypatch):
    """Run the report's cells in this process, and return their text. Figures are not painted."""
    shown = []
    monkeypatch.setattr(blocks, "display", lambda bundle, **_: shown.append(bundle))
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    notebook = nbformat.read(resources.NOTEBOOK_DIR / "12_your_feeder.ipynb", 4)

    def text_of(run):
        import matplotlib

        run.save(tmp_path / "summary")
        names = {}
        with matplotlib.rc_context():
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    exec(cell.source, names)
                    names["summary_file"] = tmp_path / "summary"
        text = " ".join(unescape(b.get("text/html", b["text/plain"])) for b in shown)
        assert "nan" not in text.replace("<", " ").replace(">", " ").split()
        return text

    return text_of


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_report(street, report_text, method):
    steps = 160 if method == "learned" else 40
    feeder, readings = street, street_readings(steps)
    readings = pd.concat([readings, readings[::2].assign(element="load.three")])
    readings = pd.concat(
        [readings, readings.assign(quantity="q_kvar", value=readings["value"] / 3)]
    )
    if method == "learned":  # it needs a balanced feeder, and meters that are read at two rates
        feeder = dsse_lib.load_feeder("case33bw")
        loads = pd.DataFrame({"element": feeder.injections["element"]})
        others = readings.query("element == 'load.two'").drop(columns="element")
        slow = others[others["time"].dt.minute % 30 == 0].merge(loads, "cross")
        fast = others.assign(element="source", value=32 * others["value"])
        head = others[others["quantity"] == "p_kw"].assign(
            element="bus.0", quantity="vm_pu", value=1
        )
        readings = pd.concat([slow, fast, head])
    options = {"training_steps": steps - 10} if method in ("forecast-aided", "learned") else {}
    run = summarized(
        feeder, readings, method, estimate_in_chunks(feeder, readings, method, **options)
    )
    text = report_text(run)
    assert f"{np.nanmin(-run.states.low.peak):.3f} p.u." in text
    assert ("gives no deviations" in text) != run.states.has_deviations
    assert ("no coordinates" in text) == (feeder is street)
    assert "<Figure: next_sensors_map>" in text


def test_one_reading_of_a_balanced_feeder(report_text):
    reading = street_readings(1)[:1].assign(element="source", value=3000.0)
    text = report_text(summarized(dsse_lib.load_feeder("case33bw"), reading))
    assert "33 nodes at 2024-05-06 00:00" in text and "cannot show unbalance" in text
    assert "highest current" in text and "99,999,000" not in text


@pytest.mark.parametrize("opened_at", [0, 6])
def test_a_dead_section_is_named_and_is_not_the_lowest_voltage(street, report_text, opened_at):
    readings = street_readings().query("element == 'load.one'")
    opening = readings.iloc[[opened_at]].assign(element="line.second", quantity="closed", value=0)
    run = summarized(street, pd.concat([readings, opening]))
    assert "at 1 bus: end." in report_text(run)
    assert np.nanmin(-run.states.low.peak) > 0.9


def test_switch_states_alone_have_a_report(street, report_text):
    opening = street_readings(1)[:1].assign(element="line.first", quantity="closed", value=0)
    assert "none could be predicted" in report_text(summarized(street, opening))


def test_the_page_is_whole_and_offline_and_names_stay_text(
    street, tmp_path, monkeypatch, open_page
):
    markup, formula, tex = "<img src=x onerror=alert(1)>", "=1+1", "$\\nosuch{$ {{7*7}} '\"; 1/0 #"
    loads = {"load.one": f"load.{markup}", "load.two": f"load.{tex}"}
    renamed = replace(
        street,
        name=f"</title>{markup}",
        nodes=street.nodes.replace({"bus": {"head": formula, "middle": markup, "end": tex}}),
        injections=street.injections.replace({"element": loads}),
        branches=(replace(street.branches[0], name=f"line.{markup}"), street.branches[1]),
    )
    monkeypatch.setattr(job, "load_feeder", lambda *_: renamed)
    readings = street_readings()
    readings["element"] = [f"load.{markup}", f"load.{tex}"] * 11 + [f"load.{tex}", "<b>stranger"]
    readings.to_csv(tmp_path / "a&b {{x}}.csv", index=False)
    files = ("renamed", tmp_path / "a&b {{x}}.csv")
    assert dsse("estimate", *files, "--out", tmp_path / "out", "--limits", 0.99, 1.01) == 0

    shown = open_page(tmp_path / "out" / "report.html")
    assert shown.locator("h1").inner_text() == f"State estimate of </title>{markup}"
    assert shown.locator("h2").all_inner_texts() == SECTIONS
    assert shown.locator("nav a").all_inner_texts() == SECTIONS
    text = shown.locator("body").inner_text()
    for name in (f"bus {tex}", f"line.{markup}", "<b>stranger", "a&b {{x}}.csv"):
        assert name in text
    assert "import " not in text and not shown.locator("script, pre, [onerror]").count()
    images = shown.evaluate("[...document.images].map(i => [i.naturalWidth, i.alt, i.src[0]])")
    assert len(images) >= 6 and all(w > 900 and alt and src == "d" for w, alt, src in images)
    assert f"load.{markup}" in shown.locator(".list").first.inner_text()
    shown.set_viewport_size({"width": 360, "height": 700})
    assert shown.evaluate("document.documentElement.scrollWidth") <= 360
    assert "'=1+1" in set(pd.read_csv(tmp_path / "out" / "voltages.csv")["bus"])


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_sigterm_while_the_report_is_drawn_leaves_nothing_behind(tmp_path, monkeypatch):
    files, scratch = write_street(tmp_path / "in"), tmp_path / "tmp"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    execute, once = page.execute, threading.Lock()

    def terminate(_share):
        if once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)

    monkeypatch.setattr(page, "execute", lambda *a, **k: execute(*a, **k, on_progress=terminate))
    before, children = contents(tmp_path), set(psutil.Process().children())
    assert dsse("estimate", *files, "--out", tmp_path / "out", "--method", "allocation") == 143
    assert contents(tmp_path) == before
    assert set(psutil.Process().children()) <= children


def test_the_example_is_copied_and_overwrites_nothing(tmp_path, capsys):
    assert dsse("example", tmp_path) == 0
    assert f"dsse estimate {tmp_path / 'feeder.dss'}" in capsys.readouterr().err
    assert contents(tmp_path).items() < contents(resources.DATA_DIR / "example").items()
    (tmp_path / "feeder.dss").write_text(STREET)
    assert dsse("example", tmp_path) == 2
    assert (tmp_path / "feeder.dss").read_text() == STREET


def test_the_example_is_what_its_script_makes_and_is_estimated_well(tmp_path):
    folder = resources.DATA_DIR / "example"
    script = runpy.run_path(str(folder / "make.py"))
    script["write"](tmp_path)
    form = {"sep": ";", "decimal": ",", "skiprows": 3}
    made, shipped = (pd.read_csv(place / "export.csv", **form) for place in (tmp_path, folder))
    pd.testing.assert_frame_equal(made, shipped, atol=0.0011, rtol=5e-4)

    files = (folder / "feeder.dss", folder / "export.csv", "--meters", folder / "meters.csv")
    assert dsse("estimate", *files, "--out", tmp_path, "--outputs", "flagged,voltages") == 0
    flagged = pd.read_csv(tmp_path / "flagged.csv")
    assert list(flagged["element"]) == ["load.house09"] * 3 and all(flagged["value"] > 2000)

    estimate = pd.read_csv(tmp_path / "voltages.csv")
    true_means = np.abs(script["truth"]().voltage_pu).reshape(192, 15, -1).mean(axis=1).ravel()
    inside = (estimate["vm_pu"] - true_means).abs() < 1.96 * estimate["vm_std_pu"]
    assert inside[estimate["bus"] != "grid"].mean() > 0.9
