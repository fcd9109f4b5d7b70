"""The estimation methods by name, and the way in for anyone's function."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.calibration.table import Corrections, corrected_by
from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder, check_feeder
from dsse_lib.readings.checks import checked_with_warnings
from dsse_lib.readings.table import as_table
from dsse_lib.readings.time_grid import as_step, on_grid

Method = str | Callable[..., Estimate | Iterable[Estimate]]
METHODS = {
    "tracker": "tracker",
    "smoother": "tracker.smoother",
    "forecast-aided": "forecast_aided",
    "bayesian": "bayesian",
    "asynchronous": "asynchronous",
    "windowed-wls": "windowed_wls",
    "learned": "learned_stream",
    "allocation": "allocation",
    "wls": "wls",
    "wlav": "wlav",
    "ekf": "ekf",
}
"""Each method's module, whose `run(feeder, readings, **options)` yields estimates."""
_HOW_TO_RETURN = (
    "Return Estimate(feeder, times, voltage_pu) or Estimate(feeder, times, demand_kva=...), or a "
    "list or generator of such."
)


def takes_step(method: object) -> bool:
    """Return whether a method also estimates at the times of a `step` that have no reading."""
    return isinstance(method, str) and METHODS[method].startswith("tracker")


def function_of(method: Method) -> Callable[..., Any]:
    """Return the function of a method. A text is one of `METHODS`, and never imported as such."""
    if callable(method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f"There is no method {method!r}.{did_you_mean(str(method), METHODS)} "
            f"The methods are {', '.join(METHODS)}. Pass your own as a function, not by its name."
        )
    return import_module(f"dsse_lib.estimators.{METHODS[method]}").run


def check_options(run: Callable[..., Any], name: str, options: Iterable[str]) -> None:
    """Refuse a function that cannot be called with a feeder, readings and these options."""
    signature = inspect.signature(run)
    try:
        signature.bind(None, None, **dict.fromkeys(options))
    except TypeError as error:
        known = list(signature.parameters)[2:]
        if all(each.kind != each.VAR_KEYWORD for each in signature.parameters.values()):
            for option in sorted(set(options) - set(known)):
                hint = did_you_mean(option, known) or f" It has: {', '.join(known) or 'none'}."
                raise InputError(f"The method {name!r} has no option {option!r}.{hint}") from None
        raise InputError(
            f"The method {name!r} cannot be called with a feeder, readings and the options given: "
            f"{error}."
        ) from None


def estimate_in_chunks(
    feeder: Feeder,
    readings: pd.DataFrame,
    method: Method = "tracker",
    **options: Any,
) -> Iterator[Estimate]:
    """Estimate a few steps at a time, so that a long run need not fit in memory.

    Unlike `estimate`, it does not check the readings' scale and sign against the feeder.

    Args:
        feeder: The network.
        readings: A readings table.
        method: A name from `METHODS`, or a function, as for `estimate`.
        **options: The method's options, and `step`, as for `estimate`.

    Returns:
        Consecutive estimates, which `Estimate.join` makes into one.
    """
    check_feeder(feeder)
    run = function_of(method)
    name = method if isinstance(method, str) else getattr(run, "__name__", type(run).__name__)
    has_own_step = callable(method) and "step" in inspect.signature(run).parameters
    step = None if has_own_step else options.pop("step", None)
    check_options(run, name, options)
    table = as_table(readings)
    if table.empty:
        raise InputError("There are no readings with a value, so there is no time to estimate.")
    if step is not None and takes_step(method):
        options["step"] = step
    elif step is not None:
        table = on_grid(table, as_step(step))
    returned = run(feeder, table, **options)
    return _checked(returned, feeder, name) if callable(method) else returned


def _checked(returned: Any, feeder: Feeder, name: str) -> Iterator[Estimate]:
    """Yield what a user's function returned, if that is consecutive estimates of this feeder."""

    def refuse(cause: str) -> InputError:
        return InputError(f"The method {name!r} {cause}")

    nodes, last = feeder.nodes[["bus", "phase"]], None
    for chunk in returned if isinstance(returned, list | tuple | Iterator) else [returned]:
        if not isinstance(chunk, Estimate):
            found = "None" if chunk is None else f"a {type(chunk).__name__}"
            raise refuse(f"gave {found}. {_HOW_TO_RETURN}")
        if chunk.feeder is not feeder and not np.array_equal(chunk.feeder.nodes[[*nodes]], nodes):
            raise refuse("gave an Estimate of other nodes. Use the feeder that it is given.")
        if not len(chunk.times):
            continue
        if last and (_form(chunk) != _form(last)):
            raise refuse(
                f"gave {_form(last)} until {last.times[-1]}, and then {_form(chunk)}. Give every "
                "Estimate the same fields; a deviation that is not known can be NaN."
            )
        times = chunk.times.insert(0, last.times[-1]) if last else chunk.times
        if len(early := times[1:][~(times[1:] > times[:-1])]):
            raise refuse(f"gave {early[0]} twice or out of order. Give the times in order, once.")
        yield (last := chunk)
    if last is None:
        raise refuse(f"gave no estimate. {_HOW_TO_RETURN}")


def _form(chunk: Estimate) -> str:
    """Return in words what consecutive estimates must have in common."""
    stds = [name for name, value in vars(chunk).items() if "_std_" in name and value is not None]
    zone = [] if chunk.times.tz is None else [f"times in {chunk.times.tz}"]
    return " and ".join(["phasors" if chunk.has_angles else "magnitudes", *stds, *zone])


def estimate(
    feeder: Feeder,
    readings: pd.DataFrame,
    method: Method = "tracker",
    *,
    corrections: Corrections | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the feeder's state at each distinct reading time.

    A reading that looks as if it had a wrong unit or sign gives a warning, and is used as given.
    The whole result is held in memory.

    Args:
        feeder: The network, from `load_feeder`.
        readings: A readings table, from `read_readings` or your own code. It needs the columns
            time, element, quantity and value.
        method: "tracker", "smoother", "forecast-aided", "bayesian", "asynchronous", "windowed-wls",
            "learned", "allocation", "wls", "wlav" or "ekf". Or your own function `(feeder,
            readings, **options)`, which returns an `Estimate`, or a list or generator of
            consecutive ones.
        corrections: The table of `calibrate`, or its path. The estimate is then that of the
            corrected feeder and readings, and its intervals allow for a gain that the voltmeters
            share. A function with a parameter `corrections` is handed the table instead.
        **options: The method's own options. Every method also takes `step`, as "15min", which moves
            each reading to the nearest time of that grid. A function with a parameter `step` is
            handed it instead.

    Returns:
        The estimate at all times.

    Raises:
        InputError: For an unknown method, option or element, or for two different readings of one
            sensor and time.
    """
    if callable(method) and "corrections" in inspect.signature(method).parameters:
        options |= {} if corrections is None else {"corrections": corrections}
        corrections = None
    corrected = corrected_by(feeder, corrections)
    table = checked_with_warnings(corrected.feeder, corrected.readings(readings))
    chunks = estimate_in_chunks(corrected.feeder, table, method, **options)
    return corrected.widened(Estimate.join(chunks))
