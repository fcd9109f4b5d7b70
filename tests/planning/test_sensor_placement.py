"""Placement against brute force, with derivatives by finite differences of the AC power flow."""

import numpy as np
import pytest

from dsse_lib.errors import InputError
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.planning import placement
from dsse_lib.planning.objective import MeterWeights
from dsse_lib.planning.placement import place_sensors, sites
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.meters import head_meter

CHAIN = chain_feeder([0.01 + 0.01j, 0.02 + 0.005j, 0.01, 0.03j], [300 + 100j, 100, 200 + 50j, 50])


def random_std(feeder, seed=0):
    rated = np.tile(feeder.injections["rated_kva"], 2)
    return rated * np.random.default_rng(seed).uniform(0.05, 0.4, len(rated))


class BruteForce:
    def __init__(self, feeder, keys, voltage_sigma_pu=None):
        self.sensors = sensors = Sensors(feeder, keys)
        unit = np.eye(len(feeder.injections))
        step = 0.05 * np.vstack([unit, 1j * unit])
        up, down = (power_flow(feeder, feeder.nominal_kva + sign * step) for sign in (1, -1))
        counted = feeder.live & feeder.nodes["phase"].isin(list("abc"))
        self.of_voltage = (np.abs(up.voltage_pu) - np.abs(down.voltage_pu)).T[counted] / 0.1
        high, low = (sensors.measure(each.voltage_pu, each.demand_kva) for each in (up, down))
        sigma = sensors.class_1_sigma(np.arange(len(keys)), (high[0] + low[0]) / 2)
        if voltage_sigma_pu:
            sigma[sensors.is_voltage] = voltage_sigma_pu
        self.whitened = (high - low).T / 0.1 / sigma[:, None]

    def variance(self, covariance, keys):
        H = self.whitened[[self.sensors.row_of[key] for key in keys]]
        cross = H @ covariance
        after = covariance - cross.T @ np.linalg.solve(cross @ H.T + np.eye(len(H)), cross)
        return np.mean(np.diag(self.of_voltage @ after @ self.of_voltage.T))


@pytest.mark.parametrize("name", ["chain", "ieee13"])
@pytest.mark.parametrize(("kinds", "head"), [(("flow", "voltage"), False), ("voltage", True)])
def test_each_pick_is_the_best_of_all_and_its_deviations_are_right(name, kinds, head):
    feeder = CHAIN if name == "chain" else load_feeder(name)
    std, free = random_std(feeder), sites(feeder, kinds)
    read = list(head_meter(feeder, 1).keys) if head else []
    brute = BruteForce(feeder, read + [key for site in free for key in site.keys], 2e-4)
    picks = place_sensors(feeder, std, 3, kinds=kinds, existing=read, voltage_sigma_pu=2e-4)
    assert len(picks) == 3

    def std_with(keys):
        return np.sqrt(brute.variance(np.diag(std**2), [*read, *keys]))

    for pick in picks.to_dict("records"):
        assert pick["std_before_pu"] == pytest.approx(std_with([]), rel=2e-3)
        assert pick["std_after_pu"] == pytest.approx(std_with(pick["keys"]), rel=2e-3)
        assert std_with(pick["keys"]) <= 1.001 * min(std_with(site.keys) for site in free)
        read += pick["keys"]
        free = [site for site in free if site.keys != pick["keys"]]


def test_the_sketch_for_large_feeders_agrees_with_the_exact_choice(monkeypatch):
    feeder = load_feeder("ieee123")
    exact = place_sensors(feeder, random_std(feeder), 5)
    monkeypatch.setattr(placement, "_EXACT_STATES", 0)
    sketched = place_sensors(feeder, random_std(feeder), 5)
    np.testing.assert_allclose(sketched["std_after_pu"], exact["std_after_pu"], rtol=0.03)


def test_nothing_goes_on_a_dead_section_or_where_a_sensor_is_already():
    cut = CHAIN.with_settings({("line.3", "closed"): 0})
    existing = [("Line.1", "", "p_kw"), ("load.2", "", "p_kw"), ("line.3", "", "closed")]
    picks = place_sensors(cut, random_std(cut), 20, existing=existing)
    assert "line.2" in set(picks["element"]) <= {"line.2", "bus.1", "bus.2"}
    assert (picks["std_after_pu"] <= picks["std_before_pu"]).all()


def test_no_sensor_is_proposed_when_none_would_help():
    assert place_sensors(CHAIN, np.zeros(8), 3).empty
    assert place_sensors(CHAIN, np.ones(8), 0).empty
    cut = CHAIN.with_settings({("line.4", "closed"): 0})
    assert place_sensors(cut, np.eye(8)[3], 3).empty


@pytest.mark.parametrize("name", ["chain", "ieee13"])
@pytest.mark.parametrize("head", [False, True])
def test_a_meters_weight_is_the_slope_of_the_voltage_variance(name, head):
    feeder = CHAIN if name == "chain" else load_feeder(name)
    keys = list(head_meter(feeder, 1).keys)
    brute, read = BruteForce(feeder, keys), keys if head else []
    weights, legs = MeterWeights(feeder, read), feeder.injections
    split = np.array([legs["rated_kva"] * (legs["element"] == e) for e in weights.elements]).T
    to_x = np.kron(np.eye(2), split / split.sum(axis=0))
    variance = np.random.default_rng(1).uniform(20, 400, to_x.shape[1])
    slopes = [
        brute.variance(to_x * (variance + step) @ to_x.T, read)
        - brute.variance(to_x * (variance - step) @ to_x.T, read)
        for step in 0.5 * np.eye(len(variance))
    ]
    ours = weights.at(variance.reshape(2, -1)).ravel()
    np.testing.assert_allclose(ours, slopes, rtol=5e-3, atol=1e-5 * max(slopes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"std": np.ones(4)}, "Give 8 numbers"),
        ({"std": np.full(8, np.nan)}, r"std\[0\] is nan"),
        ({"std": -np.ones(8)}, "zero or more"),
        ({"count": 1.5}, "count is 1.5"),
        ({"kinds": "flows"}, "flow"),
        ({"existing": ["line.1"]}, "element, phase, quantity"),
        ({"existing": [("line.9", "", "p_kw")]}, "no element 'line.9'"),
        ({"voltage_sigma_pu": 0}, "positive"),
        ({"demand_kva": np.ones((2, 4))}, "one state"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        place_sensors(CHAIN, **{"std": np.ones(8), "count": 2} | change)
