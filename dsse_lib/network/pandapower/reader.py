"""Read a pandapower net: check it, solve it with `runpp` or `runpp_3ph`, and convert it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.network.feeder import Feeder, check_size, name_some
from dsse_lib.network.pandapower import injections
from dsse_lib.network.pandapower.elements import Converter
from dsse_lib.network.pandapower.internals import tested_pandapower
from dsse_lib.network.pandapower.solving import passed_over, solve
from dsse_lib.network.pandapower.tables import (
    BRANCH_BUSES,
    CLASSES,
    SWITCHED,
    Names,
    buses_of,
    in_service,
)
from dsse_lib.network.restoring import UNSOLVED_NOTE, restored
from dsse_lib.network.unknown_loads import with_unknown_loads

_BALANCED_ONLY = ("gen", "motor", "ward", "xward", "trafo3w", "tcsc", *injections.CONVERTERS)
_DIRECT_CURRENT = ("bus_dc", "line_dc", "load_dc", "source_dc")  # behind a converter's power
_NEEDED = {
    "bus": ["vn_kv"],
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"],
    "load": ["p_mw", "q_mvar", "scaling"],
    "sgen": ["p_mw", "q_mvar", "scaling"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"],
}


def read_pandapower(net: Any, origin: str, three_phase: bool | None) -> tuple[Feeder, NDArray]:
    """Return the feeder of a net, and pandapower's voltages (N,) in p.u.

    By default a net is three-phase if it has asymmetric elements and `runpp_3ph` can take it.
    """
    check_size(len(net.bus), origin)
    if three_phase is not None:
        return _read(net, origin, three_phase)
    tables = (net.get(f"asymmetric_{kind}", {}) for kind in ("load", "sgen"))
    if not any(any(table.get("in_service", ())) for table in tables):
        return _read(net, origin, False)
    try:
        return _read(net, origin, True)
    except ConvergenceError:
        raise
    except InputError as error:
        cause = str(error).removeprefix(f"{origin}: ").partition(". ")[0]
    feeder, voltage_pu = _read(net, origin, False)
    note = (
        "Read as balanced, as by runpp, so the unbalance of its asymmetric elements is lost. "
        f"The cause: {cause}."
    )
    return replace(feeder, notes=(note, *feeder.notes)), voltage_pu


def _read(net: Any, origin: str, three_phase: bool) -> tuple[Feeder, NDArray]:
    pandapower, net = tested_pandapower(), copy.deepcopy(net)
    try:
        refused, foreign = _unmodelled(net, three_phase)
        _refuse_unmodelled(refused, origin, three_phase)
        _refuse_missing_values(net, origin)
        voltage_pu = solve(net, three_phase)
        converter = Converter(net, voltage_pu)
        feeder, names = converter.feeder(), converter.names
        notes = [
            *feeder.notes,
            *_left_aside(net, names, foreign),
            *(passed_over(net) if three_phase else ()),
        ]
        feeder = replace(feeder, notes=tuple(notes))
        if not three_phase:  # there, every power is as written
            feeder = _with_dead_sections(feeder, net, names)
        buses = [names.of["bus", bus].removeprefix("bus.") for bus in _lacking_loads(net)]
        return with_unknown_loads(feeder, buses), voltage_pu.ravel()
    except InputError:
        raise
    except pandapower.LoadflowNotConverged:
        raise ConvergenceError(
            f"{origin}: pandapower's power flow does not converge. Check the units of the loads "
            "(MW) and lines (km)."
        ) from None
    except Exception as error:  # pandapower reports missing or wrong data in many ways
        function = "runpp_3ph" if three_phase else "runpp"
        otherwise = " Or give --balanced, or three_phase=False." if three_phase else ""
        raise InputError(
            f"{origin}: pandapower cannot solve this net ({type(error).__name__}: {error}). "
            f"Correct it until pandapower.{function} runs; pandapower.diagnostic helps.{otherwise}"
        ) from error


def _unmodelled(net: Any, three_phase: bool) -> tuple[list[str], list[str]]:
    """Return the elements in service that we have no model of: pandapower's, and the user's own."""
    known = {*CLASSES, *_DIRECT_CURRENT, "ext_grid"} - set(_BALANCED_ONLY if three_phase else ())
    found = [
        (name, index)
        for name, table in net.items()
        if name not in known
        and isinstance(table, pd.DataFrame)
        and "in_service" in table
        and any("bus" in str(column).split("_") for column in table)  # not controllers or relays
        for index in in_service(net, name)
    ]
    solved = tested_pandapower().create_empty_network(add_stdtypes=False) if found else ()
    return (
        [f"{table}.{index}" for table, index in found if table in solved],
        [f"{table}.{index}" for table, index in found if table not in solved],
    )


def _refuse_unmodelled(refused: list[str], origin: str, three_phase: bool) -> None:
    if refused:
        otherwise = " Or give --balanced, or three_phase=False." if three_phase else ""
        raise InputError(
            f"{origin}: {name_some(refused)} cannot be modelled"
            f"{' in three phases' if three_phase else ''}. Replace each with a load or a static "
            f"generator of the same power, or take it out of service.{otherwise}",
            element=refused[0],
        )


def _refuse_missing_values(net: Any, origin: str) -> None:
    for table, columns in _NEEDED.items():
        values = net[table].loc[in_service(net, table), columns].infer_objects()
        for column in columns:
            missing = values.index[~np.isfinite(pd.to_numeric(values[column], errors="coerce"))]
            if len(missing):
                names = name_some(f"{table}.{index}" for index in missing)
                raise InputError(
                    f"{origin}: {column} of {names} is not a number. Fill it in.",
                    element=f"{table}.{missing[0]}",
                )


def _left_aside(net: Any, names: Names, foreign: list[str]) -> list[str]:
    """Return a note on each kind of thing in the net that the feeder does not follow."""
    idle = [
        names.of.get((table, index), f"{table}.{index}")
        for table in (*injections.TABLES, "ext_grid")
        for index in net[table].index.difference(in_service(net, table))
    ]
    held = [
        names.of[t, index] for t in (*injections.CONVERTERS, "tcsc") for index in in_service(net, t)
    ]
    notes = {
        f"Not in a table that pandapower solves, so left out: {name_some(foreign)}.": foreign,
        f"Out of service, so left out: {name_some(idle)}.": idle,
        "The net's controllers were not run: its taps are used as saved.": len(net.controller),
        f"Held as pandapower solves them, with no control: {name_some(held)}.": held,
        "The net's options turn calculate_voltage_angles off, so transformers shift no phase and "
        "angles cannot be compared across them.": not net.user_pf_options.get(
            "calculate_voltage_angles", True
        ),
    }
    return [note for note, applies in notes.items() if applies]


def _with_dead_sections(feeder: Feeder, net: Any, names: Names) -> Feeder:
    """Give what is dead the power that pandapower finds for it once it is switched on."""
    whole = restored(feeder)
    woken = whole.supplied & ~feeder.supplied
    if not woken.any():
        return feeder
    ties = {
        new.name for new, old in zip(whole.branches, feeder.branches, strict=True) if new is not old
    }
    for table in BRANCH_BUSES:
        is_tie = [names.of[table, index] in ties for index in net[table].index]
        net[table]["in_service"] = net[table]["in_service"].astype(bool) | np.array(is_tie, bool)
    for row in net.switch.itertuples():
        key = ("switch", row.Index) if row.et == "b" else (SWITCHED[row.et], row.element)
        net.switch.at[row.Index, "closed"] = row.closed or names.of.get(key) in ties
    try:
        solve(net, False)
    except Exception:  # it was solved as filed, which is all that the user asked for
        return replace(feeder, notes=(*feeder.notes, UNSOLVED_NOTE))
    legs = feeder.injections.copy()
    legs[woken] = injections.read_legs(net, names, 1)[woken]
    return replace(feeder, injections=legs)


def _lacking_loads(net: Any) -> list[int]:
    """Return the buses at which power must be drawn that the net has no element for.

    A net that is made for state estimation has measurements in place of its loads.
    """

    def buses(*kinds: str) -> set[int]:
        tables = [t for t in injections.TABLES if CLASSES[t] in kinds and "bus" in net[t]]
        return set(buses_of(net, tables))

    read, busy = net.measurement, buses(*CLASSES.values())
    if not buses("load") and (len(read) or not busy):
        return in_service(net, "bus")
    is_power = (read["element_type"] == "bus") & read["measurement_type"].isin(["p", "q"])
    drawing = set(read["element"][is_power & (read["value"].astype(float).abs() > 0)]) - busy
    return [bus for bus in in_service(net, "bus") if bus in drawing]
