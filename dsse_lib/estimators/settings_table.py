"""The `settings` table, and the findings where a setting departs from the feeder's file."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.predictions import MODEL_ERROR, PREDICTION_COLUMNS, SUPPLY_LOST
from dsse_lib.network.controls import Setting
from dsse_lib.network.feeder import Feeder

_SURE_SIGMAS = 3.0


class SettingsLog:
    """Gathers the source's k voltages, its angle and S settings, step by step.

    `told` holds what earlier findings have named, so that each is made once.
    """

    def __init__(self, feeder: Feeder, settings: list[Setting], told: set[str]) -> None:
        buses, phases = (feeder.nodes[c].to_numpy()[feeder.source.nodes] for c in ("bus", "phase"))
        names = ["source" if bus == buses[0] else f"bus.{bus}" for bus in buses]  # of several
        phases = [""] * len(names) if feeder.balanced else phases
        self._keys = [(name, phase, "vm_pu") for name, phase in zip(names, phases, strict=True)]
        self._keys += [("source", "", "va_deg")]
        self._keys += [(name, "", quantity) for name, quantity in settings]
        self._told, self._steps = told, list[tuple[NDArray, ...]]()
        self._findings: list[tuple] = []

    def add(self, values: NDArray, stds: NDArray, is_estimated: NDArray) -> None:
        """Note the next step; all are (k + 1 + S,)."""
        self._steps.append((values, stds, is_estimated))

    def note_departures(self, filed: NDArray, least: NDArray) -> None:
        """Find the values of the last step that are surely more than `least` from those `filed`."""
        values, stds, _ = self._steps[-1]
        for k in (np.abs(values - filed) > np.maximum(_SURE_SIGMAS * stds, least)).nonzero()[0]:
            shown = f"the voltmeters show {values[k]:.4g} here, and the file {filed[k]:.4g}"
            self._find(self._keys[k][0], int(k), filed[k], f"{shown}: a likely {MODEL_ERROR}")

    def note_unexplained(self, filed: NDArray) -> None:
        """Find that the last step is not as filed, though no one setting can be blamed."""
        cause = f"a likely {MODEL_ERROR}, unless the source voltage has moved"
        self._find("source", 0, filed[0], f"the voltages are not those of the file: {cause}")

    def _find(self, name: str, k: int, filed: float, reason: str) -> None:
        if name not in self._told:
            self._told.add(name)
            value, std = (each[k] for each in self._steps[-1][:2])
            self._findings.append(
                (len(self._steps) - 1, *self._keys[k], value, np.nan, filed, std, reason)
            )

    def note_outages(self, dead: frozenset[str]) -> None:
        """Find the parts that have lost their supply at the last step."""
        lost = {f"{SUPPLY_LOST} {name}": name for name in sorted(dead)}
        for reason, name in lost.items():
            if reason not in self._told:
                self._findings.append(
                    (len(self._steps) - 1, name, "", "vm_pu", 0.0, np.nan, 1.0, np.nan, reason)
                )
        self._told -= {each for each in self._told if each.startswith(SUPPLY_LOST)}
        self._told.update(lost)

    def table(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """Return `Estimate.settings`."""
        values, stds, is_estimated = map(np.array, zip(*self._steps, strict=True))
        step, which = np.nonzero(is_estimated)
        keys = np.array(self._keys, object)[which].T
        table = {"time": times.array[step]} | dict(zip(PREDICTION_COLUMNS[1:4], keys, strict=True))
        table |= {"value": values[is_estimated], "std": stds[is_estimated]}
        return pd.DataFrame(table, copy=False)

    @property
    def has_findings(self) -> bool:
        """Whether `findings` has any rows."""
        return bool(self._findings)

    def findings(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """Return the findings as rows of `Estimate.predictions`."""
        rows = [(times[step], *rest) for step, *rest in self._findings]
        return pd.DataFrame(rows, columns=list(PREDICTION_COLUMNS))
