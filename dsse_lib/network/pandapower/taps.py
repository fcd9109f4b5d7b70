"""Each transformer's tap as a ratio, and what pandapower makes of its other positions.

A plain tap scales one winding. Any other also turns the phase, sits at the star point or follows a
table. Those are tried at every position in a net of their own, so pandapower says what they do.
An "Ideal" phase shifter has the ratio 1 at every position, so no reading moves its angle. A tap
that pandapower ignores counts as 1, and a reading moves it all the same.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.network.pandapower.internals import branch_admittances, tested_pandapower
from dsse_lib.network.pandapower.solving import solve
from dsse_lib.network.pandapower.tables import BRANCH_BUSES

_STEPS_IF_UNLIMITED, _MOST_STEPS = 16, 100  # on either side of the filed position
_GRID = {"s_sc_max_mva": 1e4, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}


def number_in(row: dict, column: str, otherwise: float = np.nan) -> float:
    """Return a cell as a number, whichever way pandas marks it as missing."""
    return otherwise if pd.isna(row.get(column)) else float(row[column])


def is_off_neutral(row: dict, tap: str = "tap") -> bool:
    """Return whether a transformer's row has a position, and another than the neutral one."""
    return abs(number_in(row, f"{tap}_pos") - number_in(row, f"{tap}_neutral", 0.0)) > 0


def is_plain(row: dict) -> bool:
    """Return whether a transformer's tap does no more than scale one winding."""
    special = ("tap_dependency_table", "tap_step_degree", "tap_at_star_point")
    return not any(number_in(row, column, 0) for column in special)


def tap_terminal(table: str, row: dict) -> int | None:
    """Return the terminal of `tap_side`, if there is one."""
    column = f"{row.get('tap_side')}_bus"
    return BRANCH_BUSES[table].index(column) if column in BRANCH_BUSES[table] else None


def ratio_at(net: Any, table: str, row: dict, position: float) -> float:
    """Return the turns in p.u. at a position, or NaN if pandapower does nothing with it."""
    if tap_terminal(table, row) is None:
        return np.nan
    if number_in(row, "tap_dependency_table", 0):
        steps = _steps_of(net, row)
        return steps["voltage_ratio"][steps["step"] == position].astype(float).mean()
    steps, kind = position - number_in(row, "tap_neutral"), str(row.get("tap_changer_type"))
    if kind == "Ideal":
        return 1.0  # it turns the phase and no more
    turn = np.exp(1j * np.radians(number_in(row, "tap_step_degree", 0.0)))
    ratio = abs(1 + steps * number_in(row, "tap_step_percent") / 100 * turn)
    return ratio if kind in ("Ratio", "Symmetrical") else np.nan


def position_at(net: Any, table: str, row: dict, ratio: float) -> float:
    """Return the position nearest to a ratio, or NaN if none moves it. Only a table's is whole."""
    positions, ratios = _positions(net, table, row)
    if len(positions) < 2:
        return np.nan
    if number_in(row, "tap_dependency_table", 0):
        return float(positions[np.abs(ratios - ratio).argmin()])
    from scipy.interpolate import CubicSpline

    return round(float(CubicSpline(ratios, positions)(np.clip(ratio, *ratios[[0, -1]]))), 9)


def _steps_of(net: Any, row: dict) -> pd.DataFrame:
    steps = net.trafo_characteristic_table
    return steps[steps["id_characteristic"] == row["id_characteristic_table"]]


def tried_positions(net: Any, table: str, three_phase: bool) -> dict[int, tuple[NDArray, NDArray]]:
    """Return K rising ratios and their `branch_admittances`, by index, unless the tap is plain."""
    rows, ratios = [], {}
    for index, row in net[table].to_dict("index").items():
        if not is_plain(row):
            positions, own = _positions(net, table, row)
            if len(positions) > 1:
                rows += [row | {"tap_pos": position} for position in positions]
                ratios[index] = own
    if not rows:
        return {}
    tried = iter(admittances_alone(net, table, rows, three_phase))
    return {index: (own, np.array([next(tried) for _ in own])) for index, own in ratios.items()}


def _positions(net: Any, table: str, row: dict) -> tuple[NDArray, NDArray]:
    """Return the positions about the filed one that a ratio tells apart, and those ratios."""
    filed = number_in(row, "tap_pos")
    lowest = number_in(row, "tap_min", filed - _STEPS_IF_UNLIMITED)
    highest = number_in(row, "tap_max", filed + _STEPS_IF_UNLIMITED)
    if np.isnan(filed):
        return np.zeros(0), np.zeros(0)
    whole = np.round(filed) + np.arange(-_MOST_STEPS, _MOST_STEPS + 1)
    positions = np.union1d(whole[(whole >= lowest) & (whole <= highest)], filed)
    ratios = np.array([ratio_at(net, table, row, position) for position in positions])
    start = stop = int(np.searchsorted(positions, filed))
    # A quadrature booster has the same ratio on both sides of neutral: keep to the filed side.
    slopes = np.nan_to_num(np.sign(np.diff(ratios)))
    beside = slopes[max(start - 1, 0) : start + 1]
    slope = beside[beside != 0][-1] if beside.any() else np.nan
    while start > 0 and slopes[start - 1] == slope:
        start -= 1
    while stop < len(slopes) and slopes[stop] == slope:
        stop += 1
    order = start + np.argsort(ratios[start : stop + 1])
    return positions[order], ratios[order]


def admittances_alone(net: Any, table: str, rows: list[dict], three_phase: bool) -> NDArray:
    """Return `branch_admittances` of transformers with these rows, each in service by itself."""
    pandapower = tested_pandapower()
    bench = pandapower.create_empty_network(f_hz=net.f_hz, sn_mva=net.sn_mva, add_stdtypes=False)
    kept = ("trafo_model", "trafo3w_losses", "calculate_voltage_angles")
    bench.user_pf_options = {k: v for k, v in net.user_pf_options.items() if k in kept}
    transformers = pd.DataFrame(rows).astype(net[table].dtypes.drop("tap_pos"))
    for column in BRANCH_BUSES[table]:
        kv = net.bus.loc[transformers[column], "vn_kv"].to_numpy()
        transformers[column] = pandapower.create_buses(bench, len(rows), kv)
    pandapower.create_ext_grid(bench, transformers["hv_bus"].iloc[0], **_GRID)
    bench.ext_grid = bench.ext_grid.loc[[0] * len(rows)].reset_index(drop=True)
    bench.ext_grid["bus"] = transformers["hv_bus"]
    # pandapower mixes up transformers that share a table and are at different positions.
    tabled = [k for k, row in enumerate(rows) if number_in(row, "tap_dependency_table", 0)]
    if tabled:
        steps = [_steps_of(net, rows[k]).assign(id_characteristic=k) for k in tabled]
        bench["trafo_characteristic_table"] = pd.concat(steps, ignore_index=True)
        transformers.loc[tabled, "id_characteristic_table"] = tabled
    bench[table] = transformers.assign(in_service=True)
    solve(bench, three_phase)
    return branch_admittances(bench, table, three_phase)
