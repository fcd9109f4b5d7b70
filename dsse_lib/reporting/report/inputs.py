"""What notebook 12 needs when it is run by hand: the user's files, and the times to estimate."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from dsse_lib.errors import InputError, check_choice
from dsse_lib.estimators.registry import METHODS, takes_step
from dsse_lib.estimators.tracker.forecast import check_ahead
from dsse_lib.readings.account import Account
from dsse_lib.readings.time_grid import OFF_GRID, as_step, filled, on_grid, skew_note
from dsse_lib.resources import DATA_DIR

_EXAMPLE = ("feeder.dss", "export.csv", "meters.csv")


def check_timing(method: str, step: str, ahead: str) -> None:
    """Refuse a method, a step or a span ahead that cannot work.

    Args:
        method: The name of a method.
        step: The grid of times, as "15min", or "" for none.
        ahead: How far to forecast, as "4h", or "" for no forecast.
    """
    check_choice("method", method, METHODS)
    if step != "":
        as_step(step)
    if ahead != "":
        check_ahead(ahead)
    if ahead and method != "tracker":
        raise InputError(f"Only the tracker looks ahead. Leave ahead empty for {method!r}.")


def find_files(
    folder: str, feeder: str, readings: str | Sequence[str], meters: str, channels: str
) -> tuple[Path, str, list[str], dict[str, str]]:
    """Find the files that the parameters of notebook 12 name.

    With no folder, the bundled example is read if no name was changed. Otherwise it supplies any of
    its files that is still named and is not in the working folder.

    Args:
        folder: Where the files are, or "" for the working folder.
        feeder: The feeder's file or bundled name.
        readings: One meter file or several, or "" for a pandapower net's own measurements.
        meters: The meter map, or "".
        channels: The channel table, or "". It takes the place of the map.

    Returns:
        The folder to read in, the feeder, the meter files, and the `meters` or `channels` argument
        of `read_readings`.
    """
    exports = [readings] if isinstance(readings, str | Path) else list(readings)
    table = {"channels": channels} if channels else {"meters": meters} if meters else {}
    is_example = not folder and {feeder, *exports, *table.values()} <= {*_EXAMPLE}
    base = DATA_DIR / "example" if is_example else Path(folder).expanduser().absolute()
    if not base.is_dir():
        raise InputError(f"folder is {str(folder)!r}, but there is no folder {base}.")

    def found(name: str) -> str:
        is_lent = not folder and name in _EXAMPLE and not (base / name).exists()
        return str(DATA_DIR / "example" / name if is_lent else Path(name).expanduser())

    files = [found(name) for name in exports if name] or [found(feeder)]  # a net has its own
    return base, found(feeder), files, {option: found(name) for option, name in table.items()}


def on_steps(
    readings: pd.DataFrame, step: str | None, method: object, account: Account, name: str = "step"
) -> tuple[pd.DataFrame, pd.DatetimeIndex]:
    """Move the readings to a grid of times, or warn if their clocks are skewed.

    Args:
        readings: The readings table.
        step: The grid, as "15min". None or "" keeps the readings' own times.
        method: The method, since some also estimate at times without a reading.
        account: The record of the input, which gets a note on skipped readings or skewed clocks.
        name: What that note calls the step.

    Returns:
        The readings, and the times that will be estimated.
    """
    count = len(readings)
    if step:
        readings = on_grid(readings, as_step(step))
        account.add(name, "skipped", count - len(readings), OFF_GRID)
    elif note := skew_note(readings):
        account.add("time stamps", "warning", count, note)
    times = pd.DatetimeIndex(readings["time"]).unique().sort_values()
    return readings, filled(times, as_step(step)) if step and takes_step(method) else times
