"""The `meters` table: for each sensor, how often it was distrusted, its errors, and a verdict."""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsse_lib.network.feeder import name_some
from dsse_lib.readings.table import SENSOR, SETTINGS, sensor_columns

METER_COLUMNS = (*SENSOR, "readings", "flagged", "offset", "noise", "verdict")
_SIDED = [*SENSOR, "side"]
OFTEN = 0.1  # of a sensor's readings
_LEAST_OFFSET, _SURE_SIGMAS = 0.01, 2.0  # a class 1 meter may be 1 % off
_NOISY, _REPEATING = 2.0, 0.2  # times the stated sigma; share of the readings
_LEAST_UNBALANCE, _RELABELLED_MISS = 0.003, 0.4  # of the voltage; of the miss as labelled


class Level(NamedTuple):
    """Which voltmeters set the level of the voltages. A meter's phases have one vote.

    The `rivals` are the most elements that agree on another level, higher than the estimate by
    `share` of it. The `followed` agree with the estimate or, if none does, draw it from the rivals.
    """

    followed: list[str]
    rivals: list[str]
    share: float

    @property
    def is_disputed(self) -> bool:
        """Whether no majority of the voltmeters bears the estimate out."""
        return len(self.rivals) >= len(self.followed) > 0

    def doubt(self, name: Callable[[str], str] = str) -> str:
        """Return why the level may be wrong, or "" if several voltmeters bear it out."""
        followed, rivals = (name_some(map(name, each), 5) for each in (self.followed, self.rivals))
        rests = "The level of the voltages rests on "
        rests += f"one meter, {followed}" if len(self.followed) == 1 else f"the meters {followed}"
        if not self.is_disputed:
            return f"{rests}: an error of that meter shifts them all." * (len(self.followed) == 1)
        by = f"{100 * abs(self.share):.1f} % {'higher' if self.share > 0 else 'lower'}"
        return (
            f"{rests}, but {rivals} read{'s' * (len(self.rivals) == 1)} {by} than the estimate. "
            f"If that is right, the true voltages are {by} too. Settle that before acting on them."
        )


