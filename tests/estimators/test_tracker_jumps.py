"""Loads that jump, alone or as a whole street wakes up."""

import numpy as np
import pytest
from tracker_cases import chain, own_keys, read, scenario, voltage_error, wander, wandering

from dsse_lib import estimate
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.scenarios import Scenario


@pytest.mark.parametrize("seed", range(3))
def test_kettles_in_several_small_homes_do_not_move_a_large_load(seed):
    feeder = chain_feeder([0.01] * 20, [2 + 0.4j] * 19 + [100 + 20j])
    calm = wandering(feeder, 120, seed)
    demand_kva = calm.demand_kva.copy()
    demand_kva[100:, [0, 4, 8]] += 12  # three of the five that are read together
    truth = Scenario(feeder, calm.times, demand_kva)
    found = estimate(feeder, read(truth, own_keys(feeder), every=4))
    assert np.abs(found.demand_kva - demand_kva).real[100:, -1].max() < 25


@pytest.mark.parametrize("method", ["tracker", "smoother"])
def test_the_intervals_widen_as_soon_as_quiet_loads_wake_up(method):
    feeder, inside = chain(30), []
    for seed in range(4):
        spread = np.where(np.arange(330) < 300, 0.005, 0.15)[:, None]
        truth = scenario(feeder, 0.8 + spread * wander(np.random.default_rng(seed), (330, 30), 5))
        found = estimate(feeder, read(truth, own_keys(feeder), every=6, seed=seed), method)
        error_pu = voltage_error(found, truth)[300:, 1:]
        inside.append(np.abs(error_pu) < 1.96 * found.vm_std_pu[300:, 1:])
        assert np.sort(found.p_std_kw[305])[4] < 0.3  # those just read stay as sure as their meters
    assert np.mean(inside) > 0.8
