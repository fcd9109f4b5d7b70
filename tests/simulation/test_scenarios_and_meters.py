import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dsse_lib import estimate, load_feeder
from dsse_lib.errors import InputError
from dsse_lib.resources import DATA_DIR
from dsse_lib.simulation.meters import every_step, polling, simulate_readings
from dsse_lib.simulation.profiles import house_days, sun_days
from dsse_lib.simulation.rangarajan import paper_feeder, set_up
from dsse_lib.simulation.scenarios import SCENARIOS, make_scenario


def mean_correlation(series):
    matrix = np.corrcoef(series.T)
    return matrix[np.triu_indices_from(matrix, 1)].mean()


def test_the_house_days_are_measured_and_not_copies_of_the_day_before():
    days = house_days()
    assert days.p_kw.shape == days.q_kvar.shape == (1340, 1440)
    assert 1.0 < days.p_kw.mean() < 1.2
    same = (np.diff(days.p_kw, axis=0) == 0) & (np.diff(days.q_kvar, axis=0) == 0)
    assert same.mean(axis=1).max() < 0.1


def test_tuning_and_reporting_share_no_day():
    tuning, reporting = house_days("tuning").dates, house_days("reporting").dates
    assert tuning.intersection(reporting).empty
    assert tuning.union(reporting).equals(house_days().dates)
    assert not any(np.allclose(day, sun_days("tuning")) for day in sun_days("reporting"))


def test_the_sun_shines_by_day():
    sun = sun_days()
    assert_allclose(sun.max(axis=1), 1)
    assert not sun[:, :240].any()
    assert (sun[:, 720] > 0.2).all()


def test_every_bundled_file_is_credited_and_all_are_small():
    page = (DATA_DIR / "README.md").read_text()
    files = [p for p in DATA_DIR.rglob("*") if p.is_file() and "__pycache__" not in p.parts]
    assert sum(p.stat().st_size for p in files) < 15e6
    for path in files:
        name = path.parent.name if path.parent.name == "example" else path.name.split(".")[0]
        assert name.removesuffix("_xy") in page or path.name == "README.md"


def test_the_three_scenarios_are_as_the_paper_describes():
    feeder = paper_feeder()
    base, pv, shifted = (make_scenario(feeder, name, 4).demand_kva for name in SCENARIOS[:3])
    nominal_kw = feeder.nominal_kva.real
    assert_allclose(base.real.max(axis=0), nominal_kw)
    assert np.linalg.matrix_rank(base.real, tol=1e-6) == 6
    assert_allclose((base - pv).real, 0.5 * np.outer(sun_days()[0], nominal_kw), atol=1e-9)
    assert_allclose(base.imag, pv.imag)
    assert_allclose(np.sort(shifted.real, axis=0), np.sort(base.real, axis=0))
    assert mean_correlation(base.real) > 0.9 > 0.1 > abs(mean_correlation(shifted.real))


def test_households_change_independently():
    demand_kw = make_scenario(paper_feeder(), "households").demand_kva.real
    assert mean_correlation(demand_kw) > 0.3 > 0.05 > mean_correlation(np.diff(demand_kw, axis=0))


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seed_repeats_and_a_longer_step_is_the_mean(name):
    feeder = load_feeder("ieee13")
    minutes, again, other = (make_scenario(feeder, name, s, days=2).demand_kva for s in (1, 1, 2))
    assert_array_equal(minutes, again)
    assert not np.allclose(minutes, other)
    quarters = make_scenario(feeder, name, 1, days=2, step_minutes=15).demand_kva
    assert_allclose(quarters, minutes.reshape(192, 15, -1).mean(axis=1), atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(meters=st.integers(1, 60), share=st.floats(0.01, 1), coverage=st.floats(0.01, 1))
def test_polling_is_fair(meters, share, coverage):
    turns, fixed = (polling(meters, 130, share, r, coverage=coverage) for r in (True, False))
    covered = max(1, round(coverage * meters))
    assert (turns.sum(axis=1) == min(covered, max(1, round(share * meters)))).all()
    counts = turns.sum(axis=0)
    assert np.count_nonzero(counts) == covered
    assert np.ptp(counts[counts > 0]) <= 1
    assert (fixed == turns[0]).all()


def test_class_1_noise_is_one_percent_at_three_sigma():
    day = set_up(share=1.0, steps=300)
    relative = day.read_kva().real / day.truth.demand_kva.real - 1
    assert_allclose(relative.std(), 0.01 / 3, rtol=0.02)
    assert abs(relative.mean()) < 1e-4
    assert_allclose(day.readings["sigma"], abs(day.readings["value"]) * 0.01 / 3)


def test_training_takes_turns_even_when_the_set_is_fixed_afterwards():
    read = ~np.isnan(set_up(share=0.1, rotating=False, training_share=0.5, steps=260).read_kva())
    assert read[:3].any(axis=0).all()
    assert (read[200:] == read[200]).all()
    assert 0.05 < read[200].mean() < 0.2


def test_the_batched_hold_is_the_allocation_method():
    day = set_up("pv", coverage=0.5, steps=40, training_steps=10)
    held = estimate(day.feeder, day.readings, "allocation").voltage_pu
    assert_allclose(day.hold_pu(), held, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: set_up("basic"), "Did you mean 'base'"),
        (lambda: set_up(share=10), "share is 10"),
        (lambda: set_up(seed=-1), "seed is -1"),
        (lambda: set_up(steps=100), "training_steps is 200 and steps is 100"),
        (lambda: set_up(noise_percent=-1), "noise_percent is -1"),
        (lambda: make_scenario(paper_feeder(), step_minutes=7), "divides a day"),
        (lambda: house_days("test"), "no pool 'test'"),
        (lambda: simulate_readings(set_up().truth, every_step([], 3)), "a row per step"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
