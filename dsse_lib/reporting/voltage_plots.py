"""What `plot()` of a feeder or an estimate draws: a map, a profile, or one place over time."""

from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dsse_lib.errors import InputError, check_choice, did_you_mean
from dsse_lib.estimators.operating_point import step_at
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.violations import check_limits
from dsse_lib.metrics import Z_95
from dsse_lib.network.feeder import GROUND, PHASES, Feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.power_flow import power_flow
from dsse_lib.reporting.feeder_map import draw_feeder
from dsse_lib.reporting.report.rounding import one_line
from dsse_lib.reporting.style import color, plain
from dsse_lib.reporting.summaries import clock

_KINDS = ("map", "profile")
_FEW_TIMES, _MOST_RINGS = 30, 60
Limits = tuple[float, float] | None


def plot_feeder(feeder: Feeder, what: str, phase: str, limits: Limits, ax: Axes | None) -> Axes:
    """Draw the "map" or the "profile" of the nominal state."""
    check_choice("A feeder's plot", what, _KINDS)
    nominal = Estimate(feeder, pd.DatetimeIndex([0]), power_flow(feeder).voltage_pu)
    return _plot_state(nominal, what, phase, limits, ax, "nominal state")


def plot_estimate(
    estimate: Estimate,
    what: str,
    phase: str,
    time: Any,
    limits: Limits,
    label: str,
    ax: Axes | None,
) -> Axes:
    """Draw the "map" or the "profile" at one time, or a bus or element over all of them."""
    if not isinstance(what, str):
        raise InputError(
            f"Cannot plot a {type(what).__name__}. Give 'map', 'profile' or the name of a bus or "
            "load as text, and axes as `ax=`."
        )
    if not len(estimate.times):
        raise InputError("The estimate has no times.")
    if what not in _KINDS:
        if time is not None:
            raise InputError(f"{what!r} is drawn over all times. `time` is for a map or profile.")
        return _over_time(estimate, what, phase, limits, label, ax)
    step = len(estimate.times) - 1 if time is None else step_at(estimate.times, time)
    state = estimate._part(slice(step, step + 1))
    return _plot_state(state, what, phase, limits, ax, _joined(clock(state.times[0]), label))


def _plot_state(
    state: Estimate, what: str, phase: str, limits: Limits, ax: Axes | None, when: str
) -> Axes:
    """Draw an estimate of one time."""
    feeder = state.feeders[0] if len(state.feeders) else state.feeder
    is_shown = _on_phase(state.feeder, neutrals_of(state.feeder).is_phase, phase, feeder.name)
    vm_pu = np.where(is_shown, _known_pu(state, is_shown)[0], np.nan)
    ax = _axes(ax, limits, (6.4, 4.6) if what == "map" else (7.0, 3.6))
    if what == "map":
        _map(ax, feeder, vm_pu, phase, limits)
    else:
        std_pu = state.vm_ln_std_pu
        _profile(ax, feeder, vm_pu, None if std_pu is None else std_pu[0])
        _finish(ax, limits)
    ax.set_title(plain(_joined(one_line(feeder.name), when)), loc="left")
    return ax


def _on_phase(feeder: Feeder, is_shown: NDArray, phase: str, name: str) -> NDArray:
    """Return those of the nodes marked in (N,) that are on a phase, if one is given."""
    phases = feeder.nodes["phase"].to_numpy()
    if phase == "":
        return is_shown
    check_choice(f"The phase of {name}", str(phase).lower(), sorted(set(phases[is_shown])))
    return is_shown & (phases == str(phase).lower())


def _known_pu(estimate: Estimate, nodes: NDArray) -> NDArray:
    vm_pu = estimate.vm_ln_pu
    if np.isnan(vm_pu[:, nodes]).all():
        raise InputError(
            "The estimate has no voltage to draw there. One to a neutral wire needs angles."
        )
    return vm_pu


