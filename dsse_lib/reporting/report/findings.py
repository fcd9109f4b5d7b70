"""The report's tables. Where one has nothing to show, a sentence says why."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dsse_lib.metrics import Z_95
from dsse_lib.readings.table import place_name, sensor_columns
from dsse_lib.reporting.report.readings import COVERAGE
from dsse_lib.reporting.report.readings import LEAST_COVERAGE as LEAST_COVERAGE  # released here
from dsse_lib.reporting.report.rounding import Limits, counted, side_of, written
from dsse_lib.reporting.report.states import largest
from dsse_lib.reporting.report.summary import RunSummary

ROWS = 8
_UNBALANCE, _LOADING = (-np.inf, 2), (-np.inf, 100)  # what is not marked, in percent
UNITS = {
    "p_kw": "kW",
    "q_kvar": "kvar",
    "vm_v": "V",
    "vm_pu": "p.u.",
    "va_deg": "degrees",
    "i_a": "A",
}
_LEAST_RISK = 0.001
_MOST_FLAGGED_ROWS, _MOST_ACCOUNT_ROWS = 25, 200


def sensor_name(element: str, phase: str, quantity: str, side: str = "") -> str:
    """Name a sensor for a reader.

    Args:
        element: The element, as in the readings table.
        phase: Its phase, or "".
        quantity: What is measured.
        side: The end of a branch, or "".

    Returns:
        A name such as `load.671 a, p_kw` or `line.650632 a (to side), p_kw`.
    """
    return f"{place_name(element, phase, side)}, {quantity}"


def metered(run: RunSummary) -> list[str]:
    """List the elements that have readings.

    Args:
        run: The summary of the run.

    Returns:
        Their names.
    """
    return list(run.predictions.sensors.index.unique("element"))


def _judged(value: float, digits: int, unit: str, where: str, limits: Limits) -> tuple:
    return f"{written(value, digits, limits)} {unit}", where, side_of(value, limits) != 0


def _with_limits(table: pd.DataFrame, limits: Limits, digits: int, *columns: str) -> pd.DataFrame:
    """Return the table, with a note for `Blocks` that these columns are judged against limits."""
    table.attrs["judged"] = dict.fromkeys(columns, (digits, limits))
    return table


def key_figures(run: RunSummary) -> pd.DataFrame:
    """Gather the extreme voltages, unbalance and loading, the uncertainty and the fit.

    Args:
        run: The summary of the run.

    Returns:
        The columns what, value, where and alarming, for `Blocks.cards`.
    """
    states, rows = run.states, []
    for what, trace, sign in (
        ("Lowest voltage", states.low, -1),
        ("Highest voltage", states.high, 1),
    ):
        for node in largest(trace.peak, 1):
            when, peak = run.clock(states.times[trace.peak_step[node]]), trace.peak[node]
            where = f"{run.node_name(node)}\n{when}"
            rows.append((what, *_judged(sign * peak, 3, "p.u.", where, states.limits_pu)))
    outside = int(np.sum(states.risk.peak > 0.5))
    where = f"of {np.count_nonzero(states.risk.count):,}, at some time, more likely than not"
    rows.append((f"Outside {run.limits_text}", counted(outside, "node"), where, outside > 0))
    for node in largest(states.std.mean, 1):
        where = f"mean 95 % band, widest at\n{run.node_name(node)}"
        rows.append(("Uncertainty", f"±{Z_95 * states.std.mean[node]:.4f} p.u.", where, False))
    for bus in largest(states.unbalance_percent.peak, 1):
        trace = states.unbalance_percent
        percent, when = trace.peak[bus], run.clock(states.times[trace.peak_step[bus]])
        where = f"bus {states.three_phase_buses[bus]}\n{when}"
        rows.append(("Highest unbalance", *_judged(percent, 2, "%", where, _UNBALANCE)))
    loading = 100 * states.current_a.peak / states.conductors["rating_a"].to_numpy()
    for k in largest(np.where(loading > 1e-6, loading, np.nan), 1):
        where = " ".join(states.conductors[["element", "phase"]].iloc[k]).strip()
        where += f"\n{run.clock(states.times[states.current_a.peak_step[k]])}"
        rows.append(("Highest loading", *_judged(loading[k], 0, "%", where, _LOADING)))
    if (share := run.predictions.coverage_percent) is not None:
        where = "of readings fell inside their 95 % band"
        value = f"{written(share, 0, COVERAGE)} %"
        rows.append(("Predicted", value, where, run.predictions.is_overconfident))
    flags = [run.flags.table(model_errors=kind) for kind in (False, True)]
    if (count := sum(table["readings"].sum() for table in flags)) or run.method_predicts:
        elements = {element for table in flags for element in table["element"]}
        where = f"from {counted(len(elements), 'element')}" if count else "all were believed"
        rows.append(("Flagged", counted(int(count), "reading"), where, False))
    return pd.DataFrame(rows, columns=["what", "value", "where", "alarming"])


def at_risk(run: RunSummary) -> pd.DataFrame | str:
    """List the nodes that are expected to spend most time outside the limits.

    Args:
        run: The summary of the run.

    Returns:
        A row for each node, or a sentence if none is at risk.
    """
    states = run.states
    nodes = largest(np.where(states.risk.peak >= _LEAST_RISK, states.concern, np.nan), ROWS)
    if not len(nodes):
        if not states.has_deviations:
            return f"No estimate is outside {run.limits_text}"
        return f"No node has a chance of 0.1 % or more of being outside {run.limits_text}"
    table = pd.DataFrame(
        {
            "node": [run.node_name(node) for node in nodes],
            "expected time outside (%)": 100 * states.risk.mean[nodes],
            "highest probability (%)": 100 * states.risk.peak[nodes],
            "at": [run.clock(time) for time in states.times[states.risk.peak_step[nodes]]],
            "lowest (p.u.)": -states.low.peak[nodes],
            "highest (p.u.)": states.high.peak[nodes],
        }
    )
    return _with_limits(table, states.limits_pu, 4, "lowest (p.u.)", "highest (p.u.)")


def unbalance(run: RunSummary) -> pd.DataFrame | str:
    """List the three-phase buses with the highest voltage unbalance.

    Args:
        run: The summary of the run.

    Returns:
        A row for each bus, or a sentence if unbalance is not defined.
    """
    states, trace = run.states, run.states.unbalance_percent
    buses = largest(trace.peak, ROWS // 2)
    if run.feeder.balanced:
        return "The feeder's model is balanced, so it cannot show unbalance."
    if not len(buses):
        return "No bus has three live phases, so unbalance is not defined."
    table = pd.DataFrame(
        {
            "bus": states.three_phase_buses[buses],
            "highest unbalance (%)": trace.peak[buses].round(6),
            "at": [run.clock(time) for time in states.times[trace.peak_step[buses]]],
            "mean (%)": trace.mean[buses].round(6),
        }
    )
    return _with_limits(table, _UNBALANCE, 2, "highest unbalance (%)")


def busiest_conductors(run: RunSummary, count: int) -> np.ndarray:
    """Find the worst conductor of each of the most loaded branches; by current if unrated.

    Args:
        run: The summary of the run.
        count: How many branches.

    Returns:
        Positions in `run.states.conductors`, the most loaded first.
    """
    conductors, peak_a = run.states.conductors, run.states.current_a.peak
    peak_a = np.where(peak_a > 1e-6, peak_a, np.nan)  # not the open or dead ones
    rating_a = conductors["rating_a"].to_numpy()
    order = largest(peak_a if np.isnan(rating_a).all() else peak_a / rating_a, len(peak_a))
    return order[~conductors["element"].iloc[order].duplicated().to_numpy()][:count]


def loaded_branches(run: RunSummary) -> pd.DataFrame | str:
    """List the most loaded branches.

    Args:
        run: The summary of the run.

    Returns:
        A row for each branch, or a sentence if none carries a current.
    """
    states, rows = run.states, busiest_conductors(run, ROWS)
    if not len(rows):
        return "The estimate gives no current in any branch."
    conductors, trace = states.conductors.iloc[rows], states.current_a
    rating_a = conductors["rating_a"].to_numpy()
    table = {
        "branch": conductors["element"].to_numpy(),
        "phase": conductors["phase"].replace("", None).to_numpy(),
        "highest loading (%)": (100 * trace.peak[rows] / rating_a).round(6),
        "at": [run.clock(time) for time in states.times[trace.peak_step[rows]]],
        "highest current (A)": trace.peak[rows].round(6),
        "mean current (A)": trace.mean[rows].round(6),
        "rating (A)": rating_a,
    }
    known = pd.DataFrame(table).dropna(axis=1, how="all")
    return _with_limits(known, _LOADING, 1, "highest loading (%)")


def prediction_errors(run: RunSummary) -> pd.DataFrame | str:
    """Compare the error of the predictions with that of holding each meter's last reading.

    Args:
        run: The summary of the run.

    Returns:
        A row for each kind of reading, in its own unit; or a sentence if none was predicted.
    """
    sensors = run.predictions.sensors.reset_index()
    if not sensors["predicted"].any():
        return "No reading came after an estimate, so none could be predicted."
    sensors["measured at"] = sensors["element"].str.partition(".")[0]
    sums = sensors.groupby(["measured at", "quantity"]).sum(numeric_only=True).reset_index()
    compared, banded = (sums[name].where(sums[name] > 0) for name in ("compared", "banded"))
    table = sums[["measured at", "quantity"]].assign(
        **{
            "predicted readings": sums["predicted"].astype(int),
            "mean error": (sums["error"] / compared).round(7),
            "mean error, held": (sums["hold_error"] / compared).round(7),
            "RMS error": np.sqrt(sums["square"] / compared).round(7),
            "RMS error, held": np.sqrt(sums["hold_square"] / compared).round(7),
            "unit": sums["quantity"].map(UNITS),
            "inside the 95 % band (%)": 100 * sums["inside"] / banded,
        }
    )
    return table.dropna(axis=1, how="all")


def _meter_column(run: RunSummary, keys: Iterable) -> dict[str, list[str]]:
    names = [run.roster.identifiers(*key) for key in keys]
    return {"meter": names} if any(names) else {}


def surprising_sensors(run: RunSummary) -> pd.DataFrame | str:
    """List the sensors that miss their 95 % band far more often than one time in twenty.

    Args:
        run: The summary of the run.

    Returns:
        A row for each sensor, or a sentence if there is none.
    """
    from scipy.stats import binom

    sensors = run.predictions.sensors.query("banded > 0")
    if sensors.empty:
        return ""
    outside = sensors["banded"] - sensors["inside"]
    # Allows each a true rate of 10 %, and the whole list a 1 % chance of one false entry.
    chance = binom.sf(outside - 1, sensors["banded"], 0.1)
    share = (outside / sensors["banded"]).where(chance < 0.01 / len(sensors)).to_numpy()
    worst = sensors.iloc[largest(share, ROWS)]
    if worst.empty:
        return "No sensor misses its band markedly more often than it should."
    return pd.DataFrame(
        _meter_column(run, worst.index)
        | {
            "sensor that often misses its band": [sensor_name(*key) for key in worst.index],
            "predicted readings": worst["banded"].to_numpy(int),
            "inside the 95 % band (%)": (100 * worst["inside"] / worst["banded"]).to_numpy(),
            "mean miss (deviations)": (worst["score"] / worst["banded"]).round(2).to_numpy(),
        }
    )


def flagged(run: RunSummary, *, model_errors: bool = False) -> pd.DataFrame | str:
    """List the sensors with the most distrusted readings.

    Args:
        run: The summary of the run.
        model_errors: List instead the settings, such as taps, that differ from the feeder's file.

    Returns:
        A row for each sensor, or a sentence if there is none.
    """
    flags = run.flags.table(model_errors=model_errors)
    if flags.empty and model_errors:
        return ""
    if flags.empty:
        return "No meter was distrusted." + (
            "" if run.method_predicts else f" The method “{run.method}” does not test readings."
        )
    shown = flags[:_MOST_FLAGGED_ROWS]
    title = "setting that differs from the file" if model_errors else "sensor"
    if len(shown) < len(flags):
        title += f" ({len(shown)} of {len(flags):,})"
    keys = shown[sensor_columns(shown)].to_numpy()
    return pd.DataFrame(
        _meter_column(run, keys)
        | {
            title: [sensor_name(*key) for key in keys],
            "flagged": shown["readings"],
            "first": shown["first"].map(run.clock),
            "last": shown["last"].map(run.clock),
            "last value": shown["value"].astype(float),
            "expected": shown["expected"].astype(float),
            "reason": shown["reason"],
        }
    )


def account(run: RunSummary) -> pd.DataFrame | str:
    """List what was read, converted, assumed and skipped, and the notes on the feeder.

    Args:
        run: The summary of the run.

    Returns:
        A row for each entry, or a sentence if the readings came as a table.
    """
    rows: list[tuple] = [(run.feeder.name, "note", None, note) for note in run.feeder.notes]
    rows += run.account.entries
    if not rows:
        return "The readings came as a table, and were used as they are."
    if (more := len(rows) - _MOST_ACCOUNT_ROWS) > 0:
        rows.sort(key=lambda row: row[1] in ("read", "converted"))
        rows[_MOST_ACCOUNT_ROWS:] = [("", "", None, f"and {more:,} more: see `dsse readings`")]
    table = pd.DataFrame(rows, columns=["from", "what", "readings", "detail"])
    return table.astype({"readings": "Int64"})
