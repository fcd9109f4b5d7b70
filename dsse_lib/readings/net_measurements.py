"""A pandapower net's own measurements as a readings table.

pandapower gives voltages in p.u. and degrees, powers in MW and Mvar, and currents in kA. Its signs
are those of its result tables, and so ours: a bus or a load is positive when it consumes, a
generator or the grid when it supplies, and a branch when power enters at the side that is read.
"""

from collections.abc import Hashable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import DisjointSet

from dsse_lib.errors import InputError, quoted
from dsse_lib.network.pandapower.tables import BRANCH_BUSES, CLASSES, Names, buses_of, in_service
from dsse_lib.readings.account import Account, Kind
from dsse_lib.readings.phases import SIDES
from dsse_lib.readings.table import POWERS, as_table

MEASUREMENT_COLUMNS = ("measurement_type", "element_type", "element", "value")  # those it needs
SNAPSHOT_TIME = pd.Timestamp("2000-01-01")
_QUANTITIES = {
    "v": ("vm_pu", 1.0),
    "va": ("va_deg", 1.0),
    "p": ("p_kw", 1e3),
    "q": ("q_kvar", 1e3),
    "i": ("i_a", 1e3),
}
_INJECTING = [t for t, kind in CLASSES.items() if kind in ("load", "generator", "storage")]
_SENSOR = ["table", "element", "quantity", "side"]


def readings_of_net(
    net: Any, account: Account, start: pd.Timestamp | None, source: str = "net.measurement"
) -> pd.DataFrame:
    """Return the readings table of `net.measurement`: one snapshot, at `start` if that is given."""
    if net.measurement.empty:
        raise InputError(
            f"{source}: the net has no measurements. Add them with pandapower.create_measurement, "
            "or give a file of readings."
        )
    snapshot = _Snapshot(net.measurement, account, source)
    names, rows = Names(net).of, snapshot.rows
    used = {(table, k) for table in {*rows["table"]} for k in in_service(net, table)}
    is_unused = [key not in used for key in zip(rows["table"], rows["element"], strict=True)]
    snapshot.skip(is_unused, "elements that the net lacks, or that are out of service")
    snapshot.rows["side"] = [_side_in(net, snapshot, row) for row in snapshot.rows.itertuples()]
    _place_at_sources(net, snapshot)
    snapshot.merge_repeats()
    _place_on_fused_buses(net, snapshot)
    rows, grids = snapshot.rows, _source_buses(net)
    is_bus_power = (rows["table"] == "bus") & rows["quantity"].isin(POWERS)
    rows.loc[is_bus_power & rows["element"].isin(grids), "side"] = "to"
    snapshot.skip(
        is_bus_power & rows["element"].isin(_buses_with_impedances(net)),
        "powers of buses with a ward's impedance, which pandapower does not count in them",
    )
    keys = zip(snapshot.rows["table"], snapshot.rows["element"], strict=True)
    return snapshot.readings([names.get(key, "source") for key in keys], start)


def readings_of_measurements(
    table: pd.DataFrame, account: Account, start: pd.Timestamp | None, source: str
) -> pd.DataFrame:
    """Return the readings table of a `net.measurement` that was saved without its net.

    An error's `row` is a label of `table`.
    """
    snapshot = _Snapshot(table, account, source)
    for row in snapshot.rows[~snapshot.rows["side"].isin(["", *SIDES])].itertuples():
        raise snapshot.error(
            row.Index,
            f"has the side {row.side!r}, and only the net knows its buses. Write from, to, hv, mv "
            "or lv there, or give the net's JSON file in place of this one.",
        )
    if snapshot.rows["element"][snapshot.rows["table"] == "ext_grid"].nunique() > 1:
        detail = "several external grids, which only the net tells apart; give its JSON file"
        snapshot.skip(snapshot.rows["table"] == "ext_grid", detail)
    snapshot.merge_repeats()
    rows = snapshot.rows
    account.add(
        source,
        "assumed",
        len(rows),
        "without the net, elements go by their indices, and a bus with loads is taken to have no "
        "external grid; the net's JSON file needs neither",
    )
    elements = rows["table"] + "." + rows["element"].astype(str)
    return snapshot.readings(elements.mask(rows["table"] == "ext_grid", "source").tolist(), start)


