"""Check readings against a feeder: once for a whole table, or now and then as they arrive."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, did_you_mean, quoted
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.account import Account
from dsse_lib.readings.duplicates import find_duplicates, marks_of
from dsse_lib.readings.habits import Habits
from dsse_lib.readings.locating import element_names
from dsse_lib.readings.mistakes import AROUND_THE_CLOCK, SEVERAL, Mistake, find_mistakes
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.sides import with_usual_sides
from dsse_lib.readings.stream import Stream, sensors_of
from dsse_lib.readings.table import as_table, place_name
from dsse_lib.readings.zero_injections import without_zero_injections

_SAMPLE_SIZE = 15  # readings of each sensor, of which a `Watch` takes the median
_GROWTH, _LONGEST_WAIT = 0.25, 64  # between its checks: of the steps so far, and in steps
_QUIET_STEPS = 1000  # before it tells of further meters with the same kind of mistake


def check_readings(
    feeder: Feeder,
    readings: pd.DataFrame,
    account: Account | None = None,
    *,
    strict: bool = True,
    continuing: bool = False,
    signs: bool = True,
) -> tuple[pd.DataFrame, Account]:
    """Check readings against a feeder, as `dsse estimate` does. No value is changed.

    Readings of unknown elements are skipped and listed. The checks of unit, sign and kind of
    voltage look at what a meter says most of the time, so a single zero or spike passes.

    Args:
        feeder: The network that the readings are of.
        readings: A readings table.
        account: The account from `read_with_account`, to continue. By default a new one.
        strict: Whether a clearly wrong unit, sign or kind of voltage is an error. If not, it is
            a warning in the account.
        continuing: Whether these readings follow earlier ones and may be few. What a few faulty
            values or some hours of sun could explain then only warns.
        signs: Whether a reversed generator or flow is an error too. Calibration, which corrects
            those, gives False.

    Returns:
        The readings that the feeder can use, and the account.

    Raises:
        InputError: No element is known, one lacks the phase that is read, or a check fails.
    """
    account = account or Account()
    files = list(dict.fromkeys(e.source for e in account.entries if e.kind == "read"))
    source = ", ".join(files[:3]) + ", ..." * (len(files) > 3) or "The readings"
    try:
        table = _without_unknown_elements(
            feeder, as_table(readings, keep_index=True), source, account
        )
        table = with_usual_sides(feeder, table)
        if "side" in readings:  # only the feeder shows that two sides are one
            find_duplicates(table, marks_of(table))
        for mistake, detail in _mistakes_in(feeder, table):
            is_let_be = not signs and mistake.kind in ("generator's sign", "flow's sign")
            is_let_be |= continuing and _may_be_chance(mistake)
            if mistake.stops and strict and not is_let_be:
                message = f"{detail} If the readings are right, give --no-checks."
                raise InputError(message, element=mistake.meters["element"][0])
            account.add(source, "warning", mistake.meters["count"].sum(), detail)
    except InputError as error:
        error.args = (f"{source}: {error}",)
        if files:  # the rows of the table are not those of the files
            error.file, error.row = files[0] if len(files) == 1 else None, None
        raise
    return table.reset_index(drop=True), account


def _may_be_chance(mistake: Mistake) -> bool:
    """Return whether a few faulty readings, or some hours of sun, would look the same."""
    meters = mistake.meters
    may_be_sun = mistake.kind in ("load's sign", "flow's sign")
    is_brief = meters["hours"].max() < AROUND_THE_CLOCK
    return bool(meters["count"].sum() < SEVERAL or (may_be_sun and is_brief))


def checked_with_warnings(feeder: Feeder, readings: pd.DataFrame) -> pd.DataFrame:
    """Return the readings table without copies, and warn of what `check_readings` would find."""
    table = with_usual_sides(feeder, as_table(readings, keep_index=True))
    is_copy, caution = find_duplicates(table, marks_of(table))
    table = table[~is_copy] if is_copy.any() else table
    for text in filter(None, [caution, *(detail for _, detail in _mistakes_in(feeder, table))]):
        warnings.warn(text, stacklevel=3)
    return table


def _mistakes_in(feeder: Feeder, table: pd.DataFrame) -> list[tuple[Mistake, str]]:
    used, keys, rows = without_zero_injections(feeder, table)
    sensors, habits = sensors_of(feeder, used, keys, rows), Habits(feeder)
    values, sigmas = used["value"].to_numpy(), used["sigma"].to_numpy()
    sigmas = np.where(np.isnan(sigmas), sensors.class_1_sigma(rows, values), sigmas)
    habits.add(sensors, rows, values, sigmas, used["time"].array.asi8)
    return [(each, _detail(sensors, each)) for each in find_mistakes(feeder, habits.meters)]


def _detail(sensors: Sensors, mistake: Mistake) -> str:
    keys = (sensors.keys[row] for row in mistake.meters["row"])
    return (
        f"{quoted(dict.fromkeys(place_name(*key[:2], *key[3:]) for key in keys))}: {mistake.text}."
    )


class Watch:
    """Warns of systematic mistakes in readings that come a few at a time, in constant memory.

    It checks whenever a sensor is new, and otherwise ever less often, down to one step in 64.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._habits = feeder, Habits(feeder, _SAMPLE_SIZE)
        self._waiting: list[tuple[NDArray, ...]] = []
        self._steps = self._checked_at = 0
        self._told = dict[str, tuple[int, set[int]]]()  # of each kind: when, and of which sensors

    def add(self, stream: Stream) -> None:
        """Take in the readings of a stream that continues the last one."""
        values, sigmas = (stream.columns[name] for name in ("value", "sigma"))
        self._waiting.append((stream.rows, values, sigmas, stream.taken_ns))
        self._steps += len(stream)
        is_due = self._steps - self._checked_at >= min(_GROWTH * self._checked_at, _LONGEST_WAIT)
        if not is_due and len(stream.sensors.keys) == len(self._habits.meters):
            return
        self._habits.add(stream.sensors, *map(np.concatenate, zip(*self._waiting, strict=True)))
        self._waiting, self._checked_at = [], self._steps
        for mistake in find_mistakes(self._feeder, self._habits.meters):
            step, told = self._told.get(mistake.kind, (-_QUIET_STEPS, set()))
            rows = set(mistake.meters["row"].tolist())
            if not rows <= told and self._steps - step >= _QUIET_STEPS:
                self._told[mistake.kind] = self._steps, told | rows
                warnings.warn(_detail(stream.sensors, mistake), stacklevel=3)


