"""The set-ups of notebook 08 are those of the papers, cut to length, and are scored rightly."""

import numpy as np
import pandas as pd
import pytest

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.simulation import cavraro, rangarajan
from dsse_lib.simulation.comparison import NAMES, make_case


@pytest.mark.parametrize("name", NAMES)
def test_every_step_has_readings_and_no_reading_lies_outside(name):
    case = make_case(name, 12, 8)
    assert (len(case.truth.times), case.training_steps) == (20, 12)
    assert set(case.readings["time"]) == set(case.truth.times)


def test_rangarajans_case_is_the_papers_set_up():
    case = make_case("fixed meters", 30, 20, seed=1)
    own = rangarajan.set_up("base", 0.1, False, 1, steps=50, training_steps=30)
    pd.testing.assert_frame_equal(case.readings, own.readings)
    assert case.start == own.start != 1


def test_a_shorter_history_ends_where_the_whole_one_does():
    case, own = make_case("cavraro", 30, 20), cavraro.set_up()
    np.testing.assert_array_equal(
        case.truth.demand_kva[30:], own.truth.demand_kva[own.training_steps :][:20]
    )


def test_dobbes_loads_are_not_read_while_they_are_scored():
    case = make_case("dobbe", 12, 8)
    later = case.readings["time"] >= case.truth.times[12]
    assert set(case.readings["quantity"][later]) == {"vm_pu"}
    assert len(case.scored) < case.feeder.live.sum() - later.sum() / 8


def test_the_score_counts_only_the_steps_after_the_history():
    case = make_case("33 buses", 10, 40)
    error_pu = np.repeat([0.5, 0.001, 0.003], [10, 30, 10])[:, None]
    vm_pu = np.abs(case.truth.voltage_pu) + error_pu
    parts = (case.feeder, case.truth.times, vm_pu, case.truth.demand_kva)
    score = case.score(Estimate(*parts, np.full(vm_pu.shape, 0.001)))
    assert score == pytest.approx({"rmse_pu": 0.001 * np.sqrt(3), "coverage": 0.75})
    assert np.isnan(case.score(Estimate(*parts))["coverage"])


def test_the_change_covariance_is_per_minute():
    case = make_case("de la varga", 12, 8)
    changes_kw = np.diff(case.truth.demand_kva[:, 3].real)
    assert case.change_covariance()[3, 3] == pytest.approx(np.mean(changes_kw**2) / 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dobe", 5, 5), "dobbe"),
        (("base", 0, 5), "whole number"),
        (("base", 5, 2.5), "whole number"),
        (("33 buses", 5, 600), "540 after them"),
    ],
)
def test_a_wrong_request_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        make_case(*arguments)
