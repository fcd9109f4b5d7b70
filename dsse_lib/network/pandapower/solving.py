"""Run pandapower's power flow on our own copy of a net."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.network.feeder import PHASES, name_some
from dsse_lib.network.pandapower.internals import tested_pandapower
from dsse_lib.network.pandapower.tables import in_service

_TYPED = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")  # connected in wye or delta
# Options that a net may carry, which change how it is solved or reported and not what it is.
_NOT_OF_THE_MODEL = {
    *("only_v_results", "recycle", "run_control", "check_connectivity", "tolerance_mva"),
    *("numba", "lightsim2grid", "max_iteration", "ac", "mode"),
}


def solve(net: Any, three_phase: bool) -> NDArray:
    """Fill in the net's results, and return its voltages (buses, phases), zero at dead buses."""
    pandapower, options = tested_pandapower(), net.get("user_pf_options") or {}
    net["user_pf_options"] = {k: v for k, v in options.items() if k not in _NOT_OF_THE_MODEL}
    run = pandapower.runpp_3ph if three_phase else pandapower.runpp
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        changed = as_runpp_3ph_needs(net) if three_phase else {}
        if three_phase:  # which passes over batteries
            loads = [changed["load"], net.storage.assign(type="wye")]
            changed["load"] = pd.concat(loads, ignore_index=True)
        originals = {name: net[name] for name in changed}
        net.update(changed)
        run(net, numba=False, max_iteration=100)
        net.update(originals)
    return solved_voltages(net, three_phase)


def solved_voltages(net: Any, three_phase: bool) -> NDArray:
    """Return the voltages (buses, phases) of the net's results, zero at dead buses."""
    solved = (net.res_bus_3ph if three_phase else net.res_bus).loc[net.bus.index]
    phases = [f"_{phase}" for phase in PHASES] if three_phase else [""]
    magnitude = solved[[f"vm{phase}_pu" for phase in phases]].to_numpy(float)
    angle_deg = solved[[f"va{phase}_degree" for phase in phases]].to_numpy(float)
    if np.isnan(magnitude).all():
        raise ValueError("every voltage is NaN")
    return np.nan_to_num(magnitude * np.exp(1j * np.radians(angle_deg)))


def as_runpp_3ph_needs(net: Any) -> dict[str, pd.DataFrame]:
    """Return the tables that have to change for `runpp_3ph` to solve the net as it is written.

    It passes over any type but "wye" or "delta", takes a third of a bus switch's ohms, and
    returns NaN throughout if a line leads to a bus that is out of service.
    """
    tables = {name: net[name] for name in _TYPED}
    for name, table in tables.items():
        tables[name] = table.assign(type=np.where(table["type"].isin(["delta"]), "delta", "wye"))
    usable = net.line[["from_bus", "to_bus"]].isin(in_service(net, "bus")).all(axis=1)
    return tables | {
        "line": net.line.assign(in_service=net.line["in_service"] & usable),
        "switch": net.switch.assign(z_ohm=3 * net.switch["z_ohm"]),
    }


def passed_over(net: Any) -> list[str]:
    """Return a note on the elements that we model and `runpp_3ph` does not, if there are any."""
    names = [f"storage.{index}" for index in in_service(net, "storage")]
    for table in _TYPED:
        types = net[table].loc[in_service(net, table), "type"]
        names += [f"{table}.{index}" for index in types.index[~types.isin(["wye", "delta"])]]
    note = f"Modelled in wye, though pandapower's runpp_3ph leaves them out: {name_some(names)}."
    return [note] if names else []