def _axes(ax: Axes | None, limits: Limits, size_in: tuple[float, float]) -> Axes:
    """Return the axes to draw on. The last checks come first, so a refusal leaves no figure."""
    if limits is not None:
        if np.shape(limits) != (2,):
            raise InputError(f"limits is {limits!r}. Give two numbers in p.u., as (0.9, 1.1).")
        check_limits(*limits)
    if ax is None:
        return plt.subplots(figsize=size_in, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def _map(ax: Axes, feeder: Feeder, vm_pu: NDArray, phase: str, limits: Limits) -> None:
    rings = {"no supply": vm_pu == 0}
    if limits is not None:
        rings[f"below {limits[0]:g}"] = (vm_pu > 0) & (vm_pu < limits[0])
        rings[f"above {limits[1]:g}"] = vm_pu > limits[1]
    marks = {}
    for label, is_ringed in rings.items():
        furthest = np.argsort(-np.abs(vm_pu[is_ringed] - 1), kind="stable")
        buses = feeder.nodes["bus"][is_ringed].iloc[furthest].unique()
        if len(buses) > _MOST_RINGS:
            label += f" ({_MOST_RINGS} of {len(buses):,} buses)"
        if len(buses):
            marks[label] = [f"bus.{bus}" for bus in buses[:_MOST_RINGS]]
    which = "" if feeder.balanced else f" of phase {phase}" if phase else " of the lowest phase"
    scale = f"voltage{which} (p.u.)" if (vm_pu > 0).any() else None
    live_pu = np.where(vm_pu > 0, vm_pu, np.nan)
    draw_feeder(feeder, live_pu, ax=ax, label=scale, reduce="min", marks=marks)


def _profile(ax: Axes, feeder: Feeder, vm_pu: NDArray, std_pu: NDArray | None) -> None:
    is_live = np.append(vm_pu > 0, False)  # GROUND indexes the last
    pairs, phases = _wires(feeder), feeder.nodes["phase"].to_numpy()
    bus, buses = pd.factorize(feeder.nodes["bus"])
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(bus[pairs].T)), shape=(len(buses),) * 2)
    depth = dijkstra(graph, False, bus[feeder.source.nodes], unweighted=True, min_only=True)[bus]
    points, pairs = np.column_stack([depth, vm_pu]), pairs[is_live[pairs].all(axis=1)]
    is_few = len(buses) < 500
    for phase in PHASES:
        own, shade = is_live[:-1] & (phases == phase), color(phase)
        if not own.any():
            continue
        lines = list(points[pairs[own[pairs[:, 1]]]])
        ax.add_collection(LineCollection(lines, colors=shade, lw=1.1 if is_few else 0.5))
        size, label = 4 if is_few else 1.5, _label(feeder, phase)
        ax.plot(*points[own].T, "o", ms=size, mew=0, color=shade, label=label)
        if std_pu is not None and (std_pu[own] > 0).any():
            low, high = vm_pu[own] + np.outer([-Z_95, Z_95], std_pu[own])
            style: dict[str, Any] = {"lw": 4 if is_few else 1, "alpha": 0.2 if is_few else 0.06}
            ax.vlines(depth[own], low, high, shade, zorder=1, **style)
            ax.set_ylabel("voltage (p.u.), with 95 % band")
    if not is_live.any():
        ax.text(0.5, 0.5, "no supply", ha="center", transform=ax.transAxes)
    ax.set_xlabel("branches from the source")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _wires(feeder: Feeder) -> NDArray:
    """Return the pairs of nodes (E, 2) that closed branches join, the first terminal's first."""
    pairs: list[tuple[int, int]] = []
    for branch in feeder.branches:
        ends = (
            np.where(branch.loose, GROUND, branch.nodes) if branch.gaps else branch.nodes
        ).tolist()
        first, *others = [ends[terminal] for terminal in branch.joined_terminals] or [[]]
        for other in others:
            if branch.has_windings:  # one phase may feed both halves of a centre tap
                pairs += zip(cycle(first[: branch.poles]), other)
            else:
                pairs += zip(first, other, strict=True)
    table = np.array(pairs, int).reshape(-1, 2)
    return table[(table != GROUND).all(axis=1)]


