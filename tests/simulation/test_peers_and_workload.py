"""The benchmark's peers solve the same problem as we do, with the weights that it promises."""

import sys

import numpy as np
import psutil
import pytest

import dsse_lib as dsse
from dsse_lib.errors import InputError
from dsse_lib.metrics import rmse
from dsse_lib.simulation import peers
from dsse_lib.simulation.scenarios import make_scenario
from dsse_lib.simulation.workload import command_cost, excerpt, polled_readings, tracker_cost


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


def all_read(name):
    """Return a feeder, and three steps at which every load is read."""
    day = households(name)
    readings = polled_readings(excerpt(day, 600, 3), 1.0, 0, voltages=name == "case33bw")
    return day.feeder, peers.Held.of(readings, day)


@pytest.mark.parametrize(
    ("name", "peer", "options"),
    [
        ("case33bw", peers.pandapower_estimates, ()),
        ("european_lv", peers.power_grid_model_estimates, ("iterative_linear",)),
    ],
)
def test_a_peer_stops_at_the_tolerance_that_it_is_given(name, peer, options):
    feeder, held = all_read(name)
    loose, tight, exact = (
        peer(feeder, held, *options, tolerance_pu=each).vm_pu for each in (0.1, 1e-5, 1e-8)
    )
    assert np.abs(tight - exact).max() < 1e-5 < np.abs(loose - exact).max() < 0.1


def test_a_batch_and_single_steps_agree_and_are_both_charged_by_the_step(monkeypatch):
    (feeder, held), calls = all_read("european_lv"), []

    def six_seconds(work, **options):
        calls.append(work)
        return work(**options), 6.0

    monkeypatch.setattr(peers, "timed", six_seconds)
    batch, single = (
        peers.power_grid_model_estimates(feeder, held, "iterative_linear", batch=each)
        for each in (True, False)
    )
    assert (len(calls), batch.seconds, single.seconds) == (1 + 3, 2.0, 6.0)
    assert np.abs(np.diff(batch.vm_pu, axis=0)).max(axis=1).min() > 1e-4
    np.testing.assert_allclose(single.vm_pu, batch.vm_pu, rtol=0, atol=1e-7)


def test_without_power_grid_model_the_message_says_how_to_get_it(monkeypatch):
    peers.require_power_grid_model()
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    with pytest.raises(InputError, match=r"not installed.*pip install power-grid-model"):
        peers.power_grid_model_estimates(None, None, "iterative_linear")


def test_the_cost_of_the_command_is_that_of_its_own_process(monkeypatch):
    readings = polled_readings(excerpt(households("case33bw"), 600, 5), 0.2, 0)
    written = []

    class Watched(psutil.Popen):
        def cpu_times(self):
            return 3.0, 0.5, 100.0, 100.0  # its own as user and system, then its children's

        def __exit__(self, *details):
            written.extend(path.suffix for path in self.args[-1].rglob("*"))
            return super().__exit__(*details)

    monkeypatch.setattr(psutil, "Popen", Watched)
    cost = command_cost("case33bw", readings)
    assert cost["seconds"] == 3.5 and 50 < cost["peak_mb"] < 5000
    assert ".html" in written


def test_a_command_that_fails_has_no_cost_and_says_why():
    readings = polled_readings(excerpt(households("case33bw"), 600, 2), 0.2, 0)
    with pytest.raises(InputError, match=r"(?s)dsse estimate failed.*no_such_feeder"):
        command_cost("no_such_feeder", readings)
