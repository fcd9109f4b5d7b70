"""The set-ups of notebook 08 are those of the papers, cut to length, and are scored rightly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dsse_lib as dsse
from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import numbered_sensors
from dsse_lib.simulation import cavraro, de_la_varga, dobbe, meters, rangarajan
from dsse_lib.simulation.comparison import SET_UP_NAMES, Case, make_case
from dsse_lib.simulation.scenarios import Scenario, make_scenario


@pytest.mark.parametrize("name", SET_UP_NAMES)
def test_every_step_has_readings_and_no_reading_lies_outside(name):
    case = make_case(name, 12, 8)
    assert (len(case.truth.times), case.training_steps) == (20, 12)
    assert set(case.readings["time"]) == set(case.truth.times)


PAPERS = {
    "rangarajan": lambda: rangarajan.set_up(seed=2, steps=16, training_steps=12),
    "dobbe": lambda: dobbe.set_up("case33bw", 2, training_weeks=1, step_minutes=720),
    "cavraro": lambda: cavraro.set_up(1, 2),
    "de la varga": lambda: de_la_varga.metered_days(2, 2, training_days=1),
}


@pytest.mark.parametrize("paper", PAPERS)
def test_each_papers_set_up_is_a_case_that_compare_scores(paper):
    def too_high(feeder, readings):
        return Estimate(feeder, case.truth.times, case.truth.vm_pu + 0.001)

    case = PAPERS[paper]()
    assert isinstance(case, Case)
    assert isinstance(case.truth, Estimate)
    (row,) = dsse.compare(case, too_high, each_seed=True).itertuples()
    assert (row.error, row.seed, row.rmse_pu) == ("", 2, pytest.approx(0.001))


def test_set_ups_with_other_options_are_not_taken_for_repeats():
    short = {"steps": 14, "training_steps": 12}
    cases = [rangarajan.set_up(name, seed=k, **short) for k, name in enumerate(["base", "pv"])]
    assert list(dsse.compare(cases, "allocation")["seeds"]) == [1, 1]


def test_the_released_records_take_their_arguments_in_the_same_order():
    day, weeks = PAPERS["rangarajan"](), PAPERS["dobbe"]()
    parts = day.feeder, day.truth, day.readings, 5
    assert meters.MeteredDays(*parts).training_steps == 5
    assert replace(rangarajan.SetUp(*parts, 0.8), feeder=weeks.feeder).feeder is weeks.feeder
    assert rangarajan.SetUp(*parts, 0.8).start == 0.8
    again = dobbe.SetUp(weeks.truth, weeks.training_steps, weeks.history, weeks.sensors, 1e-4, 2)
    pd.testing.assert_frame_equal(again.readings, weeks.readings)
    fewer = replace(weeks, sensors=weeks.sensors[:-1])
    assert len(fewer.scored) == len(weeks.scored) + 1
    assert len(fewer.readings) < len(weeks.readings)


def test_a_scenario_is_an_estimate_whose_voltages_follow_its_powers():
    truth = make_scenario(dsse.load_feeder("case33bw"), step_minutes=720)
    assert "voltage_pu" not in vars(truth)
    solved = Estimate(truth.feeder, truth.times, demand_kva=truth.demand_kva)
    for table in ("voltages", "injections", "branches"):
        pd.testing.assert_frame_equal(getattr(replace(truth), table), getattr(solved, table))
    pd.testing.assert_frame_equal(replace(truth).violations(), solved.violations())
    more = {"load.3": 50.0}
    np.testing.assert_allclose(replace(truth).what_if(more).vm_pu, solved.what_if(more).vm_pu)
    at_noon = dsse.power_flow(truth.at(truth.times[1]))
    np.testing.assert_allclose(at_noon.voltage_pu, solved.voltage_pu[1], atol=1e-8)
    np.testing.assert_allclose(replace(truth, demand_kva=0 * truth.demand_kva).vm_pu, 1, atol=1e-6)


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


def test_an_estimate_that_is_partial_or_of_other_nodes_gets_no_score():
    case = make_case("33 buses", 2, 6)
    feeder, times, true_pu = case.feeder, case.truth.times, case.truth.voltage_pu
    holed = np.where(np.arange(8)[:, None] == 5, np.nan, true_pu)
    shuffled = replace(feeder, nodes=feeder.nodes[::-1])
    for estimate, message in [
        (Estimate(feeder, times[:-1], true_pu[:-1]), "lacks 1 of the 6 scored times"),
        (Estimate(feeder, times[[*range(8), 7]], true_pu[[*range(8), 7]]), "several states"),
        (Estimate(feeder, times.tz_localize("UTC"), true_pu), "time zone"),
        (Estimate(shuffled, times, true_pu), "other nodes"),
        (Estimate(feeder, times, holed), "33 of the estimate's 198 scored voltages"),
        (Estimate(feeder, times, true_pu, vm_std_pu=np.abs(holed)), "deviations are negative"),
        (true_pu, "Only an Estimate"),
    ]:
        with pytest.raises(InputError, match=message):
            case.score(estimate)


def test_a_step_without_readings_is_scored_for_no_method():
    whole = make_case("33 buses", 2, 6)
    truth = Scenario(whole.feeder, whole.truth.times, whole.truth.demand_kva)
    readings = whole.readings[whole.readings["time"] != truth.times[4]]
    case, others = Case(truth, readings, 2, whole.scored, 1.0), np.arange(8) != 4
    wrong = Estimate(case.feeder, truth.times, truth.voltage_pu * others[:, None])
    silent = Estimate(case.feeder, truth.times[others], truth.voltage_pu[others])
    assert case.score(wrong)["rmse_pu"] == case.score(silent)["rmse_pu"] == 0


def test_the_households_are_the_afternoon_of_their_scenario():
    case = make_case("33 buses", 30, 20, seed=2)
    day = make_scenario(case.feeder, "households", 2)
    assert (case.name, case.seed) == ("33 buses", 2)
    assert case.truth.times.equals(day.times[870:920])
    np.testing.assert_allclose(case.truth.voltage_pu, day.voltage_pu[870:920], atol=1e-8)


def errors_in_sigmas(case):
    keys, sensor = numbered_sensors(case.readings)
    exact = Sensors(case.feeder, keys).measure(case.truth.voltage_pu, case.truth.demand_kva)
    step = case.truth.times.get_indexer(case.readings["time"])
    return (case.readings["value"] - exact[step, sensor]) / case.readings["sigma"]


@pytest.mark.parametrize("name", ["base", "cavraro", "de la varga", "33 buses"])
def test_wandering_loads_are_read_by_the_same_meters_with_the_same_errors(name):
    calm, moved = (make_case(name, 12, 8, wander=wander) for wander in (0.0, 0.1))
    ratio = moved.truth.demand_kva.real / calm.truth.demand_kva.real
    assert ratio.std() == pytest.approx(0.1, abs=0.03)
    np.testing.assert_allclose(errors_in_sigmas(moved), errors_in_sigmas(calm), atol=1e-4)


def test_the_sun_does_not_wander():
    base, pv = (
        np.subtract(*(make_case(name, 700, 8, wander=w).truth.demand_kva for w in (0.1, 0.0)))
        for name in ("base", "pv")
    )
    np.testing.assert_allclose(pv, base, atol=1e-9)


@pytest.mark.parametrize("name", ["base", "de la varga", "33 buses"])
def test_any_set_up_takes_a_head_meter(name):
    without, case = (make_case(name, 12, 8, head_meter=has_one) for has_one in (False, True))
    is_head = case.readings.eval("element == 'source' and quantity in ['p_kw', 'q_kvar']")
    assert is_head.sum() == 20 * 2 * len(case.feeder.source.nodes)
    np.testing.assert_array_equal(case.readings["value"][~is_head], without.readings["value"])
    assert errors_in_sigmas(case)[is_head].std() == pytest.approx(1, abs=0.3)


def test_a_set_up_moves_to_another_feeder_or_says_that_it_cannot():
    case = make_case("fixed meters", 12, 8, feeder="ieee13")
    assert case.feeder.name == "ieee13" and "tap" in set(case.readings["quantity"])
    read = case.readings.query("quantity == 'vm_pu'").groupby("time")["element"].agg(frozenset)
    assert read[:12].nunique() > 1 == read[12:].nunique()
    with pytest.raises(InputError, match="'dobbe' belongs to its own feeder"):
        make_case("dobbe", 12, 8, feeder="ieee13")
