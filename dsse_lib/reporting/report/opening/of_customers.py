"""The customers that call for action: without supply or outside the limits, now or ahead."""

import numpy as np
import pandas as pd

from dsse_lib.network.feeder import name_some
from dsse_lib.reporting.report.customers import ABOVE, BELOW, CustomerSummary
from dsse_lib.reporting.report.findings import counted
from dsse_lib.reporting.report.opening import lists
from dsse_lib.reporting.report.opening.lists import NAMED, Point, Tone, listed
from dsse_lib.reporting.report.opening.of_meters import lone_voltmeter
from dsse_lib.reporting.report.rounding import chance, duration, written
from dsse_lib.reporting.report.states import largest
from dsse_lib.reporting.report.summary import RunSummary

_WORTH_NAMING = 0.05  # the probability of being outside


def customers(run: RunSummary) -> pd.DataFrame | None:
    """List the customers that had no supply, or were outside the limits more likely than not.

    Args:
        run: The summary of the run.

    Returns:
        A row for each customer and limit, the longest first; None if there is none.
    """
    table = _customer_rows(run, run.customers, 0.5)
    return table if len(table) else None


def customers_ahead(run: RunSummary) -> pd.DataFrame | str:
    """List the customers that may be outside the limits in the forecast.

    Args:
        run: The summary of the run.

    Returns:
        A row for each customer and limit, or a sentence if there is none.
    """
    if not run.ahead:
        return "No outlook was asked for. The parameter `ahead`, as “4h”, gives one."
    table = _customer_rows(run, run.ahead.customers, _WORTH_NAMING)
    table = table.drop(columns="for", errors="ignore")
    table["worst forecast (p.u.)"] = table.pop("worst (p.u.)")
    table = table.rename(columns={"expected": "expected for", "at": "likeliest at"})
    return table if len(table) else outlook_point(run).text


def customers_point(run: RunSummary) -> Point:
    """Return the line on who had no supply or was outside the limits."""
    summary = run.customers
    if not len(summary.elements):
        return Point("Customers", "fine", "The feeder has no load or generator.")
    highest, is_dead, lines = summary.highest_chance, summary.dead.peak > 0, []
    is_out, is_near = highest > 0.5, (highest >= _WORTH_NAMING) & (highest <= 0.5)
    is_unknown = np.isnan(highest) & ~is_dead
    if is_dead.any():
        names = _names(run, summary, np.where(is_dead, summary.dead_min, np.nan))
        lines.append(f"{is_dead.sum():,} had no supply, on some or all phases: {names}.")
    if count := is_out.sum():
        longest = summary.likely_min.sum(axis=0) + 1e-3 * highest
        names = _names(run, summary, np.where(is_out, longest, np.nan))
        lines.append(
            f"{count:,} of {len(highest):,} {'was' if count == 1 else 'were'} outside "
            f"{run.limits_text}, "
            + ("more likely than not" if run.states.has_deviations else "by the estimate alone")
            + f": {names}."
        )
    elif not np.isnan(highest).all():
        others = "Of the others, none" if is_dead.any() else "None"
        lines.append(f"{others} is estimated outside {run.limits_text}")
    if is_near.any():
        names = _names(run, summary, np.where(is_near, highest, np.nan))
        lines.append(
            f"{is_near.sum():,}{' more' * bool(count)} may have been, with a probability of up to "
            f"{chance(highest[is_near].max())}: {names}."
        )
    if run.meters.level().is_disputed or lone_voltmeter(run):
        lines.append("This holds only if the level of the voltages is right.")
    if is_unknown.any():
        lines.append(f"The method gives no voltage to neutral for {is_unknown.sum():,}.")
    tone: Tone = "caution" if (is_near | is_unknown).any() else "fine"
    return Point("Customers", "alarm" if (is_out | is_dead).any() else tone, " ".join(lines))


def outlook_point(run: RunSummary) -> Point:
    """Return the line on who may be outside the limits in the forecast."""
    assert run.ahead
    summary, until = run.ahead.customers, f"Until {run.clock(run.ahead.times[-1])}"
    highest = summary.highest_chance
    dead = " Those without supply are taken to stay so." * bool((summary.dead.peak > 0).any())
    if not (at_risk := highest > _WORTH_NAMING).any():
        return Point(
            "Outlook",
            "fine",
            f"{until}, no customer has more than a {chance(_WORTH_NAMING)} chance at any time of "
            f"being outside {run.limits_text}{dead}",
        )
    (k,) = largest(highest, 1)
    side = BELOW if summary.chance[BELOW].peak[k] == highest[k] else ABOVE
    return Point(
        "Outlook",
        "alarm" if highest[k] > 0.5 else "caution",
        f"{until}, {counted(at_risk.sum(), 'customer')} may be outside {run.limits_text} The "
        f"likeliest is {run.roster.name(summary.elements[k])}, with a probability of "
        f"{chance(highest[k])} of being {'below' if side == BELOW else 'above'} at "
        f"{run.clock(summary.times[summary.chance[side].peak_step[k]])}.{dead}",
    )


def _names(run: RunSummary, summary: CustomerSummary, values: np.ndarray) -> str:
    """Return the customers that have a value, the largest first."""
    elements = summary.elements[largest(values, len(values))]
    return name_some(map(run.roster.name, elements), NAMED)


def _customer_rows(run: RunSummary, summary: CustomerSummary, least: float) -> pd.DataFrame:
    """Return a row for each customer and limit that it passes with more than this probability."""
    peak = np.array([trace.peak for trace in summary.chance])
    worst = np.array([trace.peak for trace in summary.worst])
    excess = worst - np.array([[-summary.limits_pu[0]], [summary.limits_pu[1]]])
    concern = summary.likely_min + 1e-3 * summary.expected_min + 1e-4 * (peak + excess)
    concern = np.where(peak > least, concern, np.nan)
    dead = largest(np.where(summary.dead.peak > 0, summary.dead_min, np.nan), peak.size)
    sides, customers = np.unravel_index(largest(concern.ravel(), peak.size), peak.shape)
    rows: list[tuple] = []
    for k in dead[: lists.MOST_ROWS]:
        minutes = summary.dead_min[k]
        rows.append((k, "no supply", minutes, minutes, "", "", summary.dead.peak_step[k]))
    traces = summary.worst if summary is run.customers else summary.chance
    for side, k in [*zip(sides, customers, strict=True)][: lists.MOST_ROWS - len(rows)]:
        limit = f"{'below' if side == BELOW else 'above'} {summary.limits_pu[side]:g}"
        spans_min = summary.likely_min[side, k], summary.expected_min[side, k]
        texts = chance(peak[side, k]), written(abs(worst[side, k]), 3, summary.limits_pu)
        rows.append((k, limit, *spans_min, *texts, traces[side].peak_step[k]))
    names = ["k", "voltage", "for", "expected", "probability", "worst (p.u.)", "at"]
    table = pd.DataFrame(rows, columns=names)
    elements = summary.elements[table.pop("k").to_numpy(int)]
    table["at"] = [run.clock(summary.times[step]) for step in table["at"]]
    for name in ("for", "expected"):
        table[name] = [duration(minutes) if minutes else "" for minutes in table[name]]
    table.insert(0, "meter", [run.roster.name(element) for element in elements])
    table.insert(1, "customer", elements)
    unsaid = [] if summary.step_min.any() else ["for", "expected"]
    unsaid += [] if run.states.has_deviations else ["expected", "probability"]
    return listed(table.drop(columns=unsaid), len(dead) + len(customers))
