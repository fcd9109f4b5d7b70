"""`--state` and `--ahead`: runs that go on from each other, and what a failure leaves behind."""

import errno
import logging
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import dsse_lib
from dsse_lib.errors import InputError
from dsse_lib.estimators.tracker import storage, timeline
from dsse_lib.jobs import estimation, job
from dsse_lib.reporting.report import page
from dsse_lib.writing import one_file, staging
from dsse_lib.writing.ownership import is_ours
from tests.reporting.small_feeder import STREET, contents, dsse, street_readings

pytestmark = pytest.mark.filterwarnings("ignore:The forecast rests on less than a day")
TABLES = ("voltages", "injections", "branches", "flagged", "settings")
READINGS = street_readings(40)
TIMES = pd.DatetimeIndex(READINGS["time"].unique())


def between(first, last, table=READINGS):
    return table[table["time"].between(TIMES[first], TIMES[last])]


def night(table, *more, out="out", state="s.state", outputs="voltages"):
    """Run the command on these readings in the working folder, and return its exit status."""
    table.to_csv("export.csv", index=False)
    options = ("--out", out, "--outputs", outputs, *(("--state", state) if state else ()))
    return dsse("estimate", "street.dss", "export.csv", *options, *more)


def times_in(path):
    return pd.DatetimeIndex(pd.read_csv(path)["time"].unique())


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "street.dss").write_text(STREET)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def begun(here, capsys):
    """What a first night has left, but for its export."""
    assert night(between(0, 5)) == 0
    capsys.readouterr()
    return kept(here)


def kept(folder):
    return {name: content for name, content in contents(folder).items() if name != "export.csv"}


@pytest.mark.parametrize("options", [("--step", "15min"), ("--set", "exact=false")])
def test_nights_that_overlap_beyond_the_kept_steps_equal_one_run(here, monkeypatch, options):
    monkeypatch.setattr(timeline, "_CHECKPOINT_STEPS", 3)
    volts = {"element": "bus.end", "phase": "b", "quantity": "vm_pu", "value": 0.98}
    table = pd.concat([READINGS, pd.DataFrame({"time": TIMES[24:], **volts})], ignore_index=True)
    table.loc[table.index.isin([41, 43]), "received"] = TIMES[24]
    table.loc[50, "value"] *= 1000
    more, outputs = ("--ahead", "1h"), ",".join(TABLES)
    assert night(table, *options, *more, out="one", state=None, outputs=outputs) == 0
    for k, last in enumerate((21, 30, 39)):  # later nights take the options from the state
        given = more if k else (*options, *more)
        assert night(between(0, last, table), *given, out=k, outputs=outputs) == 0
    for name in (*TABLES, "forecast"):
        whole = pd.read_csv(f"one/{name}.csv")
        parts = [pd.read_csv(f"{k}/{name}.csv") for k in ([2] if name == "forecast" else range(3))]
        joined = pd.concat([part for part in parts if len(part)], ignore_index=True)
        pd.testing.assert_frame_equal(joined, whole, rtol=1e-9, atol=1e-9, check_dtype=False)


def test_a_state_changes_no_result_of_the_first_night(here):
    for out, state in (("with", "new/folder/s"), ("without", None)):
        outputs = ",".join(job.TABLES)
        assert night(between(0, 5), "--step", "30min", out=out, state=state, outputs=outputs) == 0
    assert contents(here / "with") == contents(here / "without")
    assert list(contents(here / "new")) == ["folder", "folder/s"]


def test_the_same_night_twice_loses_nothing_and_may_still_look_ahead(here, begun, capsys):
    assert night(between(0, 5), outputs="voltages,report") == 0
    assert "No reading is new to s.state" in capsys.readouterr().err
    assert kept(here) == begun
    assert night(between(2, 4), "--ahead", "30min") == 0
    assert times_in("out/forecast.csv").equals(TIMES[6:8])
    assert begun.items() < kept(here).items()


