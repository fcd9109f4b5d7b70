"""`dsse calibrate`, and `--corrections` in `dsse estimate` and `dsse fleet`."""

import numpy as np
import pandas as pd
import pytest

import dsse_lib
from dsse_lib.jobs import calibration
from tests.calibration.estate import ESTATE, changed, estate, world
from tests.reporting.small_feeder import contents, dsse

CASE = world("edit load.h3 bus1=n2.1\nedit line.s2 length=0.25")
READINGS = changed(
    CASE.readings, "element == 'load.h4' and quantity == 'vm_pu'", value=lambda v: 1.02 * v
)
CALIBRATE = ("calibrate", "estate.dss", "archive.csv", "--out", "found")
FIX = "found/corrections.csv"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "estate.dss").write_text(ESTATE)
    READINGS.to_csv("archive.csv", index=False)
    READINGS[READINGS["time"] >= CASE.truth.times[-12]].to_csv("today.csv", index=False)
    return tmp_path


def error_pu(path):
    vm_pu = pd.read_csv(path)["vm_pu"].to_numpy().reshape(12, -1)
    return np.sqrt(np.mean((vm_pu - CASE.truth.vm_pu[-12:]) ** 2))


def test_from_an_archive_to_better_estimates(here, capsys, open_page):
    inputs = contents(here)
    assert dsse(*CALIBRATE) == 0
    assert contents(here).items() >= inputs.items()
    assert sorted(contents(here / "found")) == ["corrections.csv", "report.html"]
    assert "1 phase, 1 impedance, 1 gain" in capsys.readouterr().err
    rows = pd.read_csv(FIX)
    assert rows["element"].tolist() == ["load.h3", "line.s2", "load.h4"]
    assert rows["probability"].between(0.99, 1).all() and rows["evidence"].str.endswith(".").all()

    page = open_page(here / "found" / "report.html")
    text = page.inner_text("main")
    assert all(part in text for part in (*rows["evidence"].str.replace(" %", "\xa0%"), "held out"))
    assert page.locator("img").count() == 5  # the map, the misses, and each kind's evidence

    estimate = ("estimate", "estate.dss", "today.csv", "--outputs", "voltages")
    assert dsse(*estimate, "--out", "filed") == 0
    assert dsse(*estimate, "--out", "fixed", "--corrections", FIX, "--ahead", "1h") == 0
    assert error_pu("fixed/voltages.csv") < error_pu("filed/voltages.csv") / 3
    in_python = dsse_lib.estimate(estate(), dsse_lib.read_readings("today.csv"), corrections=FIX)
    columns = ["vm_pu", "vm_std_pu"]
    assert np.allclose(
        pd.read_csv("fixed/voltages.csv")[columns], in_python.voltages[columns], rtol=1e-4
    )

    (here / "list.csv").write_text(
        f"name,feeder,readings,corrections\na,estate.dss,today.csv,{FIX}\nb,estate.dss,today.csv,\n"
    )
    assert dsse("fleet", "list.csv", "--out", "fleet", "--outputs", "voltages", "--jobs", 1) == 0
    for name, alone in (("a", "fixed"), ("b", "filed")):
        assert (
            contents(here / "fleet" / name)["voltages.csv"]
            == contents(here / alone)["voltages.csv"]
        )


def test_a_table_that_was_edited_is_never_replaced(here, capsys, monkeypatch):
    monkeypatch.setattr(calibration, "render_calibration", lambda *_: "page")
    assert dsse(*CALIBRATE) == dsse(*CALIBRATE) == 0
    pd.read_csv(FIX)[:1].to_csv(FIX, index=False)
    before = contents(here)
    assert dsse(*CALIBRATE) == 2
    assert "corrections.csv was changed" in capsys.readouterr().err
    assert contents(here) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("calibrate", "estate.dss", "today.csv"), "at least 32 steps of 15 minutes (8 hours)"),
        (("calibrate", "ieee8500", "no_such_file.csv"), "takes up to 500"),
        (("calibrate", "estate.dss", "archive.csv", "--step", "15"), "The step cannot be '15'"),
        (("calibrate", "estate.dss", "archive.csv", "--flip-sign"), "sign looks reversed"),
        (("estimate", "estate.dss", "today.csv", "--corrections", "bad.csv"), "bad.csv, line 2"),
        (("estimate", "estate.dss", "today.csv", "--corrections", ""), "--corrections is empty"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(here, capsys, arguments, message):
    (here / "bad.csv").write_text("kind,element,value\nphase,load.nobody,b\n")
    assert dsse(*arguments, "--out", "out") == 2
    assert message in capsys.readouterr().err
    assert not (here / "out").exists()


def test_a_reversed_head_meter_is_found_and_its_correction_passes_the_checks(here):
    turned = changed(world().readings, "element == 'source'", value=np.negative)
    turned.to_csv("archive.csv", index=False)
    turned[turned["time"] < CASE.truth.times[6]].to_csv("today.csv", index=False)
    assert dsse(*CALIBRATE) == 0
    assert pd.read_csv(FIX)[["kind", "element", "phase"]].to_numpy().tolist() == [
        ["sign", "source", phase] for phase in "abc"
    ]
    estimate = ("estimate", "estate.dss", "today.csv", "--outputs", "voltages", "--out", "out")
    assert (dsse(*estimate), dsse(*estimate, "--corrections", FIX)) == (2, 0)


def test_a_state_is_not_continued_on_another_model(here, capsys):
    (here / "fix.csv").write_text("kind,element,value\nphase,load.h3,a\n")
    night = ("estimate", "estate.dss", "today.csv", "--out", "out", "--outputs", "voltages")
    assert dsse(*night, "--state", "s") == 0
    assert dsse(*night, "--state", "s", "--corrections", "fix.csv") == 2
    assert "load.h3" in capsys.readouterr().err


def test_the_report_shows_names_as_text_and_a_right_model_as_such(here, open_page):
    (here / "estate.dss").write_text(ESTATE.replace("circuit.estate", "circuit.<i>$e$"))
    world().readings.to_csv("archive.csv", index=False)
    assert dsse(*CALIBRATE, "--tz", "Europe/Brussels") == 0
    assert pd.read_csv(FIX).empty
    assert "Corrections for <i>$e$: none." in open_page(here / "found/report.html").inner_text(
        "main"
    )
