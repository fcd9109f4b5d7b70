import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from dsse_lib import load_feeder
from dsse_lib.forecasting.gaussian_process import Forecast
from dsse_lib.forecasting.load_prior import LastReadings, LoadPrior
from dsse_lib.metrics import coverage, rmse
from dsse_lib.readings.stream import Stream


def test_last_readings_find_the_memory_of_a_known_process():
    feeder, rng, memory_minutes, period = load_feeder("ieee13"), np.random.default_rng(0), 30, 10
    size, kept = 2 * len(feeder.injections), np.exp(-period / memory_minutes)
    shocks = (1 - kept**2) ** 0.5 * rng.standard_normal((400, size))
    loads = 5 + lfilter([1], [1, -kept], shocks, axis=0)
    last, calendar, forecasts = LastReadings(feeder), Forecast(*np.outer([5.0, 1], [1] * size)), []
    for step, load in enumerate(loads):
        forecasts.append(last.forecast(calendar, step * period))
        last.remember(calendar, Forecast(load, 0 * load), np.full(size, step * period))
    mean, variance = np.swapaxes(forecasts, 0, 1)
    assert rmse(mean[50:], loads[50:]) == pytest.approx(shocks.std(), rel=0.02)
    assert coverage(mean[50:], loads[50:], variance[50:] ** 0.5) == pytest.approx(0.95, abs=0.03)
    np.testing.assert_allclose(last.forecast(calendar, 1e6), calendar)


def test_prior_learns_a_total_on_the_local_clock_and_leaves_the_rest_nominal():
    feeder = load_feeder("ieee13")
    times = pd.date_range("2024-03-10", "2024-04-03", freq="h", tz="Europe/Paris")
    total_kw = 600 + 300 * np.sin(2 * np.pi * times.hour.to_numpy() / 24)
    readings = pd.DataFrame({"time": times, "value": total_kw})
    stream = Stream(feeder, readings.assign(element="load.671", quantity="p_kw"))
    mean, variance = LoadPrior(stream, 20 * 24, "Europe/Paris").predict(stream.times[-24:])
    legs = np.flatnonzero(feeder.injections["element"] == "load.671")
    assert rmse(mean[:, legs].sum(axis=1), total_kw[-24:]) < 10  # an hour's slip would give 55
    nominal = np.r_[feeder.nominal_kva.real, feeder.nominal_kva.imag]
    np.testing.assert_array_equal(np.delete(mean[0], legs), np.delete(nominal, legs))
    assert variance[:, legs].max() < np.delete(variance, legs, axis=1).mean()
