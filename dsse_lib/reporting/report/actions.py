"""The report's opening: a line on each thing that may call for action, and the lists behind it."""

from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from dsse_lib.estimators.meter_health import OFTEN
from dsse_lib.network.feeder import name_some
from dsse_lib.readings.table import Key, as_key, place_name, sensor_columns
from dsse_lib.reporting.report import findings, prose
from dsse_lib.reporting.report.customers import ABOVE, BELOW, CustomerSummary
from dsse_lib.reporting.report.findings import counted
from dsse_lib.reporting.report.rounding import chance, duration, side_of, written
from dsse_lib.reporting.report.states import largest
from dsse_lib.reporting.report.summary import RunSummary

Tone = Literal["fine", "caution", "alarm"]
_WORTH_NAMING = 0.05  # the probability of being outside
_FEWEST_FLAGS, _MOST_ROWS, _NAMED = 3, 300, 5
_LEAST_SHIFT = 0.01  # of the supply from its filed voltage
_VOLTS = ("vm_v", "vm_pu")
_WORDS = {"p_kw": "power", "q_kvar": "reactive power", "i_a": "current", "va_deg": "angle"}


class Point(NamedTuple):
    """One line of the report's opening.

    Attributes:
        title: What it is about.
        tone: "alarm" calls for action, "caution" for care, and "fine" for neither.
        text: What was found.
    """

    title: str
    tone: Tone
    text: str


def points(run: RunSummary) -> list[Point]:
    """Say what calls for action. Where the estimate itself is in doubt, that comes first.

    Args:
        run: The summary of the run.

    Returns:
        The lines of the report's opening, for `Blocks.points`.
    """
    trust = [_fit(run), *_level(run)]
    voltages = _customers(run)
    if voltages.tone == "fine" and any(point.tone == "alarm" for point in trust):
        voltages = voltages._replace(tone="caution")
    found = [voltages, *_network(run), _visits(run), _silent(run)]
    found = (
        [p for p in trust if p.tone == "alarm"] + found + [p for p in trust if p.tone != "alarm"]
    )
    if run.ahead:
        ahead, doubts = _outlook(run), [x for x in run.warnings if x.startswith("The forecast")]
        tone = "caution" if doubts and ahead.tone == "fine" else ahead.tone
        found.append(Point(ahead.title, tone, " ".join([ahead.text, *doubts])))
    if all(point.tone != "alarm" for point in found):
        found.insert(0, Point("Nothing to act on", "fine", ""))
    return found


def _limits(run: RunSummary) -> str:
    return "{:g} to {:g} p.u.".format(*run.states.limits_pu)


def _names(run: RunSummary, summary: CustomerSummary, values: np.ndarray) -> str:
    """Return the customers that have a value, the largest first."""
    elements = summary.elements[largest(values, len(values))]
    return name_some(map(run.roster.name, elements), _NAMED)


def _customers(run: RunSummary) -> Point:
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
            f"{_limits(run)}, "
            + ("more likely than not" if run.states.has_deviations else "by the estimate alone")
            + f": {names}."
        )
    elif not np.isnan(highest).all():
        others = "Of the others, none" if is_dead.any() else "None"
        lines.append(f"{others} is estimated outside {_limits(run)}")
    if is_near.any():
        names = _names(run, summary, np.where(is_near, highest, np.nan))
        lines.append(
            f"{is_near.sum():,}{' more' * bool(count)} may have been, with a probability of up to "
            f"{chance(highest[is_near].max())}: {names}."
        )
    if run.meters.level().is_disputed or _lone_doubt(run):
        lines.append("This holds only if the level of the voltages is right.")
    if is_unknown.any():
        lines.append(f"The method gives no voltage to neutral for {is_unknown.sum():,}.")
    tone: Tone = "caution" if (is_near | is_unknown).any() else "fine"
    return Point("Customers", "alarm" if (is_out | is_dead).any() else tone, " ".join(lines))


