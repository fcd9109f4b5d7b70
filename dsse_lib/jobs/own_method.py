"""The user's own function, as `--method package.module:function` names it."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.estimators.registry import estimate_in_chunks
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder


@dataclass(frozen=True)
class OwnMethod:
    """A function by its `name`, in an installed module or one in `folder`.

    Importing runs code, so only the command line makes one of these: a text never becomes one.
    """

    name: str
    folder: Path

    def __str__(self) -> str:
        return self.name

    def load(self) -> Callable[..., Any]:
        """Import the function."""
        module_name, _, path = self.name.partition(":")
        words = [*module_name.split("."), *path.split(".")]
        if module_name.endswith(".py") or not all(word.isidentifier() for word in words):
            raise InputError(
                f"--method cannot be {self.name!r}. Name a module and a function, as in "
                "mine:estimator for mine.py in the working folder."
            )
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))  # last, so that no file there replaces a library
        invalidate_caches()
        with self._blamed():
            try:
                module = import_module(module_name)
            except ModuleNotFoundError as error:
                if not f"{module_name}.".startswith(f"{error.name}."):
                    raise  # of a module that theirs imports
                raise InputError(
                    f"--method {self.name}: there is no module {module_name!r}, installed or in "
                    f"{self.folder}."
                ) from None
        function: Any = module
        for name in path.split("."):
            function = getattr(function, name, None)
        if not callable(function):
            known = [name for name, value in vars(module).items() if callable(value)]
            raise InputError(
                f"--method {self.name}: {getattr(module, '__file__', None) or module_name} has no "
                f"function {path!r}.{did_you_mean(path, known)}"
            )
        return function

    def chunks(
        self,
        feeder: Feeder,
        readings: pd.DataFrame,
        times: pd.DatetimeIndex,
        options: dict[str, Any],
    ) -> Iterator[Estimate]:
        """Yield the function's estimates, which must keep to the `times` of the readings."""
        function, count = self.load(), 0
        with self._blamed():
            for chunk in estimate_in_chunks(feeder, readings, function, **options):
                if len(strange := chunk.times[~chunk.times.isin(times)]):
                    raise InputError(
                        f"--method {self} gave an estimate at {strange[0]}, which is not one of "
                        f"the readings' times. Those run from {times[0]} to {times[-1]}."
                    )
                if len(blank := chunk.times[~np.isfinite(chunk.voltage_pu).any(axis=1)]):
                    raise InputError(f"--method {self} gave no finite voltage at {blank[0]}.")
                if not count and (lack := _lack(chunk)):
                    warnings.warn(f"{self} gives {lack}", stacklevel=2)
                count += len(chunk.times)
                yield chunk
        if count < len(times):
            warnings.warn(f"{self} estimated {count:,} of {len(times):,} times.", stacklevel=2)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Turn a failure of the user's code into one line, with its place in their module."""
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            package, place = self.name.partition(":")[0].partition(".")[0], ""
            for frame, line in traceback.walk_tb(error.__traceback__):
                if str(frame.f_globals.get("__name__")).partition(".")[0] == package:
                    place = f" in {frame.f_code.co_filename}, line {line}"
            cause = f"{type(error).__name__}: {error}".partition("\n")[0]
            raise InputError(f"--method {self.name} failed{place}: {cause}") from error


def _lack(chunk: Estimate) -> str:
    """Return what an estimate leaves out of the tables and the report, if anything."""
    if not chunk.has_angles:
        return (
            "magnitudes alone, so angles and flows are left empty, and the report has no loading "
            "or predictions. Its unbalance takes the angles that the feeder has without load."
        )
    if np.isnan(chunk.demand_kva).any():
        return "no powers, so `injections` is left empty, and the report may predict no reading."
    return ""
