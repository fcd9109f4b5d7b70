"""The benchmark's peers solve the same problem as we do, with the weights that it promises."""

import numpy as np
import pytest

import dsse_lib as dsse
from dsse_lib.reporting.metrics import rmse
from dsse_lib.simulation import peers
from dsse_lib.simulation.scenarios import make_scenario
from dsse_lib.simulation.workload import excerpt, polled_readings, tracker_cost


def households(name, seed=1000):
    return make_scenario(dsse.load_feeder(name), "households", seed, load_level=0.6)


def test_opendss_finds_our_voltages():
    truth = peers.with_equal_legs(excerpt(households("ieee123"), 1438, 4))
    theirs = peers.opendss_flows("ieee123", truth, 1e-9)
    np.testing.assert_allclose(theirs.vm_pu, np.abs(truth.voltage_pu), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "peer", "options"),
    [
        ("case33bw", peers.pandapower_estimates, ()),
        ("european_lv", peers.power_grid_model_estimates, ("iterative_linear",)),
        ("european_lv", peers.power_grid_model_estimates, ("newton_raphson",)),
    ],
)
def test_with_every_load_read_a_peer_finds_the_truth(name, peer, options):
    day = households(name)
    truth = excerpt(day, 600, 3)
    held = peers.Held.of(polled_readings(truth, 1.0, 0, voltages=name == "case33bw"), day)
    true_pu = np.abs(truth.voltage_pu)
    error_pu = rmse(peer(truth.feeder, held, *options).vm_pu, true_pu)
    assert error_pu < 0.02 * true_pu.std() + 2e-5


def test_a_held_power_is_as_far_from_the_truth_as_its_sigma_says():
    truth = households("case33bw", 1001)
    held = peers.Held.of(polled_readings(truth, 0.1, 0), households("case33bw"))
    legs = truth.feeder.injections[["element", "phase"]].itertuples(index=False)
    value, sigma = held.at(slice(20, None)).powers(list(legs), "p_kw")
    assert rmse((value - truth.demand_kva[20:].real / 3) / sigma) == pytest.approx(1, abs=0.2)


def test_the_measured_process_gives_the_trackers_own_answer():
    truth = excerpt(households("case33bw"), 600, 20, copies=2)
    readings = polled_readings(truth, 0.2, 0)
    cost = tracker_cost(truth, readings, 8)
    error_pu = dsse.estimate(truth.feeder, readings).vm_pu - np.abs(truth.voltage_pu)
    assert cost["steps"].tolist() == [8, 16, 20]
    assert cost["rmse_pu"].iloc[-1] == pytest.approx(rmse(error_pu[16:]), rel=1e-3)
    assert cost["peak_mb"].min() > 20
