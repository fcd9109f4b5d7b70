import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dsse_lib import estimate, load_feeder
from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.forecasting.load_var import LoadVar
from dsse_lib.metrics import rmse
from dsse_lib.network.linear import lin3distflow
from dsse_lib.network.power_flow import power_flow
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation.meters import (
    every_step,
    head_meter,
    metered_elements,
    polling,
    simulate_readings,
    smart_meters,
)
from dsse_lib.simulation.rangarajan import set_up
from dsse_lib.simulation.scenarios import Scenario, make_scenario

TRAINING = 30


def morning(feeder, steps=90):
    day = make_scenario(feeder, "households", seed=1, load_level=0.7)
    return Scenario(feeder, day.times[360 : 360 + steps], day.demand_kva[360 : 360 + steps])


def polled(truth, share=0.2, coverage=1.0):
    meters = len(metered_elements(truth.feeder))
    return smart_meters(truth.feeder, polling(meters, len(truth.times), share, coverage=coverage))


def run(feeder, readings, **options):
    return estimate(feeder, readings, "forecast-aided", **{"training_steps": TRAINING} | options)


def error_of(found, truth):
    return rmse(found.vm_pu[TRAINING:], np.abs(truth.voltage_pu[TRAINING:]))


def split(kva):
    return np.concatenate([kva.real, kva.imag], axis=-1)


@pytest.fixture(scope="module")
def case():
    truth = morning(load_feeder("ieee13"))
    return truth.feeder, truth, simulate_readings(truth, polled(truth))


def test_each_step_is_the_conditional_mean_of_the_joint_gaussian():
    """Builds (20) to (29) as printed, over squared magnitudes, angles and powers."""
    day = set_up("low-correlation", 0.1, seed=3, steps=TRAINING + 4, training_steps=TRAINING)
    feeder, legs, readings = day.feeder, day.feeder.injections, day.readings
    found = run(
        feeder, readings, network_model="lin3distflow", start=0.9, start_covariance=0.1, drift=0.01
    )

    rating = np.tile(legs["rated_kva"], 2)
    read = np.where(np.tile(np.isnan(day.read_kva()), 2), np.nan, split(day.read_kva()))
    samples = pd.DataFrame(read[:TRAINING]).ffill().bfill().to_numpy() / rating
    before, after, eye = samples[:-1], samples[1:], np.eye(len(rating))
    transition = np.linalg.solve(
        before.T @ before + eye / 0.1, before.T @ after + 0.9 * eye / 0.1
    ).T
    errors = after - before @ transition.T
    noise = (errors.T @ errors / len(errors) + 0.01**2 * eye) * np.outer(rating, rating)

    model, n = lin3distflow(feeder), len(feeder.nodes)
    to_state = np.vstack([model.magnitude_matrix, model.angle_matrix, eye])
    offset = np.r_[model.magnitude_offset, model.angle_offset_rad, np.zeros(len(eye))]
    joint = to_state @ noise @ to_state.T
    states = [(f"bus.{node.bus}", node.phase, "vm_pu") for node in feeder.nodes.itertuples()]
    states += [None] * n  # no meter reads an angle
    states += [(leg.element, leg.phase, q) for q in ("p_kw", "q_kvar") for leg in legs.itertuples()]
    x = samples[-1] * rating
    for step in range(TRAINING, TRAINING + 4):
        now = readings[readings["time"] == day.truth.times[step]]
        seen = [states.index(tuple(key)) for key in now[["element", "phase", "quantity"]].values]
        is_voltage = (now["quantity"] == "vm_pu").to_numpy()
        value = np.where(is_voltage, now["value"] ** 2, now["value"])
        sigma = np.where(is_voltage, 2 * now["value"], 1) * now["sigma"]
        mean = offset + to_state @ (rating * (transition @ (x / rating)))
        spread = joint[np.ix_(seen, seen)] + np.diag(sigma**2)
        state = mean + joint[:, seen] @ np.linalg.solve(spread, value - mean[seen])
        x = state[2 * n :]

        assert abs(state - mean)[2 * n :].max() > 1  # the readings do move the forecast
        assert_allclose(split(found.demand_kva[step]), x, atol=1e-6)
        assert_allclose(found.vm_pu[step] ** 2, state[:n], atol=1e-9)
        assert_allclose(np.angle(found.voltage_pu[step]), state[n : 2 * n], atol=1e-9)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "case33bw"])
