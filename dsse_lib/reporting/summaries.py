"""The short tables by which a feeder and an estimate show themselves in a notebook.

They set no colour, so they read in any theme.
"""

from collections import Counter
from html import escape

import numpy as np
import pandas as pd

from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.metrics import Z_95
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.reporting.report.rounding import counted, one_line

_MOST_LISTED, _LONGEST_NOTE = 4, 240
_LEFT = ' style="text-align: left; vertical-align: top"'


def clock(time: pd.Timestamp) -> str:
    """Return a time to the minute, or the second if it has any, with its zone."""
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00") + f" {time:%Z}".rstrip()


def feeder_html(feeder: Feeder) -> str:
    """Return what a feeder holds. Nothing is solved."""
    nodes, legs, kva = feeder.nodes, feeder.injections, feeder.nominal_kva
    size = f"{nodes['bus'].nunique():,}, "
    size += "balanced" if feeder.balanced else f"with {len(nodes):,} nodes"
    levels = dict.fromkeys(f"{3**0.5 * v / 1000:.4g} kV" for v in np.unique(feeder.base_v)[::-1])
    kinds = Counter(branch.name.partition(".")[0] for branch in feeder.branches)
    opened = sum(not branch.closed for branch in feeder.branches)
    rows = {
        "buses": size,
        "bases": f"{_listed([*levels])} (line to line)",
        "branches": _listed([counted(n, kind) for kind, n in kinds.most_common()], 6)
        + (f"; {opened:,} open" if opened else ""),
    }
    for label, sign in (("loads", 1), ("generation", -1)):
        if (own := (legs["sign"] == sign).to_numpy()).any():
            total = sign * kva[own].sum()
            count, p, q = legs["element"][own].nunique(), _power(total.real), _power(total.imag)
            rows[label] = f"{counted(count, 'element')}: {p} kW, {q} kvar"
    notes = [one_line(note, _LONGEST_NOTE) for note in feeder.notes]
    rows["notes"] = _listed(notes, between="\n")
    return _table(f"Feeder {one_line(feeder.name)}", rows)


def estimate_html(estimate: Estimate) -> str:
    """Return an estimate's times, its extreme voltages and how many readings it distrusted."""
    times, reasons = estimate.times, estimate.predictions["reason"]
    span = " to ".join(map(clock, times[[0, -1]].unique())) if len(times) else ""
    rows = {"times": f"{len(times):,}, from {span}" if len(times) > 1 else span or "none"}
    rows |= _voltage_rows(estimate)
    if len(reasons):
        rows["readings"] = f"{len(reasons):,}, of which {(reasons != '').sum():,} flagged"
    return _table(f"Estimate of {one_line(estimate.feeder.name)}", rows)


def _voltage_rows(estimate: Estimate) -> dict[str, str]:
    feeder, at_once = estimate.feeder, chunk_steps(estimate.feeder)
    nodes = np.flatnonzero(neutrals_of(feeder).is_phase)
    extremes: dict[str, tuple[float, str]] = {}
    was_dead, dead_steps = np.zeros(len(nodes), bool), 0
    for start in range(0, len(estimate.times), at_once):  # so that a long run needs little memory
        part = estimate._part(slice(start, start + at_once))
        vm_pu, std_pu = part.vm_ln_pu[:, nodes], part.vm_ln_std_pu
        was_dead |= (vm_pu == 0).any(axis=0)
        dead_steps += int((vm_pu == 0).any(axis=1).sum())
        for label, sign in (("lowest voltage", 1), ("highest voltage", -1)):
            # Rounded, so that noise in the last digits does not choose between equal nodes.
            scores = np.where(vm_pu > 0, sign * vm_pu.round(6), np.inf)
            if scores.min(initial=np.inf) < extremes.get(label, (np.inf,))[0]:
                step, k = np.unravel_index(scores.argmin(), scores.shape)
                bus, phase = feeder.nodes[["bus", "phase"]].iloc[nodes[k]]
                std = np.nan if std_pu is None else std_pu[step, nodes[k]]
                text = f"{vm_pu[step, k]:.3f} p.u."
                text += f" ± {Z_95 * std:.3f} (95 %)" if std > 0 else ""
                text += f" at bus {one_line(bus)}" + ("" if feeder.balanced else f", phase {phase}")
                extremes[label] = scores[step, k], f"{text}, {clock(part.times[step])}"
    rows = {label: text for label, (_, text) in extremes.items()}
    if dead_steps:
        rows["no supply"] = f"{counted(was_dead.sum(), 'node')}, at {counted(dead_steps, 'time')}"
    return rows


def _power(value: float) -> str:
    return f"{round(value, 1) + 0:,.{0 if abs(value) >= 100 else 1}f}"


def _listed(items: list[str], most: int = _MOST_LISTED, between: str = ", ") -> str:
    return between.join(items[:most] + [f"and {len(items) - most:,} more"] * (len(items) > most))


def _table(title: str, rows: dict[str, str]) -> str:
    def text(words: str) -> str:
        return escape(words).replace("\n", "<br>")

    body = "".join(
        f"<tr><th{_LEFT}>{label}</th><td{_LEFT}>{text(value)}</td></tr>"
        for label, value in rows.items()
        if value
    )
    head = f'<thead><tr><th colspan="2"{_LEFT}>{text(title)}</th></tr></thead>'
    # The classes keep MathJax from reading the dollar signs of names as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'