class _Snapshot:
    """`rows` are the measurements that are left, in our units, under their own labels."""

    def __init__(self, given: pd.DataFrame, account: Account, source: str) -> None:
        self.account, self._source, self._labels = account, source, given.index
        if given.empty:
            raise InputError(f"{source}: there is a header but no measurements. Check the export.")
        given = given.reset_index(drop=True)
        text = given.reindex(columns=[*MEASUREMENT_COLUMNS, "std_dev", "side"]).map(_as_text)
        self.rows = text.rename(columns={"measurement_type": "type", "element_type": "table"})
        account.add(source, "read", len(text), "pandapower's measurements")
        self.skip(self.rows["value"] == "", "measurements without a value")
        self.skip(self.rows["type"] == "ia", "angles of currents, which no method uses")
        for column, known in (("type", _QUANTITIES), ("table", [*CLASSES, "ext_grid"])):
            is_unknown = ~self.rows[column].isin([*known]) | (self.rows[column] == "switch")
            self.skip(
                is_unknown, f"unknown types: {quoted(self.rows[column][is_unknown].unique())}"
            )

        rows = self.rows
        element, value, sigma = map(self._numbers, ("element", "value", "std_dev"))
        for position in rows.index[~(element % 1 == 0)]:
            raise self.error(position, "has no index of an element. Give a whole number.")
        for position in rows.index[sigma < 0]:
            raise self.error(position, "has a negative std_dev. Give a standard deviation.")
        quantity, factor = (
            rows["type"].map({name: both[k] for name, both in _QUANTITIES.items()}) for k in (0, 1)
        )
        # pandapower itself files a voltage under the bus with that index, whatever it is told.
        table = rows["table"].mask(rows["type"].isin(["v", "va"]), "bus")
        side = rows["side"].str.removesuffix(".0").where(table.isin([*BRANCH_BUSES]), "")
        columns = (table, element.astype(int), quantity, side, value * factor, sigma * factor)
        self.rows = pd.DataFrame(dict(zip([*_SENSOR, "value", "sigma"], columns, strict=True)))
        self.skip((table == "bus") & (quantity == "i_a"), "currents of buses, which have none")

    def _numbers(self, column: str) -> pd.Series:
        text = self.rows[column]
        numbers = pd.to_numeric(text, errors="coerce").astype(float)
        for position in text.index[~np.isfinite(numbers) & (text != "")]:
            raise self.error(
                position, f"has {quoted([text[position]])} as its {column}. Give a number."
            )
        return numbers

    def error(self, position: int, cause: str) -> InputError:
        """Return the error of the measurement at this position in the given table."""
        label: Hashable = self._labels[position]
        return InputError(f"{self._source}: the measurement in row {label} {cause}", row=label)

    def note(self, kind: Kind, count: int, detail: str) -> None:
        """Add a line to the account."""
        self.account.add(self._source, kind, count, detail)

    def skip(self, which: ArrayLike, detail: str) -> None:
        """Leave out and count the rows that are marked."""
        self.note("skipped", int(np.count_nonzero(which)), detail)
        self.rows = self.rows[~np.asarray(which, bool)].copy()

    def merge_repeats(self) -> None:
        """Replace the measurements of one thing by their weighted mean, as pandapower does."""
        rows = self.rows
        is_repeated = rows.duplicated(_SENSOR, keep=False)
        own = rows[is_repeated]
        weight = own["sigma"].clip(lower=1e-12) ** -2
        sensor = [own[name] for name in _SENSOR]
        is_weighted = weight.notna().groupby(sensor).transform("all").astype(bool)
        weight = weight.where(is_weighted, 1.0)
        total = weight.groupby(sensor).transform("sum")
        weighted = (weight * own["value"]).groupby(sensor).transform("sum")
        rows.loc[own.index, "value"] = weighted / total
        rows.loc[own.index, "sigma"] = (total**-0.5).where(is_weighted)
        self.note(
            "converted", len(own), "measurements of the same thing, averaged by their weights"
        )
        self.rows = rows.drop_duplicates(_SENSOR).copy()

    def readings(self, elements: list[str], start: pd.Timestamp | None) -> pd.DataFrame:
        """Return the rows as a readings table."""
        if self.rows.empty:
            causes = "; ".join(self.account.lines("skipped")) or "there is none"
            raise InputError(f"{self._source}: no measurement is left. {causes}.")
        time = SNAPSHOT_TIME if start is None else start
        detail = f"measurements have no time, so they are put at {time}; see --start"
        self.note("assumed", len(elements) * (start is None), detail)
        return as_table(self.rows.assign(time=time, element=elements))


