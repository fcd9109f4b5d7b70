"""Finds what is wrong with a model, and checks the corrections on days that it did not use."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dsse_lib.calibration import findings
from dsse_lib.calibration.archive import Archive, archive_of
from dsse_lib.calibration.choices import choices_of
from dsse_lib.calibration.corrections import KINDS, Corrected
from dsse_lib.calibration.numbers import Numbers
from dsse_lib.calibration.search import Search
from dsse_lib.calibration.table import COLUMNS, VERSION
from dsse_lib.errors import InputError
from dsse_lib.metrics import rmse
from dsse_lib.network.feeder import Feeder, check_feeder, name_some
from dsse_lib.network.rephasing import services_of
from dsse_lib.readings.checks import checked_with_warnings
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import VOLTAGES, key_table
from dsse_lib.readings.time_grid import StepLike, as_step

MOST_LEGS = MOST_METERS = 500
_FEWEST_STEPS, _HELD_OUT = 32, 0.25
_DAY = pd.Timedelta(days=1)
_WORSE, _MOST_UNREST = 1.05, 20.0
# A miss is gross at so many times the size that this share of its meter's stay under. For Gaussian
# noise that is four sigmas. An error that shows at over a tenth of the steps is never gross.
_GROSS, _USUAL_SHARE = 2.5, 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` found.

    A meter's *miss* is its deleted residual: its reading less what the model and the other readings
    of that step imply. A voltmeter's rare gross misses come from faulty readings, and are left out
    of `fit` and `misses` for both models alike.

    Attributes:
        feeder: The feeder with the corrections applied.
        corrections: The table of corrections, for `estimate` and `apply_corrections`.
        choices: A row for each phase, loop, clamp and set of leads that was weighed, with the
            `likeliest` option, its `probability`, and the `days_needed` of such readings to find an
            error there.
        fit: The root mean square of the voltmeters' misses in p.u., as `filed` and `corrected`. Its
            rows are the steps that were "used" and "held out", from `first` to `last`.
        notes: What the readings could not settle, and what was left out.
        misses: The misses of the voltmeters and flow meters at each held-out step, as filed and
            corrected, each in units of its meter's size.
        best_sensors: For each row of `corrections`, the sensor that shows it best.
    """

    feeder: Feeder
    corrections: pd.DataFrame
    choices: pd.DataFrame
    fit: pd.DataFrame
    notes: tuple[str, ...]
    misses: pd.DataFrame
    best_sensors: list[tuple[str, ...]]

    def __repr__(self) -> str:
        counts = self.corrections["kind"].value_counts(sort=False)
        found = ", ".join(f"{count} {kind}" for kind, count in counts.items()) or "none"
        before, after = self.fit.loc["held out", ["filed", "corrected"]]
        text = f"Corrections for {self.feeder.name}: {found}."
        if np.isfinite(before):
            text += (
                f" On held-out readings the voltmeters are missed by {before:.2g} p.u. as filed, "
                f"and by {after:.2g} corrected."
            )
        return text


def check_size(feeder: Feeder) -> None:
    """Refuse a feeder that is too large: the work grows with the cube of the customers."""
    if len(feeder.injections) > MOST_LEGS:
        raise InputError(
            f"{feeder.name} has {len(feeder.injections):,} loads and generators, counted by phase, "
            f"and a calibration takes up to {MOST_LEGS}. Make a model of one part, with its source "
            "at that part's head, and calibrate each by itself."
        )


def calibrate(feeder: Feeder, readings: pd.DataFrame, step: StepLike | None = None) -> Calibration:
    """Find wrong phases, impedances, taps, switch states and meters from an archive of readings.

    The last quarter of the steps is held out, to check the corrections.

    Args:
        feeder: The network as filed, with up to 500 legs of loads and generators.
        readings: A readings table, of which the voltages and powers are used. A week or more from
            most customers does well.
        step: The readings are averaged over steps of this length, as "30min". By default it is
            their own step, or the first multiple of it that is at least 10 minutes.

    Returns:
        The corrections, the fit before and after, and what the readings could not settle.

    Raises:
        InputError: If the archive has under 32 steps, or under two or over 500 sensors of voltages
            and flows.
    """
    check_feeder(feeder)
    check_size(feeder)
    return calibrate_checked(feeder, checked_with_warnings(feeder, readings), step)


