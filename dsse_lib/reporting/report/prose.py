"""The report's sentences that depend on the run. Each is "" where there is nothing to say."""

from collections import defaultdict

import numpy as np

from dsse_lib.estimators.predictions import MISFIT_WARNING
from dsse_lib.network.feeder import name_some
from dsse_lib.reporting.report.findings import (
    ROWS,
    counted,
    metered,
)
from dsse_lib.reporting.report.rounding import chance
from dsse_lib.reporting.report.states import largest
from dsse_lib.reporting.report.summary import RunSummary


def period(run: RunSummary) -> str:
    """Say which time the report covers.

    Args:
        run: The summary of the run.

    Returns:
        One sentence.
    """
    return f"{_when(run).capitalize()} ({run.zone or 'the clock of the files'})."


def _when(run: RunSummary) -> str:
    first, last = map(run.clock, run.states.times[[0, -1]])
    return f"from {first} to {last}" if len(run.states.times) > 1 else f"at {first}"


def durations(run: RunSummary) -> str:
    """Explain the columns of the list of customers.

    Args:
        run: The summary of the run.

    Returns:
        The note, or "" if there is no need for it.
    """
    if not (run.states.has_deviations and run.customers.step_min.any()):
        return ""
    return (
        "“For” adds up the times at which that is more likely than not, and “expected” weighs "
        "every time by its probability. The probability shown is the highest."
    )


def scope(run: RunSummary) -> str:
    """Say what was estimated, how and from what.

    Args:
        run: The summary of the run.

    Returns:
        One sentence.
    """
    count = len(run.states.times)
    when = f"at {count:,} times " * (count > 1) + _when(run)
    options = ", ".join(f"{name} = {value}" for name, value in run.options.items())
    return (
        f"{counted(len(run.feeder.nodes), 'node')} {when} "
        f"({run.zone or 'the clock of the files'}), estimated from "
        f"{counted(run.n_readings, 'reading')} of {counted(len(metered(run)), 'element')} "
        f"by the method “{run.method}”" + (f" with {options}." if options else ".")
    )


def verdict(run: RunSummary) -> str:
    """Say whether the voltages keep their limits, and where they do so least.

    Args:
        run: The summary of the run.

    Returns:
        One sentence.
    """
    states, limits = run.states, run.limits_text
    highest = np.fmax.reduce(states.risk.peak, initial=0.0)
    if highest < 0.025:
        bands = ", and so do their 95 % bands" if states.has_deviations else ""
        return f"All estimated voltages stay within {limits}{bands}".removesuffix(".") + "."
    if highest <= 0.5:
        (node,) = largest(states.risk.peak, 1)
        return (
            f"All estimated voltages stay within {limits}, but the true one at "
            f"{run.node_name(node)} may not: the probability reaches {chance(highest)}."
        )
    (node,) = largest(states.concern, 1)
    where, percent = f"most of all at {run.node_name(node)}", 100 * states.risk.mean[node]
    if len(states.times) > 1:
        rounded = f"{min(percent, 99):.0f}" if percent >= 1 else f"{percent:.1g}"
        where += ", all the time" if percent > 99.95 else f", for about {rounded} % of the time"
    return f"Estimated voltages leave the range {limits}, {where}."


def grave_caution(run: RunSummary) -> str:
    """Warn if the readings contradict the estimate, or the feeder's model.

    Args:
        run: The summary of the run.

    Returns:
        The warning, or "".
    """
    lines = [run.flags.misfit_warning(run.clock), run.flags.model_warning(run.clock)]
    return " ".join(filter(None, lines + [level(run)] * run.meters.level().is_disputed))


def level(run: RunSummary) -> str:
    """Say why the level of the voltages may be wrong, naming the voltmeters.

    Args:
        run: The summary of the run.

    Returns:
        The note, or "" if there is no need for it.
    """
    names = defaultdict[str, list[str]](list)
    for key in run.roster.voltmeters:
        names[key[0]].append(run.roster.name(*key))
    return run.meters.level().doubt(lambda element: "/".join(dict.fromkeys(names[element])))


def cautions(run: RunSummary) -> list[str]:
    """Say what the reader should know before trusting the numbers.

    Args:
        run: The summary of the run.

    Returns:
        The notes, for `Blocks.cautions`.
    """
    lines = [line for line in run.warnings if not line.startswith(MISFIT_WARNING)]
    if run.predictions.is_overconfident:
        lines.append(
            "Far fewer than 95 % of the readings fell inside their bands, so the bands and "
            "probabilities below are likely too confident. See the section on predictions."
        )
    if (dead := run.states.dead_steps > 0).any():
        buses = run.feeder.nodes["bus"][dead]
        lines.append(
            f"No supply, for all or part of the time, at {counted(buses.nunique(), 'bus')}: "
            f"{name_some(map(str, buses))}. A node is left out of the figures while it is dead."
        )
    account = run.account.table()
    lines += list(account.loc[account["kind"] == "warning", "detail"][:ROWS])
    if skipped := account.loc[account["kind"] == "skipped", "readings"].sum():
        lines.append(f"Skipped {counted(skipped, 'reading')}; the last section says why.")
    if not run.states.has_deviations:
        lines.append(
            f"The method “{run.method}” gives no deviations, so there are no bands, and a voltage "
            "counts as either inside or outside the limits. The tracker gives them."
        )
    return lines


def layout(run: RunSummary) -> str:
    """Note that the maps are not to scale, if the feeder has no coordinates.

    Args:
        run: The summary of the run.

    Returns:
        The note, or "" if there is no need for it.
    """
    if run.feeder.nodes["x"].nunique() > 1 or run.feeder.nodes["y"].nunique() > 1:
        return ""
    return "The model has no coordinates, so the feeder is drawn as a tree from its source."


def averaging(run: RunSummary) -> str:
    """Note that the readings are means over intervals, which can hide short excursions.

    Args:
        run: The summary of the run.

    Returns:
        The note, or "" if there is no need for it.
    """
    if run.minutes <= 1:
        return ""
    return (
        f"Most readings are means over {run.minutes:g} minutes, so read the estimates and bands "
        "as such means too. Shorter dips and peaks can lie outside them."
    )


def how_predicted(run: RunSummary) -> str:
    """Say where the predictions come from, if not from the method itself.

    Args:
        run: The summary of the run.

    Returns:
        The note, or "" if there is no need for it.
    """
    if run.method_predicts or not run.predictions.sensors["predicted"].any():
        return ""
    return (
        f"The method “{run.method}” makes no predictions of its own, so its estimate of the time "
        "before stands in for them."
    )
