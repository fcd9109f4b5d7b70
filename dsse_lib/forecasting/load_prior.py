"""A mean and a variance for every entry of x = [p_kw; q_kvar], from the load readings so far."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.forecasting.gaussian_process import MIN_READINGS, Forecast, LoadForecaster
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream

# Standard deviations as shares of an injection's rating.
_UNREAD_P, _UNREAD_Q, _Q_GIVEN_P, _LEAST = 0.5, 0.25, 0.1, 0.01
_HISTORY_ENTRIES = 10_000_000  # a longer history is thinned, which bounds time and memory
_MEMORIES_MINUTES = np.geomspace(0.1, 30_000, 34)
_FIRST_MEMORY_MINUTES = 60  # until a load has been read twice


class LoadPrior:
    """Forecasts trained on the readings that are known before step `steps` of a stream.

    A load that was never read stays at its nominal power, and one that was read a few times at
    the mean of its readings, both with a wide variance. A total is shared among its legs by
    rating.
    """

    def __init__(
        self, stream: Stream, steps: int, tz: str | None = None, trusted: NDArray | None = None
    ) -> None:
        """`trusted` marks the rows of `stream.table` to learn from, by default all."""
        feeder, direct = stream.feeder, stream.sensors.direct
        self._tz = tz
        self._nominal, self._rating = _nominal_and_rating(feeder)
        self._unread_variance = unread_prior(feeder).variance

        history = _history(stream, steps, trusted)
        history.index = self._on_clock(pd.DatetimeIndex(history.index))
        history = history[~history.index.duplicated()]
        self._counts, self._levels = history.count().to_numpy(), history.mean().to_numpy()
        self._learned = self._counts >= MIN_READINGS
        self._forecaster = None
        if self._learned.any():
            self._forecaster = LoadForecaster(history.loc[:, self._learned].dropna(how="all"))

        # Each entry of x follows the narrowest sensor that covers it.
        self._column = np.full(len(self._nominal), -1)
        self._share, self._per_reading, self._offset = np.zeros((3, len(self._nominal)))
        rows = history.columns.to_numpy(int)
        for column in np.argsort(-np.diff(direct.indptr)[rows], kind="stable"):
            place = slice(*direct.indptr[rows[column] : rows[column] + 2])
            entries, weight = direct.indices[place], direct.data[place][0]
            share = self._rating[entries] / self._rating[entries].sum()
            self._column[entries], self._share[entries] = column, share
            self._per_reading[entries] = 1 / weight
            self._offset[entries] = self._nominal[entries] - share * self._nominal[entries].sum()

    def _on_clock(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times.tz_convert(self._tz) if self._tz and times.tz else times

    def predict(self, times: pd.DatetimeIndex) -> Forecast:
        """Return the mean and the variance, each (T, 2L)."""
        levels = np.tile(self._levels, (len(times), 1))
        spreads = np.zeros_like(levels)
        if self._forecaster:
            forecast = self._forecaster.predict(self._on_clock(times))
            levels[:, self._learned], spreads[:, self._learned] = forecast

        mean = np.tile(self._nominal, (len(times), 1))
        variance = np.tile(self._unread_variance, (len(times), 1))
        read = self._column >= 0
        column, share, factor = self._column[read], self._share[read], self._per_reading[read]
        mean[:, read] = self._offset[read] + share * factor * levels[:, column]
        # The first guess fades as readings come. Legs share out the variance of their total.
        variance[:, read] /= np.where(self._learned, self._counts**2, 1)[column]
        variance[:, read] += share * factor**2 * spreads[:, column]
        return Forecast(mean, np.maximum(variance, (_LEAST * self._rating) ** 2))


class LastReadings:
    """The lagged loads of Dobbe et al., (4), for meters that report at any times.

    A load's last departure from its calendar forecast fades as exp(-age / memory), and its
    variance grows back likewise. The two memories are those that would have best predicted the
    readings so far. Reactive power that was never read follows the nominal power factor.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._nominal, self._rating = _nominal_and_rating(feeder)
        self._value, self._variance, self._calendar = np.zeros((3, len(self._nominal)))
        self._minute = np.full(len(self._nominal), -np.inf)
        self._squared_errors, self._promised = np.zeros((2, len(_MEMORIES_MINUTES)))
        self._kept_on_retraining = 0.0  # departures from the nominal powers teach nothing

    @property
    def memories_minutes(self) -> tuple[float, float]:
        """The time constants of the mean and of the variance."""
        if not self._squared_errors.any():
            return _FIRST_MEMORY_MINUTES, _FIRST_MEMORY_MINUTES
        # Where the readings hardly tell memories apart, stay near the first guess.
        leaning = 1 + 1e-3 * np.abs(np.log(_MEMORIES_MINUTES / _FIRST_MEMORY_MINUTES))
        best = (self._squared_errors * leaning).argmin()
        honest = np.abs(self._promised - self._squared_errors[best]).argmin()
        return _MEMORIES_MINUTES[best], _MEMORIES_MINUTES[honest]

    def forecast(self, calendar: Forecast, minute: float) -> Forecast:
        """Return the `calendar` forecast (2L,) for a time, corrected by the last readings."""
        kept, certain = (np.exp((self._minute - minute) / tau) for tau in self.memories_minutes)
        return Forecast(
            calendar.mean + kept * (self._value - self._calendar),
            calendar.variance + certain**2 * (self._variance - calendar.variance),
        )

    def remember(self, calendar: Forecast, known: Forecast, minute: NDArray) -> None:
        """Keep the entries of `known` that were read at `minute` (2L,), which is -inf if not."""
        new = minute > self._minute
        again = new & np.isfinite(self._minute)
        kept = np.exp((self._minute[again] - minute[again]) / _MEMORIES_MINUTES[:, None])
        errors = (known.mean - calendar.mean)[again] - kept * (self._value - self._calendar)[again]
        self._squared_errors += np.sum(errors**2, axis=1)
        self._promised += (1 - kept**2) @ calendar.variance[again]
        self._value[new], self._variance[new] = known.mean[new], known.variance[new]
        self._calendar[new], self._minute[new] = calendar.mean[new], minute[new]

    def retrained(self, calendar: Forecast) -> None:
        """Count departures from a new calendar forecast. Only recent ones still matter."""
        self._calendar = np.where(np.isfinite(self._minute), calendar.mean, 0)
        self._squared_errors *= self._kept_on_retraining
        self._promised *= self._kept_on_retraining
        if np.isfinite(self._minute).any():
            self._kept_on_retraining = 0.5

    def with_reactive_power(self, known: Forecast, minute: NDArray) -> Forecast:
        """Return `known` with q following p where only p has been read, before or at `minute`."""
        p_read, q_read = np.split(np.isfinite(np.maximum(self._minute, minute)), 2)
        p = np.flatnonzero(p_read & ~q_read)
        if not len(p):
            return known
        q, mean, variance = p + len(p_read), known.mean.copy(), known.variance.copy()
        p_kw = self._nominal[p]
        tan_phi = (self._nominal[q] / np.where(p_kw == 0, np.inf, p_kw)).clip(-1, 1)
        mean[q] = self._nominal[q] + tan_phi * (mean[p] - self._nominal[p])
        variance[q] = tan_phi**2 * variance[p] + (_Q_GIVEN_P * self._rating[q]) ** 2
        return Forecast(mean, variance)