def _without_unknown_elements(
    feeder: Feeder, table: pd.DataFrame, source: str, account: Account
) -> pd.DataFrame:
    if table.empty:
        raise InputError("there is no reading with a value.")
    known = element_names(feeder)
    counts = table["element"].value_counts(sort=False)
    unknown = [str(name) for name in counts.index if name not in known]
    if not unknown:
        return table
    explained = 10 if len(known) < 2000 else 3  # the search for near names is slow
    listed = " ".join(
        f"{quoted([name])} ({counts[name]:,}).{_nearest(name, known)}"
        for name in unknown[:explained]
    )
    if unknown[explained:]:
        listed += f" Also {quoted(unknown[explained:], 20)}."
    if len(unknown) == len(counts):
        raise InputError(
            f"no reading matches an element of the feeder {feeder.name!r}. Unknown: "
            f"{listed} Name elements as load.NAME or bus.NAME, or place meters with --meters.",
            element=unknown[0],
        )
    account.add(source, "skipped", counts[unknown].sum(), f"unknown elements: {listed}")
    return table[~table["element"].isin(unknown)]


def _nearest(name: str, known: set[str]) -> str:
    kind, _, own = name.rpartition(".")
    same_kind = sorted(other for other in known if other.startswith(f"{kind}."))
    same_name = sorted(other for other in known if other.partition(".")[2] == own)
    if same_name:
        return f" Did you mean {' or '.join(map(repr, same_name[:3]))}?"
    return did_you_mean(name, same_kind or sorted(known))
