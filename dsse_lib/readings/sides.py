"""Which end of a branch a reading's `side` names, and the one name that each end goes by."""

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.switching import terminal_of, terminals_at
from dsse_lib.readings.table import POWERS, SETTINGS


def usual_side(feeder: Feeder, element: str, quantity: str, side: str) -> str:
    """Return the one name of a side: "" for the default, else "to" or a winding's.

    Only a branch has ends. But the power of a bus with a source has the side "to": all that
    its branches bring to it, which counts the source's supply against the loads.
    """
    if not side or quantity in SETTINGS:  # a setting with no side is not that of the first end
        return side
    name = feeder.aliases.get(element, element)
    if name in feeder.branch_index:
        branch = feeder.branches[feeder.branch_index[name]]
        terminals = terminals_at(feeder, branch, side)
        if terminals == [0]:
            return ""
        names = ("lv", "hv", "mv", "to") if branch.has_windings else ("to",)
        return next(each for each in names if terminal_of(feeder, branch, each) in terminals)
    if name.startswith("bus.") and side == "to" and quantity in POWERS:
        sources = feeder.nodes["bus"].iloc[feeder.source.nodes]
        return side if name in {f"bus.{bus}".lower() for bus in sources} else ""
    # A branch that the feeder lacks has a better error to come.
    if side != "from" and not name.startswith(("line.", "transformer.", "trafo", "switch.")):
        raise InputError(
            f"{element} has no side {side!r}: only a line or a transformer has. Leave the side "
            "empty, or name the branch.",
            element=element,
        )
    return ""


def with_usual_sides(feeder: Feeder, table: pd.DataFrame) -> pd.DataFrame:
    """Return a readings table with each side by its `usual_side`; with none, without the column."""
    if "side" not in table:
        return table
    if table.empty:
        return table.drop(columns="side")
    code, places = pd.MultiIndex.from_frame(table[["element", "quantity", "side"]]).factorize()
    sides = np.full(len(places), "", object)
    for k, place in enumerate(places):
        try:
            sides[k] = usual_side(feeder, *place)
        except InputError as error:
            error.row = table.index[np.argmax(code == k)]
            raise
    return table.assign(side=sides[code]) if sides.any() else table.drop(columns="side")