class MeterTally:
    """Sums over the `predictions` of consecutive estimates, in bounded memory."""

    def __init__(self, unfit: str) -> None:
        """Reasons that contain `unfit` count as flags, but do not blame the meter."""
        self._unfit, self._sums = unfit, pd.DataFrame()
        self._errors: pd.DataFrame | None = None

    def add(self, predictions: pd.DataFrame, errors: pd.DataFrame | None) -> None:
        """Take in an estimate's `predictions` and `sensor_errors`. A finding has no sigma."""
        self._errors = errors
        vars(self).pop("_judged", None)
        table = predictions[predictions["sigma"].notna() & ~predictions["quantity"].isin(SETTINGS)]
        if len(table) and errors is not None:
            value, table = table["value"], _sided(table)
            repeated = (table.groupby(_SIDED)["value"].diff() == 0) & (value != 0)
            table = table.assign(readings=1, size=value.abs(), repeats=repeated)
            sums = table.groupby([*_SIDED, "reason"])[
                ["readings", "size", "sigma", "repeats"]
            ].sum()
            self._sums = sums.add(self._sums, fill_value=0) if len(self._sums) else sums

    @property
    def is_kept(self) -> bool:
        """Whether the method has learned the errors of sensors, without which there is no table."""
        return not self._sums.empty and self._errors is not None

    def table(self) -> pd.DataFrame:
        """Return `METER_COLUMNS` and any `side`, with offset and noise in each sensor's unit."""
        if not self.is_kept:
            return pd.DataFrame(columns=list(METER_COLUMNS))
        columns = [*METER_COLUMNS, *sensor_columns(self._errors)[3:]]
        return self._judged[0][columns].astype({"readings": int, "flagged": int})

    def findings(self) -> pd.DataFrame:
        """Return each `finding` in believed readings, and if it `is_sure`; large offsets first."""
        columns = [*_SIDED, "finding", "is_sure"]
        if not self.is_kept:
            return pd.DataFrame(columns=columns)
        table = self._judged[0]
        table = table.iloc[
            np.argsort(-(table["offset"] / table["size"]).abs().to_numpy(), kind="stable")
        ]
        return table.loc[~table["finding"].str.startswith("ok"), columns]

    def level(self) -> Level:
        """Return which voltmeters the level of the voltages rests on."""
        return self._judged[1] if self.is_kept else Level([], [], 0.0)

    @cached_property
    def _judged(self) -> tuple[pd.DataFrame, Level]:
        sums = self._sums.reset_index("reason")
        trusted = sums[sums["reason"] == ""]
        blamed = sums[(sums["reason"] != "") & ~sums["reason"].str.contains(self._unfit)]
        table = (
            sums.groupby(_SIDED)[["readings"]].sum().join(_sided(self._errors).set_index(_SIDED))
        )
        table["flagged"] = table["readings"].sub(trusted["readings"], fill_value=0)
        for name in ("size", "sigma", "repeats"):
            table[name] = trusted[name] / trusted["readings"]
        table["noise"] = table["sigma"] * table["noise_over_sigma"]

        # Each later finding overrules those before it.
        verdict = pd.Series("ok", table.index, object)
        verdict[table["repeats"] > _REPEATING] = "ok; it rounds, or reports only on a change"
        verdict[table["noise_over_sigma"] > _NOISY] = "noisier than stated"
        least = np.maximum(_LEAST_OFFSET * table["size"], _SURE_SIGMAS * table["offset_std"])
        own = table["offset"] - table["shared_offset"]
        is_volts = table.index.isin(["vm_v", "vm_pu"], "quantity") & table["size"].notna()
        is_sure = is_volts.copy()  # a flow's noise may only be that of its clock
        for offset, cause in (
            (table["shared_offset"], ", like the others behind its transformer: check the tap"),
            (own, ""),
        ):
            share = (offset / (table["size"] - offset))[offset.abs() > least]
            verdict[share.index] = [_reads(x) + cause for x in share]
            # Loads without a meter can mimic a small offset, unless it is well determined.
            doubt = np.minimum(_SURE_SIGMAS * table["offset_std"], _LEAST_OFFSET * table["size"])
            is_beyond = offset.abs() - doubt > _LEAST_OFFSET * table["size"]
            is_sure = is_sure.mask(offset.abs() > least, is_beyond)
        share = own / (table["size"] - own)
        level = _level((share * (own.abs() > least))[is_volts].dropna())
        if level.is_disputed:
            followed, rivals = (is_volts & table.index.isin(x, "element") for x in level[:2])
            is_outvoted = len(level.rivals) > len(level.followed)
            by = "against most voltmeters" if is_outvoted else "if those that disagree are right"
            verdict[followed] = [
                f"{_reads(x)} {by}, yet the estimate leans on it"
                for x in (1 + share[followed]) / (1 + level.share) - 1
            ]
            is_sure[followed | rivals] = True
            verdict[rivals & is_outvoted] = "ok; it agrees with most voltmeters, not the estimate"
        mislabelled = _mislabelled(table["size"], own)
        verdict[mislabelled], is_sure[mislabelled] = "its phases may be mislabelled", True
        table = table.assign(finding=verdict.copy(), is_sure=is_sure)
        often = blamed.groupby(_SIDED)["readings"].sum() > OFTEN * table["readings"].reindex(
            blamed.index.unique()
        )
        commonest = blamed.sort_values("readings", kind="stable").groupby(_SIDED)["reason"].last()
        verdict.update(commonest[often])
        return table.assign(verdict=verdict).reset_index(), level


def _reads(share: float) -> str:
    return f"reads {abs(share):.1%} {'high' if share > 0 else 'low'}"


def _level(share: pd.Series) -> Level:
    """Count the voltmeters' votes. `share` is each one's own offset, or 0 if that is negligible."""
    by_element = share.groupby("element").median()
    off = by_element[by_element != 0].sort_values()
    if off.empty:
        return Level(list(by_element.index), [], 0.0)
    ends = np.searchsorted(off, off + 2 * _LEAST_OFFSET, "right")
    ends = np.where(off < 0, np.minimum(ends, np.count_nonzero(off < 0)), ends)
    first = int(np.argmax(ends - np.arange(len(off))))
    rivals = off.iloc[first : ends[first]]
    followed = list(by_element.index[by_element == 0]) or sorted(off.index.difference(rivals.index))
    return Level(followed, sorted(rivals.index), rivals.median())


def _sided(table: pd.DataFrame) -> pd.DataFrame:
    return table if "side" in table else table.assign(side="")


def _mislabelled(mean: pd.Series, offset: pd.Series) -> list[tuple]:
    """Return the voltage sensors of meters whose unbalance fits the estimate in another order."""
    found: list[tuple] = []
    volts = pd.DataFrame({"read": mean, "estimated": mean - offset}).dropna()
    volts = volts[volts.index.get_level_values("quantity") != "i_a"]
    for _, meter in volts.groupby(["element", "quantity", "side"]):
        if len(meter) == 3:
            read, estimated = (meter / meter.mean() - 1).to_numpy().T
            labelled, *others = (
                np.linalg.norm(order - estimated) for order in map(np.array, permutations(read))
            )
            if labelled > _LEAST_UNBALANCE and min(others) < _RELABELLED_MISS * labelled:
                found += list(meter.index)
    return found
