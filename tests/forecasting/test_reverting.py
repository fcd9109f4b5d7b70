"""The forecast of a wandering series, against the closed form of a known process."""

import numpy as np
import pytest
from scipy.signal import lfilter

from dsse_lib.forecasting.reverting import forecast_series

MINUTES, KNOWN = 15.0 * np.arange(576), 480


def wandering(memory_min, count=200):
    keep, rng = np.exp(-15 / memory_min), np.random.default_rng(0)
    draws = rng.standard_normal((len(MINUTES) + 1000, count))
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], draws, axis=0)[1000:]


def forecast(values):
    rate = np.zeros(values.shape[1])
    return forecast_series(MINUTES[:KNOWN], values[:KNOWN], MINUTES[KNOWN:], rate)


@pytest.mark.parametrize("memory_min", [60, 240, 720])
def test_it_comes_close_to_the_filter_that_knows_the_process(memory_min):
    values = wandering(memory_min)
    mean, variance = forecast(3 + values)
    errors = 3 + values[KNOWN:] - mean
    keep = np.exp((MINUTES[KNOWN - 1] - MINUTES[KNOWN:]) / memory_min)[:, None]
    least = np.mean((values[KNOWN:] - keep * values[KNOWN - 1]) ** 2)
    assert least < np.mean(errors**2) < 1.2 * least
    assert 0.92 < np.mean(errors**2 < 1.96**2 * variance) < 0.98


def test_it_finds_a_daily_cycle():
    cycle = 3 * np.cos(2 * np.pi * MINUTES / 1440)[:, None]
    mean, _ = forecast(cycle + wandering(60))
    assert np.sqrt(np.mean((mean - cycle[KNOWN:])[16:] ** 2)) < 0.45


def test_a_constant_stays_and_one_point_spreads_as_the_prior_says():
    mean, variance = forecast(np.full((576, 1), 1.05))
    assert (mean == 1.05).all()
    assert variance.max() < 1e-20
    mean, variance = forecast_series(np.zeros(1), np.ones((1, 2)), np.r_[240.0], np.r_[1e-3, 4e-3])
    assert (mean == 1).all()
    assert variance[0, 1] == pytest.approx(4 * variance[0, 0])
    assert 0.24 < variance[0, 0] < 20 * 0.24
