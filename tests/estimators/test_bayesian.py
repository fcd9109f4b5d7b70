import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from dsse_lib import estimate, load_feeder, power_flow
from dsse_lib.errors import InputError
from dsse_lib.estimators import bayesian
from dsse_lib.estimators.voltage_differences import DifferenceEstimator, VoltageModel
from dsse_lib.forecasting.gaussian_process import LoadForecaster
from dsse_lib.metrics import coverage, rmse
from dsse_lib.network.feeder import as_kva
from dsse_lib.network.power_flow import solver_of
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation.dobbe import set_up

START = pd.Timestamp("2024-01-01")
MIXED = [
    ("bus.675", "a", "vm_pu"),
    ("bus.611", "c", "vm_v"),
    ("bus.671", "b", "va_deg"),
    ("line.650632", "a", "i_a"),
    ("source", "", "p_kw"),
    ("source", "", "q_kvar"),
]


def table(*rows):
    """Return readings from rows (minute, element, phase, quantity, value)."""
    frame = pd.DataFrame(rows, columns=["time", "element", "phase", "quantity", "value"])
    return frame.assign(time=START + pd.to_timedelta(frame["time"], "min"))


def unread_std(feeder):
    return np.outer([0.5, 0.25], feeder.injections["rated_kva"]).ravel()


def mixed_readings(feeder, demand_kva):
    sensors = Sensors(feeder, MIXED)
    values = sensors.measure(power_flow(feeder, demand_kva).voltage_pu, demand_kva)
    readings = table(*[(0, *key, value) for key, value in zip(MIXED, values, strict=True)])
    return sensors, readings.assign(sigma=sensors.class_1_sigma(np.arange(len(MIXED)), values))


def p_kw(result, element):
    return result.injections.query("element == @element").groupby("time")["p_kw"].sum().to_numpy()


@pytest.fixture(scope="module")
def feeder():
    return load_feeder("ieee13")


@pytest.fixture(scope="module")
def paper():
    return set_up("ieee37", training_weeks=2, step_minutes=120)


def test_ac_update_is_the_most_probable_state(feeder):
    sensors, readings = mixed_readings(feeder, 0.95 * feeder.nominal_kva)
    nominal = np.r_[feeder.nominal_kva.real, feeder.nominal_kva.imag]

    def state(white):
        demand_kva = as_kva(nominal + white[:-1] * unread_std(feeder))
        scale = 1 + 0.01 * white[-1]
        return solver_of(feeder).solve(demand_kva[None], source_scale=scale)[0], demand_kva

    def misfit(white):
        return np.r_[
            (sensors.measure(*state(white)) - readings["value"]) / readings["sigma"], white
        ]

    best = least_squares(misfit, np.full(len(nominal) + 1, 0.1), diff_step=1e-3).x
    found = estimate(feeder, readings, "bayesian")
    assert np.abs(power_flow(feeder).voltage_pu - state(best)[0]).max() > 3e-3
    np.testing.assert_allclose(found.voltage_pu[0], state(best)[0], atol=1e-4)


def test_the_published_model_on_a_table_is_the_update_on_arrays(paper):
    steps = paper.training_steps
    options = {"model": "lin3distflow", "training_steps": steps, "lagged": False}
    found = estimate(paper.feeder, paper.readings, "bayesian", **options)
    estimator = DifferenceEstimator(VoltageModel.lin3distflow(paper.feeder), paper.sensors)
    prior = LoadForecaster(paper.history).predict(paper.test.times)
    expected = estimator.update(prior, paper.vm_pu, paper.sigma_pu).vm_pu
    # The table's prior keeps a little more variance, and samples other loads for its kernel.
    assert rmse((found.vm_pu[steps:] - expected)[:, paper.scored]) < 2e-5


def test_defaults_are_accurate_and_honest_on_measured_loads(paper):
    found = estimate(paper.feeder, paper.readings, "bayesian")
    later = np.s_[paper.training_steps :, paper.scored]
    truth = np.abs(paper.truth.voltage_pu)[later]
    assert rmse(found.vm_pu[later], truth) < 0.05 * truth.std(axis=0).mean()
    assert coverage(found.vm_pu[later], truth, found.vm_std_pu[later]) == pytest.approx(0.95, 0.04)
    assert len(found.predictions) == len(paper.readings)
    assert found.flagged.empty


