"""Errors, coverage, and their mean and spread over seeds. A NaN is never skipped."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_Axis = int | tuple[int, ...] | None


def rmse(estimate: ArrayLike, truth: ArrayLike = 0.0, axis: _Axis = None) -> Any:
    """Root mean square of the (real or complex) error, over `axis` or over everything."""
    return np.sqrt(np.mean(_distance(estimate, truth) ** 2, axis=axis))


def mae(estimate: ArrayLike, truth: ArrayLike = 0.0, axis: _Axis = None) -> Any:
    """Mean magnitude of the (real or complex) error, over `axis` or over everything."""
    return np.mean(_distance(estimate, truth), axis=axis)


def coverage(
    estimate: ArrayLike, truth: ArrayLike, std: ArrayLike, level: float = 0.95, axis: _Axis = None
) -> Any:
    """Share of true values inside the central Gaussian interval of probability `level`."""
    margin = NormalDist().inv_cdf(0.5 + level / 2) * np.asarray(std) - _distance(estimate, truth)
    return np.mean(np.heaviside(margin, 1.0), axis=axis)


def over_seeds(runs: pd.DataFrame, by: str | Sequence[str]) -> pd.DataFrame:
    """Summarise one row per run as one row per group, in order of first appearance.

    Each numeric column `x` other than `seed` becomes its mean `x` and its sample standard
    deviation `x_std`, which is NaN for a single run. The index is `by`.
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