def test_exact_readings_of_every_load_give_the_ac_power_flow(name):
    truth = morning(load_feeder(name), steps=40)
    found = run(truth.feeder, simulate_readings(truth, polled(truth, 1.0), noise_percent=0))
    assert_allclose(found.voltage_pu, truth.voltage_pu, atol=1e-6)


def test_a_head_meter_is_matched_with_and_without_losses(case):
    feeder, truth, _ = case
    head = head_meter(feeder, len(truth.times))
    readings = simulate_readings(truth, polled(truth) + head, noise_percent=0.1)
    sensors = Sensors(feeder, head.keys[::2])
    true_kw = sensors.measure(truth.voltage_pu, truth.demand_kva)[TRAINING:]

    def gap_kw(found):
        return rmse(sensors.measure(found.voltage_pu, found.demand_kva)[TRAINING:], true_kw)

    without = run(feeder, readings[readings["element"] != "source"])
    assert gap_kw(run(feeder, readings)) < 0.1 * gap_kw(without)
    lossless_kw = run(feeder, readings, network_model="lin3distflow").demand_kva.real.sum(axis=1)
    assert_allclose(lossless_kw[TRAINING:], true_kw.sum(axis=1), rtol=2e-3)


def test_the_future_and_the_order_of_rows_do_not_matter(case):
    feeder, truth, readings = case
    whole = run(feeder, readings, retrain_steps=7)
    early = readings[readings["time"] < truth.times[60]].sample(frac=1, random_state=0)
    assert_allclose(
        run(feeder, early, retrain_steps=7).voltage_pu, whole.voltage_pu[:60], atol=1e-8
    )


def test_retraining_equals_one_longer_training(case):
    feeder = case[0]
    sensors = Sensors(feeder, polled(case[1]).keys)
    values = sensors.measure(case[1].voltage_pu, case[1].demand_kva)
    once, often = (LoadVar(sensors, 0.98, 1.0, 1.0, 0.0) for _ in range(2))
    for step, row in enumerate(values):
        once.read(np.arange(len(row)), row)
        often.read(np.arange(len(row)), row)
        if step % 20 == 9:
            refitted = often.fit()
    expected = once.fit()
    assert_allclose(refitted.transition, expected.transition, atol=1e-9)
    assert_allclose(refitted.noise, expected.noise, atol=1e-9)


def test_retraining_starts_when_asked(case):
    fixed, retrained = (run(case[0], case[2], retrain_steps=n).vm_pu for n in (0, 20))
    assert_array_equal(fixed[: TRAINING + 20], retrained[: TRAINING + 20])
    assert abs(fixed - retrained)[TRAINING + 20].max() > 1e-7


def test_without_drift_the_noise_is_the_papers_unless_a_load_stood_still(case):
    feeder, truth, _ = case
    demand_kva = truth.demand_kva.copy()
    demand_kva[:, 0] = demand_kva[0, 0]
    sensors = Sensors(feeder, polled(truth).keys)
    var = LoadVar(sensors, forgetting=1.0, start=1.0, start_covariance=0.0, drift=0.0)
    for row in sensors.measure(truth.voltage_pu, demand_kva):
        var.read(np.arange(len(row)), row)
    changes = np.diff(split(demand_kva), axis=0)
    expected, still = changes.T @ changes / len(changes), [0, len(feeder.injections)]
    expected[still, still] = (1e-4 * feeder.injections["rated_kva"].iloc[0]) ** 2
    assert_allclose(var.fit().noise, expected, atol=1e-10)


