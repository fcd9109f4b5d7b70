"""Loads of unknown power, for the buses of a model that has measurements in place of its loads."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dsse_lib.network.feeder import GROUND, INJECTION_COLUMNS, PHASES, Feeder, name_some

_DROP_PU = 0.05  # a bus is rated for the power that would lower its voltage by this


def with_unknown_loads(feeder: Feeder, buses: Collection[str]) -> Feeder:
    """Return the feeder with `load.bus_NAME` at these buses, but for the source's.

    Each draws nothing in the nominal state, and has a wide rating so that the readings decide.
    """
    nodes = feeder.nodes
    at_source = nodes["bus"].isin(nodes["bus"].iloc[feeder.source.nodes])
    chosen = np.flatnonzero(nodes["bus"].isin(buses) & nodes["phase"].isin(PHASES) & ~at_source)
    if not len(chosen):
        return feeder
    names = "load.bus_" + nodes["bus"].iloc[chosen]
    while names.isin([*feeder.injections["element"], *feeder.aliases]).any():
        names += "_"
    added = pd.DataFrame({"element": names, "phase": nodes["phase"].iloc[chosen], "node": chosen})
    added = added.assign(return_node=GROUND, sign=1, p_kw=0.0, q_kvar=0.0)
    added["rated_kva"] = _capacity_kva(feeder)[chosen]
    legs = pd.concat([feeder.injections, added.astype(INJECTION_COLUMNS)], ignore_index=True)
    note = (
        "The model has no load at these buses, so each has one of unknown power, which only the "
        f"readings determine: {name_some(names)}."
    )
    return replace(feeder, injections=legs, notes=(*feeder.notes, note))


def _capacity_kva(feeder: Feeder) -> NDArray:
    """Return the power (N,) that each node could take, by its voltage and its branches' ratings."""
    branches = tuple(branch.with_closed(True, branch.loose) for branch in feeder.branches)
    coupling = sparse.triu(abs(replace(feeder, branches=branches).admittance), 1).tocsr()
    coupling.eliminate_zeros()
    coupling.data = 1 / coupling.data
    pu_per_kva = dijkstra(coupling, False, feeder.source.nodes, min_only=True)
    thermal_kva = np.full(len(feeder.nodes) + 1, np.nan)  # GROUND indexes the last
    for branch in branches:
        kva = branch.rating_a * feeder.base_v[branch.nodes[0].max()] / 1000
        np.fmax.at(thermal_kva, branch.nodes, (kva or np.nan) * (3 if feeder.balanced else 1))
    is_fed = np.isfinite(pu_per_kva) & (pu_per_kva > 0)
    by_voltage_kva = _DROP_PU / np.where(is_fed, pu_per_kva, np.nan)
    capacity_kva = np.fmin(by_voltage_kva, thermal_kva[:-1])
    # Beside the source no power lowers the voltage, and a switch there seldom has a rating.
    rated = is_fed & np.isfinite(thermal_kva[:-1])
    return np.fmin(capacity_kva, max(capacity_kva[rated if rated.any() else is_fed], default=1.0))
