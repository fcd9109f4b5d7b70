"""The set-up of De la Varga et al. against the counts and ranges in their paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dsse_lib.errors import InputError
from dsse_lib.network.power_flow import power_flow
from dsse_lib.simulation.de_la_varga import metered_days, set_up
from dsse_lib.simulation.scenarios import make_scenario


@pytest.mark.parametrize(
    ("n_pmu", "n_scada", "available", "delayed"),
    [(5, 15, 43, 36), (15, 5, 43, 56), (5, 25, 63, 16), (0, 0, 3, 66), (32, 32, 131, 2)],
)
def test_each_layout_has_its_count_of_distinct_meters(n_pmu, n_scada, available, delayed):
    experiment = set_up(n_train=0, n_test=1, n_pmu=n_pmu, n_scada=n_scada)
    assert (len(experiment.available), len(experiment.delayed)) == (available, delayed)
    assert len({*experiment.available, *experiment.delayed}) == available + delayed
    assert experiment.readings_for("PM*").shape == (1, available)
    assert sum(branch.closed for branch in experiment.feeder.branches) == 37


@pytest.mark.parametrize(
    ("states", "magnitude_pu", "angle_deg"),
    [("low", 0.025, 7.5), ("medium", 0.05, 15), ("high", 0.075, 22.5)],
)
def test_states_fill_their_ranges(states, magnitude_pu, angle_deg):
    experiment = set_up(states, 0, 300)
    truth = experiment.quantities(experiment.true_state)
    assert np.abs(truth["V"] - 1).max() == pytest.approx(magnitude_pu, rel=0.01)
    assert np.degrees(np.abs(truth["theta"]).max()) == pytest.approx(angle_deg, rel=0.01)


def test_noise_has_the_published_size_and_follows_the_seed():
    experiment = set_up(n_train=100, n_test=1000)
    noise = experiment.readings - experiment.estimators().meters.measure(experiment.true_state)
    published = {"vm_pu": 0.001, "va_deg": 0.0573, "p_kw": 100, "q_kvar": 100}
    keys = experiment.available + experiment.delayed
    assert_allclose(noise.std(axis=0), [published[key[2]] for key in keys], rtol=0.1)
    assert_array_equal(set_up(n_train=100, n_test=1000).readings, experiment.readings)
    assert (set_up(n_train=100, n_test=1000, seed=1).readings != experiment.readings).all()


def test_realistic_states_carry_the_scenarios_loads_and_come_after_the_history():
    experiment = set_up("households", 200, 50)
    feeder = experiment.feeder
    demand_kva = make_scenario(feeder, "households", step_minutes=5).demand_kva[200:250]
    truth = experiment.quantities(experiment.true_state)
    assert_allclose(truth["V"], np.abs(power_flow(feeder, demand_kva).voltage_pu), atol=1e-8)
    loaded = feeder.injections["node"].to_numpy()
    assert_allclose(-1000 * (truth["P"] + 1j * truth["Q"])[:, loaded], demand_kva, atol=1e-3)
    assert_allclose(truth["Pf"][:, 0], truth["P"][:, 0])


def test_metered_days_deliver_the_papers_meters_on_time_or_late():
    days = metered_days(2, training_days=1, delay_minutes=30)
    delay = (days.readings["received"] - days.readings["time"]).dt.total_seconds() / 60
    assert delay.fillna(0).value_counts().to_dict() == {0: 43 * 576, 30: 36 * 576}
    assert days.training_steps == 288
    read_kw = days.readings.query("element == 'load.5' and quantity == 'p_kw'")["value"]
    assert np.std(read_kw - days.truth.demand_kva[:, 5].real) == pytest.approx(1, rel=0.1)
    with pytest.raises(InputError, match=r"days is 4\. Give a whole number, 5 or more"):
        metered_days(4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "medum"}, "Did you mean 'medium'"),
        ({"n_scada": 33}, "from 0 to 32"),
        ({"n_test": 0}, "1 or more"),
        ({"n_train": 2.5}, "whole number"),
        ({"sigma_kw": 0}, "positive"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        set_up(**options)
