"""`dsse estimate`: its tables, its refusals, and what it leaves behind when it is stopped."""

import errno
import gc
import logging
import pickle
import re
import shutil
import subprocess
import sys
import tracemalloc
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dsse_lib
from dsse_lib.estimators import allocation
from dsse_lib.estimators.registry import estimate_in_chunks
from dsse_lib.estimators.tracker import streaming
from dsse_lib.jobs import estimation, job, progress, table_file
from dsse_lib.jobs.table_file import TableFile
from dsse_lib.readings.safe_csv import unescape
from dsse_lib.reporting.report import page
from dsse_lib.writing.ownership import is_ours
from dsse_lib.writing.staging import staged
from tests.reporting.small_feeder import contents, dsse, street_readings, write_street

TABLES = ("--method", "allocation", "--outputs", "voltages,injections,branches,flagged")


@pytest.fixture
def street(tmp_path):
    return write_street(tmp_path / "in")


@pytest.fixture
def earlier(tmp_path):
    """A folder with an earlier result and a file of the user's."""
    out = tmp_path / "out"
    with staged(out) as folder:
        (folder / "voltages.csv").write_text("time,bus,phase,vm_pu,vm_std_pu,va_deg\n")
    (out / "notes.txt").write_text("mine")
    return out


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_tables_written_in_chunks_equal_the_library(street, tmp_path, monkeypatch, format):
    feeder, readings = dsse_lib.load_feeder(street[0]), dsse_lib.read_readings(street[1])
    whole = dsse_lib.estimate(feeder, readings, "allocation")
    monkeypatch.setattr(allocation, "chunk_steps", lambda feeder: 5)
    assert dsse("estimate", *street, "--out", tmp_path / "out", "--format", format, *TABLES) == 0
    for name in TABLES[-1].split(","):
        table = getattr(pd, f"read_{format}")(tmp_path / "out" / f"{name}.{format}")
        expected = getattr(whole, name)
        assert list(table) == list(expected) and len(table) == len(expected)
        if len(table):
            table["time"] = pd.to_datetime(table["time"])
            pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-12)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_the_trackers_settings_and_meters_equal_the_library(street, tmp_path, monkeypatch, format):
    whole = dsse_lib.estimate(dsse_lib.load_feeder(street[0]), dsse_lib.read_readings(street[1]))
    monkeypatch.setattr(streaming, "chunk_steps", lambda feeder: 5)
    options = ("--format", format, "--outputs", "settings,meters")
    for _ in range(2):  # a result of its own may be replaced
        assert dsse("estimate", *street, "--out", tmp_path / "out", *options) == 0
    for name in ("settings", "meters"):
        table = getattr(pd, f"read_{format}")(tmp_path / "out" / f"{name}.{format}")
        expected = getattr(whole, name)
        assert list(table) == list(expected) and len(table) == len(expected) > 0
        numbers = expected.select_dtypes("number")
        pd.testing.assert_frame_equal(table[list(numbers)], numbers, check_dtype=False, rtol=1e-6)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_flag_and_a_meter_say_at_which_side_they_are(street, tmp_path, monkeypatch, format):
    table = pd.read_csv(street[1])
    flows = table[table["element"] == "load.two"].assign(element="line.second", side="to")
    flows["value"] = -flows["value"] - 5
    flows.iloc[8, flows.columns.get_loc("value")] = -9000
    pd.concat([table, flows]).to_csv(street[1], index=False)
    monkeypatch.setattr(streaming, "chunk_steps", lambda feeder: 5)
    options = ("--format", format, "--outputs", "flagged,meters", "--no-checks")
    assert dsse("estimate", *street, "--out", tmp_path / "out", *options) == 0
    for name in (f"flagged.{format}", f"meters.{format}"):
        shutil.copyfile(tmp_path / "out" / name, tmp_path / name)
        assert is_ours(tmp_path / name)
        written = getattr(pd, f"read_{format}")(tmp_path / name)
        assert set(written.query("element == 'line.second'")["side"]) == {"to"}


