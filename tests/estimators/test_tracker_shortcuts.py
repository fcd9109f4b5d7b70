"""The work that the tracker skips would not have changed its answer."""

from copy import copy

import numpy as np
import pytest
from scipy import stats
from tracker_cases import from_text, own_keys, read, wandering

import dsse_lib as dsse
from dsse_lib.estimators.tracker import causes
from dsse_lib.estimators.tracker.causes import Causes
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.physics import DenseJacobian, Point
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation.scenarios import make_scenario
from dsse_lib.simulation.workload import excerpt, polled_readings


def test_shared_rows_give_the_deviations_of_all_rows():
    feeder, rng = dsse.load_feeder("european_lv"), np.random.default_rng(0)
    layout, sensors = Layout(feeder), Sensors(feeder, own_keys(feeder))
    jacobian = DenseJacobian(Point(layout, sensors, layout.nominal, np.zeros(layout.ratios.stop)))
    (rows, place), every = jacobian.distinct_magnitudes, jacobian.of_magnitude
    assert len(rows) < len(every) / 2
    usual = np.append(layout.rated_kva.repeat(2), np.full(layout.supply.stop, 1e-4))
    for spread in (0, 1, 2):  # some loads are known far better than others
        root = rng.standard_normal((len(usual),) * 2)
        root *= (usual * rng.lognormal(0, spread, len(usual)))[:, None]
        shared, own = np.linalg.norm(rows @ root, axis=1), np.linalg.norm(every @ root, axis=1)
        np.testing.assert_allclose(shared[place], own, rtol=0.002)


@pytest.mark.parametrize(("share", "voltages"), [(0.1, False), (0.1, True), (1.0, True)])
def test_sharing_rows_keeps_the_trackers_deviations(share, voltages, monkeypatch):
    feeder = dsse.load_feeder("european_lv")
    truth = excerpt(make_scenario(feeder, "households", 1000, load_level=0.6), 600, 20)
    readings = polled_readings(truth, share, 0, voltages)
    shared = dsse.estimate(feeder, readings, exact=True).vm_std_pu
    every = property(lambda self: (self.of_magnitude, np.arange(len(self.of_magnitude))))
    monkeypatch.setattr(DenseJacobian, "distinct_magnitudes", every)
    own = dsse.estimate(feeder, readings, exact=True).vm_std_pu
    assert not np.array_equal(shared, own)
    np.testing.assert_allclose(shared, own, rtol=0.002)


def test_no_size_of_a_cause_fits_better_than_the_gate_assumes():
    best = np.sqrt(2 * np.pi) * stats.t.pdf(1, 3, scale=np.geomspace(1e-3, 1e3, 6001)).max()
    assert best < causes._BEST_FIT < 1.01 * best


@pytest.fixture(scope="module")
def searches():
    """Return each search for causes in a run with every kind of them, and what it was given."""
    feeder, find, calls = from_text(), Causes.find, []
    keys = [*own_keys(feeder), ("source", "", "p_kw"), ("line.spur", "b", "i_a")]
    keys += [("bus.end", "c", "vm_pu"), ("bus.middle", "a", "vm_pu")]

    def recorded(self, trial, innovation, noise, moves, skew):
        calls.append((copy(self), copy(trial), innovation.copy(), noise.copy(), moves.copy()))
        return find(self, trial, innovation, noise, moves, skew)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Causes, "find", recorded)
        dsse.estimate(feeder, read(wandering(feeder, 6), keys, every=2))
    return calls


def gate_of(finder, skew):
    """Return the largest normalised innovation squared at which the search is skipped."""
    squares = np.linspace(0, 20, 2001)
    return max(square for square in squares if not finder._may_find_any(square, skew))


@pytest.mark.parametrize("was_wrong", [0, 1])
@pytest.mark.parametrize("skew", [0, 1e-4, 3e-3, 0.9])
def test_the_gate_is_shut_only_where_no_cause_could_be_likely(
    searches, skew, was_wrong, monkeypatch
):
    """Give each cause its best case: an innovation that is all its own, and the size that fits."""
    explain, tables = causes._explain, []
    monkeypatch.setattr(causes, "_FEW", 0)
    monkeypatch.setattr(causes, "_explain", lambda *a: tables.append(a[3]) or explain(*a))
    for finder, *arguments in searches:
        finder.wrong_run = np.full_like(finder.wrong_run, was_wrong)
        finder.find(*arguments, skew)
    odds, square = max(table[0].max() for table in tables), gate_of(finder, skew)

    def is_found(square):
        table = causes._table(np.array([odds]), np.sqrt(1 + square))
        return explain(np.eye(1), np.sqrt([square]), np.eye(1), table, np.zeros(1), 0)[0].any()

    assert not any(map(is_found, np.linspace(0, square, 20)))
    assert is_found(square + 0.05)  # nor is it opened for nothing


@pytest.mark.parametrize("skew", [0, 3e-3])
def test_a_run_finds_the_same_causes_without_the_gate(skew, monkeypatch):
    feeder, find, rng = from_text(), Causes.find, np.random.default_rng(0)
    keys = [*own_keys(feeder), ("source", "", "p_kw"), ("bus.end", "c", "vm_pu")]
    explain, explained, skipped, found = causes._explain, [], [], []

    def compared(self, trial, innovation, noise, moves, own_skew):
        for scale in rng.uniform(0, 5, 4):
            explained.clear()
            gated = find(self, trial, scale * innovation, noise, moves, skew)
            skipped.append(not explained and gated.information.any())
            with monkeypatch.context() as patch:
                patch.setattr(causes, "_FEW", 0)
                full = find(self, trial, scale * innovation, noise, moves, skew)
            found.append(full.added.any() or full.noise.any())
            for ours, theirs in zip(gated, full, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-8)
        return find(self, trial, innovation, noise, moves, own_skew)

    monkeypatch.setattr(causes, "_explain", lambda *a: explained.append(1) or explain(*a))
    monkeypatch.setattr(Causes, "find", compared)
    dsse.estimate(feeder, read(wandering(feeder, 60), keys, every=2))
    assert sum(skipped) > 20 and sum(found) > 10
