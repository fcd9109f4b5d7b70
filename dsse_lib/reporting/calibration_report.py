"""The page of `dsse calibrate`: the findings on a map, the evidence for each, and the fit."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dsse_lib.calibration.calibrate import Calibration
from dsse_lib.calibration.corrections import LINE_CODE
from dsse_lib.reporting.feeder_map import draw_feeder, nodes_of
from dsse_lib.reporting.report.blocks import Blocks
from dsse_lib.reporting.report.findings import counted, sensor_name
from dsse_lib.reporting.report.html_page import HtmlPage
from dsse_lib.reporting.style import color, plain, use_style

_TITLES = {
    "phase": "Customers on another phase",
    "closed": "Switches in another state",
    "sign": "Reversed clamps",
    "channel_phase": "Mislabelled leads",
    "tap": "Taps",
    "impedance": "Impedances",
    "gain": "Voltmeters' gains",
}
_MOST_PANELS, _MOST_NAMES, _MOST_GAINS = 12, 20, 5
_SHADES = {"filed": "windowed-wls", "corrected": "tracker"}
_FIT = """## The fit before and after

A *miss* is a reading less what the model and the other readings of its step imply. The last
readings were held out: no correction has seen them. Noise remains even with a right model."""
_FINDINGS = """## The findings

These are the rows of `corrections.csv`. A probability is that of the value being nearer to the
truth than the filed one, if the feeder has no error of another kind. Delete the rows that you do
not accept, add what you know, and give the file to `dsse estimate --corrections`."""


def render_calibration(calibration: Calibration, cautions: Sequence[str], zone: str | None) -> str:
    """Return the report as one page that needs no network. Times are shown in `zone`."""
    page, table = HtmlPage(), calibration.corrections
    blocks = Blocks(show=page.display)
    with plt.rc_context():
        use_style()
        page.markdown("## Summary")
        blocks.show("summary", repr(calibration))
        blocks.cautions([*calibration.notes, *cautions])
        blocks.show("findings_on_the_map", findings_map(calibration) if len(table) else None)
        page.markdown(_FIT)
        blocks.show("fit", _fit_table(calibration, zone))
        blocks.show("misses", _misses_plot(calibration))
        if len(table):
            page.markdown(_FINDINGS)
        for kind, own in table.groupby("kind", sort=False):
            page.markdown(f"### {_TITLES[kind]}")
            blocks.listing(kind, _listed(own), counted(len(own), "row"))
            blocks.show(f"evidence_of_{kind}", _evidence_plot(calibration, kind, zone))
    return page.render(calibration.feeder.name, "Calibration")


def _in_zone(times: Any, zone: str | None) -> Any:
    return times.tz_convert(zone) if zone and times.tz else times


def _fit_table(calibration: Calibration, zone: str | None) -> pd.DataFrame:
    fit = calibration.fit
    table = {"readings": fit.index}
    for name, column in (("from", "first"), ("to", "last")):
        table[name] = [f"{_in_zone(time, zone):%Y-%m-%d %H:%M %Z}".strip() for time in fit[column]]
    misses = {f"miss, {name} (%)": 100 * fit[name] for name in ("filed", "corrected")}
    return pd.DataFrame(table | misses)


def _listed(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.drop(columns=["kind", "version"]).astype({"filed": str, "value": str})
    return rows.replace("", None).dropna(how="all", axis=1)


def findings_map(calibration: Calibration) -> Figure:
    """Draw the feeder with each kind of finding marked, and coloured by the impedances' factors.

    Args:
        calibration: What `calibrate` returned.

    Returns:
        The figure.
    """
    feeder, table = calibration.feeder, calibration.corrections
    is_impedance = table["kind"] == "impedance"
    given = dict(zip(table["element"][is_impedance], table["value"][is_impedance], strict=True))
    factors = {
        feeder.nodes["bus"].iat[branch.nodes[-1].max()]: factor
        for branch in feeder.branches
        if (factor := given.get(branch.name, given.get(LINE_CODE + branch.line_code)))
    }
    change = 100 * (pd.Series(factors, dtype=float) - 1)
    marked = table[~is_impedance]
    if (is_gain := marked["kind"] == "gain").sum() > _MOST_GAINS:  # they would hide the rest
        marked = marked[~is_gain]
    marks = {_TITLES[k].lower(): own["element"] for k, own in marked.groupby("kind", sort=False)}
    named = marked["element"].drop_duplicates()[:_MOST_NAMES]
    at_bus = named.groupby(feeder.nodes["bus"].to_numpy()[nodes_of(feeder, named)])
    names = {
        own.iat[0]: "\n".join(name.partition(".")[2] or name for name in own) for _, own in at_bus
    }
    figure, ax = plt.subplots(figsize=(8.5, 6))
    most, label = change.abs().max(), "impedance of the line to a bus, against the file (%)"
    colours = {"label": label, "cmap": "RdBu_r", "vmin": -1.3 * most, "vmax": 1.3 * most}
    draw_feeder(feeder, change if factors else None, ax=ax, marks=marks, names=names, **colours)
    return figure


def _misses_plot(calibration: Calibration) -> Figure | None:
    """Draw each voltmeter's miss on the held-out readings, as filed and corrected."""
    rms = 100 * (calibration.misses**2).mean() ** 0.5
    rms = rms[rms.index.get_level_values("quantity").str.startswith("vm")].dropna()
    if rms.empty:
        return None
    rms = rms.unstack(0).sort_values("filed", ascending=False)
    figure, ax = plt.subplots(figsize=(9.3, 2.8))
    for name, shade in _SHADES.items():
        ax.plot(np.arange(len(rms)) + 1, rms[name], "o", ms=4, color=color(shade), label=name)
    ax.set(xlabel="voltmeter, from the worst as filed", ylabel="held-out RMS miss (%)", ylim=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return figure


def _evidence_plot(calibration: Calibration, kind: str, zone: str | None) -> Figure:
    """Draw the held-out misses of the meters that show the findings of one kind best."""
    table, misses = calibration.corrections, 100 * calibration.misses
    panels: dict[tuple, str] = {}
    for row in np.flatnonzero(table["kind"] == kind):
        panels.setdefault(calibration.best_sensors[row], table["element"].iat[row])
    gains = {key: (misses["filed"][key] ** 2).mean() for key in panels}
    shown = sorted(panels, key=lambda key: -gains[key])[:_MOST_PANELS]
    width, height = min(len(shown), 3), -(-len(shown) // 3)
    size = (9.3, 2.0 * height + 0.6)
    figure, axes = plt.subplots(height, width, figsize=size, squeeze=False)
    times = _in_zone(misses.index, zone).tz_localize(None)
    for ax, key in zip(axes.flat, shown, strict=False):
        for name, shade in _SHADES.items():
            is_read = misses[name][key].notna().to_numpy()
            ax.plot(
                times[is_read], misses[name][key][is_read], lw=0.8, color=color(shade), label=name
            )
        meter = sensor_name(*key)
        seen_at = meter if key[0] == panels[key] else f"{panels[key]}\nseen at {meter}"
        ax.set_title(plain(seen_at), fontsize=9)
        ax.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=5))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ticks, show_offset=False))
    for ax in axes.flat[len(shown) :]:
        ax.set_axis_off()
    figure.supylabel("held-out miss (%)", fontsize=9)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
