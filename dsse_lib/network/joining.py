"""Make a large feeder out of copies of a smaller one, to measure how methods scale."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import GROUND, Branch, Feeder, check_size


def join_copies(feeder: Feeder, copies: int) -> Feeder:
    """Make a large feeder of copies that share one source bus.

    The first copy keeps its names, and the others add `_2`, `_3`, ... to theirs. The source is as
    many times stiffer, so at equal loads every copy has the voltages of the original.

    Args:
        feeder: The feeder to copy.
        copies: How many there are to be, 1 or more.

    Returns:
        The joined feeder. Its injections are in the order of the copies, so
        `np.tile(demand_kva, copies)` loads them all alike.
    """
    if copies < 1:
        raise InputError(f"The number of copies must be at least 1, not {copies}.")
    nodes, legs = feeder.nodes, feeder.injections
    own = ~nodes["bus"].isin(nodes["bus"].iloc[feeder.source.nodes]).to_numpy()
    check_size(len(nodes) + (copies - 1) * int(own.sum()), f"{copies} times {feeder.name}")
    width = 1.1 * (nodes["x"].max() - nodes["x"].min())  # drawn side by side
    all_nodes, all_legs = [nodes], [legs]
    branches: list[Branch] = list(feeder.branches)
    for k in range(1, copies):
        suffix = f"_{k + 1}"
        while _would_clash(feeder, suffix):
            suffix = f"_{suffix}"
        number = np.append(np.arange(len(nodes)), GROUND)  # GROUND indexes the last entry
        number[:-1][own] = len(nodes) + (k - 1) * own.sum() + np.arange(own.sum())
        all_nodes.append(nodes.assign(bus=nodes["bus"] + suffix, x=nodes["x"] + k * width)[own])
        ends = {end: number[legs[end]] for end in ("node", "return_node")}
        all_legs.append(legs.assign(element=legs["element"] + suffix, **ends))
        branches += [
            replace(b, name=b.name + suffix, nodes=number[b.nodes]) for b in feeder.branches
        ]
    return replace(
        feeder,
        name=f"{feeder.name} x {copies}",
        nodes=pd.concat(all_nodes, ignore_index=True),
        branches=tuple(branches),
        source=replace(feeder.source, impedance_ohm=feeder.source.impedance_ohm / copies),
        injections=pd.concat(all_legs, ignore_index=True),
    )


def _would_clash(feeder: Feeder, suffix: str) -> bool:
    names = {*feeder.nodes["bus"], *feeder.injections["element"], *feeder.branch_index}
    return any(name + suffix in names for name in names)