def _network(run: RunSummary) -> list[Point]:
    """Return what the key figures mark, unless the customers' line has said it."""
    figures = findings.key_figures(run).query("alarming")
    told = (run.customers.highest_chance > 0.5).any()
    wanted = ["Highest unbalance", "Highest loading"]
    wanted += [] if told else ["Lowest voltage", "Highest voltage"]
    lines = [
        "{} {} at {}, {}.".format(row.what, row.value, *row.where.rsplit("\n", 1))
        for row in figures[figures["what"].isin(wanted)].itertuples()
    ]
    return [Point("Network", "alarm", " ".join(lines))] if lines else []


def _customer_rows(run: RunSummary, summary: CustomerSummary, least: float) -> pd.DataFrame:
    """Return a row for each customer and limit that it passes with more than this probability."""
    peak = np.array([trace.peak for trace in summary.chance])
    worst = np.array([trace.peak for trace in summary.worst])
    excess = worst - np.array([[-summary.limits_pu[0]], [summary.limits_pu[1]]])
    concern = summary.likely_min + 1e-3 * summary.expected_min + 1e-4 * (peak + excess)
    concern = np.where(peak > least, concern, np.nan)
    dead = largest(np.where(summary.dead.peak > 0, summary.dead_min, np.nan), peak.size)
    sides, customers = np.unravel_index(largest(concern.ravel(), peak.size), peak.shape)
    rows = [
        (
            k,
            "no supply",
            summary.dead_min[k],
            summary.dead_min[k],
            "",
            "",
            summary.dead.peak_step[k],
        )
        for k in dead[:_MOST_ROWS]
    ]
    for side, k in [*zip(sides, customers, strict=True)][: _MOST_ROWS - len(rows)]:
        rows.append(
            (
                k,
                f"{'below' if side == BELOW else 'above'} {summary.limits_pu[side]:g}",
                summary.likely_min[side, k],
                summary.expected_min[side, k],
                chance(peak[side, k]),
                written(abs(worst[side, k]), 3, summary.limits_pu),
                (summary.worst if summary is run.customers else summary.chance)[side].peak_step[k],
            )
        )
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
    return _listed(table.drop(columns=unsaid), len(dead) + len(customers))


