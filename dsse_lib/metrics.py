"""Errors, coverage, and their mean and spread over seeds. A NaN is never skipped."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

__all__ = ["coverage", "mae", "over_seeds", "rmse"]

Z_95 = 1.959964  # standard deviations on either side of a 95 % interval
_Axis = int | tuple[int, ...] | None


def rmse(estimate: ArrayLike, truth: ArrayLike = 0.0, axis: _Axis = None) -> Any:
    """Return the root mean square error.

    Args:
        estimate: Real or complex values, of any shape and unit.
        truth: The true values, in the same unit and in a shape that broadcasts. With the default,
            `estimate` is itself the error.
        axis: The axis or axes to average over, or None for all of them.

    Returns:
        A number in the unit of the values, or an array of the axes that are left.
    """
    return np.sqrt(np.mean(_distance(estimate, truth) ** 2, axis=axis))


def mae(estimate: ArrayLike, truth: ArrayLike = 0.0, axis: _Axis = None) -> Any:
    """Return the mean absolute error.

    Args:
        estimate: Real or complex values, of any shape and unit.
        truth: The true values, in the same unit and in a shape that broadcasts. With the default,
            `estimate` is itself the error.
        axis: The axis or axes to average over, or None for all of them.

    Returns:
        A number in the unit of the values, or an array of the axes that are left.
    """
    return np.mean(_distance(estimate, truth), axis=axis)


def coverage(
    estimate: ArrayLike, truth: ArrayLike, std: ArrayLike, level: float = 0.95, axis: _Axis = None
) -> Any:
    """Return the share of true values that lie inside a central Gaussian interval.

    Args:
        estimate: The centres of the intervals, of any shape and unit.
        truth: The true values, in the same unit and in a shape that broadcasts.
        std: The standard deviations of the estimates, likewise.
        level: The probability of an interval, between 0 and 1.
        axis: The axis or axes to average over, or None for all of them.

    Returns:
        A share from 0 to 1, or an array of the axes that are left.
    """
    margin = NormalDist().inv_cdf(0.5 + level / 2) * np.asarray(std) - _distance(estimate, truth)
    return np.mean(np.heaviside(margin, 1.0), axis=axis)


def over_seeds(runs: pd.DataFrame, by: str | Sequence[str]) -> pd.DataFrame:
    """Summarise a row for each run as a row for each group, in order of first appearance.

    Args:
        runs: A table with a row for each run.
        by: The column or columns whose values name a group.

    Returns:
        A table indexed by `by`. Each numeric column `x` other than `seed` becomes its mean `x` and
        its sample standard deviation `x_std`, which is NaN for a single run.
    """
    keys = [by] if isinstance(by, str) else list(by)
    numeric = runs.drop(columns=[*keys, "seed"], errors="ignore").select_dtypes(["number", "bool"])
    groups = runs.groupby(keys, sort=False, dropna=False, observed=True)
    summary = {}
    for name in numeric:
        complete = groups[name].count() == groups.size()
        summary[name] = groups[name].mean().where(complete)
        summary[f"{name}_std"] = groups[name].std().where(complete)
    return pd.DataFrame(summary)


def _distance(estimate: ArrayLike, truth: ArrayLike) -> np.ndarray:
    return np.abs(np.asarray(estimate) - np.asarray(truth))
