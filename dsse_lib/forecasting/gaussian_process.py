"""Gaussian-process forecasts of each load's mean and variance: Dobbe et al., (4) to (7).

Three things keep training affordable. The loads share one set of length scales, found by marginal
likelihood on a sample of the history. The kernel is then replaced by its Nystroem approximation,
which makes the cost linear in the length of the history. And loads that were read at the same
times share their factorisations.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError

MIN_READINGS = 8  # of each load

_SAMPLE_TIMES, _SAMPLE_LOADS = 160, 24  # for the length scales
_INDUCING_POINTS = 120
_FOLDS = 4
_NOISE_TO_SIGNAL = (1e-2, 1.0, 10.0, 100.0, 1e4)
_LOWEST_RELATIVE_VARIANCE = 0.1  # a quiet hour in the history is no promise


class Forecast(NamedTuple):
    """A forecast of each load at each time.

    Attributes:
        mean: (times, loads), in the unit of the history.
        variance: (times, loads), in the square of that unit.
    """

    mean: NDArray
    variance: NDArray


class LoadForecaster:
    """One Gaussian process for each load: Dobbe et al., (4) to (7).

    The variance is that of a future reading. It is a second Gaussian process, fitted to the squared
    errors made on stretches of the history that the first had not seen.

    Args:
        history: A column for each load, in any unit, indexed by time and with NaN for a gap. The
            calendar (5) is read from the index's own clock.
        weather: Columns that join the calendar as inputs of the kernel, indexed by time.
        lags: How many of a load's last rows enter as the linear part of (6). The differences in (4)
            would add nothing to that.
    """

    def __init__(
        self, history: pd.DataFrame, weather: pd.DataFrame | None = None, lags: int = 0
    ) -> None:
        from sklearn.kernel_approximation import Nystroem

        _check_history(history, lags)
        history = history.sort_index()
        times, values = pd.DatetimeIndex(history.index), history.to_numpy(float)
        self._columns, self._lags = history.columns, lags
        self._span = times[-1] - times[0]
        self._step = times.to_series().diff().median()
        self._weather = None if weather is None else _at(weather, times).agg(["mean", "std"])
        self._level, self._scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        standard = (values - self._level) / np.where(self._scale > 0, self._scale, 1)

        inputs, groups = self._inputs(times, weather), _read_together(values)
        self._length_scales = np.r_[0.5, 0.5, np.full(inputs.shape[1] - 2, 2.0)]
        if self._span >= pd.Timedelta(days=3):  # too few days say nothing about the daily shape
            rows, loads = max(groups, key=lambda group: len(group[0]) * len(group[1]))
            self._fit_length_scales(inputs[rows], standard[np.ix_(rows, loads)])
        distinct = np.unique(inputs, axis=0) / self._length_scales
        points = min(_INDUCING_POINTS, len(distinct), len(times) // 4)
        self._nystroem = Nystroem(gamma=0.5, n_components=points, random_state=0).fit(distinct)

        basis = self._basis(inputs)
        self._mean_weights, errors = _regress(basis, standard, groups)
        self._error_variance = np.nanmean(errors**2, axis=0)
        relative = errors**2 / np.where(self._error_variance > 0, self._error_variance, 1)
        self._variance_weights, _ = _regress(basis, relative - 1, groups)
        if lags:
            self._fit_lags(pd.DataFrame(errors, times))

    def predict(
        self,
        times: pd.DatetimeIndex,
        weather: pd.DataFrame | None = None,
        recent: pd.DataFrame | None = None,
    ) -> Forecast:
        """Forecast every load.

        Args:
            times: The times of the forecast.
            weather: The columns that it was trained with, at `times` and at those of `recent`.
            recent: Readings like the history's. Each forecast uses only the `lags` before its own
                time, and is made without lags where one of those is missing.

        Returns:
            The means and variances, each (times, loads).
        """
        basis = self._basis(self._inputs(times, weather))
        mean = self._level + self._scale * (basis @ self._mean_weights)
        relative = np.maximum(1 + basis @ self._variance_weights, _LOWEST_RELATIVE_VARIANCE)
        variance = self._scale**2 * self._error_variance * relative
        if self._lags and recent is not None:
            expected = self.predict(pd.DatetimeIndex(recent.index), weather).mean
            residuals = self._lagged(recent.reindex(columns=self._columns) - expected, times)
            correction = np.einsum("tlk,lk->tl", residuals, self._lag_weights)
            mean += np.nan_to_num(correction)
            variance *= np.where(np.isnan(correction), 1, self._unexplained)
        return Forecast(mean, variance)

    def _inputs(self, times: pd.DatetimeIndex, weather: pd.DataFrame | None) -> NDArray:
        """Return (times, inputs): the calendar's cycles that the history has seen, and weather."""
        inputs = _circle((times.hour + times.minute / 60) / 24)
        if self._span >= pd.Timedelta(days=6):
            inputs += [times.dayofweek < 5, *_circle(times.dayofweek / 7)]
        if self._span >= pd.Timedelta(days=364):
            inputs += [*_circle(times.month / 12), np.array([bool(t.dst()) for t in times])]
        if self._weather is not None:
            if weather is None or not set(self._weather) <= set(weather):
                raise InputError(
                    f"The forecaster was trained with the weather columns {list(self._weather)}. "
                    "Pass them for the forecast times too."
                )
            mean, std = self._weather.to_numpy()
            known = _at(weather[self._weather.columns], times).to_numpy()
            inputs += list(((known - mean) / np.where(std > 0, std, 1)).T)
        return np.column_stack(inputs).astype(float)

    def _basis(self, inputs: NDArray) -> NDArray:
        """Return features whose inner products are the kernel, plus a nearly free constant."""
        features = self._nystroem.transform(inputs / self._length_scales)
        return np.column_stack([features, np.full(len(inputs), 1e3)])

    def _fit_length_scales(self, inputs: NDArray, standard: NDArray) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        rng = np.random.default_rng(0)
        rows = rng.permutation(len(inputs))[:_SAMPLE_TIMES]
        loads = rng.permutation(standard.shape[1])[:_SAMPLE_LOADS]
        shape = kernels.RBF(self._length_scales, (0.3, 30))
        kernel = kernels.ConstantKernel(0.5, (0.01, 10)) * shape + kernels.WhiteKernel(
            0.5, (0.01, 2)
        )
        with warnings.catch_warnings():
            # An input that does not matter rightly ends at the longest length scale.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = GaussianProcessRegressor(kernel).fit(inputs[rows], standard[np.ix_(rows, loads)])
        self._length_scales = fit.kernel_.k1.k2.length_scale

    def _lagged(self, table: pd.DataFrame, times: pd.DatetimeIndex) -> NDArray:
        """Return (times, loads, lags): the table's values one to `lags` steps before each time."""
        before = [table.reindex(times - k * self._step) for k in range(1, self._lags + 1)]
        return np.stack(before, axis=-1)

    def _fit_lags(self, errors: pd.DataFrame) -> None:
        lagged = self._lagged(errors, pd.DatetimeIndex(errors.index))
        self._lag_weights = np.zeros((errors.shape[1], self._lags))
        self._unexplained = np.ones(errors.shape[1])
        for load, error in enumerate(errors.to_numpy().T):
            known = np.isfinite(error + lagged[:, load].sum(axis=1))
            if known.sum() >= MIN_READINGS * self._lags and error[known].any():
                before, now = lagged[known, load], error[known]
                self._lag_weights[load] = weights = np.linalg.lstsq(before, now)[0]
                self._unexplained[load] = np.sum((now - before @ weights) ** 2) / np.sum(now**2)