def _as_text(cell: object) -> str:
    text = "" if pd.isna(cell) else normalize("NFKC", str(cell)).strip().lower()
    return "" if text in ("nan", "none", "<na>") else text


def _side_in(net: Any, snapshot: _Snapshot, row: Any) -> str:
    """Return our name for a side that is given as pandapower's, or as the number of its bus."""
    if row.table not in BRANCH_BUSES:
        return ""
    columns = BRANCH_BUSES[row.table]
    buses = [int(net[row.table].at[row.element, column]) for column in columns]
    theirs = [column.removesuffix("_bus") for column in columns]
    ours = ["from", "to"]
    if row.table.startswith("trafo"):  # ours go by the buses' voltages, whatever the columns say
        rank = np.argsort(np.argsort(-net.bus.loc[buses, "vn_kv"].to_numpy(float), kind="stable"))
        ours = [theirs[k] for k in rank]
    for spellings in (theirs, [*map(str, buses)], ["from", "to"] * (len(buses) == 2)):
        if row.side in spellings:
            return ours[spellings.index(row.side)]
    raise snapshot.error(
        row.Index,
        f"has the side {row.side!r}, which {row.table} {row.element} lacks. Give "
        f"{' or '.join(theirs)}, or the bus {' or '.join(map(str, buses))}.",
    )


def _source_buses(net: Any) -> set[int]:
    slack = net.gen["slack"].astype(bool) & net.gen["in_service"].astype(bool)
    return {*buses_of(net, ["ext_grid"]), *net.gen["bus"][slack]}


def _buses_with_impedances(net: Any) -> list[int]:
    wards = net.ward.loc[in_service(net, "ward")]
    return [*wards["bus"][wards[["pz_mw", "qz_mvar"]].any(axis=1)], *buses_of(net, ["xward"])]


def _place_at_sources(net: Any, snapshot: _Snapshot) -> None:
    """Give the measurements of a grid or slack to `source`, or to its bus if there are several."""
    rows, slacks = snapshot.rows, net.gen.index[net.gen["slack"].astype(bool)]
    own = (rows["table"] == "ext_grid") | (rows["table"] == "gen") & rows["element"].isin(slacks)
    buses = buses_of(net, ["ext_grid", *_INJECTING])
    if len(buses_of(net, ["ext_grid"])) + len(set(slacks) & set(in_service(net, "gen"))) == 1:
        rows.loc[own, ["table", "element"]] = "ext_grid", 0
        return
    for row in rows[own & rows["quantity"].isin(POWERS)].itertuples():
        if buses.count(bus := net[row.table].at[row.element, "bus"]) == 1:
            rows.loc[row.Index, ["table", "element", "value"]] = "bus", bus, -row.value
    detail = "measurements of one of several grids, which are not the power of its bus"
    snapshot.skip(own & (rows["table"] != "bus"), detail)


def _place_on_fused_buses(net: Any, snapshot: _Snapshot) -> None:
    """Move a power from an empty bus to the unmeasured ones that closed switches make one with it.

    To pandapower such buses are one, whose power is the sum of what is measured on any of them.
    """
    switches, groups = net.switch, DisjointSet(net.bus.index)
    is_solid = (switches["et"] == "b") & switches["closed"].astype(bool) & ~(switches["z_ohm"] > 0)
    for ends in switches.loc[is_solid, ["bus", "element"]].to_numpy():
        groups.merge(*ends)
    busy, rows, added = set(buses_of(net, ["ext_grid", *_INJECTING])), snapshot.rows, []
    powers = rows[(rows["table"] == "bus") & rows["quantity"].isin(POWERS)]
    measured = set(zip(powers["element"], powers["quantity"], strict=True))
    for row in powers[~powers["element"].isin(busy) & (powers["value"] != 0)].itertuples():
        others = [b for b in groups.subset(row.element) & busy if (b, row.quantity) not in measured]
        for k, bus in enumerate(sorted(others)):
            added.append(("bus", bus, row.quantity, "", row.value * (k == 0), row.sigma))
            measured.add((bus, row.quantity))
            rows.loc[row.Index, "value"] = 0.0
    if added:
        detail = "powers of empty buses belong to those that closed switches join them to"
        snapshot.note("assumed", len(added), detail)
        snapshot.rows = pd.concat(
            [rows, pd.DataFrame(added, columns=rows.columns)], ignore_index=True
        )
