"""Draws a feeder on its coordinates, or as a tree where it has none."""

from collections.abc import Iterable, Mapping
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.reporting.style import plain

_MARKS = [("o", "#D55E00"), ("^", "#0072B2"), ("D", "#CC79A7"), ("v", "#009E73"), ("P", "#E69F00")]
_MARKS += [("h", "#332288")]


def draw_feeder(
    feeder: Feeder,
    values: ArrayLike | pd.Series | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = "",
    reduce: str = "max",
    log: bool = False,
    cmap: str = "viridis",
    vmin: float | None = None,
    vmax: float | None = None,
    marks: Mapping[str, Iterable[str]] | None = None,
    names: Iterable[str] | Mapping[str, str] = (),
    legend: bool = True,
    branches: Mapping[str, str] | None = None,
) -> Axes:
    """Draw a feeder's branches (dotted if open) and its source, and colour each bus by a value.

    A feeder without coordinates is drawn as a tree. A place is the name of a bus or of an element.

    Args:
        feeder: The feeder, with N nodes.
        values: (N,) a value for each node, or a Series indexed by bus, in any unit. NaN is left
            blank.
        ax: The axes to draw on. By default those of a new figure.
        label: The caption of the colour bar. None leaves the bar out.
        reduce: How to join the values of one bus: "max", "min" or "mean".
        log: Whether the colours have a logarithmic scale.
        cmap: The name of a matplotlib colour map.
        vmin: The value at the bottom of the colour scale. By default the lowest.
        vmax: The value at its top. By default the highest.
        marks: For each entry of the legend, the places to ring.
        names: The places to label, or the text for each place.
        legend: Whether to draw the legend.
        branches: A caption for each line or transformer to point out. It is drawn thick, and an
            arrow leads to it.

    Returns:
        The axes.
    """
    ax = ax or plt.subplots(figsize=(6.0, 4.4))[1]
    bus_of_node, buses = pd.factorize(feeder.nodes["bus"])
    edges, closed = _edges(feeder, bus_of_node)
    source = bus_of_node[feeder.source.nodes[0]]
    known = feeder.nodes[["x", "y"]].astype(float).groupby(bus_of_node).first().to_numpy()
    xy, to_scale = _positions(known, edges[closed], edges, source)

    width = 0.9 if len(buses) < 500 else 0.5
    for segments, style in ((xy[edges[closed]], "-"), (xy[edges[~closed]], ":")):
        ax.add_collection(
            LineCollection(list(segments), colors="#8A8A8A", lw=width, linestyles=style, zorder=1)
        )
    if values is not None:
        by_bus = _by_bus(feeder, values, reduce).reindex(buses).to_numpy(float)
        shown = np.flatnonzero(np.isfinite(by_bus) & ((by_bus > 0) | (not log)))
        # Where dots overlap, the extreme that `reduce` looks for stays on top.
        shown = shown[np.argsort(-by_bus[shown] if reduce == "min" else by_bus[shown])]
        norm = (LogNorm if log and len(shown) else Normalize)(vmin, vmax)
        size = float(np.clip(2800 / len(buses), 3, 45))
        x, y = xy[shown].T
        dots = ax.scatter(x, y, c=by_bus[shown], s=size, cmap=cmap, norm=norm, lw=0)
        if label is not None:
            ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)

    def position(places: Iterable[str]) -> NDArray:
        return xy[bus_of_node[nodes_of(feeder, places)]]

    handles = [ax.scatter(xy[source, 0], xy[source, 1], marker="s", s=45, color="black", zorder=3)]
    for places, (marker, edge) in zip((marks or {}).values(), cycle(_MARKS)):
        x, y = position(places).T
        handles.append(ax.scatter(x, y, marker=marker, s=70, fc="none", ec=edge, lw=1.4, zorder=4))
    texts = names if isinstance(names, Mapping) else {name: name for name in names}
    for text, point in zip(texts.values(), position(texts), strict=True):
        ax.annotate(plain(text), point, (5, 5), textcoords="offset points", fontsize=8, zorder=5)
    if branches:
        _caption(ax, xy[bus_of_node[_ends_of(feeder, branches)]], list(branches.values()))
    if legend:
        entries = ["source", *map(plain, marks or {})]
        ax.legend(handles, entries, loc="upper center", bbox_to_anchor=(0.5, 0.0), ncols=3)
    ax.set_aspect("equal" if to_scale else "auto", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def _by_bus(feeder: Feeder, values: ArrayLike | pd.Series, reduce: str) -> pd.Series:
    buses = feeder.nodes["bus"]
    if isinstance(values, pd.Series) and values.index.isin(buses).any():
        return values.groupby(level=0, observed=True).agg(reduce)
    if np.shape(values) != (len(buses),):
        raise InputError(
            f"Cannot colour {feeder.name} by values of shape {np.shape(values)}. "
            f"Give one for each of its {len(buses)} nodes, or a Series indexed by bus."
        )
    return pd.Series(np.asarray(values, float)).groupby(buses.to_numpy()).agg(reduce)


def nodes_of(feeder: Feeder, places: Iterable[str]) -> NDArray:
    """Return one node of each place; a branch is at its first terminal."""
    wanted = [str(place).lower() for place in places]
    if not wanted:
        return np.zeros(0, int)
    node_of = {"source": feeder.source.nodes[0]}
    for node, bus in enumerate(feeder.nodes["bus"]):
        node_of[str(bus).lower()] = node_of[f"bus.{bus}".lower()] = node
    node_of.update(zip(feeder.injections["element"], feeder.injections["node"], strict=True))
    node_of.update((branch.name, branch.nodes[0].max()) for branch in feeder.branches)
    wanted = [place if place in node_of else feeder.aliases.get(place, place) for place in wanted]
    for place in wanted:
        if place not in node_of:
            hint = did_you_mean(place, node_of)
            raise InputError(f"{feeder.name} has no bus or element {place!r} to draw.{hint}")
    return np.array([node_of[place] for place in wanted], int)


def _ends_of(feeder: Feeder, names: Iterable[str]) -> NDArray:
    """Return (K, 2): a node at the first terminal of each branch, and one at its second."""
    known = {branch.name: branch for branch in feeder.branches if not branch.is_shunt}
    ends = []
    for given in names:
        name = given.lower() if given.lower() in known else feeder.aliases.get(given.lower())
        if name not in known:
            hint = did_you_mean(given.lower(), known)
            raise InputError(f"{feeder.name} has no line or transformer {given!r} to draw.{hint}")
        ends.append(known[name].nodes[:2].max(axis=1))
    return np.array(ends)


def _caption(ax: Axes, segments: NDArray, texts: list[str]) -> None:
    """Draw segments (K, 2, 2) thick, with their texts in a column to the left of the map."""
    shade, middles = _MARKS[0][1], segments.mean(axis=1)
    ax.add_collection(LineCollection(list(segments), colors=shade, lw=4.5, zorder=0.9))
    # From the steepest bearing to the flattest, so that arrows seldom cross.
    bearing = middles - [ax.dataLim.x0 - 0.1 * ax.dataLim.width, ax.dataLim.y1]
    order = np.argsort(-np.arctan2(bearing[:, 1], bearing[:, 0]), kind="stable")
    arrow = {"arrowstyle": "->", "color": shade, "lw": 0.8, "relpos": (1, 0.5)}
    for row, k in enumerate(order):
        ax.annotate(
            plain(texts[k]),
            middles[k],
            (0.0, 0.95 - row * min(0.12, 0.9 / len(order))),
            textcoords="axes fraction",
            ha="right",
            va="center",
            fontsize=8.5,
            arrowprops=arrow,
            zorder=5,
        )


def _edges(feeder: Feeder, bus_of_node: NDArray) -> tuple[NDArray, NDArray]:
    """Return (E, 2) bus numbers and (E,) whether each of these branches is closed."""
    rows = []
    for branch in feeder.branches:
        ends = [bus_of_node[node] for node in map(max, branch.nodes.tolist()) if node != GROUND]
        rows += [(ends[0], end, branch.closed) for end in ends[1:] if end != ends[0]]
    table = np.array(rows, int).reshape(-1, 3)
    return table[:, :2], table[:, 2].astype(bool)


def _positions(
    known: NDArray, closed_edges: NDArray, edges: NDArray, source: int
) -> tuple[NDArray, bool]:
    """Return (buses, 2) positions, and whether they are the feeder's own coordinates."""
    placed = np.isfinite(known).all(axis=1)
    # Secondaries often lack coordinates, so a minority of placed buses still makes a map.
    if placed.mean() < 0.2 or len(np.unique(known[placed], axis=0)) < 2:
        return _tree_layout(*_spanning_tree(len(known), closed_edges, source)), False
    order, parent = _spanning_tree(len(known), edges, source)
    xy = np.vstack([np.where(placed[:, None], known, np.nan), known[placed].mean(axis=0)])
    if np.isnan(xy[source, 0]):
        xy[source] = xy[order[placed[order]][0]]
    for bus in order:
        if np.isnan(xy[bus, 0]):
            xy[bus] = xy[parent[bus]]
    return xy[:-1], True


def _spanning_tree(count: int, edges: NDArray, source: int) -> tuple[NDArray, NDArray]:
    """Return the buses, parents first, and each one's parent; an island's root has `count`."""

    def graph(pairs: NDArray) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count + 1, count + 1))

    island = connected_components(graph(edges), directed=False)[1][:count]
    roots = np.unique(island, return_index=True)[1]
    roots[island[roots] == island[source]] = source
    joined = np.vstack([edges, np.column_stack([np.full(len(roots), count), roots])])
    order, parent = breadth_first_order(graph(joined), count, directed=False)
    return order[1:], parent


def _tree_layout(order: NDArray, parent: NDArray) -> NDArray:
    """Depth runs to the right, and each subtree has a band as tall as its number of ends."""
    ends = np.zeros(len(parent))
    for bus in order[::-1]:
        ends[bus] = ends[bus] or 1
        ends[parent[bus]] += ends[bus]
    xy, next_free = np.zeros((len(parent), 2)), np.zeros(len(parent))
    for bus in order:
        next_free[bus] = next_free[parent[bus]]
        next_free[parent[bus]] += ends[bus]
        xy[bus] = xy[parent[bus], 0] + 1, -next_free[bus] - ends[bus] / 2
    return xy[:-1]