def test_a_meter_map_is_never_replaced_by_the_table_of_its_name(
    street, earlier, monkeypatch, capsys
):
    (earlier / "meters.csv").write_text("meter,element\n1,load.one\n")
    assert dsse("estimate", *street, "--out", earlier, "--outputs", "meters") == 2
    assert "not a result of dsse" in capsys.readouterr().err
    monkeypatch.setattr(page, "render_report", lambda summary: "")
    with pytest.warns(UserWarning, match="the table `meters` is not written"):
        estimation.run_job(job.Job(str(street[0]), (street[1],), earlier))
    assert (earlier / "meters.csv").read_text() == "meter,element\n1,load.one\n"
    assert (earlier / "settings.csv").exists()


def test_skewed_clocks_get_a_note_whose_remedy_works(street, tmp_path):
    table = dsse_lib.read_readings(street[1])
    times = table["time"].drop_duplicates()
    table["time"] += pd.to_timedelta(pd.factorize(table["element"])[0] * 4 - 5, "s")
    table.to_csv(tmp_path / "skewed.csv", index=False)
    skewed = job.Job(
        str(street[0]), (tmp_path / "skewed.csv",), tmp_path / "a", outputs=("voltages",)
    )
    with pytest.warns(UserWarning, match="clocks differ") as caught:
        assert estimation.run_job(skewed).times > len(times)
    (step,) = re.findall(r"--step (\w+)", " ".join(str(each.message) for each in caught))
    options = ("--out", tmp_path / "b", "--step", step, "--outputs", "voltages")
    assert dsse("estimate", street[0], *skewed.readings, *options) == 0
    assert set(pd.to_datetime(pd.read_csv(tmp_path / "b" / "voltages.csv")["time"])) == set(times)


def test_names_in_csv_are_no_formulas_and_read_back(tmp_path):
    names = ["=1+1", "+a", "-b", "@sum(a1)", "'=c", 'say "a,b"', "two\nlines", "007", "zürich"]
    table = pd.DataFrame({"time": pd.Timestamp("2024-05-06"), "bus": names, "p_kw": -1.5})
    with TableFile(tmp_path / "table.csv") as file:
        file.append(table[:3])
        file.append(table[3:])
    read = pd.read_csv(tmp_path / "table.csv", dtype={"bus": str})
    assert not read["bus"].str.match(r"[=+\-@]").any()
    assert list(read["bus"].map(unescape)) == names
    assert (read["p_kw"] == -1.5).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--method", "traker"], "Did you mean 'tracker'"),
        (["--format", "xlsx"], "Choose from csv, parquet"),
        (["--outputs", "voltage"], "Did you mean 'voltages'"),
        (["--step", "15"], "as 15min"),
        (["--outputs", ","], "--outputs cannot be ''"),
        (["--limits", "1.05", "0.95"], "lower and then the upper"),
        (["--limits", "207", "253"], "in p.u."),
        (["--set", "inertia"], "NAME=VALUE"),
        (["--method", "asynchronous", "--set", "inerta=3"], "Did you mean 'inertia'"),
        (["--method", "asynchronous", "--set", "inertia=much"], "takes a number"),
        (["--method", "asynchronous", "--set", "inertia=-1"], "positive number"),
        (["--method", "bayesian", "--set", "source-sigma-pu={[]:1}"], "takes a number"),
        (["--set", "feeder=1"], "has no option 'feeder'"),
        (["--set", "without=3"], "takes a name"),
        (["--tz", "Brussels"], "Europe/Brussels"),
        (["--meters", "nowhere.csv"], "nowhere.csv"),
    ],
)
def test_a_mistake_exits_with_2_and_creates_nothing(street, tmp_path, capsys, options, words):
    assert dsse("estimate", *street, "--out", tmp_path / "new" / "out", *options) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_settings_reach_the_method(street, tmp_path):
    options = ("--method", "asynchronous", "--set", "inertia=1e12", "--outputs", "injections")
    assert dsse("estimate", *street, "--out", tmp_path, *options) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "injections.csv")["p_kw"], 5, atol=0.3)


