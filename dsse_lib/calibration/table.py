"""The table of corrections, which people edit. docs/calibration.md describes it."""

import os
from collections.abc import Hashable
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsse_lib.calibration.corrections import KINDS, LINE_CODE, OF_METERS, Corrected, Subject
from dsse_lib.errors import InputError, did_you_mean, quoted
from dsse_lib.network.feeder import Feeder, check_feeder
from dsse_lib.network.rephasing import services_of
from dsse_lib.network.switching import changed_branches
from dsse_lib.readings.files.cells.lists import read_rows
from dsse_lib.readings.files.words.vocabulary import TRUTHS
from dsse_lib.readings.locating import element_names, locate
from dsse_lib.readings.phases import phase_named
from dsse_lib.readings.sides import usual_side
from dsse_lib.readings.stream import TAP_RANGE
from dsse_lib.readings.table import CONVERSIONS, QUANTITIES, SETTINGS

VERSION = 1
COLUMNS = (
    *("kind", "element", "phase", "quantity", "filed", "value", "std", "probability", "evidence"),
    *("side", "version"),
)
Corrections: TypeAlias = pd.DataFrame | str | PathLike[str]
_NEEDED = {"kind", "element", "value"}
_STATES = {"open": False, "closed": True} | TRUTHS
_RANGES = {"tap": TAP_RANGE, "impedance": (0.01, 100), "gain": (0.5, 1.5)}
_OTHER_GAINS = 1e-4, 1e4  # of powers and currents, whose transformers' ratios may be wrong


def apply_corrections(
    feeder: Feeder, readings: pd.DataFrame, corrections: Corrections
) -> tuple[Feeder, pd.DataFrame]:
    """Correct a feeder and its readings, for a `Tracker` or a function of your own.

    `estimate` takes the corrections itself, and also widens its intervals by what the gains leave
    open.

    Args:
        feeder: The network as filed.
        readings: A readings table, as the meters gave it.
        corrections: A table like `Calibration.corrections`, or the path of one.

    Returns:
        The corrected feeder, and the readings as sound meters would have given them.
    """
    corrected = corrected_by(feeder, corrections)
    return corrected.feeder, corrected.readings(readings)


def corrected_by(feeder: Feeder, corrections: Corrections | None) -> Corrected:
    """Check a table of corrections against a feeder.

    Args:
        feeder: The network as filed.
        corrections: A table like `Calibration.corrections`, the path of one, or None for none.

    Returns:
        The corrections, which give the corrected `feeder` and correct `readings`.

    Raises:
        InputError: If a row names nothing in the feeder or has an impossible value. It gives the
            line.
    """
    check_feeder(feeder)
    if corrections is None:
        return Corrected(feeder, {})
    file = None if isinstance(corrections, pd.DataFrame) else corrections
    rows = _rows_of_table(corrections) if file is None else _rows_of_file(file)
    checker, values, lines, stds = _Checker(feeder), {}, dict[Subject, Hashable](), {}

    def refusal(cause: object, line: Hashable, element: str) -> InputError:
        place = f"The corrections, row {line}" if file is None else f"{file}, line {line}"
        return InputError(f"{place}: {cause}", file=file, row=line, element=element)

    for line, cells in rows:
        try:
            subject, value, std = checker.parsed(cells)
            if subject in values:
                raise InputError(f"{subject.kind} of {subject.element} is given twice. Keep one.")
        except InputError as error:
            raise refusal(error, line, cells["element"].lower()) from None
        values[subject], lines[subject] = value, line
        if std and subject.kind in ("gain", "tap"):
            stds[subject] = std / value
    for subject in (subject for subject in values if subject.kind == "phase"):
        service = checker.services[subject.element]
        phases = {
            name: values.get(Subject("phase", name), service.phase) for name in service.elements
        }
        if others := [name for name, phase in phases.items() if phase != values[subject]]:
            cause = (
                f"{subject.element} shares a single-phase lateral with {quoted(others)}, and they "
                "can only move together. Give each of them this phase, or none."
            )
            raise refusal(cause, lines[subject], subject.element)
    return Corrected(feeder, values, checker.services, stds)


def _rows_of_table(table: pd.DataFrame) -> list[tuple[Hashable, dict[str, str]]]:
    for name in sorted(_NEEDED - set(table)):
        raise InputError(f"The corrections have no column {name!r}.")
    cells = table.reindex(columns=COLUMNS).map(lambda x: "" if pd.isna(x) else str(x).strip())
    return [(label, dict(row)) for label, row in cells.iterrows() if any(row)]


def _rows_of_file(path: Any) -> list[tuple[Hashable, dict[str, str]]]:
    if not isinstance(path, str | PathLike):
        raise InputError("Give the corrections as a DataFrame, or as the path of a file.")
    if not os.path.isfile(path := os.path.expanduser(path)):
        raise InputError(f"There is no file {path}. `dsse calibrate` writes one.", file=path)
    needs = "a table of corrections needs a header with the columns kind, element and value."
    rows = read_rows(path, COLUMNS, _NEEDED, needs)
    return [(line, dict.fromkeys(COLUMNS, "") | cells) for line, cells in rows]


