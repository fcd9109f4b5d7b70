"""The report's opening: a line on each thing that may call for action, and the lists behind it."""

from dsse_lib.network.feeder import name_some
from dsse_lib.reporting.report import findings, prose
from dsse_lib.reporting.report.opening.lists import NAMED, Point, Tone
from dsse_lib.reporting.report.opening.of_customers import (
    customers,
    customers_ahead,
    customers_point,
    outlook_point,
)
from dsse_lib.reporting.report.opening.of_meters import (
    LEAST_SHIFT,
    lone_voltmeter,
    silent,
    silent_point,
    visits,
    visits_point,
)
from dsse_lib.reporting.report.readings import COVERAGE
from dsse_lib.reporting.report.roster import MAGNITUDES
from dsse_lib.reporting.report.rounding import written
from dsse_lib.reporting.report.summary import RunSummary

__all__ = ["Point", "customers", "customers_ahead", "points", "silent", "visits"]


def points(run: RunSummary) -> list[Point]:
    """Say what calls for action. Where the estimate itself is in doubt, that comes first.

    Args:
        run: The summary of the run.

    Returns:
        The lines of the report's opening, for `Blocks.points`.
    """
    trust = [_fit(run), *_level(run)]
    voltages = customers_point(run)
    if voltages.tone == "fine" and any(point.tone == "alarm" for point in trust):
        voltages = voltages._replace(tone="caution")
    found = [voltages, *_network(run), visits_point(run), silent_point(run)]
    found = (
        [p for p in trust if p.tone == "alarm"] + found + [p for p in trust if p.tone != "alarm"]
    )
    if run.ahead:
        ahead, doubts = (
            outlook_point(run),
            [x for x in run.warnings if x.startswith("The forecast")],
        )
        tone = "caution" if doubts and ahead.tone == "fine" else ahead.tone
        found.append(Point(ahead.title, tone, " ".join([ahead.text, *doubts])))
    if all(point.tone != "alarm" for point in found):
        found.insert(0, Point("Nothing to act on", "fine", ""))
    return found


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


def _fit(run: RunSummary) -> Point:
    lines = [run.flags.misfit_warning(run.clock), run.flags.model_warning(run.clock)]
    missed = {} if run.meters.is_kept else run.predictions.missed_voltmeters()
    if missed:
        lines.append(
            f"The estimate is up to {100 * max(missed.values()):.1f} % away, on average, from the "
            f"voltmeters of {name_some((run.roster.name(*key) for key in missed), NAMED)}. "
            "Either they are wrong or it is."
        )
    share, is_poor = run.predictions.coverage_percent, run.predictions.is_overconfident
    tone: Tone = "fine"
    if share is not None:
        lines.append(
            f"{written(share, 0, COVERAGE)} % of the readings fell inside the 95 % band "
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
    return Point("Fit", tone, " ".join(filter(None, [verdict, *lines])))


def _level(run: RunSummary) -> list[Point]:
    """Return a line if the level of all voltages is not borne out by several voltmeters."""
    if not run.roster.voltmeters:
        earlier = any(key[2] in MAGNITUDES for key in run.roster.earlier)
        basis = "earlier readings" if earlier else "the source's voltage in the feeder's file"
        text = (
            f"No voltmeter was read, so it rests on {basis}. An error there shifts every voltage."
        )
        return [Point("Voltage level", "caution", text)]
    if not (text := prose.level(run)):
        return []
    if run.meters.level().is_disputed:
        return [Point("Voltage level", "alarm", text)]
    if abs(shift := run.states.supply_shift) > LEAST_SHIFT:
        way = "high" if shift > 0 else "low"
        text += (
            f" It puts the supply {100 * abs(shift):.1f} % {way}er than the feeder's file, and the "
            f"readings cannot tell a {way} supply from a meter that reads {way}. Check it against "
            "a second voltmeter before acting on voltages."
        )
    return [Point("Voltage level", "alarm" if lone_voltmeter(run) else "caution", text)]
