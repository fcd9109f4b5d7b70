"""A tracker that is saved and loaded goes on as one that never stopped; bad files are refused."""

import json
import signal
import subprocess
import sys
from dataclasses import replace
from zipfile import ZipFile

import kept_states
import numpy as np
import pandas as pd
import pytest
from tracker_cases import ARRAYS, HAMLET, chain, from_text, own_keys, read, rows, wandering

from dsse_lib import Tracker, estimate
from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.tracker import storage, timeline
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.storage.classes import CLASSES
from dsse_lib.readings import seen
from dsse_lib.readings.duplicates import marks_of
from dsse_lib.readings.table import as_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:The estimate does not fit")
MINUTE = pd.Timedelta("1min")


def in_pieces(feeder, pieces, path, **options):
    """Return each piece's estimate, from a tracker that is loaded onto a new copy of the feeder."""
    parts = []
    for piece in pieces:
        tracker = Tracker.load(path, replace(feeder)) if parts else Tracker(feeder, **options)
        parts.append(tracker.update(piece))
        tracker.save(path)
    return parts


def assert_equal(one, other, steps=slice(None), tolerance=1e-9):
    assert one.times.equals(other.times)
    for name in ARRAYS:
        first, second = getattr(one, name)[steps], getattr(other, name)[steps]
        np.testing.assert_allclose(first, second, rtol=0, atol=tolerance, err_msg=name)


def assert_equal_tables(one, other):
    assert_equal(one, other)
    for name in ("branches", "predictions", "settings"):
        tables = [getattr(each, name) for each in (one, other)]  # findings end each piece's rows
        tables = [table.sort_values(list(table)[:4], ignore_index=True) for table in tables]
        pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-9, obj=name)


@pytest.fixture(scope="module")
def eventful():
    """Times, and readings with delays, late starters, a tap, a switch, a spike and an outage."""
    feeder = from_text()
    truth = wandering(feeder, 48, step="15min")
    times, own = truth.times, read(truth, own_keys(feeder), every=2)
    is_late = (own["element"] == "load.two") & own["time"].isin(times[[6, 7, 18, 19]])
    own.loc[is_late, "received"] = own["time"] + 75 * MINUTE
    own.loc[own.query("element == 'load.shop' and quantity == 'p_kw'").index[9], "value"] *= 1000
    first, second = (read(truth, [(bus, "b", "vm_pu")]) for bus in ("bus.middle", "bus.end"))
    parts = [
        own,
        first,
        second[second["time"] > times[15]],  # it sorts before the voltmeter that was there first
        rows(times[[20, 30]], "transformer.t", "tap", [1.001, 1.0], received=times[[23, 30]]),
        rows(times[[6, 12]], "line.spur", "closed", [0, 1]),
    ]
    table = pd.concat(map(as_table, parts), ignore_index=True)
    table.loc[table["time"].between(times[36], times[39]), "value"] = 0
    for name in ("time", "received"):
        table[name] = table[name].dt.tz_localize("Europe/Brussels")
    return times.tz_localize("Europe/Brussels"), table


@pytest.mark.parametrize("exact", [True, False])
def test_pieces_equal_one_run(eventful, tmp_path, exact):
    times, table = eventful
    whole = estimate(from_text(), table, exact=exact)
    assert whole.flagged["reason"].str.contains("no supply").any()
    taken, known = table["time"], table[["time", "received"]].max(axis=1).clip(upper=times[-1])
    pieces = [
        table[taken <= times[0]],
        table[known <= times[8]],  # from the start again, and without what is on its way
        table[taken.between(times[2], times[21])],  # with what is on its way
        table[taken.between(times[22], times[38])],
        table[known > times[30]],
    ]
    parts = in_pieces(from_text(), pieces, tmp_path / "s", exact=exact)
    assert_equal_tables(Estimate.join(parts), whole)


@pytest.mark.parametrize("options", [{"without": "jumps"}, {"change_covariance": np.eye(8)}])
def test_a_loaded_tracker_keeps_its_options_and_every_digit(tmp_path, options):
    table = read(wandering(chain(), 24), own_keys(chain()), every=2)
    tracker = Tracker(chain(), **options)
    tracker.update(table[:40])
    tracker.save(tmp_path / "s")
    loaded = Tracker.load(tmp_path / "s", chain())
    assert_equal(loaded.update(table[40:]), tracker.update(table[40:]), tolerance=0)


def test_overlap_and_gaps_beyond_the_kept_steps_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "_CHECKPOINT_STEPS", 3)
    truth = wandering(chain(2), 60)
    table, times = as_table(read(truth, own_keys(chain(2)))), truth.times
    is_held_up = (table["element"] == "load.2") & table["time"].isin(times[[0, 5, 6, 20]])
    table.loc[is_held_up, "received"] = times[50]
    known = table[["time", "received"]].max(axis=1)
    parts = in_pieces(chain(2), [table[known <= times[k]] for k in (39, 52, 59)], tmp_path / "s")
    assert_equal_tables(Estimate.join(parts), estimate(chain(2), table))
    assert sum(len(part.predictions) for part in parts) == len(table)