def test_results_replace_no_input_folder_or_file(street, tmp_path, capsys):
    feeder, readings = street
    readings = readings.rename(readings.with_name("voltages.csv"))
    (tmp_path / "out" / "branches.csv").mkdir(parents=True)
    before = contents(tmp_path)
    for out, words in (
        (readings.parent, "is an input"),
        (tmp_path / "out", "is a folder"),
        (feeder / "below", "is not a folder"),
    ):
        assert dsse("estimate", feeder, readings, "--out", out, *TABLES) == 2
        assert words in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_other_files_stay_and_older_results_are_named(street, earlier, capsys):
    (earlier / "report.html").write_text("older")
    assert dsse("estimate", *street, "--out", earlier, *TABLES) == 0
    after = contents(earlier)
    assert after.keys() == {
        "notes.txt",
        "report.html",
        *(f"{name}.csv" for name in TABLES[-1].split(",")),
    }
    assert (after["notes.txt"], after["report.html"]) == (b"mine", b"older")
    assert after["voltages.csv"].startswith(b"time,bus,phase,vm_pu,vm_std_pu,va_deg")
    assert after["voltages.csv"].count(b"\n") == 1 + 12 * 9
    assert f"Not from this run, and left in {earlier}: report.html." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "status"),
    [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "full"), 2), (MemoryError(), None)],
)
def test_a_fault_halfway_leaves_earlier_results(street, earlier, monkeypatch, fault, status):
    def one_chunk_then_fault(*arguments):
        yield next(allocation.run(*arguments[:2]))
        raise fault

    before = contents(earlier)
    monkeypatch.setattr(estimation, "estimate_in_chunks", one_chunk_then_fault)
    if status:
        assert dsse("estimate", *street, "--out", earlier, *TABLES) == status
    else:
        with pytest.raises(MemoryError):
            dsse("estimate", *street, "--out", earlier, *TABLES)
    assert contents(earlier) == before


@pytest.mark.parametrize("name", ["voltages.csv", "flagged.csv", "report.html"])
def test_a_users_file_with_a_results_name_is_refused_before_the_work(
    street, tmp_path, capsys, name
):
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert dsse("estimate", street[0], "unread.csv", "--out", tmp_path) == 2
    assert f"{name} is not a result of dsse" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_every_output_is_known_again_in_a_plain_copy(street, tmp_path, format):
    """A table that gains a column needs its new header in dsse_lib/writing/ownership.py."""
    outputs = job.OUTPUTS if format == "csv" else job.TABLES
    options = ("--format", format, "--outputs", ",".join(outputs))
    assert dsse("estimate", *street, "--out", tmp_path / "a", *options) == 0
    shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copyfile)
    known = {path.stem: is_ours(path) for path in (tmp_path / "b").iterdir()}
    assert known == dict.fromkeys(outputs, True)


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_written_rows_are_freed_without_the_garbage_collector(tmp_path, suffix, zone):
    times = pd.date_range("2024-05-06", periods=3, freq="min", tz=zone)
    table = pd.DataFrame({"time": times, "bus": "a", "vm_pu": 1.0})
    columns = [weakref.ref(table[name]) for name in table]
    assert all(column() is not None for column in columns)
    gc.disable()
    try:
        with TableFile(tmp_path / f"voltages.{suffix}") as file:
            file.append(table)
        del table
        assert [column() is None for column in columns] == [True] * 3
    finally:
        gc.enable()


