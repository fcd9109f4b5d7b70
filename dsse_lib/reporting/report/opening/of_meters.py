"""The meters that call for action: those with a lasting fault, and the silent ones."""

from collections import defaultdict

import pandas as pd

from dsse_lib.estimators.meter_health import OFTEN
from dsse_lib.network.feeder import name_some
from dsse_lib.readings.table import Key, as_key, place_name, sensor_columns
from dsse_lib.reporting.report.customers import ABOVE, BELOW
from dsse_lib.reporting.report.findings import counted
from dsse_lib.reporting.report.opening import lists
from dsse_lib.reporting.report.opening.lists import NAMED, Point, Tone, listed
from dsse_lib.reporting.report.rounding import duration
from dsse_lib.reporting.report.summary import RunSummary

LEAST_SHIFT = 0.01  # of the supply from its filed voltage
_FEWEST_FLAGS = 3
_WORDS = {"p_kw": "power", "q_kvar": "reactive power", "i_a": "current", "va_deg": "angle"}


def visits(run: RunSummary) -> pd.DataFrame | None:
    """List the meters that have a lasting fault.

    Args:
        run: The summary of the run.

    Returns:
        The meter, where it is and what is wrong; None if there is none.
    """
    table = _by_meter(run, _faults(run)[0])
    return listed(table, len(table)) if len(table) else None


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
        for last in table["last"][: lists.MOST_ROWS]
    ]
    shown = table[: lists.MOST_ROWS]
    what = [_sensor_words(keys) or "everything" for keys in shown["sensors"]]
    columns = {"meter": shown["meter"], "at": shown["element"], "silent in": what, "how": since}
    return listed(pd.DataFrame(columns).reset_index(drop=True), len(table))


def visits_point(run: RunSummary) -> Point:
    """Return the line on the meters to visit, and those only to watch."""
    sure, unsure = (_by_meter(run, faults) for faults in _faults(run))
    unsure = unsure[~unsure["meter"].isin(sure["meter"])]
    tone: Tone = "alarm" if len(sure) else "fine"
    text = f"{name_some(sure['meter'], NAMED)}." if len(sure) else "None shows a lasting fault."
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


def silent_point(run: RunSummary) -> Point:
    """Return the line on the silent meters."""
    table = run.roster.silent()
    if table.empty:
        return Point("Silent meters", "fine", "None.")
    table["meter"] += [f" ({_sensor_words(keys)})" if keys else "" for keys in table["sensors"]]
    never, stopped = table[table["last"].isna()], table.dropna(subset="last")
    lines = [
        f"{what} {name_some(part['meter'], NAMED)}."
        for what, part in (("No reading from", never), ("Stopped:", stopped))
        if len(part)
    ]
    together = stopped["last"].value_counts()[:1]
    for last, count in together[together > NAMED].items():
        lines.append(f"{count:,} end at {run.clock(last)}, so check the export before the meters.")
    return Point("Silent meters", "alarm", " ".join(lines))


def lone_voltmeter(run: RunSummary) -> list[Key]:
    """Return the sensors of a lone voltmeter, if the supply that it shows puts customers out."""
    followed, shift = run.meters.level().followed, run.states.supply_shift
    is_out = (run.customers.chance[ABOVE if shift > 0 else BELOW].peak > 0.5).any()
    if len(followed) != 1 or abs(shift) <= LEAST_SHIFT or not is_out:
        return []
    return [key for key in run.roster.voltmeters if key[0] in followed]


def _sensor_words(keys: list[Key]) -> str:
    """Return `power, voltage a, voltage b`."""
    words = (place_name(_WORDS.get(key[2], "voltage"), key[1], *key[3:]) for key in keys)
    return name_some(words, 6)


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
    for key in lone_voltmeter(run):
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
