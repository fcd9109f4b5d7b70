"""The tracker in time: never the future, one instant after another, and late readings."""

import gc
import sys
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest
from tracker_cases import (
    assert_same,
    assert_sound,
    chain,
    from_text,
    own_keys,
    read,
    rms,
    rows,
    scenario,
    wander,
    wandering,
)

from dsse_lib import Tracker, estimate
from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.tracker import timeline
from dsse_lib.estimators.tracker.dense import DenseBelief
from dsse_lib.readings.table import as_table

# The mixed readings go on behind a line that is reported as open.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The estimate does not fit")
MINUTE = pd.Timedelta("1min")


@pytest.fixture(scope="module")
def mixed():
    """Readings with late starters, a tap, a switch, a spike and delays; and their estimate."""
    feeder = from_text()
    truth = wandering(feeder, 50)
    times, own = truth.times, read(truth, own_keys(feeder), every=3)
    own.loc[own["element"] == "load.two", "received"] = own["time"] + 4 * MINUTE
    own.loc[own["element"] == "load.one", "minutes"] = 3.0
    own.loc[own.query("element == 'load.shop' and quantity == 'p_kw'").index[9], "value"] *= 1000
    network = read(truth, [("bus.end", "b", "vm_pu"), ("source", "", "p_kw")])
    settings = [
        rows(times[[20, 30]], "transformer.t", "tap", [1.00625, 1.0], received=times[[23, 30]]),
        rows(times[[6, 12]], "line.spur", "closed", [0, 1]),
    ]
    parts = [own, network[network["time"] > times[15]], *settings]
    table = pd.concat(map(as_table, parts), ignore_index=True)
    return table, estimate(feeder, table)


def test_no_estimate_changes_when_later_readings_do(mixed):
    table, whole = mixed
    for last in (4, 21, 37):
        known = table[["time", "received"]].max(axis=1) <= whole.times[last]
        other_value = (0.9 * table["value"]).mask(table["quantity"] == "closed", 1 - table["value"])
        changed = table.assign(value=table["value"].where(known, other_value))
        newcomer = rows(whole.times[-1:], "line.main", "i_a", 50.0)
        for other in (table[known], pd.concat([changed, as_table(newcomer)])):
            assert_same(estimate(from_text(), other), whole, slice(last + 1))


def test_the_order_of_rows_does_not_matter(mixed):
    table, whole = mixed
    shuffled = estimate(from_text(), table.sample(frac=1, random_state=0))
    assert np.array_equal(shuffled.voltage_pu, whole.voltage_pu)
    pd.testing.assert_frame_equal(shuffled.predictions, whole.predictions)


@pytest.mark.parametrize("handed_over", ["when taken", "when received"])
def test_an_instant_at_a_time_equals_the_batch(mixed, handed_over):
    table, whole = mixed
    when = table["time"] if handed_over == "when taken" else table[["time", "received"]].max(axis=1)
    tracker = Tracker(from_text())
    streamed = Estimate.join(tracker.update(table[when == time]) for time in whole.times)
    assert_same(streamed, whole)
    pd.testing.assert_frame_equal(streamed.predictions, whole.predictions, atol=1e-6)
    assert len(whole.flagged)


def test_the_caller_may_overwrite_what_it_gave_and_got(mixed):
    table, whole = mixed
    tracker, kept = Tracker(from_text()), []
    for time in whole.times:
        given = table[table["time"] == time].copy()
        before, got = given.copy(), tracker.update(given)
        pd.testing.assert_frame_equal(given, before)
        kept.append(replace(Estimate.join([got]), predictions=got.predictions.copy()))
        for each in (given, got.predictions, got.settings, got.sensor_errors):
            for _, column in each.items():
                column.values[:] = np.zeros(1, column.values.dtype)
        for array in (got.voltage_pu, got.demand_kva, got.vm_std_pu, got.p_std_kw):
            array[:] = np.nan
    streamed = Estimate.join(kept)
    assert_same(streamed, whole)
    pd.testing.assert_frame_equal(streamed.predictions, whole.predictions, atol=1e-6)


def test_one_instant_may_come_in_several_updates():
    truth = wandering(chain(), 12)
    table, tracker = read(truth, own_keys(chain())), Tracker(chain())
    for _, part in table.groupby(["time", "element"]):
        last = tracker.update(part)
    assert_same(last, estimate(chain(), table), slice(-1, None))
    assert_same(tracker.update(table[:0]), last)


def test_a_refused_update_changes_nothing():
    truth = wandering(chain(), 20)
    table, tracker = read(truth, own_keys(chain()), every=2), Tracker(chain())
    early, late = table[table["time"] < truth.times[10]], table[table["time"] >= truth.times[10]]
    with pytest.raises(InputError, match="no readings"):
        tracker.update(table[:0])
    tracker.update(early)
    for cause, spoilt in {
        "no element 'load.44'. Did you mean 'load.4'": late.replace({"load.4": "load.44"}),
        "unknown quantity": late.replace({"q_kvar": "kvar"}),
        "time zone": late.assign(time=late["time"].dt.tz_localize("UTC")),
        "no phase": late.assign(phase="x"),
        "infinite": late.assign(value=np.finfo(float).max),
        "is infinite": late.assign(minutes=np.inf),
    }.items():
        with pytest.raises(InputError, match=cause):
            tracker.update(spoilt)
    assert_same(tracker.update(late), estimate(chain(), table), slice(-10, None))


