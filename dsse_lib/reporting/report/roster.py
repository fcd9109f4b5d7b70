"""Which meter reads each sensor, by the user's own identifier, and which meters fell silent."""

from collections import defaultdict
from contextlib import suppress

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import Feeder, name_some
from dsse_lib.readings.account import Meter
from dsse_lib.readings.locating import element_names
from dsse_lib.readings.sides import usual_side
from dsse_lib.readings.table import SETTINGS, Key, as_key, sensor_columns

MAGNITUDES = ("vm_v", "vm_pu")
_MINUTE = pd.Timedelta(minutes=1)
_MISSED = 4  # of its longer gaps; a meter that is polled at random waits so long once in 10,000
_FEW_GAPS = 8  # which say less of a sensor's habits than the other sensors do
_LEAST_SILENCE_MIN = 60.0


class Roster:
    """The meters that the files place on this feeder, and when each sensor was `last` read.

    `usual_min` is the typical time between a sensor's readings.
    """

    def __init__(self, feeder: Feeder, readings: pd.DataFrame, meters: list[Meter]) -> None:
        self._aliases, known = feeder.aliases, element_names(feeder)
        self._by_element: dict[str, list[Meter]] = defaultdict(list)
        for meter in meters:
            if meter.element in known and meter.quantity not in SETTINGS:  # a map may cover a town
                with suppress(InputError):  # a row that read nothing was never checked
                    side = usual_side(feeder, meter.element, meter.quantity, meter.side)
                    meter = meter._replace(side=side)
                self._by_element[self._own(meter.element)].append(meter)

        sensor, table = sensor_columns(readings), readings[~readings["quantity"].isin(SETTINGS)]
        self._start, self._end = readings["time"].min(), readings["time"].max()
        table = table[["time", *sensor, "minutes"]].sort_values("time", kind="stable")
        gaps_min = table.groupby(sensor)["time"].diff() / _MINUTE
        groups = table.assign(gap=gaps_min.where(gaps_min > 0)).groupby(sensor)
        usual_min, longer_min = groups["gap"].median(), groups["gap"].quantile(0.9)
        self.usual_min = float(usual_min.median()) if usual_min.notna().any() else np.inf
        of_others = longer_min.median() if longer_min.notna().any() else np.inf
        wait_min = longer_min.where(groups.size() > _FEW_GAPS, np.fmax(longer_min, of_others))
        least_min = min(_LEAST_SILENCE_MIN, (self._end - self._start) / _MINUTE / 4)
        wait_min = np.maximum(_MISSED * np.fmax(wait_min, groups["minutes"].max()), least_min)
        keys = [as_key(key) for key in wait_min.index]
        self.last = dict(zip(keys, groups["time"].max(), strict=True))
        self._wait_min = dict(zip(keys, wait_min, strict=True))
        self.earlier: list[Key] = []  # the sensors that the method knows, perhaps from other runs

    @property
    def voltmeters(self) -> list[Key]:
        """The sensors of voltage magnitudes that were read in this run."""
        return [key for key in self.last if key[2] in MAGNITUDES]

    def _own(self, element: str) -> str:
        return self._aliases.get(element, element)

    def _on(self, element: str) -> list[Meter]:
        return self._by_element.get(self._own(element), [])

    def identifiers(self, element: str, *sensor: str) -> str:
        """Return the meters of an element, or of one sensor of it; "" if they have no names."""
        meters = self._on(element)
        if sensor:
            meters = [each for each in meters if _key(each)[1:] == as_key((element, *sensor))[1:]]
        return name_some((each.name for each in meters if each.name), 3)

    def name(self, element: str, *sensor: str) -> str:
        """Return the `identifiers`, or the element's name where there are none."""
        return self.identifiers(element, *sensor) or element

    def silent(self) -> pd.DataFrame:
        """Return meter, element, `sensors` and `last`, which is NaT if there is no reading at all.

        `sensors` lists those that are silent, and is empty if the whole meter is.
        """
        placed = [meter for meters in self._by_element.values() for meter in meters]
        keys = {_key(meter) for meter in placed}
        others = dict.fromkeys([*self.last, *self.earlier])
        for key in (key for key in others if key not in keys and key[2] not in SETTINGS):
            placed += [Meter(name, *key) for name in self._owners(key)]
        heard = defaultdict[Key, set[str]](set)
        for meter in filter(lambda meter: meter.last is not None, placed):
            heard[_key(meter)].add(meter.name)

        lasts = defaultdict[tuple[str, str], dict[Key, pd.Timestamp | None]](dict)
        for meter in placed:
            key, own, last = _key(meter), lasts[meter.name, meter.element], meter.last
            if key in self.last and heard[key] <= {meter.name}:  # else it is one of a sum
                last = self.last[key]
            if last is not None and last < self._start and key not in self.last:
                last = None  # an earlier run has used it
            own[key] = max(filter(None, (last, own.get(key))), default=None)

        rows = []
        for (name, element), own in lasts.items():
            own = {key: last for key, last in own.items() if key[2]} or own
            quiet = {key: last for key, last in own.items() if self._is_quiet(key, last)}
            if quiet:
                last = max(filter(None, quiet.values()), default=pd.NaT)
                rows.append((name or element, element, [*quiet] * (len(quiet) < len(own)), last))
        return pd.DataFrame(rows, columns=["meter", "element", "sensors", "last"])

    def _owners(self, key: Key) -> list[str]:
        """Return the meters that may have given a sensor for which the files name none."""
        meters = [each for each in self._on(key[0]) if each.phase in ("", key[1])]
        names = dict.fromkeys(each.name for each in meters if each.element == key[0])
        heard = {each.name for each in meters if each.last is not None}
        unheard = [name for name in names if name not in heard]
        return [""] if key in self.last else [*names] if len(names) == 1 else unheard or [""]

    def _is_quiet(self, key: Key, last: pd.Timestamp | None) -> bool:
        wait_min = self._wait_min.get(key, _MISSED * self.usual_min)
        return last is None or (self._end - last) / _MINUTE > wait_min


def _key(meter: Meter) -> Key:
    return as_key((meter.element, meter.phase, meter.quantity, meter.side))
