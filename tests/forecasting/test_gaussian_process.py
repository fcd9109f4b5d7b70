import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from dsse_lib.errors import InputError
from dsse_lib.forecasting.gaussian_process import LoadForecaster
from dsse_lib.metrics import coverage, rmse

TIMES = pd.date_range("2024-01-01", periods=12 * 168, freq="h")
SPLIT = 9 * 168
HOUR = TIMES.hour.to_numpy()
MEAN = 10 + 4 * np.sin(2 * np.pi * HOUR / 24) + 3 * (TIMES.dayofweek >= 5)
STD = 1 + 0.6 * np.sin(2 * np.pi * HOUR / 24)


def white(loads=6):
    return np.random.default_rng(0).standard_normal((len(TIMES), loads))


@pytest.fixture(scope="module")
def calendar_loads():
    return pd.DataFrame(MEAN[:, None] + STD[:, None] * white(), TIMES)


def test_known_mean_and_variance_are_recovered_on_later_weeks(calendar_loads):
    mean, variance = LoadForecaster(calendar_loads[:SPLIT]).predict(TIMES[SPLIT:])
    assert rmse(mean, MEAN[SPLIT:, None]) < 0.25
    assert rmse(np.sqrt(variance), STD[SPLIT:, None]) < 0.15
    assert 0.93 < coverage(mean, calendar_loads[SPLIT:].to_numpy(), np.sqrt(variance)) < 0.97


def test_mean_agrees_with_the_exact_gaussian_process(calendar_loads):
    history = calendar_loads.iloc[:120, :1]
    circle = np.column_stack([np.cos(np.pi * HOUR / 12), np.sin(np.pi * HOUR / 12)])
    exact = GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel(), normalize_y=True)
    expected = exact.fit(circle[:120], history[0]).predict(circle[:24])
    assert rmse(LoadForecaster(history).predict(TIMES[:24]).mean[:, 0], expected) < 0.15


def test_lags_reach_the_error_of_a_known_autoregression():
    loads = pd.DataFrame(MEAN[:, None] + lfilter([1], [1, -0.9], white(), axis=0), TIMES)
    forecaster = LoadForecaster(loads[:SPLIT], lags=2)
    mean, variance = forecaster.predict(TIMES[SPLIT:], recent=loads)
    assert rmse(mean, loads[SPLIT:].to_numpy()) == pytest.approx(1, abs=0.07)
    assert variance.mean() == pytest.approx(1, abs=0.1)
    assert forecaster.predict(TIMES[SPLIT:]).variance.mean() > 4

    now = TIMES[[SPLIT + 5]]
    only_the_past = forecaster.predict(now, recent=loads[: SPLIT + 5])
    np.testing.assert_allclose(only_the_past.mean[0], mean[5])
    stale = forecaster.predict(now, recent=loads[:SPLIT])
    np.testing.assert_allclose(stale, forecaster.predict(now))


def test_weather_explains_heating_and_cooling():
    weather = pd.DataFrame({"celsius": 18 + 6 * white(7)[:, -1]}, TIMES)
    loads = pd.DataFrame(MEAN[:, None] + 0.1 * (weather.to_numpy() - 18) ** 2 + white(), TIMES)
    truth = loads[SPLIT:].to_numpy()
    forecaster = LoadForecaster(loads[:SPLIT], weather)
    assert rmse(forecaster.predict(TIMES[SPLIT:], weather).mean, truth) < 1.6
    assert rmse(LoadForecaster(loads[:SPLIT]).predict(TIMES[SPLIT:]).mean, truth) > 4
    with pytest.raises(InputError, match="celsius"):
        forecaster.predict(TIMES[SPLIT:])
    with pytest.raises(InputError, match="no value at 2024-03-04"):
        forecaster.predict(TIMES[SPLIT:], weather[:SPLIT])


def test_gaps_and_constant_loads(calendar_loads):
    history = calendar_loads[:SPLIT].mask(white()[::-1][:SPLIT] > 0).assign(idle=0.0, flat=2.0)
    mean, variance = LoadForecaster(history, lags=1).predict(TIMES[SPLIT:], recent=history)
    assert rmse(mean[:, :6], MEAN[SPLIT:, None]) < 0.4
    np.testing.assert_allclose(mean[:, 6:] - [0, 2], 0, atol=1e-12)
    np.testing.assert_allclose(variance[:, 6:], 0, atol=1e-12)


def test_the_calendar_follows_the_local_clock_across_its_change():
    times = pd.date_range("2024-03-03", periods=5 * 168, freq="h", tz="Europe/Paris")
    shape = 5 * np.sin(np.pi * times.hour.to_numpy() / 12)
    history = pd.DataFrame(shape[:, None] + 0.3 * white()[: len(times)], times)[: 4 * 168]
    mean = LoadForecaster(history).predict(times[-168:]).mean
    assert rmse(mean, shape[-168:, None]) < 0.2


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(8, 60), st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_forecast_follows_a_change_of_unit(rows, factor, offset):
    history = pd.DataFrame(MEAN[:rows, None] + white(2)[:rows], TIMES[:rows])
    mean, variance = LoadForecaster(history).predict(TIMES[100:124])
    scaled = LoadForecaster(history * factor + offset).predict(TIMES[100:124])
    np.testing.assert_allclose((scaled.mean - offset) / factor, mean, rtol=1e-4)
    np.testing.assert_allclose(scaled.variance / factor**2, variance, rtol=1e-4)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (pd.DataFrame({"home": np.ones(20)}), "by time"),
        (pd.DataFrame({"home": 1.0}, TIMES[:5]), "'home' has 5 readings"),
        (pd.DataFrame({"home": np.inf}, TIMES[:20]), "infinite"),
        (pd.DataFrame({"home": 1.0}, TIMES[:20].repeat(2)), "one row for each time"),
    ],
)
def test_a_bad_history_is_named(history, message):
    with pytest.raises(InputError, match=message):
        LoadForecaster(history)
