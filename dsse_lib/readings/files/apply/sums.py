"""From the readings of all series to one for each element, phase, side, quantity and time.

Powers add up in steps: the parts of a register, a meter's registers of one direction, its two
directions, and then the meters. A void value is NaN, and so voids every sum that it is in.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import quoted
from dsse_lib.readings.account import Kind
from dsse_lib.readings.files.apply.duplicates import Origins, drop_duplicates
from dsse_lib.readings.files.times.stamps import NONE
from dsse_lib.readings.table import POWERS

PLACE = ["element", "phase", "side", "quantity"]
_METER = ["device", *PLACE]


def combine(readings: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    """Return the readings without duplicates and void values, netted and summed."""
    kinds = origins.kinds
    readings = drop_duplicates(readings, origins, [*_METER, "register", "is_drawn"])
    if kinds.groupby(PLACE).ngroups == kinds.groupby([*_METER, "register", "is_drawn"]).ngroups:
        return readings[readings["value"].notna()]
    kinds["whole"] = kinds["register"].str.partition("/")[0]
    kinds["is_part"] = kinds["whole"] != kinds["register"]
    is_power = origins.of(readings, kinds["quantity"].isin(POWERS))
    powers = _add_up(
        readings[is_power], origins, [*_METER, "is_drawn", "whole", "is_part"], "register"
    )
    powers = _add_up(_wholes(powers, origins), origins, [*_METER, "is_drawn"], "whole")
    powers = _sum_meters(_net(powers, origins), origins)
    is_void = powers["value"].isna()
    _note(origins, powers[is_void], "skipped", "intervals of which a register or a part is unknown")
    others = _average(readings[~is_power & readings["value"].notna()], origins)
    return drop_duplicates(pd.concat([powers[~is_void], others]), origins, PLACE)


def _add_up(readings: pd.DataFrame, origins: Origins, keys: list[str], part: str) -> pd.DataFrame:
    """Sum the parts of each group over the shortest intervals that all of theirs fit into.

    `count` says how many parts a sum has. Errors are independent, and the last arrival counts.
    """
    has_parts = origins.of(readings, origins.kinds.groupby(keys)[part].transform("nunique") > 1)
    single, own = readings[~has_parts].assign(count=1), readings[has_parts]
    if own.empty:
        return single
    group = 2 * origins.numbered(own, keys) + (own["length"].to_numpy() == 0)
    own = own.assign(group=group, start=own["time"] - own["length"].clip(lower=1))
    own = own.sort_values(["group", "start"], kind="stable")
    group, start = own["group"].to_numpy(), own["start"].to_numpy()
    reach = own.groupby("group")["time"].cummax().to_numpy()
    is_first = np.r_[True, (np.diff(group) != 0) | (start[1:] >= reach[:-1])]
    first, block = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    end, length = np.maximum.reduceat(reach, first), own["time"].to_numpy() - start
    piece = pd.factorize(block * len(origins.kinds) + origins.numbered(own, [part]))[0]
    covered = np.bincount(piece, length)[piece]
    share = np.where(covered < (end - start[first])[block], np.nan, length / covered)
    total = own.iloc[first].assign(
        time=end,
        length=(end - start[first]) * (group[first] % 2 == 0),
        value=np.bincount(block, own["value"] * share),
        sigma=np.sqrt(np.bincount(block, (own["sigma"] * share) ** 2)),
        received=np.maximum.reduceat(own["received"].to_numpy(), first),
        count=np.bincount(block[~pd.Series(piece).duplicated()]),
    )
    return pd.concat([single, total[single.columns]], ignore_index=True)


def _wholes(powers: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    """Where a register stands beside the sum of its parts, keep one of them."""
    if not origins.kinds["is_part"].any():
        return powers
    keys = ["register", "time", "length"]
    own = powers.assign(
        register=origins.numbered(powers, [*_METER, "is_drawn", "whole"]),
        rank=origins.of(powers, origins.kinds["is_part"]) + 2 * powers["value"].isna(),
    ).sort_values("rank", kind="stable")
    spread = own.groupby(keys)["value"].transform("first") - own["value"]
    for k in np.flatnonzero(spread.abs() > 0.02 * own["value"].abs() + 0.02)[:1]:
        cause = f"the tariffs of {origins.name(own.iloc[k])} do not add up to its other register"
        raise origins.error(own.iloc[k], f"{cause}. Leave one out with --columns LABEL=ignore.")
    return own.drop_duplicates(keys)[powers.columns]


def _net(powers: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    """Net each meter's two directions.

    A missing export is taken as zero. So is a missing import, but only if the file leaves zeros
    out: it has none, and exports are missing too.
    """

    def anywhere(readings: pd.DataFrame, marked: NDArray | pd.Series) -> NDArray:
        meters = origins.numbered(readings, _METER)[np.asarray(marked)]
        return np.isin(origins.numbered(netted, _METER), meters)

    netted = _add_up(powers, origins, _METER, "is_drawn")
    drawn, flows = origins.of(powers, origins.kinds["is_drawn"]), powers["value"] != 0
    is_drawn = origins.of(netted, origins.kinds["is_drawn"])
    lacks = np.where(is_drawn, anywhere(powers, flows & ~drawn), anywhere(powers, flows & drawn))
    alone = lacks & (netted["count"] == 1) & netted["value"].notna()
    omits_zeros = ~anywhere(powers, ~flows) & anywhere(netted, alone & is_drawn)
    blind = alone & ((netted["value"] == 0) | ~(is_drawn | omits_zeros))
    origins.note("converted", 2 * (netted["count"] > 1).sum(), "imports and exports netted")
    detail = "intervals with only one of import and export"
    origins.note("assumed", (alone & ~blind).sum(), f"{detail}: the other is zero")
    origins.note("skipped", blind.sum(), f"{detail}, where the other need not be zero")
    return netted[~blind]


def _sum_meters(powers: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    """Sum the meters of one place, unless they follow each other."""
    own = powers.assign(place=origins.numbered(powers, PLACE))
    spans = own.groupby(["place", origins.numbered(powers, ["device"])])["time"].agg(["min", "max"])
    spans = spans.sort_values("min")
    previous = spans.groupby("place")["max"].shift(fill_value=NONE)
    overlap = ((spans["min"] <= previous) | (spans["min"] == spans["max"])).groupby("place").any()
    meters = spans.groupby("place").size()
    is_shared = own["place"].map(meters).to_numpy() > 1
    is_summed = is_shared & own["place"].map(overlap).to_numpy(bool)
    detail = "meters never report in the same period, so each replaced the one before"
    _note(origins, powers[is_shared & ~is_summed], "assumed", detail)
    total = _add_up(powers[is_summed], origins, PLACE, "device")
    whole = total["count"] == meters[origins.numbered(total, PLACE)].to_numpy()
    _note(origins, total[whole], "converted", "several meters summed")
    detail = "times with no sum, as only some of the meters report; rows of a channel table with "
    _note(origins, total[~whole], "skipped", f"{detail}the same `device` may take turns")
    return pd.concat([powers[~is_summed], total[whole]], ignore_index=True)


def _average(readings: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    """Average the voltages of one place. Its currents do not add up, so none of them is used."""
    kinds = origins.kinds
    kinds["sensor"] = kinds.groupby(["device", "register"]).ngroup()
    is_shared = origins.of(readings, kinds.groupby(PLACE)["sensor"].transform("nunique") > 1)
    is_voltage = is_shared & origins.of(readings, kinds["quantity"].isin(["vm_v", "vm_pu"]))
    is_current = is_shared & origins.of(readings, kinds["quantity"] == "i_a")
    _note(
        origins, readings[is_current], "skipped", "currents of several meters, which do not add up"
    )
    _note(origins, readings[is_voltage], "converted", "voltages of several meters averaged")
    volts = readings[is_voltage]
    groups = volts.assign(sigma=volts["sigma"] ** 2).groupby(
        [origins.numbered(volts, PLACE), "time", "length"], as_index=False, sort=False
    )
    count = groups["value"].transform("size")
    has_sigmas = groups["sigma"].transform("count") == count
    sigma = np.sqrt(groups["sigma"].transform("sum")).where(has_sigmas)
    volts = volts.assign(
        value=groups["value"].transform("mean"),
        sigma=sigma / count,
        received=groups["received"].transform("max"),
    )
    return pd.concat([readings[~(is_voltage | is_current)], volts[groups.cumcount() == 0]])


def _note(origins: Origins, readings: pd.DataFrame, kind: Kind, detail: str) -> None:
    elements = quoted(pd.unique(origins.of(readings, origins.kinds["element"])))
    origins.note(kind, len(readings), f"on {elements}: {detail}")