def test_a_night_of_late_readings_alone_corrects_the_last_time(here, begun, capsys):
    assert night(between(3, 3)[:1].assign(element="load.three"), out="late") == 0
    assert "no reading is later than 2024-05-06 01:15" in capsys.readouterr().err
    assert times_in("late/voltages.csv").equals(TIMES[5:6])
    assert kept(here)["s.state"] != begun["s.state"]


def test_few_odd_readings_only_warn_but_a_nights_wrong_unit_is_refused(here, begun, capsys):
    in_watts = READINGS.assign(value=1000 * READINGS["value"])
    assert night(between(6, 20, in_watts)) == 2
    assert kept(here) == begun
    assert night(between(6, 6, in_watts), state=None) == 2
    capsys.readouterr()
    assert night(between(6, 6, in_watts)) == 0
    assert "a thousand times too large" in capsys.readouterr().err


def test_a_revised_value_is_refused_or_with_no_checks_left_out(here, begun, capsys):
    revised = between(0, 9).assign(value=lambda table: table["value"] + (table.index == 4))
    assert night(revised) == 2
    assert "--no-checks keeps it" in capsys.readouterr().err
    assert kept(here) == begun
    shutil.copy("s.state", "copy.state")
    assert night(revised, "--no-checks") == 0
    assert "skipped (1): the state has used another value" in capsys.readouterr().err
    assert night(between(6, 9), out="plain", state="copy.state") == 0
    assert contents(here / "out") == contents(here / "plain")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--step", "30min"), "was made with no step"),
        (("--set", "exact=false"), "was made with exact=True"),
        (("--set", "without=jumps"), "was made with every ingredient"),
        (("--method", "wls"), "--state needs the tracker"),
        (("--ahead", "4"), "--ahead"),
        (("--outputs", "forecast"), "Add --ahead"),
        (("--state", "export.csv"), "is an input"),
        (("--state", "out/forecast.csv"), "where results go"),
        (("--state", "out"), "where results go"),
        (("--state", "out/voltages.csv", "--out", "other"), "is not a tracker's state"),
        (("--state", "street.dss/s"), "is not a folder"),
        (("--state", ""), "is empty"),
    ],
)
def test_a_mistake_is_refused_before_the_work(here, begun, capsys, monkeypatch, options, cause):
    monkeypatch.delattr(timeline.Timeline, "step")
    assert night(between(6, 9), *options) == 2
    assert cause in capsys.readouterr().err
    assert kept(here) == begun


def test_options_that_agree_with_the_state_are_taken(here, capsys):
    assert night(between(0, 3), "--step", "15min", "--set", "without=learning") == 0
    assert night(between(4, 5), "--step", "900s", "--set", "without=learning") == 0
    assert night(between(6, 7), "--set", "exact=true") == 0
    assert night(between(8, 9), "--step", "1h") == 2
    assert "with a step of 15min" in capsys.readouterr().err


def test_times_without_the_states_zone_are_refused(here, begun, capsys):
    assert night(between(6, 9).assign(time=lambda table: table["time"].dt.tz_localize(None))) == 2
    assert "The earlier ones had one, and these have none" in capsys.readouterr().err


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("module", "name", "cause"),
    [(storage, "flatten", "The state cannot be written"), (staging, "move_in", "no room in out")],
)
def test_if_either_write_fails_neither_is_made(
    here, begun, monkeypatch, capsys, module, name, cause
):
    monkeypatch.setattr(module, name, full_disk)
    assert night(between(6, 9)) == 2
    assert cause in capsys.readouterr().err
    assert kept(here) == begun


