"""Plans in closed loop with the tracker, scored on the AC power flow."""

from copy import copy

import numpy as np
import pytest

from dsse_lib.errors import InputError
from dsse_lib.planning.placement import place_sensors, sites
from dsse_lib.simulation.planned import Trial


@pytest.fixture(scope="module")
def trial():
    return Trial("case33bw", "mixed", 1000, steps=120)


def test_planned_polling_beats_turns_with_as_many_readings():
    ratios = []
    for seed in (1000, 1001, 1002):
        each = Trial("case33bw", "mixed", seed)  # four hours, as the target is measured
        error_pu, polled = each.planned()
        assert (polled.sum(axis=1) == each.per_step).all()
        ratios.append(error_pu / each.in_turn())
    assert np.mean(ratios) < 0.85


def test_a_plan_does_not_depend_on_later_readings(trial):
    other, later = copy(trial), trial._all["time"] >= trial.truth.times[-60]
    other._all = trial._all.assign(value=trial._all["value"] * np.where(later, 1.02, 1.0))
    np.testing.assert_array_equal(other.planned()[1][:90], trial.planned()[1][:90])


def test_placed_sensors_beat_random_ones(trial):
    picks = place_sensors(trial.feeder, trial.std, 3, demand_kva=trial.demand_kva)
    free, rng = sites(trial.feeder, "flow"), np.random.default_rng(0)
    draws = [rng.choice(len(free), 3, replace=False) for _ in range(5)]
    by_chance = [trial.in_turn([key for k in draw for key in free[k].keys]) for draw in draws]
    assert trial.in_turn(picks["keys"].sum()) < 0.75 * np.median(by_chance)


def test_fewer_bits_cost_accuracy_and_sharing_them_wins_some_back():
    trial = Trial("case33bw", "mixed", 1000, share=1.0, steps=60, training_steps=60)
    bits = trial.shared_bits(3)
    assert bits.mean() == 3
    assert trial.quantised(8) < trial.quantised(bits) < trial.quantised(3)


def test_a_trial_must_fit_in_its_day():
    with pytest.raises(InputError, match="at most 840"):
        Trial(steps=800)
