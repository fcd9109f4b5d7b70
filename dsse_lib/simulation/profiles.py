"""Measured load and sun, a day at a time at one-minute steps. data/README.md credits the data."""

from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.resources import DATA_DIR
from dsse_lib.simulation.profile_file import MINUTES_PER_DAY, read_days

TUNING_SEED = 1000  # seeds from here up draw on days that lower seeds never see
_FEWEST_TO_SPLIT = 24  # with fewer days, both pools hold them all


@dataclass(frozen=True, eq=False)
class HouseDays:
    """D days of consumption: `dates` (D,), `p_kw` and `q_kvar` (D, 1440)."""

    dates: pd.DatetimeIndex
    p_kw: NDArray
    q_kvar: NDArray


def pool_of(seed: int) -> str:
    """Return the pool of days that a seed draws on."""
    return "tuning" if seed >= TUNING_SEED else "reporting"


def house_days(pool: str = "all", profile_file: str | Path = "") -> HouseDays:
    """Return the bundled house-days in date order, or those of the user's own profile file.

    `pool` is "all", "tuning" (every fourth week) or "reporting" (the rest). A file's pools are
    every fourth house-day and the rest. Without reactive power in the file, `q_kvar` is `p_kw`
    times a constant, so that every load keeps its nominal power factor.
    """
    if profile_file:
        days = _own_days(profile_file)
        block = np.arange(len(days.dates))
    else:
        days = _bundled_house_days()
        block = (days.dates - pd.Timestamp("2006-12-11")).days.to_numpy() // 7  # from a Monday
    kept = _in_pool(pool, tuning=block % 4 == 3) | (len(block) < _FEWEST_TO_SPLIT)
    return HouseDays(days.dates[kept], days.p_kw[kept], days.q_kvar[kept])


def sun_days(pool: str = "all", sun_file: str | Path = "") -> NDArray:
    """Return (D, 1440) PV output as a share of each day's peak.

    The bundled days are a cloudy one, a partly cloudy one and a nearly clear one. The "tuning"
    pool is the second, and "reporting" the other two. A user's own file is in both pools.
    """
    if sun_file:
        output = _own_days(sun_file).p_kw.clip(min=0)
    else:
        output = pd.read_csv(DATA_DIR / "sun.csv", index_col="minute").to_numpy().T
        output = output[_in_pool(pool, tuning=np.array([False, True, False]))]
    peak = output.max(axis=1, keepdims=True)
    if not peak.any():
        raise InputError(f"{sun_file}: no value is above zero. Give the sun's output as positive.")
    return output / np.where(peak > 0, peak, 1)


def _in_pool(pool: str, tuning: NDArray) -> NDArray:
    pools = {"all": np.ones_like(tuning), "reporting": ~tuning, "tuning": tuning}
    if pool not in pools:
        raise InputError(f"There is no pool {pool!r}. Choose one of {', '.join(pools)}.")
    return pools[pool]


def _own_days(path: str | Path) -> HouseDays:
    """Return the days of a user's file, which a sweep asks for many times."""
    try:
        status = Path(path).stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    return _read_once(str(path), (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)
def _read_once(path: str, _version: tuple[int, ...]) -> HouseDays:
    return HouseDays(*read_days(path))


@cache
def _bundled_house_days() -> HouseDays:
    from pyarrow.parquet import read_table

    table = read_table(DATA_DIR / "house_days.parquet")
    p_kw, q_kvar = (
        table[name].to_numpy().reshape(-1, MINUTES_PER_DAY) / 1000 for name in ("p_w", "q_var")
    )
    dates = table["date"].to_numpy()[::MINUTES_PER_DAY].astype("datetime64[ns]")
    return HouseDays(pd.DatetimeIndex(dates), p_kw, q_kvar)