def calibrate_checked(feeder: Feeder, table: pd.DataFrame, step: StepLike | None) -> Calibration:
    """Do as `calibrate`, on a readings table that has been checked."""
    if table.empty:
        raise InputError("There are no readings with a value, so there is nothing to calibrate on.")
    archive = _enough(archive_of(feeder, table, None if step is None else as_step(step)))
    used = np.arange(_first_held_out(archive))
    services, days = services_of(archive.feeder), len(used) * archive.step / _DAY
    numbers, choices = Numbers(archive), choices_of(archive, services)
    found = Search(archive, used, services, numbers, choices, {}).best_without_faults()
    archive = _with_faults_noted(found.model.archive, archive)
    rows = [*findings.of_choices(found, choices, services, days)]
    rows += findings.of_numbers(found, numbers)
    rows.sort(key=lambda row: KINDS.index(row.subject.kind))
    values = {row.subject: row.value for row in rows}

    columns = pd.MultiIndex.from_frame(key_table(archive.keys[row] for row in found.model.rows))
    check = Search(archive, used, services, Numbers(archive, are_asked=False), [], {})
    misses = {"filed": check.misses()}
    misses["corrected"] = replace(check, given=values).misses() if rows else misses["filed"]
    tables = {name: pd.DataFrame(each, archive.times, columns) for name, each in misses.items()}
    both = pd.concat(tables, axis=1)
    held_out = _without_faults(both[len(used) :])
    fit = _fit({"used": _without_faults(both[: len(used)]), "held out": held_out})
    table = findings.choice_table(found, choices, days)
    doubts = [*findings.open_questions(table, days)]
    if found.unrest > _MOST_UNREST:
        doubts.append(
            "The search did not come to rest, so the model may have an error of another kind."
        )
    if fit.at["held out", "corrected"] > _WORSE * fit.at["held out", "filed"]:
        doubts.append(
            "The corrections make the held-out readings fit worse. The feeder may have been "
            "changed during the archive: calibrate on the readings since then."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    asked = {subject.element for choice in choices for subject in choice.options[1]}
    notes = (*doubts, *_limits(rows, sorted(set(services) - asked)), *archive.notes)
    corrected = Corrected(feeder, values, services).feeder
    best_sensors = [columns[row.best_sensor] for row in rows]
    return Calibration(corrected, _table(rows), table, fit, notes, held_out, best_sensors)


def _enough(archive: Archive) -> Archive:
    """Return the steps in which the network was read, or say what more is needed."""
    is_network = ~Sensors(archive.feeder, archive.keys).is_direct
    archive = archive.take(~np.isnan(archive.values[:, is_network]).all(axis=1))
    minutes, count = archive.step / pd.Timedelta(minutes=1), int(is_network.sum())
    if count > MOST_METERS:
        raise InputError(
            f"The readings have {count:,} channels of voltages and flows, and a calibration takes "
            f"up to {MOST_METERS}. Leave some meters out."
        )
    if count >= 2 and len(archive.times) >= _FEWEST_STEPS:
        return archive
    lack = f"has {count} usable channel{'s' * (count != 1)} of voltages or of flows, and needs two"
    if count >= 2:
        lack = f"is too short: it has voltages or flows in {len(archive.times)} steps"
    raise InputError(
        f"The archive {lack}. A calibration needs at least {_FEWEST_STEPS} steps of {minutes:g} "
        f"minutes ({_FEWEST_STEPS * minutes / 60:.3g} hours), and does well with a week or more of "
        "the power and the voltage of most customers." + "".join(f" {n}" for n in archive.notes)
    )


def _with_faults_noted(screened: Archive, whole: Archive) -> Archive:
    count = np.count_nonzero(np.isnan(screened.values) & ~np.isnan(whole.values))
    if not count:
        return screened
    some = "1 reading was" if count == 1 else f"{count:,} readings were"
    note = f"{some} left out as contradicted by the other readings of the same step."
    return replace(screened, notes=(*screened.notes, note))


def _first_held_out(archive: Archive) -> int:
    """Return where the last quarter of the steps begins, in whole days if it has one."""
    count, a_day = _HELD_OUT * len(archive.times), _DAY / archive.step
    return len(archive.times) - round(count // a_day * a_day or count)


def _of_voltmeters(misses: pd.DataFrame) -> pd.DataFrame:
    return misses.loc[:, misses.columns.isin(VOLTAGES, "quantity")]


def _without_faults(misses: pd.DataFrame) -> pd.DataFrame:
    """Blank the voltmeters' rare gross misses, which would swamp the difference between models.

    A faulty reading causes them, at its own meter or at others. A miss that is gross under either
    model is blanked under both, so that the two are still compared on the same readings.
    """
    size = _of_voltmeters(misses).abs()
    if size.empty:
        return misses
    is_gross = size > _GROSS * size.quantile(_USUAL_SHARE)
    either = is_gross["filed"] | is_gross["corrected"]
    blanked = pd.concat({"filed": either, "corrected": either}, axis=1)
    return misses.mask(blanked.reindex(columns=misses.columns, fill_value=False))


def _fit(periods: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for period, misses in periods.items():
        rows[period] = {"first": misses.index[0], "last": misses.index[-1]}
        for name in ("filed", "corrected"):
            values = _of_voltmeters(misses[name]).to_numpy()
            known = values[~np.isnan(values)]
            rows[period][name] = rmse(known) if len(known) else np.nan
    return pd.DataFrame.from_dict(rows, orient="index")


def _limits(rows: list[findings.Finding], unmetered: list[str]) -> list[str]:
    """Return what no archive of these meters can tell."""
    stds = [row.std for row in rows if row.subject.kind == "gain"]
    allowed = f" Estimates with these corrections allow {np.median(stds or [0]):.2%} for it."
    notes = [
        "A gain that all voltmeters on one phase share cannot be told from the supply's voltage."
        + allowed.replace("%", " %") * bool(stds)
    ]
    if unmetered:
        notes.append(f"These have no meter, so their phases stay as filed: {name_some(unmetered)}.")
    return notes


def _table(rows: list[findings.Finding]) -> pd.DataFrame:
    records = [row._asdict() | row.subject._asdict() | {"version": VERSION} for row in rows]
    table = pd.DataFrame(records, columns=list(COLUMNS), dtype=object)
    table = table.astype({"std": float, "probability": float, "version": int})
    return table.round({"probability": 3})
