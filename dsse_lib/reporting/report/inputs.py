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
    """Refuse a method, a step or a span ahead that cannot work. "" stands for none."""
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
    """Return the folder to read in, the feeder, the meter files, and the option that places them.

    Names are relative to `folder`, or else to the working folder. With no folder, the bundled
    example is read if no name was changed, and lends any of its files that is still named.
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
    """Return the readings on the grid of `step`, if any, and the times that will be estimated."""
    count = len(readings)
    if step:
        readings = on_grid(readings, as_step(step))
        account.add(name, "skipped", count - len(readings), OFF_GRID)
    elif note := skew_note(readings):
        account.add("time stamps", "warning", count, note)
    times = pd.DatetimeIndex(readings["time"]).unique().sort_values()
    return readings, filled(times, as_step(step)) if step and takes_step(method) else times