def unread_prior(feeder: Feeder) -> Forecast:
    """Return the nominal powers (2L,), with the wide variance of loads that were never read."""
    nominal, rating = _nominal_and_rating(feeder)
    return Forecast(nominal, (rating * np.repeat([_UNREAD_P, _UNREAD_Q], len(rating) // 2)) ** 2)


def _nominal_and_rating(feeder: Feeder) -> tuple[NDArray, NDArray]:
    rating = np.maximum(feeder.injections["rated_kva"].to_numpy(), 1e-6)
    return np.r_[feeder.nominal_kva.real, feeder.nominal_kva.imag], np.tile(rating, 2)


def _history(stream: Stream, steps: int, trusted: NDArray | None) -> pd.DataFrame:
    """Return the load readings known before a step: a row per time, a column per sensor."""
    known: NDArray = np.flatnonzero(stream.sensors.is_direct[stream.rows[: stream.bounds[steps]]])
    known = known if trusted is None else known[trusted[known]]
    times = np.unique(stream.taken_ns[known])
    most = _HISTORY_ENTRIES // max(len(np.unique(stream.rows[known])), 200)
    if len(times) > most:
        kept = np.random.default_rng(0).choice(times, most, replace=False)
        known = known[np.isin(stream.taken_ns[known], kept)]
    table = stream.table.iloc[known].assign(sensor=stream.rows[known])
    return table.groupby(["time", "sensor"])["value"].mean().unstack()
