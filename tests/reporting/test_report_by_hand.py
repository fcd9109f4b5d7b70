"""Notebook 12 on a user's own files, without the command."""

from dataclasses import fields

import matplotlib
import nbformat
import pandas as pd
import pytest
from small_feeder import street_readings, write_street

from dsse_lib import resources
from dsse_lib.errors import InputError
from dsse_lib.pipeline.notebook_files import default_parameters, tagged
from dsse_lib.readings.options import ReadOptions
from dsse_lib.reporting.report.inputs import find_files

NOTEBOOK = resources.NOTEBOOK_DIR / "12_your_feeder.ipynb"
CHECKED, ESTIMATED = 3, 5  # code cells


def run_cells(count, **parameters):
    """Return the names that the first code cells define."""
    cells = [cell for cell in nbformat.read(NOTEBOOK, 4).cells if cell.cell_type == "code"]
    names = {}
    with matplotlib.rc_context():
        for cell in cells[:count]:
            exec(cell.source, names)
            names |= parameters if tagged(cell, "parameters") else {}
    return names


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A home with the folder `street`, which is also the working folder."""
    write_street(tmp_path / "street")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_option_for_reading_is_a_parameter_and_reaches_the_reader():
    options = {field.name for field in fields(ReadOptions)} - {"meters", "channels"}
    assert options | {"meters_file", "channels_file"} <= default_parameters(NOTEBOOK).keys()
    given = {name: name for name in options}
    assert run_cells(CHECKED, **given)["reading"] == given


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"limits_pu": [1.05, 0.95]}, "limits_pu cannot be 1.05 and 0.95"),
        ({"limits_pu": [207, 253]}, "in p.u."),
        ({"limits_pu": 0.95}, "two numbers"),
        ({"ahead": "4"}, "ahead cannot be '4'"),
        ({"step": 15}, "step cannot be 15"),
        ({"ahead": "4h", "method": "wls"}, "Only the tracker"),
        ({"method": "traker"}, "tracker"),
    ],
)
def test_what_cannot_work_is_refused_in_the_cell_after_the_parameters(parameters, cause):
    with pytest.raises(InputError, match=cause):
        run_cells(CHECKED, **parameters)


@pytest.mark.parametrize(
    ("folder", "prefix"), [("~/street", ""), ("street", ""), ("", "street/"), ("", "~/street/")]
)
def test_paths_may_be_relative_or_start_at_home(home, folder, prefix):
    files = {"feeder_file": f"{prefix}street.dss", "readings_file": f"{prefix}readings.csv"}
    names = run_cells(ESTIMATED, folder=folder, meters_file="", out_dir="~/out", **files)
    assert names["run"].n_readings == 24 and (home / "out" / "12_your_feeder").is_dir()


def test_a_missing_folder_is_named_and_the_users_files_go_before_the_examples(home):
    with pytest.raises(InputError, match=r"no folder .*nowhere"):
        find_files("~/nowhere", "feeder.dss", "export.csv", "", "")
    (home / "feeder.dss").touch()
    lent = {"meters": str(resources.DATA_DIR / "example" / "meters.csv")}
    found = find_files("", "feeder.dss", "mine.csv", "meters.csv", "")
    assert found == (home, "feeder.dss", ["mine.csv"], lent)


@pytest.mark.filterwarnings("ignore:The forecast rests on less than a day")
def test_date_order_zone_channels_step_and_outlook_together(home):
    table = street_readings().drop(columns=["element", "quantity"]).assign(meter=["A", "B"] * 12)
    table["time"] = table["time"].dt.strftime("%m/%d/%Y %H:%M")
    table.to_csv("export.csv", index=False)
    (home / "channels.csv").write_text("meter,element,quantity\nA,load.one,p_kw\nB,load.two,p_kw\n")
    run = run_cells(
        ESTIMATED,
        folder=".",
        feeder_file="street/street.dss",
        channels_file="channels.csv",
        date_order="mdy",
        tz="Europe/Brussels",
        step="5min",
        ahead="1h",
    )["run"]
    assert run.states.times[0] == pd.Timestamp("2024-05-05 22:00Z") and len(run.states.times) == 34
    assert run.states.low.count.max() == 34 and run.roster.name("load.two") == "B"
    assert run.ahead.times[-1] - run.states.times[-1] == pd.Timedelta("1h")