def _regress(
    basis: NDArray, targets: NDArray, groups: list[tuple[NDArray, NDArray]]
) -> tuple[NDArray, NDArray]:
    """Return the posterior mean weights (features, loads) and held-out errors (times, loads).

    Each load gets the ratio of noise to signal that best predicts held-out stretches of time.
    The likelihood would choose too low a ratio, as it takes successive errors to be independent.
    """
    weights = np.zeros((basis.shape[1], targets.shape[1]))
    errors = np.full(targets.shape, np.nan)
    identity = np.eye(basis.shape[1])
    for rows, loads in groups:
        folds = [(basis[r], targets[np.ix_(r, loads)]) for r in np.array_split(rows, _FOLDS)]
        grams, moments = [x.T @ x for x, _ in folds], [x.T @ y for x, y in folds]
        gram, moment = sum(grams), sum(moments)
        lowest = np.full(len(loads), np.inf)
        for ratio in _NOISE_TO_SIGNAL:
            system = gram + ratio * identity
            held_out = np.vstack(
                [
                    y - x @ np.linalg.solve(system - own_gram, moment - own_moment)
                    for (x, y), own_gram, own_moment in zip(folds, grams, moments, strict=True)
                ]
            )
            loss = np.sum(held_out**2, axis=0)
            better, lowest = loss < lowest, np.minimum(loss, lowest)
            weights[:, loads[better]] = np.linalg.solve(system, moment)[:, better]
            errors[np.ix_(rows, loads[better])] = held_out[:, better]
    return weights, errors


def _read_together(values: NDArray) -> list[tuple[NDArray, NDArray]]:
    """Return (rows, columns) for each set of columns that have their gaps in the same rows."""
    known = np.isfinite(values)
    alike: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(known.T):
        alike.setdefault(pattern.tobytes(), []).append(column)
    return [(np.flatnonzero(known[:, same[0]]), np.array(same)) for same in alike.values()]


def _circle(turns: pd.Index) -> list[NDArray]:
    """Place a cycle on the unit circle, so that its end is next to its start."""
    angle = 2 * np.pi * turns.to_numpy(float)
    return [np.cos(angle), np.sin(angle)]


def _at(weather: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    known = weather.reindex(times).astype(float)
    for row, column in np.argwhere(~np.isfinite(known.to_numpy()))[:1]:
        raise InputError(
            f"The weather column {known.columns[column]!r} has no value at {times[row]}. "
            "Interpolate the weather to the times of the loads."
        )
    return known


def _check_history(history: pd.DataFrame, lags: int) -> None:
    if not isinstance(history.index, pd.DatetimeIndex) or history.index.has_duplicates:
        raise InputError("Index the load history by time, with one row for each time.")
    if history.empty or np.isinf(history.to_numpy(float)).any():
        raise InputError("The load history is empty or holds an infinite value. Mark gaps as NaN.")
    if lags < 0:
        raise InputError(f"lags is {lags}. Give the number of earlier readings to use, or 0.")
    counts = history.count()
    if counts.min() < MIN_READINGS:
        raise InputError(
            f"The history of {counts.idxmin()!r} has {counts.min()} readings, and a forecast "
            f"needs {MIN_READINGS}. Give a longer history or leave that load out."
        )
