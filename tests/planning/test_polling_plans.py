"""The polling index against its definition and the best schedule, and the bound on ages."""

from itertools import product

import numpy as np
import pytest

from dsse_lib.errors import InputError
from dsse_lib.planning import polling
from dsse_lib.planning.objective import MeterWeights
from dsse_lib.planning.polling import Poller, age_index
from dsse_lib.simulation.chain import chain_feeder


def chain(loads):
    return chain_feeder([0.002 + 0.001j] * loads, [100 + 30j] * loads)


def walk(std):
    return lambda minutes: np.asarray(std) * np.sqrt(minutes)


def longest_wait(polled):
    return max(np.diff(np.flatnonzero(np.r_[True, column, True])).max() for column in polled.T)


def test_the_index_is_the_price_at_which_two_periods_cost_the_same():
    rate = np.array([0.3, 1.0, 7.0])
    cost = rate * np.arange(9)[:, None]
    for period in range(1, 9):
        price = age_index(rate, period)
        shorter, longer = ((cost[:n].sum(axis=0) + price) / n for n in (period, period + 1))
        np.testing.assert_allclose(shorter, longer)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("trust", "margin"), [(1.0, 1.05), (polling._TRUST, 1.15)])
def test_the_plan_is_near_the_best_of_all_repeating_schedules(seed, trust, margin, monkeypatch):
    monkeypatch.setattr(polling, "_TRUST", trust)
    feeder, std = chain(3), np.random.default_rng(seed).uniform(1, 8, 6)
    rate = np.sum(MeterWeights(feeder).at(np.ones((2, 3))) * std.reshape(2, 3) ** 2, axis=0)

    def mean_cost(orders):  # (schedules, steps), scored on the second half
        step = np.arange(orders.shape[1])[:, None]
        last = np.maximum.accumulate(np.where(orders[..., None] == range(3), step, -999), axis=1)
        return ((step - last) @ rate)[:, len(step) // 2 :].mean(axis=1)

    cycles = (np.array(list(product(range(3), repeat=n))) for n in range(3, 10))
    best = min(mean_cost(np.tile(cycle, 2)).min() for cycle in cycles)
    plan = Poller(feeder, 1).plan(walk(std), 1200).argmax(axis=1)
    assert 0.99 * best <= mean_cost(plan[None])[0] <= margin * best


@pytest.mark.parametrize("seed", range(25))
def test_the_budget_and_the_longest_wait_hold_whatever_is_learned(seed):
    rng = np.random.default_rng(seed)
    meters = int(rng.integers(1, 14))
    per_step = int(rng.integers(1, meters + 1))
    longest = -(-meters // per_step) + int(rng.integers(4))
    poller = Poller(chain(meters), per_step, longest_steps=longest)
    stds = rng.lognormal(0, 3, (12, 2 * meters)) * (rng.random((12, 2 * meters)) < 0.6)
    polled = np.vstack([poller.plan(walk(std), int(rng.integers(12))) for std in stds])
    assert (polled.sum(axis=1) == per_step).all()
    assert longest_wait(polled) <= longest


def test_overdue_meters_do_not_come_in_a_burst_that_shuts_out_the_restless_one():
    polled = Poller(chain(16), 2).plan(walk([0.001] * 13 + [1, 1, 100] + [0] * 16), 200)
    assert longest_wait(polled[:, -1:]) <= 2


def test_planning_in_pieces_gives_the_same_plan():
    change, pieces = walk(np.arange(1.0, 13.0)), Poller(chain(6), 2)
    whole = Poller(chain(6), 2).plan(change, 30)
    np.testing.assert_array_equal(np.vstack([pieces.plan(change, 10) for _ in range(3)]), whole)


def test_with_nothing_to_go_by_it_polls_in_turn_and_the_overdue_first():
    polled = Poller(chain(4), 1, age_steps=[1, 100, 2, 500]).plan(walk(np.zeros(8)), 8)
    assert polled.argmax(axis=1).tolist() == [3, 1, 2, 0] * 2


def test_only_the_named_meters_are_polled_in_the_order_given():
    poller = Poller(chain(5), 1, meters=["Load.5", "load.1", "load.2"])
    counts = poller.plan(walk([0.2, 1, 50, 50, 1] * 2), 120).sum(axis=0)
    assert poller.meters == ["load.5", "load.1", "load.2"]
    assert counts[0] > counts[2] > counts[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"per_step": 0}, "per_step is 0"),
        ({"per_step": 5}, "at most the 4 meters"),
        ({"longest_steps": 3}, "4 or more"),
        ({"step_minutes": 0}, "positive"),
        ({"meters": ["load.7"]}, "no load or generator 'load.7'"),
        ({"meters": ["load.1", "LOAD.1"]}, "more than once"),
        ({"age_steps": [1, 2]}, "Give 4 numbers"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Poller(chain(4), **{"per_step": 1} | change)