def _number(cells: dict[str, str], name: str, low: float, high: float, example: str) -> float:
    try:
        number = float(cells[name].replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = np.nan
    if not low <= number <= high:
        raise InputError(f"`{name}` cannot be {quoted([cells[name]])}. Give {example}.")
    return number


class _Checker:
    """Turns a row's cells into what it corrects, its value and its deviation."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self.services = feeder, services_of(feeder)
        codes = {LINE_CODE + branch.line_code for branch in feeder.branches if branch.line_code}
        self._codes, self._known = codes, element_names(feeder)

    def parsed(self, given: dict[str, str]) -> tuple[Subject, Any, float]:
        """Return the subject, the value and the deviation, or say what is wrong with the row."""
        feeder, cells = self._feeder, {name: text.lower() for name, text in given.items()}
        if cells["version"] and _number(cells, "version", 1, np.inf, str(VERSION)) > VERSION:
            raise InputError(f"this dsse reads corrections up to version {VERSION}. Upgrade.")
        kind, name, side = cells["kind"].replace(" ", "_"), cells["element"], cells["side"]
        if kind not in KINDS:
            hint = did_you_mean(kind, KINDS)
            raise InputError(f"`kind` cannot be {quoted([kind])}.{hint} Use {', '.join(KINDS)}.")
        if name not in (known := self._known | self._codes if kind == "impedance" else self._known):
            raise InputError(
                f"the feeder has no element {quoted([name])}.{did_you_mean(name, known)}"
            )
        if (phase := phase_named(cells["phase"], cells["quantity"] == "va_deg")) is None:
            raise InputError(f"`phase` cannot be {quoted([cells['phase']])}. Give a, b, c or none.")
        std = _number(cells, "std", 0, 100, "a deviation, or none") if cells["std"] else 0.0
        element = feeder.aliases.get(name, name)
        if kind in OF_METERS:
            return *self._of_meter(
                Subject(kind, element, phase, cells["quantity"], side), cells
            ), std
        if kind == "phase":
            return Subject(kind, element), self._phase(element, cells["value"]), std
        if kind == "closed":
            state = _STATES.get(cells["value"])
            value = _number(cells, "value", 0, 1, "0 or 1") if state is None else float(state)
        else:
            value = _number(cells, "value", *_RANGES[kind], "a factor, as 1.025")
        if kind != "impedance":
            changed_branches(feeder, {(name, kind, phase, side): value})  # refuses what is no such
            return (
                Subject(kind, name if name in feeder.switches else element, phase, "", side),
                value,
                std,
            )
        if phase or not element.startswith((LINE_CODE, "line.", "transformer.", "autotrans.")):
            raise InputError(
                "an impedance is that of a whole line or transformer, or of a type of cable as "
                f"{LINE_CODE}NAME. Name one, and no phase."
            )
        return Subject(kind, element), value, std

    def _phase(self, element: str, text: str) -> str:
        if element not in self.services:
            raise InputError(
                f"{element} cannot move to another phase. Only a load or generator can that hangs "
                "on one phase, by itself or by a single-phase line or transformer."
            )
        service, phase = self.services[element], phase_named(text)
        if phase is None or (phase := phase.removesuffix("n")) not in service.wires:
            raise InputError(
                f"`value` cannot be {quoted([text])}: {element} hangs on bus {service.bus}, which "
                f"has the phases {', '.join(sorted(service.wires))}."
            )
        return phase

    def _of_meter(self, subject: Subject, cells: dict[str, str]) -> tuple[Subject, Any]:
        kind, element, phase, quantity, side = subject
        quantity = CONVERSIONS.get(quantity, (quantity,))[0]
        allowed = (
            ("p_kw", "q_kvar") if kind == "sign" else [q for q in QUANTITIES if q not in SETTINGS]
        )
        if quantity not in ("", *allowed):
            raise InputError(
                f"`quantity` cannot be {quoted([quantity])}. Give {', '.join(allowed)}."
            )
        like = quantity or ("p_kw" if kind == "sign" else "vm_v")
        value: Any = phase_named(cells["value"], quantity == "va_deg")
        if kind == "channel_phase" and not (phase and value):
            raise InputError("give the channel's label as `phase`, and its true phase as `value`.")
        # A label may be that of a phase to which another row moves the element.
        checked = value if kind == "channel_phase" else "" if element in self.services else phase
        locate(self._feeder, element, checked, like, side)
        if kind == "sign" and abs(value := _number(cells, "value", -1, 1, "-1")) != 1:
            raise InputError(f"`value` cannot be {quoted([cells['value']])}. Give -1.")
        if kind == "gain":
            limits = _RANGES[kind] if like.startswith("vm") else _OTHER_GAINS
            value = _number(cells, "value", *limits, "the reading over the truth, as 1.004")
        side = usual_side(self._feeder, element, like, side)
        return Subject(kind, element, phase, quantity, side), value
