"""The report's figures. Each is None where it would have nothing to show."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from scipy.special import ndtr

from dsse_lib.metrics import Z_95
from dsse_lib.readings.table import as_key, sensor_columns
from dsse_lib.reporting.feeder_map import draw_feeder
from dsse_lib.reporting.report import findings
from dsse_lib.reporting.report.readings import SCORE_EDGES
from dsse_lib.reporting.report.rounding import one_line
from dsse_lib.reporting.report.states import Trace, largest
from dsse_lib.reporting.report.summary import RunSummary
from dsse_lib.reporting.style import color, plain

_WIDTH_IN = 9.6
_MINUTE = 1 / 1440  # matplotlib counts days
_ESTIMATE = color("tracker")
_MOST_MARKS, _FEW_POINTS, _LONGEST_LABEL = 60, 30, 48


def _label(text: object) -> str:
    return plain(one_line(text, _LONGEST_LABEL))


def _panels(rows: int, columns: int, height_in: float, **options: object) -> tuple[Figure, NDArray]:
    size = (_WIDTH_IN, height_in)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, **options)  # type: ignore[call-overload]
    return figure, axes.ravel()


def _days(times: pd.Series | pd.DatetimeIndex) -> NDArray:
    return date2num(pd.DatetimeIndex(times).tz_localize(None).to_numpy())


def _time_axis(
    run: RunSummary, ax: Axes, *, labelled: bool = True, times: pd.DatetimeIndex | None = None
) -> None:
    times = run.states.times if times is None else times
    ax.xaxis_date(run.zone)
    if ax.get_position().width < 0.5:  # the usual ticks would overlap
        ticks = AutoDateLocator(run.zone, minticks=2, maxticks=6)
        ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks, run.zone))
    start, end = _days(times[[0, -1]])
    margin = 0.015 * (end - start) or 2 * _MINUTE
    ax.set_xlim(start - margin, end + margin)
    if start == end:
        ax.set_xticks([start], [run.clock(times[0])])
    if labelled:
        ax.set_xlabel(f"time ({run.zone})" if run.zone else "time")
    else:
        ax.tick_params(labelbottom=False)
        ax.xaxis.get_offset_text().set_visible(False)


def _line(ax: Axes, days: NDArray, values: NDArray, **style: object) -> None:
    ax.plot(days, values, lw=1.1, marker="o" if len(days) < _FEW_POINTS else "", **style)  # type: ignore[arg-type]


def _band(ax: Axes, days: NDArray, low: NDArray, high: NDArray) -> None:
    if len(days) == 1:
        days, low, high = days + np.array([-0.1, 0.1]) * _MINUTE, low.repeat(2), high.repeat(2)
    ax.fill_between(days, low, high, color=_ESTIMATE, alpha=0.22, lw=0, label="95 % band")


def _readings(ax: Axes, days: NDArray, values: NDArray, flagged: NDArray, label: str) -> None:
    """Draw readings. A flagged one does not stretch the axis, but sits on its edge."""
    size = float(np.clip(1200 / len(days), 1.5, 16))
    if not flagged.all():
        ax.scatter(days[~flagged], values[~flagged], size, "#333333", lw=0, label=label, zorder=3)
    if flagged.any():
        values = values[flagged].clip(*ax.set_ylim(ax.get_ylim()))
        style = {"marker": "x", "lw": 1.1, "clip_on": False, "zorder": 4}
        ax.scatter(days[flagged], values, 22, color("flagged"), label="flagged", **style)  # type: ignore[arg-type]


def _one_legend(figure: Figure, axes: NDArray) -> None:
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()), list(entries), loc="outside upper right", ncols=len(entries)
    )


def _map(
    run: RunSummary, ax: Axes, values: NDArray, worst_by: NDArray, title: str, **style: object
) -> None:
    """Colour the feeder, name the bus that is highest in `worst_by`, and ring dead buses."""
    buses = run.feeder.nodes["bus"]
    worst = buses.iloc[largest(worst_by, 1)]
    dead = buses[run.states.dead_steps == len(run.states.times)].unique()
    style.setdefault("marks", {"dead": "bus." + dead} if 0 < len(dead) <= _MOST_MARKS else {})
    names = {f"bus.{bus}": one_line(bus, _LONGEST_LABEL) for bus in worst}
    draw_feeder(run.feeder, values, ax=ax, names=names, **style)  # type: ignore[arg-type]
    ax.set_title(title)
    _lift_names(ax)


def _lift_names(ax: Axes) -> None:
    for text in ax.texts:
        text.set(path_effects=[withStroke(linewidth=3, foreground="white")], fontsize=9)


def voltage_maps(run: RunSummary) -> Figure:
    """Draw the feeder, coloured by each bus's lowest and highest voltage on one scale.

    Args:
        run: The summary of the run.

    Returns:
        The figure.
    """
    figure, axes = _panels(1, 2, 4.2)
    low, high = -run.states.low.peak, run.states.high.peak
    bottom, top = np.fmin.reduce(low, initial=1.0), np.fmax.reduce(high, initial=1.0)
    scale = {"vmin": bottom - 1e-4, "vmax": top + 1e-4}
    _map(run, axes[0], low, -low, "Lowest voltage", reduce="min", label=None, **scale)
    _map(run, axes[1], high, high, "Highest voltage", label=None, **scale)
    colours = ScalarMappable(Normalize(scale["vmin"], scale["vmax"]), "viridis")
    figure.colorbar(colours, ax=axes, label="voltage (p.u.)", shrink=0.8)
    return figure


def uncertainty_maps(run: RunSummary) -> Figure:
    """Draw the feeder, coloured by uncertainty and by the time outside the limits.

    Args:
        run: The summary of the run.

    Returns:
        The figure. It has only the second map if the method gives no deviations.
    """
    states, meters = run.states, findings.metered(run)
    figure, axes = _panels(1, 1 + states.has_deviations, 4.2)
    if states.has_deviations:
        style = {"label": "mean standard deviation (p.u.)", "cmap": "cividis_r", "vmin": 0}
        if len(meters) <= min(_MOST_MARKS, run.feeder.nodes["bus"].nunique() // 4):
            style["marks"] = {"metered": meters}  # more rings would hide the colours
        _map(run, axes[0], states.std.mean, states.std.mean, "Uncertainty of the voltage", **style)
    percent = 100 * states.risk.mean
    label = "expected share of the time (%)" if len(states.times) > 1 else "probability (%)"
    top = np.fmax.reduce(percent, initial=1.0)
    style = {"label": label, "cmap": "plasma_r", "vmin": 0, "vmax": top}
    worst_by = np.where(percent > 0.01, states.concern, np.nan)
    _map(run, axes[-1], percent, worst_by, "Outside the limits", **style)
    return figure


def _watched_nodes(run: RunSummary) -> dict[int, str]:
    """Return the worst nodes, and the worst that have voltage readings, each with the reason."""
    states = run.states
    reasons: dict[int, list[str]] = {}
    has_readings = np.isin(np.arange(len(run.feeder.nodes)), run.voltage_readings["node"])
    for why, values in (
        ("lowest", states.low.peak),
        ("highest", states.high.peak),
        ("least certain", states.std.mean),
        ("lowest with a voltmeter", np.where(has_readings, states.low.peak, np.nan)),
    ):
        for node in largest(values, 1):
            reasons.setdefault(int(node), []).append(why)
    return {node: " and ".join(whys).capitalize() for node, whys in reasons.items()}


def nodes_over_time(run: RunSummary, nodes: dict[int, str] | None = None) -> Figure | None:
    """Draw the voltage of some nodes over time, with bands, readings and limits.

    Args:
        run: The summary of the run.
        nodes: A title for each node, by its row in `feeder.nodes`. By default the worst nodes.

    Returns:
        The figure, or None if there is no node to draw.
    """
    states, nodes = run.states, _watched_nodes(run) if nodes is None else nodes
    if not nodes:
        return None
    figure, axes = _panels(len(nodes), 1, 0.8 + 1.75 * len(nodes), sharex=True)
    days = _days(states.bin_times)
    for ax, (node, why) in zip(axes, nodes.items(), strict=True):
        low, high = -states.low.by_bin[:, node], states.high.by_bin[:, node]
        if states.has_deviations:
            _band(ax, days, -states.band_low.by_bin[:, node], states.band_high.by_bin[:, node])
        if len(days) == len(states.times):
            _line(ax, days, high, color=_ESTIMATE, label="estimate")
        else:
            label = "estimate, lowest to highest"
            ax.fill_between(days, low, high, color=_ESTIMATE, alpha=0.75, lw=0.7, label=label)
        bottom, top = ax.get_ylim()
        middle, half = (bottom + top) / 2, max((top - bottom) / 2, 1e-3)
        ax.update_datalim([(days[0], middle - half), (days[0], middle + half)])
        for limit in states.limits_pu:
            if abs(limit - middle) < 2.5 * half:  # a far limit would flatten the curve
                ax.axhline(limit, color=color("limit"), ls="--", lw=1, label="limit")
                ax.update_datalim([(days[0], limit)])
        ax.autoscale_view()
        seen = run.voltage_readings[run.voltage_readings["node"] == node]
        seen = seen[seen["own"]] if seen["own"].any() else seen
        if len(seen):
            keys = seen[["time", *sensor_columns(seen)]].itertuples(index=False, name=None)
            flagged = np.array([(time, *as_key(key)) in run.flags.kept for time, *key in keys])
            label = "reading" if seen["own"].any() else "reading across phases"
            _readings(ax, _days(seen["time"]), seen["vm_pu"].to_numpy(), flagged, label)
        ax.set(title=f"{why}: {_label(run.node_name(node))}", ylabel="voltage (p.u.)")
        _time_axis(run, ax, labelled=ax is axes[-1])
    _one_legend(figure, axes)
    return figure


def risk_over_time(run: RunSummary) -> Figure | None:
    """Draw the highest probability of being outside the limits, and how many nodes are.

    Args:
        run: The summary of the run.

    Returns:
        The figure, or None if no node is at risk or there is only one time.
    """
    states = run.states
    if isinstance(findings.at_risk(run), str) or len(states.times) == 1:
        return None
    series = {"Expected number outside": ("nodes", states.nodes_outside.by_bin[:, 0])}
    if states.has_deviations:
        percent = 100 * np.fmax.reduce(states.risk.by_bin, axis=1)
        series = {"The node most at risk at each time": ("probability (%)", percent)} | series
    figure, axes = _panels(1, len(series), 2.7)
    for ax, (title, (unit, values)) in zip(axes, series.items(), strict=True):
        _line(ax, _days(states.bin_times), values, color=color("limit"))
        ax.set(title=title, ylabel=unit, ylim=(0, 1.05 * np.fmax.reduce(values, initial=0.01)))
        _time_axis(run, ax)
    return figure


def outlook(run: RunSummary) -> Figure | None:
    """Draw the forecast of the lowest and highest customer, and the chance of passing a limit.

    Args:
        run: The summary of the run.

    Returns:
        The figure, or None if there is no forecast.
    """
    if not (ahead := run.ahead):
        return None
    figure, axes = _panels(1, 2, 3.0)
    days = _days(ahead.times)
    _band(axes[0], days, *ahead.band_pu)
    for side, (name, dashes) in enumerate((("low side", "-"), ("high side", ":"))):
        _line(axes[0], days, ahead.vm_pu[side], color=_ESTIMATE, ls=dashes)
        _line(axes[1], days, 100 * ahead.chance[side], color=_ESTIMATE, ls=dashes, label=name)
        limit = run.states.limits_pu[side]
        axes[0].axhline(limit, color=color("limit"), ls="--", lw=1, label="limit")
    top = 105 * np.fmax.reduce(ahead.chance, axis=None, initial=0.1)
    axes[0].set(title="The lowest and the highest customer", ylabel="voltage (p.u.)")
    axes[1].set(title="The customer most at risk", ylabel="probability (%)", ylim=(-top / 50, top))
    for ax in axes:
        _time_axis(run, ax, times=ahead.times)
    _one_legend(figure, axes)
    return figure


def _peaks_over_time(
    run: RunSummary, trace: Trace, lines: dict[int, tuple[str, float]], unit: str, limit: float
) -> Figure | None:
    """Plot the columns in `lines`, each with its label and scale, and the limit if it is near."""
    if not lines or len(run.states.times) == 1:
        return None
    figure, (ax,) = _panels(1, 1, 2.8)
    for k, (column, (label, scale)) in enumerate(lines.items()):
        values = scale * trace.by_bin[:, column]
        _line(ax, _days(run.states.bin_times), values, label=label, zorder=5 - k)
    if limit < 2 * ax.get_ylim()[1]:
        ax.axhline(limit, color=color("limit"), ls="--", lw=1, label=f"{limit:g} %")
    ax.set(ylabel=unit, ylim=(0, None))
    _time_axis(run, ax)
    _one_legend(figure, np.array([ax]))
    return figure


def unbalance_over_time(run: RunSummary) -> Figure | None:
    """Draw the unbalance of the worst bus, beside the 2 % of EN 50160.

    Args:
        run: The summary of the run.

    Returns:
        The figure, or None if no bus has three phases or there is only one time.
    """
    trace, buses = run.states.unbalance_percent, run.states.three_phase_buses
    lines = {k: (f"bus {_label(buses[k])}", 1.0) for k in largest(trace.peak, 1)}
    return _peaks_over_time(run, trace, lines, "voltage unbalance (%)", 2.0)


def loading_over_time(run: RunSummary) -> Figure | None:
    """Draw the loading of the most loaded branches, or their current if none has a rating.

    Args:
        run: The summary of the run.

    Returns:
        The figure, or None if there is no current or only one time.
    """
    conductors = run.states.conductors.iloc[findings.busiest_conductors(run, 3)]
    rated = conductors["rating_a"].notna().any()
    lines = {
        k: (_label(f"{element} {phase}"), 100 / rating_a if rated else 1.0)
        for k, element, phase, rating_a in conductors.itertuples()
    }
    unit, limit = ("loading (%)", 100.0) if rated else ("current (A)", np.inf)
    return _peaks_over_time(run, run.states.current_a, lines, unit, limit)


def predictions(run: RunSummary) -> Figure | None:
    """Draw the most often read sensors beside their predictions, and a histogram of all errors.

    Args:
        run: The summary of the run.

    Returns:
        The figure, or None if no reading was predicted.
    """
    samples = [pd.concat(parts) for parts in run.predictions.samples.values() if parts]
    counts = run.predictions.score_counts
    if not samples:
        return None
    layout = [[k] * 3 + ["misses"] * bool(counts.any()) for k in range(len(samples))]
    figure, axes = plt.subplot_mosaic(layout, figsize=(_WIDTH_IN, 1.0 + 1.8 * len(samples)))  # type: ignore[arg-type]
    for k, sample in enumerate(samples):
        ax, days, key = axes[k], _days(sample["time"]), sample[sensor_columns(sample)].iloc[0]
        expected, std = (sample[name].to_numpy(float) for name in ("expected", "expected_std"))
        if np.isfinite(std).any():
            _band(ax, days, expected - Z_95 * std, expected + Z_95 * std)
        _line(ax, days, expected, color=_ESTIMATE, label="prediction")
        flagged = (sample["reason"] != "").to_numpy()
        values = sample["value"].to_numpy(float)
        # The first predictions and bands, from the feeder's file alone, would flatten the rest.
        settled = slice(len(expected) > 1, None)
        reach = Z_95 * np.median(np.nan_to_num(std[settled]))
        usual = np.quantile(expected[settled], [0.05, 0.95], method="nearest")
        seen = np.concatenate([values[~flagged], usual - reach, usual + reach])
        margin = 0.08 * np.ptp(seen) or 1.0
        ax.set_ylim(seen.min() - margin, seen.max() + margin)
        _readings(ax, days, values, flagged, "reading")
        ax.set(title=_label(findings.sensor_name(*key)), ylabel=findings.UNITS[key["quantity"]])
        _time_axis(run, ax, labelled=k == len(samples) - 1)
    if counts.any():
        ax, percent = axes["misses"], 100 * counts / counts.sum()
        ax.stairs(percent, SCORE_EDGES, fill=True, color="#BBBBBB", label="all readings")
        middles = (SCORE_EDGES[1:] + SCORE_EDGES[:-1]) / 2
        ax.plot(middles, 100 * np.diff(ndtr(SCORE_EDGES)), "k", lw=1, label="Gaussian")
        ax.set(title="Misses, cut at ±5", xlabel="standard deviations", ylabel="readings (%)")
    _one_legend(figure, np.array(list(axes.values())))
    return figure


def sensor_map(run: RunSummary, proposal: pd.DataFrame | str) -> Figure | None:
    """Draw the feeder with the proposed sensors, numbered, beside its present meters.

    Args:
        run: The summary of the run.
        proposal: What `advice.next_sensors` returned.

    Returns:
        The figure, or None if no sensor is proposed.
    """
    if isinstance(proposal, str):
        return None
    figure, (ax,) = _panels(1, 1, 3.8 if len(run.feeder.nodes) < 500 else 5.5)
    meters = findings.metered(run)
    marks = {"proposed": list(proposal["at"])}
    marks = ({"metered": meters} if len(meters) <= _MOST_MARKS else {}) | marks
    names = proposal.groupby("at")["number"].agg(lambda numbers: ", ".join(map(str, numbers)))
    draw_feeder(run.feeder, ax=ax, marks=marks, names=names.to_dict())
    _lift_names(ax)
    return figure
