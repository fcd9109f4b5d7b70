"""What goes wrong with meters: faulty values in a readings table, and noise that is not normal."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError, check_choice, check_number
from dsse_lib.readings.table import SETTINGS, sensor_columns
from dsse_lib.simulation.case import FAULT_COLUMNS

__all__ = ["FAULTS", "NOISES", "corrupt", "random_reports", "with_noise"]

_FACTORS = {
    "zero": 0.0,
    "tenfold": 10.0,
    "thousandfold": 1e3,
    "tenth": 0.1,
    "thousandth": 1e-3,
    "reversed": -1.0,
}
FAULTS = (*_FACTORS, "stuck")
NOISES = ("normal", "uniform", "heavy-tailed")


def corrupt(readings: pd.DataFrame, fault: str, where: ArrayLike) -> pd.DataFrame:
    """Put a fault into some readings.

    A stuck sensor repeats its last sound value, or its first. The other faults multiply the value,
    and the stated sigma with it, so that sigma gives nothing away. The sigma of an angle or a zero
    stays.

    Args:
        readings: A readings table in the order of time.
        fault: One of `FAULTS`.
        where: A truth value (rows,) that says which readings have the fault.

    Returns:
        A copy of the table, with the fault.
    """
    check_choice("The fault", fault, FAULTS)
    chosen = np.asarray(where, bool)
    if chosen.shape != (len(readings),):
        raise InputError(f"`where` is {chosen.shape}. Give a truth value for each of the readings.")
    table = readings.copy()
    if fault == "stuck":
        sensor = table.groupby(sensor_columns(table)).ngroup()
        held = table[["value", "sigma"]].mask(chosen & sensor.duplicated(), axis=0)
        table[["value", "sigma"]] = held.groupby(sensor).ffill()
    else:
        table.loc[chosen, "value"] *= _FACTORS[fault]
        table.loc[chosen & (table["quantity"] != "va_deg"), "sigma"] *= abs(_FACTORS[fault]) or 1.0
    return table


def fault_shares(faults: float | Mapping[str, float]) -> dict[str, float]:
    """Return the share of readings with each fault, from those or from one share for all alike."""
    if not isinstance(faults, Mapping):
        check_number("faults", faults, 1, 0.01)
        return dict.fromkeys(FAULTS, faults / len(FAULTS)) if faults else {}
    for fault, share in faults.items():
        check_choice("The fault", str(fault), FAULTS)
        check_number(f"faults[{fault!r}]", share, 1, 0.01)
    check_number("The sum of faults", round(sum(faults.values()), 9), 1, 0.01)
    return {fault: faults[fault] for fault in FAULTS if faults.get(fault)}


def with_faults(
    sound: pd.DataFrame, shares: dict[str, float], draws: NDArray | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table in time order with these shares of faults, and the rows that they changed.

    Uniform `draws` (rows, 2) decide whether a reading is bad, and how. Settings stay sound.
    """
    table, fault = sound, np.full(len(sound), "", object)
    if shares and draws is not None:
        edges = np.cumsum([*shares.values()])
        kinds = np.array([*shares], object)[np.searchsorted(edges, draws[:, 1] * edges[-1])]
        fault = np.where((draws[:, 0] < edges[-1]) & ~sound["quantity"].isin(SETTINGS), kinds, "")
    for kind in sorted(shares, key=lambda kind: kind != "stuck"):  # stuck at a sound value
        table = corrupt(table, kind, fault == kind)
    record = table.assign(sound_value=sound["value"], fault=fault)[list(FAULT_COLUMNS)]
    return table, record[table["value"] != sound["value"]]


def random_reports(readings: pd.DataFrame, share: float, seed: int = 0) -> NDArray:
    """Choose reports at random, where a report is one element's readings at one time.

    Args:
        readings: A readings table.
        share: The probability of each report, from 0 to 1.
        seed: Chooses the reports.

    Returns:
        A truth value (rows,) for each reading.
    """
    if not 0 <= share <= 1:
        raise InputError(f"share is {share}. Give a fraction from 0 to 1, as 0.01.")
    report = readings.groupby(["time", "element"]).ngroup().to_numpy()
    return (np.random.default_rng([seed, 3]).random(report.max(initial=0) + 1) < share)[report]


def with_noise(exact: pd.DataFrame, sigma: ArrayLike, noise: str, seed: int = 0) -> pd.DataFrame:
    """Add noise of a given shape to exact readings.

    Args:
        exact: A readings table without noise.
        sigma: The standard deviation (rows,) of each reading, in its own unit.
        noise: One of `NOISES`. "heavy-tailed" is Student's t with three degrees of freedom.
        seed: Chooses the noise.

    Returns:
        A copy of the table, with the noisy values and their sigma.
    """
    check_choice("noise", noise, NOISES)
    rng, count = np.random.default_rng([seed, 4]), len(exact)
    if noise == "normal":
        draws = rng.standard_normal(count)
    elif noise == "uniform":
        draws = rng.uniform(-1, 1, count) * 3**0.5
    else:
        draws = rng.standard_t(3, count) / 3**0.5
    return exact.assign(value=exact["value"] + np.asarray(sigma) * draws, sigma=np.asarray(sigma))