def test_only_the_widest_and_newer_gaps_stay_open(monkeypatch):
    monkeypatch.setattr(seen, "_MOST_GAPS", 2)
    days = pd.date_range("2024-01-01", periods=100, freq="D")
    marks = marks_of(as_table(rows(days, "load.1", "p_kw", 1.0)))
    missing = np.isin(np.arange(100), [0, 5, 6, 7, 8, 60, 61, 62, 70, 80, 81, 99])
    memory = seen.Seen()
    for part in np.array_split(marks[~missing], 7):
        memory.add(part, days[-1].value, days[-1].value)
    assert np.flatnonzero(~memory.covers(marks)).tolist() == [0, 60, 61, 62, 80, 81, 99]
    assert not memory.covers(marks_of(as_table(rows(days, "load.2", "p_kw", 1.0)))).any()


@pytest.mark.parametrize("delay", [0, 7])
def test_a_time_of_the_grid_may_be_split_between_pieces(tmp_path, delay):
    truth = wandering(from_text(), 41)
    times, own = truth.times, as_table(read(truth, own_keys(from_text())[:4]))
    own.loc[own["element"] == "load.shop", "received"] = own["time"] + delay * MINUTE
    taps = rows(times[[9, 11, 20, 22]], "transformer.t", "tap", [1.01, 1.02, 1.01, 1.0])
    table = pd.concat([own, as_table(taps)])
    pieces = [table[table["time"] <= times[k]] for k in (9, 21, 30, 40)]
    parts = Estimate.join(in_pieces(from_text(), pieces, tmp_path / "s", step="5min"))
    whole = estimate(from_text(), table, step="5min")
    is_settled = ~whole.times.isin(times[[10, 20, 30]])  # more was to come for these
    assert_equal(parts, whole, is_settled)


def test_a_few_readings_far_apart_go_on_at_the_step_of_the_state():
    times = pd.Timestamp("2024-03-04") + MINUTE * np.array([0, 1, 103, 205])
    table, tracker = rows(times, "load.1", "p_kw", 300.0), Tracker(chain(2), step="1min")
    tracker.update(table[:2])
    assert len(tracker.update(table[2:]).times) == 204


def test_a_tracker_may_be_saved_before_any_reading(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    Tracker(chain()).save("~/new/folder/s")
    assert [path.name for path in (tmp_path / "new" / "folder").iterdir()] == ["s"]
    table = read(wandering(chain(), 4), own_keys(chain()))
    assert_equal(Tracker.load("~/new/folder/s", chain()).update(table), estimate(chain(), table))


def test_an_update_that_was_interrupted_is_not_saved(tmp_path, monkeypatch):
    tracker = Tracker(chain())
    monkeypatch.setattr(Filter, "step", lambda *_: signal.default_int_handler(2, None))
    with pytest.raises(KeyboardInterrupt):
        tracker.update(read(wandering(chain(), 4), own_keys(chain())))
    with pytest.raises(InputError, match="did not finish"):
        tracker.save(tmp_path / "s")
    assert list(tmp_path.iterdir()) == []


def fields_in(path):
    with ZipFile(path) as archive:
        nodes = json.loads(archive.read("objects.json"))
    fields = {(kind, name) for kind, parts in nodes if kind in CLASSES for name in parts}
    return fields | {("Tracker", name) for name in nodes[-1][1][::2]}


@pytest.mark.parametrize("form", kept_states.FORMS)
@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_every_version_goes_on(form, version):
    feeder, table = kept_states.lane(), kept_states.readings()
    later = Tracker.load(kept_states.kept(form, version), feeder).update(table)
    assert later.times.equals(kept_states.TIMES[7:])
    assert len(later.predictions) == 2 * 5 + 1  # the reading that was on its way is among them
    assert not later.feeders[-1].live.all()
    whole = estimate(feeder, table, exact=kept_states.FORMS[form], step="15min")
    np.testing.assert_allclose(later.voltage_pu, whole.voltage_pu[7:], atol=5e-4)


def test_the_classes_have_the_fields_of_the_kept_states(tmp_path):
    kinds = set()
    for form in kept_states.FORMS:
        kept_states.make(tmp_path / form, form)
        fields = fields_in(tmp_path / form)
        assert fields == fields_in(kept_states.kept(form)), "a new format: see docs/state.md"
        kinds |= {kind for kind, _ in fields}
    assert kinds == {*CLASSES, "Tracker"}


def rewritten(path, member, change):
    """Write a kept state with one member changed, and with checksums that agree."""
    with ZipFile(kept_states.kept("dense")) as old, ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :]