def test_totals_are_split_and_training_holds_the_last_value(case):
    feeder, truth, _ = case
    keys = [(name, "", q) for name in metered_elements(feeder) for q in ("p_kw", "q_kvar")]
    readings = simulate_readings(truth, every_step(keys, len(truth.times)))
    held = estimate(feeder, readings, "allocation").demand_kva
    assert_allclose(run(feeder, readings).demand_kva[:TRAINING], held[:TRAINING])


def test_loads_without_a_meter_follow_the_others():
    day = set_up("base", coverage=0.3, steps=500)
    default = estimate(day.feeder, day.readings, "forecast-aided").voltage_pu
    assert rmse(day.error_pu(default)) < 0.05 * rmse(day.error_pu(day.hold_pu()))


def test_a_reported_tap_is_used(case):
    feeder, truth, readings = case
    name = next(b.name for b in feeder.branches if b.name.startswith("transformer.reg"))
    tap = {"time": truth.times[60], "element": name, "quantity": "tap", "value": 1.0}
    powers = readings[readings["quantity"] != "vm_pu"]
    found = run(feeder, pd.concat([powers, pd.DataFrame([tap])]))
    for steps, state in [(59, feeder), (60, feeder.with_settings({(name, "tap"): 1.0}))]:
        expected = power_flow(state, found.demand_kva[steps]).voltage_pu
        assert_allclose(found.voltage_pu[steps], expected, atol=1e-7)


@pytest.mark.parametrize("model", ["ac", "lin3distflow"])
@pytest.mark.parametrize("wrong_pu", [0.0, 10.0])
def test_an_impossible_voltage_is_flagged_and_left_out(case, model, wrong_pu):
    feeder, _, readings = case
    row = readings.index[readings["quantity"] == "vm_pu"][-40]
    spoiled = readings.assign(value=readings["value"].mask(readings.index == row, wrong_pu))
    found = run(feeder, spoiled, network_model=model)
    assert found.flagged[["time", "value"]].to_numpy().tolist() == [
        [readings["time"][row], wrong_pu]
    ]
    assert_allclose(
        found.voltage_pu, run(feeder, readings.drop(row), network_model=model).voltage_pu, atol=1e-8
    )


def test_a_mesh_needs_the_ac_model():
    radial = load_feeder("case33bw")
    meshed = radial.with_settings({(b.name, "closed"): 1 for b in radial.branches})
    truth = morning(meshed)
    readings = simulate_readings(truth, polled(truth))
    assert error_of(run(meshed, readings), truth) < 1e-3
    with pytest.raises(InputError, match="meshed"):
        run(meshed, readings, network_model="lin3distflow")


@pytest.mark.parametrize("network_model", ["ac", "lin3distflow"])
def test_divergence_is_named(case, network_model):
    feeder, truth, _ = case
    readings = simulate_readings(truth, polled(truth, 0.1))
    with pytest.raises(ConvergenceError, match="diverged at 2024"):
        run(feeder, readings, start=5.0, network_model=network_model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"training_steps": 90}, "first 90 reading times, and there are only 90"),
        ({"training_steps": 1}, "training_steps is 1"),
        ({"retrain_steps": 0.5}, "retrain_steps is 0.5"),
        ({"network_model": "dc"}, "ac or lin3distflow"),
        ({"drift": -1}, "drift is -1"),
        ({"start": np.nan}, "start is nan"),
    ],
)
def test_bad_options_are_named(case, options, message):
    with pytest.raises(InputError, match=message):
        run(case[0], case[2], **options)


def test_it_says_that_it_needs_powers(case):
    with pytest.raises(InputError, match="trains on the p_kw"):
        run(case[0], case[2].query("quantity == 'vm_pu'"))