def _listed(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the first rows, without a second column that only repeats the first."""
    table = table[:_MOST_ROWS]
    if table.iloc[:, 0].equals(table.iloc[:, 1]):
        table = table.iloc[:, 1:]
    first = table.columns[0]
    shown = f"{first} ({len(table)} of {count:,})" if len(table) < count else first
    return table.rename(columns={first: shown})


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
    return table if len(table) else _outlook(run).text


def _outlook(run: RunSummary) -> Point:
    assert run.ahead
    summary, until = run.ahead.customers, f"Until {run.clock(run.ahead.times[-1])}"
    highest = summary.highest_chance
    dead = " Those without supply are taken to stay so." * bool((summary.dead.peak > 0).any())
    if not (at_risk := highest > _WORTH_NAMING).any():
        return Point(
            "Outlook",
            "fine",
            f"{until}, no customer has more than a {chance(_WORTH_NAMING)} chance at any time of "
            f"being outside {_limits(run)}{dead}",
        )
    (k,) = largest(highest, 1)
    side = BELOW if summary.chance[BELOW].peak[k] == highest[k] else ABOVE
    return Point(
        "Outlook",
        "alarm" if highest[k] > 0.5 else "caution",
        f"{until}, {counted(at_risk.sum(), 'customer')} may be outside {_limits(run)} The "
        f"likeliest is {run.roster.name(summary.elements[k])}, with a probability of "
        f"{chance(highest[k])} of being {'below' if side == BELOW else 'above'} at "
        f"{run.clock(summary.times[summary.chance[side].peak_step[k]])}.{dead}",
    )


def _sensor_words(keys: list[Key]) -> str:
    """Return `power, voltage a, voltage b`."""
    words = (place_name(_WORDS.get(key[2], "voltage"), key[1], *key[3:]) for key in keys)
    return name_some(words, 6)


def _lone_doubt(run: RunSummary) -> list[Key]:
    """Return the sensors of a lone voltmeter, if the supply that it shows puts customers out."""
    followed, shift = run.meters.level().followed, run.states.supply_shift
    is_out = (run.customers.chance[ABOVE if shift > 0 else BELOW].peak > 0.5).any()
    if len(followed) != 1 or abs(shift) <= _LEAST_SHIFT or not is_out:
        return []
    return [key for key in run.roster.last if key[0] in followed and key[2] in _VOLTS]


def _faults(run: RunSummary) -> tuple[dict[Key, str], dict[Key, str]]:
    """Return what is wrong with each sensor that needs a visit, and what only may be."""
    sure, unsure = dict[Key, str](), dict[Key, str]()
    counts = {as_key(key): count for key, count in run.predictions.sensors["readings"].items()}
    for key, flags in sorted(run.flags.blamed.items(), key=lambda pair: -pair[1].readings):
        count, is_latest = counts.get(key, flags.readings), flags.last == run.roster.last.get(key)
        is_lasting = is_latest or flags.readings > OFTEN * count
        if is_lasting and flags.readings >= min(_FEWEST_FLAGS, count):
            until = "still at its last" if is_latest else f"last at {run.clock(flags.last)}"
            sure[key] = (
                f"{flags.reason} ({flags.readings:,} of {counted(count, 'reading')} distrusted, "
                f"first at {run.clock(flags.first)}, {until})"
            )
        elif flags.readings >= _FEWEST_FLAGS:
            unsure[key] = f"{counted(flags.readings, 'reading')} distrusted"
    health = run.meters.findings()
    keys = map(as_key, health[sensor_columns(health)].to_numpy())
    for key, row in zip(keys, health.itertuples(), strict=True):
        (sure if row.is_sure else unsure).setdefault(key, row.finding)
    for key in _lone_doubt(run):
        sure.setdefault(key, "no other voltmeter bears out the supply that it shows")
    return sure, unsure


def _by_meter(run: RunSummary, faults: dict[Key, str]) -> pd.DataFrame:
    found = defaultdict[tuple[str, str], dict[str, list[Key]]](lambda: defaultdict(list))
    for key, text in faults.items():
        found[run.roster.name(*key), key[0]][text].append(key)
    rows = [
        (*meter, "\n".join(f"{_sensor_words(keys)}: {text}" for text, keys in texts.items()))
        for meter, texts in found.items()
    ]
    return pd.DataFrame(rows, columns=["meter", "at", "why"])


def visits(run: RunSummary) -> pd.DataFrame | None:
    """List the meters that have a lasting fault.

    Args:
        run: The summary of the run.

    Returns:
        The meter, where it is and what is wrong; None if there is none.
    """
    table = _by_meter(run, _faults(run)[0])
    return _listed(table, len(table)) if len(table) else None


def _visits(run: RunSummary) -> Point:
    sure, unsure = (_by_meter(run, faults) for faults in _faults(run))
    unsure = unsure[~unsure["meter"].isin(sure["meter"])]
    tone: Tone = "alarm" if len(sure) else "fine"
    text = f"{name_some(sure['meter'], _NAMED)}." if len(sure) else "None shows a lasting fault."
    if not (len(sure) or run.meters.is_kept):
        tone = "caution"
        text = (
            f"The method “{run.method}” does not look for lasting faults. The tracker does."
            if not run.flags.blamed
            else f"{text} But the method “{run.method}” finds only gross ones."
        )
    if len(unsure):
        each = (f"{row.meter} ({row.why.replace(chr(10), '; ')})" for row in unsure.itertuples())
        text += f" Only to watch: {name_some(each, 3)}."
    return Point("Meters to visit", tone, text)


def silent(run: RunSummary) -> pd.DataFrame | None:
    """List the meters that have no reading, and then those that stopped.

    Args:
        run: The summary of the run.

    Returns:
        A row for each meter; None if there is none.
    """
    table = run.roster.silent().sort_values("last", na_position="first", kind="stable")
    if table.empty:
        return None
    end = run.states.times[-1]
    since = [
        "no reading in this period"
        if pd.isna(last)
        else f"stopped after {run.clock(last)}, {duration((end - last).total_seconds() / 60)} "
        "before the end"
        for last in table["last"][:_MOST_ROWS]
    ]
    shown = table[:_MOST_ROWS]
    what = [_sensor_words(keys) or "everything" for keys in shown["sensors"]]
    columns = {"meter": shown["meter"], "at": shown["element"], "silent in": what, "how": since}
    return _listed(pd.DataFrame(columns).reset_index(drop=True), len(table))


def _silent(run: RunSummary) -> Point:
    table = run.roster.silent()
    if table.empty:
        return Point("Silent meters", "fine", "None.")
    table["meter"] += [f" ({_sensor_words(keys)})" if keys else "" for keys in table["sensors"]]
    never, stopped = table[table["last"].isna()], table.dropna(subset="last")
    lines = [
        f"{what} {name_some(part['meter'], _NAMED)}."
        for what, part in (("No reading from", never), ("Stopped:", stopped))
        if len(part)
    ]
    together = stopped["last"].value_counts()[:1]
    for last, count in together[together > _NAMED].items():
        lines.append(f"{count:,} end at {run.clock(last)}, so check the export before the meters.")
    return Point("Silent meters", "alarm", " ".join(lines))


def _fit(run: RunSummary) -> Point:
    lines = [run.flags.misfit_warning(run.clock), run.flags.model_warning(run.clock)]
    missed = {} if run.meters.is_kept else run.predictions.missed_voltmeters()
    if missed:
        lines.append(
            f"The estimate is up to {100 * max(missed.values()):.1f} % away, on average, from the "
            f"voltmeters of {name_some((run.roster.name(*key) for key in missed), _NAMED)}. "
            "Either they are wrong or it is."
        )
    share, tone = run.predictions.coverage_percent, "fine"
    is_poor = run.predictions.are_many and side_of(share or 0, findings.COVERAGE) != 0
    if share is not None:
        lines.append(
            f"{written(share, 0, findings.COVERAGE)} % of the readings fell inside the 95 % band "
            "predicted for them" + ", so bands and probabilities are too confident" * is_poor + "."
        )
    if any(lines[:2]) or missed:
        return Point("Fit", "alarm", " ".join(filter(None, lines)))
    if share is None:
        text = f"Not tested: the method “{run.method}” predicted no reading with a band."
        return Point("Fit", "caution", text)
    if not run.predictions.are_many:
        verdict, tone = "There are too few readings to judge it.", "caution"
    elif is_poor:
        verdict, tone = "The estimate fits poorly.", "alarm"
    elif run.meters.level().is_disputed:
        verdict, tone = "It fits only by taking some voltmeters to be wrong.", "caution"
    else:
        verdict = "The estimate fits its readings."
    if any(entry.kind == "warning" for entry in run.account.entries):
        lines.append("See the warnings on the input in the summary.")
        tone = "alarm" if tone == "alarm" else "caution"
    return Point("Fit", tone, " ".join(filter(None, [verdict, *lines])))  # type: ignore[arg-type]


def _level(run: RunSummary) -> list[Point]:
    """Return a line if the level of all voltages is not borne out by several voltmeters."""
    if not any(key[2] in _VOLTS for key in run.roster.last):
        earlier = any(key[2] in _VOLTS for key in run.roster.earlier)
        basis = "earlier readings" if earlier else "the source's voltage in the feeder's file"
        text = (
            f"No voltmeter was read, so it rests on {basis}. An error there shifts every voltage."
        )
        return [Point("Voltage level", "caution", text)]
    if not (text := prose.level(run)):
        return []
    if run.meters.level().is_disputed:
        return [Point("Voltage level", "alarm", text)]
    if abs(shift := run.states.supply_shift) > _LEAST_SHIFT:
        way = "high" if shift > 0 else "low"
        text += (
            f" It puts the supply {100 * abs(shift):.1f} % {way}er than the feeder's file, and the "
            f"readings cannot tell a {way} supply from a meter that reads {way}. Check it against "
            "a second voltmeter before acting on voltages."
        )
    return [Point("Voltage level", "alarm" if _lone_doubt(run) else "caution", text)]
