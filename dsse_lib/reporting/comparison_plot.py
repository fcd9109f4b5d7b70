"""The picture of a comparison: a row for each case, and a mark for each method."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.typing import ColorType

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.reporting.style import colors_of, plain

_AXIS_LABELS = {
    "rmse_pu": "RMSE of the voltage magnitudes (p.u.)",
    "coverage_95": "share of true voltages in the 95 % interval",
    "step_ms": "time for a step (ms)",
}
_MARKERS = "osD^vPXph<d*"  # so that the methods differ in print too
_LARGEST_RATIO = 12.0  # a wider axis would hide the close contests


def plot_comparison(
    table: pd.DataFrame,
    column: str = "rmse_pu",
    *,
    relative_to: str | None = None,
    colors: Mapping[str, ColorType] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a table of `compare`, with a row for each case and a mark for each method.

    A mark is the mean over the seeds, and a line their range.

    Args:
        table: What `compare` returned.
        column: What to draw: "rmse_pu" (p.u.), "coverage_95" (a share) or "step_ms" (ms).
        relative_to: The label of a method by whose value the others are divided.
        colors: A matplotlib colour for any method, by its label. The others keep the compendium's
            colour, or get a free one.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The figure. Its `savefig` writes PNG, PDF or SVG.
    """
    _check(table, column, relative_to, colors or {})
    cases, methods = list(table["case"].unique()), list(table["method"].unique())
    spans = _spans(table, column, relative_to)
    failed = table[table["error"].fillna("") != ""].groupby("method")["case"].nunique()
    shown = [m for m in methods if m in failed.index or spans["mean"][m].notna().any()]
    palette = colors_of(methods, {m: to_hex(c) for m, c in (colors or {}).items()})
    markers = dict(zip(methods, cycle(_MARKERS)))
    if ax is None:
        height = 1.2 + len(cases) * (0.2 + 0.035 * len(shown)) + 0.2 * (len(shown) // 3)
        ax = plt.subplots(figsize=(8.0, max(height, 2.4)), layout="constrained")[1]
    limit = _LARGEST_RATIO if relative_to else np.inf
    beyond = np.zeros(len(cases), int)  # values written past the limit so far, by case
    for place, method in enumerate(shown):
        span, label = spans.loc[method].reindex(cases), plain(method)
        rows = np.arange(len(cases)) + 0.76 * ((place + 0.5) / len(shown) - 0.5)
        if ran := len(cases) - failed.get(method, 0):
            label += f" (ran on {ran} of {len(cases)})" * (method in failed.index)
        else:
            label += " (failed)"
        style = {"color": palette[method], "marker": markers[method], "label": label}
        _draw_marks(ax, rows, span, limit, beyond, style)
        beyond += span["mean"].to_numpy() > limit
    _draw_frame(ax, cases, column, relative_to)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, columnspacing=1.2)
    return cast(Figure, ax.figure.figure)  # the outer one, if the axes are in a subfigure


def _check(
    table: pd.DataFrame, column: str, relative_to: str | None, colors: Mapping[str, ColorType]
) -> None:
    if column not in _AXIS_LABELS:
        raise InputError(f"Cannot draw {column!r}. Choose one of {', '.join(_AXIS_LABELS)}.")
    needed = {"case", "method", "error", column}
    if not isinstance(table, pd.DataFrame) or needed - set(table.columns) or table.empty:
        raise InputError("Give the table that `compare` returns, with at least one row.")
    methods = list(table["method"].unique())
    for method in [*colors, *([relative_to] if relative_to else [])]:
        if method not in methods:
            raise InputError(f"The table has no method {method!r}.{did_you_mean(method, methods)}")
    for method, shade in colors.items():
        if not is_color_like(shade):
            raise InputError(f"{shade!r}, given for {method!r}, is no colour. Try 'crimson'.")
    if table.duplicated([key for key in ("case", "method", "seed") if key in table]).any():
        raise InputError("The table has a method twice for one case. Give each its own label.")


def _spans(table: pd.DataFrame, column: str, relative_to: str | None) -> pd.DataFrame:
    """Return `mean`, `low` and `high` by method and case. Ratios are taken seed by seed."""
    keys = [key for key in ("case", "seed") if key in table]
    runs = table.set_index(keys)
    has_range = column == "rmse_pu" and "rmse_min_pu" in table
    ends = ["rmse_min_pu", "rmse_max_pu"] if has_range else [column, column]
    values = runs[[column, *ends]].to_numpy(float)
    if relative_to:
        reference = runs.loc[runs["method"] == relative_to, column].reindex(runs.index)
        values = values / reference.to_numpy(float)[:, None]
    groups = pd.DataFrame(values).groupby([table["method"].to_numpy(), table["case"].to_numpy()])
    spans = pd.DataFrame(
        {"mean": groups[0].mean(), "low": groups[1].min(), "high": groups[2].max()}
    )
    return spans.where(groups[0].count() == groups.size())


def _draw_marks(
    ax: Axes,
    rows: np.ndarray,
    span: pd.DataFrame,
    limit: float,
    beyond: np.ndarray,
    style: dict[str, Any],
) -> None:
    """Draw one method. A mean past `limit` is an arrow there, its value after `beyond` others."""
    mean, shade = span["mean"].to_numpy(), style["color"]
    ax.hlines(rows, span["low"].clip(upper=limit), span["high"].clip(upper=limit), shade, lw=1.2)
    ax.plot(np.where(mean > limit, np.nan, mean), rows, ls="", ms=5.5, zorder=3, **style)
    text: dict[str, Any] = {"textcoords": "offset points", "color": shade, "size": 7}
    for case in np.flatnonzero(mean > limit):
        ax.plot(limit, rows[case], color=shade, marker=5, ms=6)
        ax.annotate(f"{mean[case]:.0f}", (limit, rows[case]), (8 + 16 * beyond[case], -2), **text)


def _draw_frame(ax: Axes, cases: list[str], column: str, relative_to: str | None) -> None:
    for row in range(0, len(cases), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", lw=0, zorder=0)
    ax.set_yticks(range(len(cases)), map(plain, cases))
    ax.set_ylim(len(cases) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")
    label = _AXIS_LABELS[column]
    if relative_to:
        label = f"{label.split(' (')[0]}, as a multiple of that of {plain(relative_to)}"
        ax.axvline(1, color="black", lw=0.8)
    elif column == "coverage_95":
        ax.axvline(0.95, color="black", lw=0.8)
    ax.set_xlabel(label)
    if column != "coverage_95" and ax.dataLim.xmax > 0 and np.isfinite(ax.dataLim.minposx):
        ax.set_xscale("log")
        decades = np.log10(ax.dataLim.xmax / ax.dataLim.minposx)
        ticks = (1, 1.5, 2, 3, 5, 7) if decades < 1.6 else (1, 2, 5) if decades < 3 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=ticks))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
