"""Readings that a sensor gives twice for one time: copies count once, and conflicts are refused."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.readings.table import POWERS, SENSOR, place_name, sensor_columns

# `about` stands for the sensor, the time and the length of the interval.
MARK = np.dtype(
    [("about", "u8"), ("sensor", "u8"), ("value", "f8"), ("taken_ns", "i8"), ("received_ns", "i8")]
)
_DIGITS = 9  # in which copies agree; a change of unit may have spoilt the others
_CREDIBLE = 0.02  # of the value, between two voltmeters


def marks_of(table: pd.DataFrame) -> NDArray:
    """Return a `MARK` for each row of a readings table: all that it takes to know it again."""
    marks = np.zeros(len(table), MARK)
    marks["taken_ns"], marks["received_ns"] = (table[c].array.asi8 for c in ("time", "received"))
    sides = table["side"].to_numpy() if "side" in table else np.full(len(table), "", object)
    names = [*(table[name].to_numpy() for name in SENSOR), sides]
    for column in (*names, marks["taken_ns"], table["minutes"].to_numpy()):
        hashes = pd.util.hash_array(column, categorize=len(table) > 1000)
        marks["about"] = marks["about"] * np.uint64(1_000_003) ^ hashes
        if column is sides:
            marks["sensor"] = marks["about"]
    values = table["value"].to_numpy()
    marks["value"] = np.where(names[2] == "i_a", np.abs(values), values)  # as in a `Stream`
    return marks


def may_have_several_meters(sensors: pd.DataFrame) -> pd.Series:
    """Return which rows name a bus's voltage, which several meters may read at once."""
    return sensors["element"].str.startswith("bus.") & ~sensors["quantity"].isin(POWERS)


def are_credible_together(values: NDArray, others: NDArray, sigmas: NDArray) -> NDArray:
    """Return which pairs of readings may be of two such meters: close, or with a stated sigma."""
    return ~np.isnan(sigmas) | np.isclose(values, others, rtol=_CREDIBLE)


def revised(table: pd.DataFrame, marks: NDArray, earlier: NDArray) -> NDArray:
    """Return which rows `find_duplicates` would refuse for a conflict with one of `earlier`."""
    before = pd.DataFrame(earlier[["about", "value"]])
    pairs = pd.DataFrame({"about": marks["about"]}).reset_index().merge(before, on="about")
    rows, first = pairs["index"].to_numpy(), pairs["value"].to_numpy()
    own, second = table.iloc[rows], marks["value"][rows]
    is_credible = are_credible_together(first, second, own["sigma"].to_numpy())
    is_shared = may_have_several_meters(own).to_numpy() & is_credible
    is_revised = np.zeros(len(marks), bool)
    is_revised[rows[~is_shared]] = True
    is_revised[rows[_rounded(first) == _rounded(second)]] = False
    return is_revised


def _rounded(values: NDArray) -> NDArray:
    fraction, exponent = np.frexp(values)
    return np.ldexp(fraction.round(_DIGITS), exponent)


def find_duplicates(
    table: pd.DataFrame, marks: NDArray, earlier: NDArray | None = None
) -> tuple[NDArray, str]:
    """Return which rows copy one that is received no later, and a caution if one is due.

    Readings that differ raise an InputError. But a bus may have several voltmeters, whose readings
    all count if they have a sigma or are within 2 %: that is the caution. `earlier` marks the
    readings that came before this table.
    """
    known = marks if earlier is None else np.concatenate([earlier, marks])
    n_earlier, is_copy = len(known) - len(marks), np.zeros(len(marks), bool)
    order = np.flatnonzero(pd.Index(known["about"]).duplicated(keep=False))
    if not len(order):
        return is_copy, ""
    twins, rounded = known[order], _rounded(known["value"][order])
    ranks = np.lexsort((twins["received_ns"], rounded, twins["about"]))
    order, about, rounded = order[ranks], twins["about"][ranks], rounded[ranks]
    repeats = np.r_[False, (about[1:] == about[:-1]) & (rounded[1:] == rounded[:-1])]
    is_copy[order[repeats & (order >= n_earlier)] - n_earlier] = True

    order, about = order[~repeats], about[~repeats]
    pairs = np.sort([order[:-1], order[1:]], axis=0)[:, about[1:] == about[:-1]]
    pairs = pairs[:, pairs[1] >= n_earlier]
    if not pairs.size:
        return is_copy, ""
    pairs = pairs[:, np.argsort(pairs[1])]
    own, (first, second) = table.iloc[pairs[1] - n_earlier], known["value"][pairs]
    is_credible = are_credible_together(first, second, own["sigma"].to_numpy())
    is_shared = may_have_several_meters(own).to_numpy() & is_credible
    k = int(is_shared.argmin())
    element, phase, quantity, *side = own[sensor_columns(own)].iloc[k]
    text = (
        f"Conflicting duplicates: {place_name(element, phase, *side)} {quantity} at "
        f"{own['time'].iloc[k]} is both {first[k]:.12g} and {second[k]:.12g}"
    )
    if is_shared.all():
        return is_copy, f"{text}; all are kept, as readings of different meters on one bus."
    count = int(np.count_nonzero(~is_shared))
    more = f" ({count:,} such conflicts in all)" * (count > 1)
    zone = " If the clocks went back, give the times their zone." * (own["time"].dt.tz is None)
    raise InputError(
        f"{text}{more}. Remove the wrong one, or tell them apart by their phase or side.{zone}",
        row=own.index[k],
        element=element,
    )