def test_memory_does_not_hold_the_results(tmp_path, monkeypatch):
    feeder = dsse_lib.load_feeder("ieee123")
    table = pd.DataFrame({"element": ["load.s1a"], "quantity": "p_kw", "value": 40.0})
    state = dsse_lib.estimate(feeder, table.assign(time=pd.Timestamp(0)), "allocation")

    def same_state(_feeder, readings, _method):
        for times in readings["time"].to_numpy().reshape(-1, 100):
            arrays = {n: np.repeat(getattr(state, n), 100, 0) for n in ("voltage_pu", "demand_kva")}
            yield replace(state, times=pd.DatetimeIndex(times), feeders=(), **arrays)

    def peak_bytes(steps):
        times = pd.DataFrame({"time": pd.date_range("2024-05-06", periods=steps, freq="min")})
        times.merge(table, "cross").to_csv(tmp_path / "readings.csv", index=False)
        files, out = (tmp_path / "readings.csv",), tmp_path / "out"
        tracemalloc.start()
        estimation.run_job(job.Job("ieee123", files, out, format="parquet", outputs=("voltages",)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    monkeypatch.setattr(estimation, "estimate_in_chunks", same_state)
    added_voltages_bytes = 4000 * state.voltage_pu.nbytes
    assert peak_bytes(5000) - peak_bytes(1000) < 0.2 * added_voltages_bytes


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_keeps_neither_its_readings_nor_its_chunks(street, tmp_path, monkeypatch):
    """The report's summary grows only by its list of times, once its bins are all in use."""
    made, alive, sizes = [], [], []

    def watched(feeder, readings, method):
        made.append(weakref.ref(readings))
        for chunk in estimate_in_chunks(feeder, readings, method):
            made.append(weakref.ref(chunk))
            readings = None
            yield chunk

    def measure(summary):
        gc.collect()
        alive.append(sum(each() is not None for each in made))
        sizes.append(len(pickle.dumps(summary)))
        return ""

    monkeypatch.setattr(estimation, "estimate_in_chunks", watched)
    monkeypatch.setattr(page, "render_report", measure)
    monkeypatch.setattr(streaming, "chunk_steps", lambda feeder: 5)
    monkeypatch.setattr("dsse_lib.reporting.report.states._MOST_BINS", 10)
    monkeypatch.setattr("dsse_lib.reporting.report.readings._MOST_POINTS", 10)
    for steps in (50, 250):
        street_readings(steps).to_csv(street[1], index=False)
        estimation.run_job(job.Job(str(street[0]), (street[1],), tmp_path / str(steps)))
    assert len(made) == 2 + 300 // 5 and alive == [0, 0]
    assert sizes[1] - sizes[0] < 200 * 6 * 8  # a few numbers for each time


@pytest.mark.parametrize("bus", ["plain", 'needs "quotes"'])
@pytest.mark.parametrize("to_neutral", [[1 / 3, np.nan] * 3, [0.1, 0.2] * 3])
def test_shared_names_and_digits_change_no_byte(tmp_path, monkeypatch, bus, to_neutral):
    times = pd.date_range("2024-05-06", periods=3, freq="h").repeat(2)
    table = pd.DataFrame({"time": times, "bus": [bus, "b"] * 3, "vm_pu": [1 / 3, np.nan] * 3})
    table["vm_ln_pu"] = to_neutral
    with monkeypatch.context() as patch, TableFile(tmp_path / "slow.csv") as file:
        patch.setattr(table_file, "_OFTEN_EQUAL", {})
        file.append(table)
    monkeypatch.setattr(table_file, "_BATCH_ROWS", 4)
    with TableFile(tmp_path / "fast.csv") as file:
        file.append(table, n_times=3)
    assert (tmp_path / "fast.csv").read_bytes() == (tmp_path / "slow.csv").read_bytes()
    read = pd.read_csv(tmp_path / "fast.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(read, table)


def test_progress_is_silent_at_first_and_then_ever_rarer(monkeypatch, caplog):
    clock_s = iter(range(1000))
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock_s))
    with caplog.at_level(logging.INFO), progress.progress(20, "times") as advance:
        for _ in range(20):
            advance(1)
    assert caplog.messages == [
        f"Estimated {done} of 20 times; about 0:00:{20 - done:02} to go." for done in (2, 4, 8, 16)
    ]


def test_tables_alone_import_nothing_of_the_report(street, tmp_path):
    code = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
        "from dsse_lib.cli import main; main()"
    )
    command = ["estimate", *street, "--out", tmp_path / "out", "--outputs", "voltages"]
    done = subprocess.run([sys.executable, "-c", code, *command], capture_output=True, check=True)
    heavy = {"matplotlib", "papermill", "IPython", "pandapower", "sklearn", "joblib", "scipy.stats"}
    assert not heavy & set(done.stdout.decode().split())
