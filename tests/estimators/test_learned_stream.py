"""The learned estimators on a readings table, against the same estimators on plain arrays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dsse_lib.errors import InputError
from dsse_lib.estimators.learned import LearnedEstimators
from dsse_lib.estimators.learned_stream import run
from dsse_lib.estimators.result import Estimate
from dsse_lib.metrics import rmse
from dsse_lib.network.loading import load_feeder
from dsse_lib.simulation.de_la_varga import metered_days, set_up
from dsse_lib.simulation.meters import every_step, simulate_readings
from dsse_lib.simulation.scenarios import make_scenario

TRAINING, STEPS, DELAY = 150, 170, 12


@pytest.fixture(scope="module")
def days():
    whole = metered_days(2, training_days=1)
    readings = whole.readings[whole.readings["time"] < whole.truth.times[STEPS]]
    return replace(whole, readings=readings)


def estimated(days, readings=None, variant="SF", **options):
    readings = days.readings if readings is None else readings
    options = {"training_steps": TRAINING} | options
    return Estimate.join(run(days.feeder, readings, variant, **options))


@pytest.fixture(scope="module")
def reference(days):
    return estimated(days)


@pytest.mark.parametrize("variant", ["PM*", "MAP"])
def test_equals_the_array_form_trained_on_what_had_arrived(days, variant):
    layout = set_up(n_train=0, n_test=1, sigma_kw=1)
    values = days.readings["value"].to_numpy().reshape(STEPS, -1).copy()
    values[:, 43:45] *= -1  # the source supplies what its bus is said to consume
    history = values[: TRAINING - DELAY]
    learned = LearnedEstimators(
        days.feeder, layout.available, layout.delayed, layout.sigma, history
    )
    state = learned.estimate(variant, values[TRAINING:, :43]).state
    estimate = estimated(days, variant=variant)
    assert estimate.times.equals(days.truth.times[:STEPS])
    assert_allclose(learned.meters.state_of(estimate.voltage_pu[TRAINING:]), state, atol=1e-5)
    truth_kva = days.truth.demand_kva[TRAINING:STEPS]
    error_kva = rmse(estimate.demand_kva[TRAINING:], truth_kva)
    assert error_kva < 0.5 * rmse(days.truth.demand_kva[:TRAINING].mean(axis=0), truth_kva)


def test_what_has_not_arrived_changes_nothing(days, reference, monkeypatch):
    monkeypatch.setattr("dsse_lib.estimators.learned_stream.chunk_steps", lambda _: 3)
    now, readings = days.truth.times[TRAINING + 4], days.readings.copy()
    readings.loc[readings["received"].fillna(readings["time"]) > now, "value"] *= 1.02
    changed = estimated(days, readings.sample(frac=1, random_state=0))
    assert_allclose(changed.voltage_pu[: TRAINING + 5], reference.voltage_pu[: TRAINING + 5])
    assert np.abs(changed.voltage_pu - reference.voltage_pu)[TRAINING + 5].max() > 1e-3


def test_a_silent_meter_keeps_its_last_value(days, monkeypatch):
    monkeypatch.setattr("dsse_lib.estimators.learned_stream.chunk_steps", lambda _: 3)
    readings, last = days.readings.copy(), days.truth.times[TRAINING + 1]
    meter = (readings["element"] == "line.0") & (readings["quantity"] == "p_kw")
    silent = meter & (readings["time"] > last)
    readings.loc[silent, "value"] = readings.loc[meter & (readings["time"] == last), "value"].item()
    assert_allclose(
        estimated(days, readings[~silent]).voltage_pu, estimated(days, readings).voltage_pu
    )


def test_other_units_text_times_and_single_phases_give_the_same_states(days, reference):
    readings = days.readings.copy()
    volts, powers = readings["quantity"] == "vm_pu", readings["quantity"] == "p_kw"
    readings.loc[volts, ["value", "sigma"]] *= days.feeder.base_v[0]
    readings.loc[volts, "quantity"] = "vm_v"
    readings.loc[powers, ["value", "sigma"]] /= 3
    readings.loc[powers, "phase"] = "b"
    readings["time"] = readings["time"].astype(str)
    assert_allclose(estimated(days, readings).voltage_pu, reference.voltage_pu, atol=1e-6)


def test_a_bus_without_a_load_needs_no_meter(days):
    loads = days.feeder.injections
    feeder = replace(days.feeder, injections=loads[loads["node"] % 2 == 0].reset_index(drop=True))
    truth = make_scenario(feeder, "households", step_minutes=5)
    keys = [
        (at, "", q) for at in ["source", *feeder.injections["element"]] for q in ("p_kw", "q_kvar")
    ]
    readings = simulate_readings(truth, every_step([*keys, ("bus.0", "", "vm_pu")], 288))
    seldom = readings["element"].isin(["load.1", "load.9"]) & (readings["time"].dt.minute % 10 > 0)
    estimate = Estimate.join(run(feeder, readings[~seldom], "MAP", 270))
    assert rmse(estimate.demand_kva[270:], truth.demand_kva[270:]) < 0.05 * rmse(truth.demand_kva)


def test_readings_of_no_use_are_named(days, reference):
    current = days.readings[days.readings["element"] == "line.0"].assign(quantity="i_a")
    with pytest.warns(UserWarning, match="leave out i_a of line.0"):
        estimate = estimated(days, pd.concat([days.readings, current]))
    assert_allclose(estimate.voltage_pu, reference.voltage_pu)


def test_times_without_convergence_are_counted(days, monkeypatch):
    solve = LearnedEstimators.estimate

    def every_other_fails(*arguments):
        solution = solve(*arguments)
        return replace(solution, converged=np.arange(len(solution.state)) % 2 == 0)

    monkeypatch.setattr(LearnedEstimators, "estimate", every_other_fails)
    with pytest.warns(UserWarning, match="at 10 of 20 times"):
        estimated(days, variant="FL")


def test_says_what_it_lacks(days):
    readings, first = days.readings, days.readings.iloc[:1]
    with pytest.raises(InputError, match="first 1000 times, and the readings have 170"):
        next(run(days.feeder, readings))
    with pytest.raises(InputError, match="variant is 'BN'"):
        estimated(days, variant="BN")
    with pytest.raises(InputError, match="79 of the first kind and 0 of the second"):
        estimated(days, readings.drop(columns="received"))
    with pytest.raises(InputError, match="Give at least 81"):
        estimated(days, training_steps=50)
    apart = readings["element"].isin(["load.2", "load.5"]) & (
        (readings["element"] == "load.2") == (readings["time"].dt.minute % 10 > 0)
    )
    with pytest.raises(InputError, match="At none of the first 150 times"):
        estimated(days, readings[~apart])
    opened = first.assign(element="line.35", quantity="closed", value=0.0)
    with pytest.raises(InputError, match="a tap or a switch"):
        estimated(days, pd.concat([readings, opened]))
    with pytest.raises(InputError, match="phase by phase"):
        next(run(load_feeder("ieee13"), first.assign(element="source")))