def size_in_bytes(root):
    seen, waiting, total = set(), [root], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen.add(id(item))
            total += sys.getsizeof(item)
            waiting += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return total


def test_memory_stops_growing():
    truth = wandering(chain(2), 2000)
    table, tracker = read(truth, own_keys(chain(2))), Tracker(chain(2))
    sizes = []
    for _, part in table.groupby(np.arange(len(table)) // (4 * 200)):
        tracker.update(part)
        sizes.append(size_in_bytes(tracker))
    assert sizes[-1] - sizes[4] < 0.1 * (sizes[4] - sizes[0])


@pytest.mark.parametrize(("taken", "received"), [(0, 3), (20, 21), (95, 130), (30, 220)])
def test_a_late_reading_leaves_the_past_alone_and_then_counts_as_on_time(taken, received):
    truth = wandering(chain(), received + 5)
    table = read(truth, own_keys(chain())[:6], every=3)
    extra = rows(truth.times[[taken]], "load.4", "p_kw", 120.0)
    late, on_time, never = (
        estimate(chain(), pd.concat([table, *map(as_table, more)]))
        for more in ([extra.assign(received=truth.times[received])], [extra], [])
    )
    assert_same(late, never, slice(received))
    assert_same(late, on_time, slice(received, None))
    assert abs(late.demand_kva[received, 3] - never.demand_kva[received, 3]) > 1


def test_a_days_readings_delivered_in_bulk_help_from_then_on():
    """Smart meters are collected once a day, further back than the tracker keeps its steps."""
    feeder = chain()
    truth = wandering(feeder, 1100, spread=0.05)
    truth.demand_kva[:] *= [1.5, 0.4, 1.4, 0.5]
    head, own = read(truth, [("source", "", "p_kw")]), read(truth, own_keys(feeder), every=15)
    own["received"] = truth.times[1000]
    own = own[own["time"] < truth.times[500]]
    late, never = estimate(feeder, pd.concat([head, own])), estimate(feeder, head)
    assert_sound(late)
    assert_same(late, never, slice(1000))
    assert len(late.predictions) == len(head) + len(own)
    assert late.flagged.empty
    errors = [rms((each.demand_kva - truth.demand_kva)[1000:]) for each in (late, never)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("exact", [True, False])
def test_readings_too_costly_to_go_back_for_help_at_once_and_fully_later(monkeypatch, exact):
    monkeypatch.setattr(DenseBelief, "repeats", 2)
    monkeypatch.setattr(timeline, "_MOST_CREDIT", 50)
    truth = wandering(chain(), 150, spread=0.05)
    truth.demand_kva[:] *= [1.5, 0.4, 1.4, 0.5]
    head, own = read(truth, [("source", "", "p_kw")]), read(truth, own_keys(chain()), every=4)
    own = own[own["time"] < truth.times[85]]
    delayed = own.assign(received=own["time"] + 30 * MINUTE)
    late, on_time, never = (
        estimate(chain(), pd.concat([head, *more]), exact=exact) for more in ([delayed], [own], [])
    )
    errors = [rms((each.demand_kva - truth.demand_kva)[35:115]) for each in (late, never)]
    assert errors[0] < 0.7 * errors[1]
    assert len(late.predictions) == len(head) + len(own)
    assert_same(late, on_time, slice(-5, None))


def test_readings_late_by_any_amount_do_not_make_the_past_pile_up(monkeypatch):
    for name, value in {"_CHECKPOINT_STEPS": 3, "_MOST_CREDIT": 24}.items():
        monkeypatch.setattr(timeline, name, value)
    monkeypatch.setattr(DenseBelief, "repeats", 2)
    truth = wandering(chain(2), 120)
    table, tracker = read(truth, own_keys(chain(2))), Tracker(chain(2))
    share = np.random.default_rng(0).random(len(table))
    table["received"] = table["time"] + (truth.times[-1] - table["time"]) * share**2
    assert len(tracker.update(table).predictions) == len(table)
    assert len(tracker._timeline._steps) <= 30


def test_a_very_late_switch_state_does_not_undo_a_newer_one():
    times = pd.date_range("2024-03-04", periods=520, freq="1min")
    parts = [
        rows(times, "load.1", "p_kw", 150.0),
        rows(times[[5, 10]], "line.4", "closed", [0, 1], received=times[[510, 10]]),
        rows(times[[7]], "line.3", "closed", 0, received=times[[515]]),
    ]
    result = estimate(chain(), pd.concat(map(as_table, parts)))
    assert (result.vm_pu[:515] > 0.9).all()
    assert (result.vm_pu[515:, 3:] == 0).all()


@pytest.mark.parametrize("exact", [True, False])
def test_the_signs_that_lapack_happens_to_give_change_nothing(exact, monkeypatch):
    feeder, rng = chain(24), np.random.default_rng(0)
    groups = wander(rng, (200, 4), 40)[:, np.arange(24) % 4]
    readings = read(scenario(feeder, 0.8 + 0.15 * groups), own_keys(feeder), every=3)
    usual = estimate(feeder, readings, exact=exact)
    svd, eigh = np.linalg.svd, np.linalg.eigh

    def flipped_svd(matrix, **options):
        left, values, right = svd(matrix, **options)
        signs = rng.choice([-1, 1], len(values))
        return left * signs, values, signs[:, None] * right

    def flipped_eigh(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * rng.choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "svd", flipped_svd)
    monkeypatch.setattr(np.linalg, "eigh", flipped_eigh)
    assert_same(usual, estimate(feeder, readings, exact=exact))