def test_a_run_that_is_stopped_between_results_and_state_can_be_made_again(here, begun):
    def stop(_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(one_file, "flush", stop)
        assert night(between(6, 9)) == 130
    assert kept(here)["s.state"] == begun["s.state"]
    assert night(between(6, 9), out="again") == 0
    assert contents(here / "again") == contents(here / "out")


def test_a_second_run_waits_for_the_first_and_goes_on_from_it(here, monkeypatch, caplog):
    inside, waiting, load = threading.Event(), threading.Event(), job.Job.read_readings

    def load_once_the_other_waits(*arguments):
        inside.set()
        assert waiting.wait(60)
        return load(*arguments)

    def run(name, last):
        between(0, last).to_csv(f"{name}.csv", index=False)
        files = (here / f"{name}.csv",)
        estimation.run_job(
            job.Job("street.dss", files, here / name, outputs=TABLES[:1], state=here / "s")
        )

    feeder = dsse_lib.load_feeder("street.dss")  # other tests import OpenDSS before dsse can
    monkeypatch.setattr(job, "load_feeder", lambda *_: feeder)
    monkeypatch.setattr(job.Job, "read_readings", load_once_the_other_waits)
    monkeypatch.setattr(one_file._LOG, "filters", [lambda _: waiting.set()])
    with caplog.at_level(logging.INFO, "dsse_lib"), ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, "first", 5)
        assert inside.wait(60)
        for each in (pool.submit(run, "second", 9), first):
            each.result()
    assert times_in("first/voltages.csv").equals(TIMES[:6])
    assert times_in("second/voltages.csv").equals(TIMES[6:10])


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_the_forecast_is_the_librarys_and_does_not_outlast_its_run(here, capsys, format):
    options = ("--format", format, "--limits", 0.985, 1.001)
    assert night(between(0, 11), "--ahead", "1h", *options, state=None) == 0
    tracker = dsse_lib.Tracker(dsse_lib.load_feeder("street.dss"))
    tracker.update(between(0, 11))
    outlook, path = tracker.forecast("1h"), here / "out" / f"forecast.{format}"
    expected = outlook.voltages.merge(outlook.violations(0.985, 1.001))
    table = getattr(pd, f"read_{format}")(path)
    pd.testing.assert_frame_equal(table.assign(time=pd.to_datetime(table["time"])), expected)
    assert table["p_low"].between(0.01, 0.99).any()
    (here / "copy").mkdir()
    assert is_ours(shutil.copyfile(path, here / "copy" / path.name))  # by its form alone

    assert night(between(0, 12), state=None) == 0
    assert f"{path.name} is not from this run, and was removed" in capsys.readouterr().err
    assert not path.exists()
    path.write_text("mine")
    assert night(between(0, 12), state=None) == 0
    assert path.read_text() == "mine"


def test_another_method_cannot_look_ahead(here):
    with pytest.raises(InputError, match="--ahead needs the tracker, and --method is smoother"):
        job.Job("street.dss", (), here, "smoother", ahead="4h")


def test_the_report_gets_this_nights_readings_and_the_outlook(here, begun, monkeypatch):
    drawn = []
    monkeypatch.setattr(page, "render_report", lambda summary: drawn.append(summary) or "")
    assert night(between(0, 9), "--ahead", "30min", outputs="report") == 0
    assert drawn[0].n_readings == 8
    assert drawn[0].outlook.times.equals(TIMES[10:12])
    assert "--state: skipped (12): an earlier run has used them" in drawn[0].account.lines()


def test_a_fleet_keeps_a_state_for_each_feeder(here, begun):
    rows = [f"{name},street.dss,export.csv" for name in ("known", "new")]
    (here / "list.csv").write_text("\n".join(["name,feeder,readings", *rows]))
    (here / "states").mkdir()
    (here / "states" / "known.state").write_bytes(begun["s.state"])
    between(0, 9).to_csv("export.csv", index=False)
    fleet = ("fleet", "list.csv", "--out", "all", "--outputs", "voltages", "--ahead", "1h")
    assert dsse(*fleet, "--state", "s.state") == 2
    assert dsse(*fleet, "--state", "states", "--jobs", 2) == 0
    table = pd.read_csv("all/fleet.csv", index_col="name")
    assert table["times"].to_dict() == {"known": 4, "new": 10}
    assert contents(here / "states").keys() == {"known.state", "new.state"}
    known, new = (pd.read_csv(f"all/{name}/forecast.csv") for name in ("known", "new"))
    pd.testing.assert_frame_equal(known, new, rtol=0, atol=1e-9)
