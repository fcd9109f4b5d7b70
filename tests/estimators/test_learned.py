"""The learned estimators against plain NumPy, and against the published table."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from dsse_lib.errors import InputError
from dsse_lib.estimators.learned import METHODS
from dsse_lib.metrics import rmse
from dsse_lib.simulation.de_la_varga import set_up

# P, Q, Pf and Qf of Table II in De la Varga et al.
PUBLISHED = {
    "FL": [76.96, 114.04, 41.88, 63.43],
    "SF": [22.03, 32.84, 14.53, 21.56],
    "SF*": [20.06, 31.77, 13.40, 20.96],
    "PM": [21.79, 32.76, 15.87, 22.24],
    "PM*": [19.94, 31.59, 13.48, 20.97],
    "1NN": [63.55, 99.33, 38.01, 59.36],
    "20NN": [44.54, 68.16, 26.76, 41.08],
}


@pytest.fixture(scope="module")
def experiment():
    return set_up(n_train=5000, n_test=600)


@pytest.fixture(scope="module")
def learned(experiment):
    return experiment.estimators()


@pytest.fixture(scope="module")
def solutions(experiment, learned):
    return {name: learned.estimate(name, experiment.readings_for(name)) for name in METHODS}


@pytest.fixture(scope="module")
def small():
    return set_up(n_train=150, n_test=4)


def scores(experiment, solution):
    return {name: rmse(error) for name, error in experiment.errors(solution.state).items()}


def regress(features, targets, new_features):
    """Return the least-squares predictions, and the spread of the training residuals."""
    design = np.insert(features, 0, 1, axis=1)
    weights = np.linalg.lstsq(design, targets)[0]
    return weights[0] + new_features @ weights[1:], (targets - design @ weights).std(axis=0)


def features_of(learned, readings, starred):
    if not starred:
        return readings[:, :43]
    return np.hstack([readings[:, :43], learned.pseudo_measurements("UN", readings[:, :43])])


@pytest.mark.parametrize("method", PUBLISHED)
def test_power_errors_are_within_five_percent_of_the_published(experiment, solutions, method):
    ours = scores(experiment, solutions[method])
    assert_allclose([ours[name] for name in ("P", "Q", "Pf", "Qf")], PUBLISHED[method], rtol=0.05)


@pytest.mark.parametrize("rival", ["SF*", "PM*"])
def test_map_is_no_worse_than_the_enhanced_methods(experiment, solutions, rival):
    ours, theirs = scores(experiment, solutions["MAP"]), scores(experiment, solutions[rival])
    assert [name for name in ours if ours[name] > theirs[name]] == []


def test_the_benchmarks_cost_is_chi_squared(solutions):
    assert solutions["BN"].converged.all()
    assert solutions["BN"].cost.mean() == pytest.approx(79 - 65, rel=0.05)


def test_un_fits_the_readings_and_state_forecasting_does_not(solutions):
    # Not zero: V and both flows at the head, with the powers of its neighbours, can disagree.
    assert solutions["UN"].cost.mean() < 1 < 1000 < solutions["SF*"].cost.min()


@pytest.mark.parametrize("method", ["SF", "SF*"])
def test_state_forecasting_is_a_linear_regression(small, method):
    learned, starred = small.estimators(), method.endswith("*")
    past, now = (features_of(learned, rows, starred) for rows in (small.history, small.readings))
    expected, _ = regress(past, learned.retrospective.state, now)
    assert_allclose(learned.estimate(method, small.readings[:, :43]).state, expected, atol=1e-7)


@pytest.mark.parametrize("method", ["PM", "PM*"])
def test_pseudo_measurements_are_weighted_by_their_residuals(small, method):
    learned, starred = small.estimators(), method.endswith("*")
    past, now = (features_of(learned, rows, starred) for rows in (small.history, small.readings))
    pseudo, spread = regress(past, small.history[:, 43:], now)
    live = small.readings[:, :43]
    assert_allclose(learned.pseudo_measurements(method, live), pseudo, atol=0.01)

    filled = np.concatenate([live[0], pseudo[0]])
    sigma = np.concatenate([small.sigma[:43], np.maximum(spread, 100)])
    solution = learned.estimate(method, live[0])
    peer = least_squares(
        lambda state: (filled - learned.meters.measure(state[None])[0]) / sigma,
        solution.state[0],
        method="lm",
    )
    assert solution.cost[0] == pytest.approx(2 * peer.cost, abs=1e-3)


@pytest.mark.parametrize(("method", "count"), [("1NN", 1), ("20NN", 20)])
def test_neighbours_are_the_nearest_in_standardised_readings(small, method, count):
    learned, past, live = small.estimators(), small.history[:, :43], small.readings[:, :43]
    distance = np.linalg.norm((live[:, None] - past) / past.std(axis=0), axis=-1)
    expected = learned.retrospective.state[distance.argsort()[:, :count]].mean(axis=1)
    assert_allclose(learned.estimate(method, live).state, expected, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_an_estimate_does_not_depend_on_other_test_instances(
    experiment, learned, solutions, method
):
    alone = learned.estimate(method, experiment.readings_for(method)[7])
    assert_allclose(alone.state[0], solutions[method].state[7], atol=1e-5)


@pytest.mark.parametrize("method", ["SF", "20NN", "MAP"])
def test_past_instances_that_did_not_converge_are_not_learned_from(small, method):
    learned, live = small.estimators(), small.readings[:, :43]
    learned.retrospective.state[:10], learned.retrospective.converged[:10] = 99, False
    without = replace(small, history=small.history[10:]).estimators()
    expected = without.estimate(method, live).state
    assert_allclose(learned.estimate(method, live).state, expected, atol=1e-6)


def test_any_regressor_can_be_used(small):
    live = small.readings[:, :43]
    default = small.estimators().estimate("SF*", live).state
    assert_allclose(small.estimators(LinearRegression()).estimate("SF*", live).state, default)
    ridge = Ridge(alpha=1e12)
    shrunk = small.estimators(ridge)
    assert_allclose(
        shrunk.estimate("SF", live).state[0], shrunk.retrospective.state.mean(axis=0), atol=1e-8
    )
    assert not hasattr(ridge, "coef_")
    one_target_at_a_time = small.estimators(SVR(kernel="linear")).estimate("SF", live)
    flat = shrunk.estimate("FL", live)
    assert scores(small, one_target_at_a_time)["P"] < 0.5 * scores(small, flat)["P"]


def test_a_regressor_that_memorises_gets_no_undue_weight(small):
    # A tree's training residuals are zero. Trusting them would overrule the real readings.
    learned = small.estimators(DecisionTreeRegressor(random_state=0, max_features=3))
    live = small.readings[:, :43]
    misfit = live - learned.available.measure(learned.estimate("PM", live).state)
    assert rmse(misfit / small.sigma[:43]) < 1


def test_bad_input_is_explained(small):
    learned, live = small.estimators(), small.readings[:, :43]
    with pytest.raises(InputError, match="Did you mean 'PM'"):
        learned.estimate("pm", live)
    with pytest.raises(InputError, match="each of the 43 meters"):
        learned.estimate("SF", small.readings)
    with pytest.raises(InputError, match=r"no vm_pu of bus\.\d+ in row 0"):
        learned.estimate("SF", np.full(43, np.nan))
    with pytest.raises(InputError, match="at least 81"):
        replace(small, history=small.history[:50]).estimators()
    with pytest.raises(InputError, match="not a scikit-learn regressor"):
        small.estimators(LogisticRegression()).estimate("PM", live)
    too_few = replace(
        small, delayed=small.delayed[:4], sigma=small.sigma[:47], history=small.history[:, :47]
    )
    with pytest.raises(InputError, match=r"fix only \d+ of the 65"):
        too_few.estimators().estimate("SF", live)