def test_the_future_changes_nothing(paper):
    readings = paper.readings[paper.readings["time"] < paper.truth.times[30]]
    early = readings[readings["time"] < paper.truth.times[20]].sample(frac=1, random_state=0)
    whole, part = (estimate(paper.feeder, each, "bayesian") for each in (readings, early))
    np.testing.assert_allclose(part.voltage_pu, whole.voltage_pu[:20], atol=1e-12)
    np.testing.assert_allclose(part.vm_std_pu, whole.vm_std_pu[:20], atol=1e-12)


def test_drawn_deviations_of_large_feeders_agree_with_the_exact_ones(feeder, monkeypatch):
    readings = mixed_readings(feeder, feeder.nominal_kva)[1]
    exact = estimate(feeder, readings, "bayesian")
    monkeypatch.setattr(bayesian, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(bayesian, "_DRAWS", 5000)
    drawn = estimate(feeder, readings, "bayesian")
    np.testing.assert_allclose(drawn.vm_std_pu, exact.vm_std_pu, rtol=0.05)
    np.testing.assert_array_equal(drawn.voltage_pu, exact.voltage_pu)


def test_a_steady_offset_of_the_source_is_learned(feeder):
    vm_pu = 1.01 * abs(feeder.source.voltage_pu[0]) + np.random.default_rng(0).normal(0, 3e-3, 150)
    readings = table(*[(t, "bus.sourcebus", "a", "vm_pu", v) for t, v in enumerate(vm_pu)])
    found = estimate(feeder, readings, "bayesian").vm_pu[75:, feeder.source.nodes[0]]
    assert rmse(found, vm_pu.mean()) < 1e-3  # a third of one reading's noise


def test_a_last_reading_counts_for_a_while_even_if_it_came_late(feeder):
    readings = table(
        *[(t, "load.611", "", "p_kw", 100.0) for t in range(1, 6)],
        (6, "load.611", "", "p_kw", 10.0),
        (7, "load.611", "", "p_kw", 200.0),
        *[(t, "load.652", "", "p_kw", 50.0) for t in (8, 9)],
    )
    readings["received"] = readings["time"].where(readings.index < 5, readings["time"].max())
    readings.loc[7:, "received"] = pd.NaT
    lagged = estimate(feeder, readings, "bayesian")
    assert p_kw(lagged, "load.611")[-2] == pytest.approx(100, abs=5)
    assert p_kw(lagged, "load.611")[-1] == pytest.approx(200, abs=10)
    assert p_kw(estimate(feeder, readings, "bayesian", lagged=False), "load.611")[-1] < 120
    assert len(lagged.predictions) == len(readings)


def test_a_total_is_shared_and_unread_reactive_power_follows(feeder):
    found = estimate(feeder, table((0, "load.671", "", "p_kw", 600.0)), "bayesian")
    legs = (feeder.injections["element"] == "load.671").to_numpy()
    expected = feeder.nominal_kva[legs] * 600 / feeder.nominal_kva[legs].real.sum()
    np.testing.assert_allclose(found.demand_kva[0, legs], expected, rtol=5e-3)


@pytest.mark.parametrize("model", ["ac", "lin3distflow"])
def test_switches_and_impossible_readings(feeder, model):
    readings = table(
        (0, "bus.675", "a", "vm_pu", 0.0),
        (1, "load.611", "", "p_kw", 1e7),
        (2, "line.671692", "", "closed", 0),
        (2, "bus.675", "a", "vm_pu", 0.0),
    )
    found = estimate(feeder, readings, "bayesian", model=model)
    assert list(found.flagged["value"]) == [0.0, 1e7]
    np.testing.assert_allclose(found.vm_pu[:2], [np.abs(power_flow(feeder).voltage_pu)] * 2, 0.02)
    assert (found.vm_pu[2, feeder.nodes["bus"] == "675"] == 0).all()
    assert np.isfinite(found.vm_std_pu).all()


def test_loads_in_watts_are_named(feeder):
    readings = table(*[(t, "load.611", "", "p_kw", 170_000.0) for t in range(30)])
    found = estimate(feeder, readings, "bayesian")
    assert found.flagged["reason"].str.contains("kW and kvar").sum() == len(readings)
    np.testing.assert_allclose(found.demand_kva[-1], feeder.nominal_kva)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "dc"}, "Choose 'ac'"),
        ({"source_sigma_pu": -1}, "source_sigma_pu"),
        ({"tz": "Mars/Olympus"}, "no time zone"),
        ({"training_steps": 2}, "leaves some times"),
        ({"training_steps": 1}, "no history"),
    ],
)
def test_bad_options_are_named(feeder, options, message):
    readings = table(*[(t, "bus.675", "a", "vm_pu", 1.0) for t in range(2)])
    with pytest.raises(InputError, match=message):
        estimate(feeder, readings, "bayesian", **options)
