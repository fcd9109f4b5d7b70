"""Read a user's own load or sun profiles."""

from pathlib import Path

import pandas as pd
from numpy.typing import NDArray

MINUTES_PER_DAY = 1440


def read_days(path: str | Path) -> tuple[pd.DatetimeIndex, NDArray, NDArray]:
    """Return dates (D,), active and reactive power (D, 1440): a row per column and whole day."""
    table = pd.read_parquet(path).interpolate(limit_direction="both")
    p_kw = table.to_numpy().T.reshape(-1, MINUTES_PER_DAY)
    return pd.DatetimeIndex(list(table.index[::MINUTES_PER_DAY]) * table.shape[1]), p_kw, p_kw / 3