def newer(header):
    return json.dumps(json.loads(header) | {"version": storage.VERSION + 1})


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path, good: path.write_bytes(good[: len(good) // 2]), "is damaged"),
        (lambda path, good: path.write_bytes(good[:-1]), "is damaged"),
        (lambda path, good: path.write_bytes(flipped(good, len(good) // 2)), "is damaged"),
        (lambda path, _: path.write_text("time,value\n"), "is not a tracker's state"),
        (lambda path, _: ZipFile(path, "w").close(), "is not a tracker's state"),
        (lambda path, _: path.mkdir(), "is a folder"),
        (lambda path, _: rewritten(path, "header.json", newer), "newer dsse.* Upgrade"),
        (lambda path, _: Tracker(chain()).save(path), "another feeder"),
    ],
)
def test_what_is_no_state_of_the_feeder_is_neither_loaded_nor_replaced(tmp_path, spoil, cause):
    spoil(path := tmp_path / "s", kept_states.kept("dense").read_bytes())
    before, feeder = path.is_file() and path.read_bytes(), kept_states.lane()
    for use in (lambda: Tracker.load(path, feeder), lambda: Tracker(feeder).save(path)):
        with pytest.raises(InputError, match=cause) as refusal:
            use()
        assert refusal.value.file == str(path)
    assert (path.is_file() and path.read_bytes()) == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_empty_or_missing_file_holds_no_state_but_may_take_one(tmp_path):
    (tmp_path / "empty").touch()
    for name, cause in {"empty": "is empty", "missing": "There is no state file"}.items():
        with pytest.raises(InputError, match=cause):
            Tracker.load(tmp_path / name, chain())
        Tracker(chain()).save(tmp_path / name)
        assert Tracker.load(tmp_path / name, chain()).feeder is chain()


def test_no_flipped_bit_in_the_zips_own_records_gives_another_state(tmp_path):
    good, feeder = kept_states.kept("dense").read_bytes(), kept_states.lane()
    Tracker.load(kept_states.kept("dense"), feeder).save(tmp_path / "expected")
    refused = 0
    for place in [*range(0, 120, 13), *range(len(good) - 260, len(good), 17)]:
        (tmp_path / "s").write_bytes(flipped(good, place))
        try:
            Tracker.load(tmp_path / "s", feeder).save(tmp_path / "again")
        except InputError:
            refused += 1
        else:
            assert (tmp_path / "again").read_bytes() == (tmp_path / "expected").read_bytes()
    assert refused > 10


@pytest.mark.parametrize(
    ("member", "old", "new"),
    [("objects.json", b'"Clock"', b'"os.system"'), ("arrays.npy", b"'<f8'", b"'|O' ")],
)
def test_a_file_can_name_no_code_and_hold_no_pickle(tmp_path, member, old, new):
    rewritten(tmp_path / "s", member, lambda content: content.replace(old, new))
    with pytest.raises(InputError, match="is damaged"):
        Tracker.load(tmp_path / "s", kept_states.lane())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("length=0.15 ", "length=0.1501 ", "impedance of 'line.main', 'line.spur' differs"),
        ("bus1=end.2", "bus1=end.1", "lacks 'load.two b'"),
        ("kw=30", "kw=31", "nominal power of 'load.shop a'"),
        ("pu=1.0", "pu=1.01", "voltage of 'source'"),
        ("Set Volt", "New Load.new bus1=end kv=0.4 kw=1\nSet Volt", "also include 'load.new a'"),
        ("Set Volt", "Transformer.t.taps=[1 1.025]\nSet Volt", "tap of 'transformer.t'"),
    ],
)
def test_another_model_is_refused_with_what_differs(tmp_path, old, new, cause):
    Tracker(from_text()).save(tmp_path / "s")
    with pytest.raises(InputError, match=cause):
        Tracker.load(tmp_path / "s", from_text(HAMLET.replace(old, new)))


def test_a_feeders_name_map_and_last_digits_do_not_matter(tmp_path):
    feeder = from_text()
    Tracker(feeder).save(tmp_path / "s")
    branches = (replace(b, admittance_s=b.admittance_s * (1 + 1e-12)) for b in feeder.branches)
    other = replace(feeder, name="new", nodes=feeder.nodes.assign(x=1.0), branches=tuple(branches))
    assert Tracker.load(tmp_path / "s", other).feeder is other


@pytest.mark.skipif(sys.platform == "win32", reason="uses links and permissions")
def test_a_link_and_the_permissions_outlast_a_save(tmp_path):
    Tracker(chain()).save(real := tmp_path / "real")
    real.chmod(0o600)
    before = real.read_bytes()
    (tmp_path / "link").symlink_to(real)
    Tracker(chain(), step="1min").save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and real.read_bytes() != before
    assert real.stat().st_mode & 0o777 == 0o600


KILLED = """
import os, signal, sys
from dsse_lib import Tracker
from dsse_lib.estimators.tracker.storage import graph
from dsse_lib.simulation.chain import chain_feeder

def write_or_die(file, array, write=graph.write_array, written=[], **options):
    written.append(write(file, array, **options))
    if len(written) == 50:
        os.kill(os.getpid(), signal.SIGKILL)

graph.write_array = write_or_die
Tracker(chain_feeder([0.02 + 0.02j] * 2, [400 + 120j] * 2), step="1min").save(sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_a_kill_during_the_write_leaves_the_old_state_whole(tmp_path):
    Tracker(chain(2)).save(path := tmp_path / "s")
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    assert len(list(tmp_path.rglob("s"))) == 2  # the write had begun
    Tracker.load(path, chain(2)).save(path)
    assert list(tmp_path.iterdir()) == [path]