def _over_time(
    estimate: Estimate, place: str, phase: str, limits: Limits, label: str, ax: Axes | None
) -> Axes:
    feeder, times = estimate.feeder, estimate.times
    name, is_there = _nodes_at(feeder, place)
    nodes = np.flatnonzero(_on_phase(feeder, is_there, phase, name))
    vm_pu, std_pu = _known_pu(estimate, nodes), estimate.vm_ln_std_pu
    ax, days = _axes(ax, limits, (7.0, 3.4)), date2num(times.values)
    is_new = not ax.lines
    for node in nodes:
        phase, own_pu = feeder.nodes["phase"].iloc[node], vm_pu[:, node]
        # On axes that have lines already, the phase's own colour would be taken for theirs.
        shade = color(phase) if is_new and phase in PHASES else _unused_color(ax)
        entry = _joined(label, "" if label and len(nodes) == 1 else _label(feeder, phase))
        marker = "o" if len(days) < _FEW_TIMES else ""
        ax.plot(days, own_pu, marker=marker, ms=4, lw=1.2, color=shade, label=plain(entry))
        if std_pu is not None and (std_pu[:, node] > 0).any():
            low, high = own_pu + np.outer([-Z_95, Z_95], std_pu[:, node])
            if len(days) > 1:
                ax.fill_between(days, low, high, color=shade, alpha=0.2, lw=0)
            else:
                ax.vlines(days, low, high, shade, lw=6, alpha=0.2)
            ax.set_ylabel("voltage (p.u.), with 95 % band")
    ax.xaxis_date(times.tz)
    ticks = AutoDateLocator(times.tz, minticks=3, maxticks=8)
    dates = ConciseDateFormatter(ticks, times.tz, show_offset=False)  # that is the last tick's day
    ax.xaxis.set(major_locator=ticks, major_formatter=dates)
    if len(days) == 1 and is_new:
        ax.set_xticks(days, [clock(times[0])])
    elif not ax.get_xlabel():
        ax.set_xlabel(f"time, from {clock(times[0])}")
    ax.set_title(plain(one_line(name)), loc="left")
    _finish(ax, limits)
    return ax


def _nodes_at(feeder: Feeder, place: str) -> tuple[str, NDArray]:
    """Return a bus's or an injection's name, and (N,) whether each node is one of its phases."""
    name, legs = place.strip().lower(), feeder.injections
    name, buses = feeder.aliases.get(name, name), "bus." + feeder.nodes["bus"].str.lower()
    ends = legs.loc[legs["element"] == name, ["node", "return_node"]].to_numpy(int)
    ends = feeder.source.nodes if name == "source" else ends
    is_there = np.isin(np.arange(len(buses)), ends) | (buses == name).to_numpy()
    if not is_there.any():
        name = feeder.aliases.get(f"bus.{name}", f"bus.{name}")
        is_there = (buses == name).to_numpy()
    if not is_there.any():
        hint = did_you_mean(place.lower(), {*_KINDS, *buses, *legs["element"]})
        raise InputError(
            f"Cannot plot {place!r}.{hint} Give 'map', 'profile', or a bus, load or generator.",
            element=place,
        )
    phases = is_there & neutrals_of(feeder).is_phase
    return name, phases if phases.any() else is_there


def _joined(*words: str) -> str:
    return ", ".join(str(word) for word in words if word)


def _label(feeder: Feeder, phase: str) -> str:
    return "voltage" if feeder.balanced else f"phase {phase}"


def _unused_color(ax: Axes) -> str:
    used = {str(line.get_color()) for line in ax.lines}
    shades = map(color, ("windowed-wls", "asynchronous", "learned", "ekf", "wlav", *PHASES))
    return next((shade for shade in shades if shade not in used), color("hold"))


def _finish(ax: Axes, limits: Limits) -> None:
    if limits is not None:
        for limit, label in zip(limits, ("limits", None), strict=True):
            ax.axhline(limit, color=color("limit"), ls="--", lw=1, label=label)
    ax.set_ylabel(ax.get_ylabel() or "voltage (p.u.)")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.autoscale_view()
    handles, labels = ax.get_legend_handles_labels()
    shown = [
        k for k, label in enumerate(labels) if label != "limits" or label not in labels[k + 1 :]
    ]
    if shown:
        # A fixed place, since the search for the best one is slow on a large feeder.
        ax.legend(
            handles=[handles[k] for k in shown],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
