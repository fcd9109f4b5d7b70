"""From the channels of all files to one reading for each element, phase, quantity and time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.readings.account import Account, Kind
from dsse_lib.readings.files.grid import quoted
from dsse_lib.readings.files.stamps import NONE, show

_POWERS = ("p_kw", "q_kvar")
_SUPPLIERS = ("generator.", "pvsystem.", "storage.", "gen.", "sgen.")
_PLACE = ["element", "phase", "quantity"]
_WHEN = ["time", "length"]
_FIELDS = ("channel", "source", "row", "time", "length", "received", "value", "sigma")
_ALL = "all files"


@dataclass
class Combiner:
    """`channels` has a row for each channel; readings refer to it, and to `sources`, by number."""

    channels: pd.DataFrame
    sources: list[str]
    is_absolute: bool
    account: Account

    def _numbered(self, readings: pd.DataFrame, columns: list[str]) -> NDArray:
        """Return numbers that are equal for readings whose channels agree in these columns."""
        return self._of(readings, self.channels.groupby(columns, sort=False).ngroup())

    def _of(self, readings: pd.DataFrame, per_channel: pd.Series) -> NDArray:
        return per_channel.to_numpy()[readings["channel"].to_numpy()]

    def _name(self, reading: pd.Series) -> str:
        channel = self.channels.iloc[int(reading["channel"])]
        name = " ".join(filter(None, channel[_PLACE]))
        if channel["meter"] not in ("", channel["element"]):
            name += f" (meter {quoted([channel['meter']])})"
        return f"{name} at {show(reading['time'])}{' UTC' * self.is_absolute}"

    def _where(self, reading: pd.Series) -> str:
        return f"{self.sources[int(reading['source'])]}, row {int(reading['row'])}"

    def drop_duplicates(self, readings: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """Drop exact duplicates among channels that agree in `columns`, and name conflicts."""
        series = self._numbered(readings, columns)
        keys = [readings[name].to_numpy() for name in ("received", "value", "length", "time")]
        order = np.lexsort((keys[2], keys[3], series))
        twin = ~np.logical_or.reduce([np.diff(key[order]) != 0 for key in (series, *keys[2:])])
        if not twin.any():
            return readings
        order = np.lexsort((*keys, series))
        value, sigma = keys[1][order], readings["sigma"].to_numpy()[order]
        equal = np.isclose(value[1:], value[:-1], rtol=1e-9, atol=0)
        # A bus may have several voltage meters, whose readings all count.
        on_bus = self.channels["element"].str.startswith("bus.") & ~self.channels["quantity"].isin(
            _POWERS
        )
        credible = ~np.isnan(sigma[1:]) | np.isclose(value[1:], value[:-1], rtol=0.02)
        shared = twin & ~equal & credible & self._of(readings, on_bus)[order][1:]
        for conflicts, is_fatal in ((twin & ~equal & ~shared, True), (shared, False)):
            for k in np.flatnonzero(conflicts)[:1]:
                first, second = (readings.iloc[i].copy() for i in sorted(order[k : k + 2]))
                detail = (
                    f"conflicting duplicates: {self._name(first)} is {first['value']:.12g} here "
                    f"but {second['value']:.12g} in {self._where(second)}"
                )
                if is_fatal:
                    remedy = self._remedy(conflicts.sum())
                    raise InputError(f"{self._where(first)}: {detail}{remedy}")
                detail += "; all are kept, as readings of different meters on one bus"
                self.account.add(self._where(first), "warning", conflicts.sum(), detail)
        self.account.add(_ALL, "skipped", (twin & equal).sum(), "exact duplicates")
        return readings.iloc[np.sort(order[np.r_[True, ~(twin & equal)]])]

    def _remedy(self, count: int) -> str:
        more = f" ({count:,} such conflicts in all)" if count > 1 else ""
        zone = " If the clocks went back and the hour is repeated, give --tz."
        return (
            f"{more}. Remove the wrong row.{zone * (not self.is_absolute)} If a column tells the "
            "rows apart, give --columns HEADER=meter, HEADER=phase, or "
            "HEADER=quantity,LABEL=import,LABEL=export."
        )

    def net(self, readings: pd.DataFrame) -> pd.DataFrame:
        """Add up each meter's tariffs, and net what it exports against what it imports."""
        channels = self.channels
        if not (channels["direction"] + channels["tariff"]).any():
            return readings
        readings = readings.assign(
            meter=self._numbered(readings, ["meter", *_PLACE]),
            exports=self._of(readings, channels["direction"] == "export"),
            is_net=self._of(readings, channels["direction"] == "net"),
        )
        has = readings.groupby("meter")[["exports", "is_net"]].transform("any")
        has_imports = (
            (~readings["exports"] & ~readings["is_net"]).groupby(readings["meter"]).transform("any")
        )
        # With a net register beside both others, they say it all; beside one, it does.
        complete = has["exports"] & has_imports
        readings = readings[~has["is_net"] | (readings["is_net"] != complete)]
        readings = self._add_tariffs(readings)

        exports, value = readings["exports"], readings["value"]
        signed = exports & (value.where(exports).groupby(readings["meter"]).transform("max") <= 0)
        self.account.add(
            _ALL, "assumed", (signed & (value < 0)).sum(), "exports already have their minus sign"
        )
        readings = readings.assign(
            value=value.where(~exports | signed, -value),
            flows_in=~exports & (value != 0),
            flows_out=exports & (value != 0),
        )
        ever = readings.groupby("meter")[["flows_in", "flows_out"]].transform("any")
        lacks = np.where(exports, ever["flows_in"], ever["flows_out"])  # matters if it is alone
        netted = _add_up(readings.assign(lacks=lacks), ["meter", *_WHEN])
        alone = (netted["count"] == 1) & netted["lacks"]
        blind = alone & (netted["value"] == 0)
        self.account.add(
            _ALL, "converted", 2 * (netted["count"] > 1).sum(), "imports and exports netted"
        )
        detail = "intervals with only one of import and export"
        self.account.add(_ALL, "assumed", (alone & ~blind).sum(), f"{detail}: the other is zero")
        self.account.add(_ALL, "skipped", blind.sum(), f"{detail}, and that one zero")

        directed = (
            (channels["direction"] != "")
            .groupby([channels[c] for c in ["meter", *_PLACE]])
            .transform("any")
        )
        supplies = self._of(netted, directed & channels["element"].str.startswith(_SUPPLIERS))
        netted["value"] = np.where(supplies, -netted["value"], netted["value"]) + 0.0
        return netted[~blind]

    def _add_tariffs(self, readings: pd.DataFrame) -> pd.DataFrame:
        keys = ["meter", "exports", *_WHEN]
        is_part = self._of(readings, self.channels["tariff"] != "")
        if not is_part.any():
            return readings
        both = pd.concat([readings[~is_part], _add_up(readings[is_part], keys)], ignore_index=True)
        spread = both.groupby(keys)["value"].transform("first") - both["value"]
        for k in np.flatnonzero(spread.abs() > 0.02 * both["value"].abs() + 0.02)[:1]:
            raise InputError(
                f"{self._where(both.iloc[k])}: the tariffs of {self._name(both.iloc[k])} do not "
                "add up to its other register. Leave one out with --columns LABEL=ignore."
            )
        return both.drop_duplicates(keys)

    def sum_meters(self, readings: pd.DataFrame) -> pd.DataFrame:
        """Sum the powers, and average the voltages, of meters that share an element and phase."""
        mapped = self.channels[self.channels["mapped"]]
        sharing = mapped.groupby(_PLACE)["meter"].transform("nunique") > 1
        is_shared = self._of(readings, sharing.reindex(self.channels.index, fill_value=False))
        if not is_shared.any():
            return readings
        shared = readings[is_shared]
        shared = shared.assign(
            meter=self._numbered(shared, ["meter"]), place=self._numbered(shared, _PLACE)
        )
        quantity = self._of(shared, self.channels["quantity"])
        is_power, is_voltage = np.isin(quantity, _POWERS), np.isin(quantity, ("vm_v", "vm_pu"))
        is_current = quantity == "i_a"
        self._note(shared[is_current], "skipped", "currents of several meters, which do not add up")
        self._note(shared[is_voltage], "converted", "voltages of several meters averaged")
        volts = _add_up(shared[is_voltage], ["place", *_WHEN])
        volts[["value", "sigma"]] = volts[["value", "sigma"]].div(volts["count"], axis=0)
        others = shared[~(is_power | is_voltage | is_current)]
        parts = [readings[~is_shared], *self._sum_powers(shared[is_power]), volts, others]
        return pd.concat([part[list(_FIELDS)] for part in parts], ignore_index=True)

    def _sum_powers(self, shared: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the readings of meters that follow each other, and the sums of the others."""
        spans = shared.groupby(["place", "meter"])["time"].agg(["min", "max"]).sort_values("min")
        previous = spans.groupby("place")["max"].shift(fill_value=NONE)
        overlaps = (spans["min"] <= previous) | (spans["min"] == spans["max"])
        meters = spans.groupby("place").size()
        is_summed = shared["place"].map(overlaps.groupby("place").any() & (meters > 1))
        in_turn, shared = shared[~is_summed.astype(bool)], shared[is_summed.astype(bool)]
        detail = "meters never report in the same period, so each replaced the one before"
        self._note(in_turn[in_turn["place"].map(meters) > 1], "assumed", detail)

        is_mixed = shared.groupby("place")["length"].transform("nunique") > 1
        aligned = [_on_longest_intervals(group) for _, group in shared[is_mixed].groupby("place")]
        total = _add_up(pd.concat([shared[~is_mixed], *aligned]), ["place", *_WHEN])
        whole = total["count"] == total["place"].map(meters)
        self._note(total[whole], "converted", "several meters summed")
        for time in total["time"][~whole][:1]:
            detail = f"times such as {show(time)} with no sum, as only some of the meters report"
            self._note(total[~whole], "skipped", detail)
        return in_turn, total[whole]

    def _note(self, readings: pd.DataFrame, kind: Kind, detail: str) -> None:
        elements = quoted(pd.unique(self._of(readings, self.channels["element"])))
        self.account.add(_ALL, kind, len(readings), f"on {elements}: {detail}")


def _add_up(readings: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Sum the readings that agree in `keys`. Errors are independent; the last arrival counts."""
    groups = readings.assign(sigma=readings["sigma"] ** 2).groupby(keys, sort=False)
    total = groups.first()
    total["count"], total["value"] = groups.size(), groups["value"].sum()
    total["sigma"] = np.sqrt(groups["sigma"].sum()).where(groups["sigma"].count() == total["count"])
    total["received"] = groups["received"].max().fillna(NONE)
    return total.reset_index()


def _on_longest_intervals(group: pd.DataFrame) -> pd.DataFrame:
    """Average short intervals over the longest ones, where they fill them."""
    longest = group["length"].max()
    is_short = (group["length"] < longest) & (group["length"] > 0)
    if not is_short.any():
        return group
    ends = np.unique(group["time"][group["length"] == longest])
    short = group[is_short]
    end = ends[np.minimum(np.searchsorted(ends, short["time"]), len(ends) - 1)]
    inside = (short["time"] <= end) & (short["time"] - short["length"] >= end - longest)
    share = short["length"] / longest
    scaled = short.assign(time=end, value=short["value"] * share, sigma=short["sigma"] * share)[
        inside
    ]
    averaged = _add_up(scaled, ["meter", "time"])
    averaged["length"] = scaled.groupby(["meter", "time"], sort=False)["length"].sum().to_numpy()
    return pd.concat([group[~is_short], short[~inside], averaged], ignore_index=True)
