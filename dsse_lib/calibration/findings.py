"""What a search has shown: the rows of the table of corrections, and what it had to leave open.

A row's probability is that its value is nearer to the truth than the one that it replaces.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from dsse_lib.calibration.choices import Choice, Option
from dsse_lib.calibration.corrections import LINE_CODE, Subject
from dsse_lib.calibration.numbers import Numbers
from dsse_lib.calibration.search import Found
from dsse_lib.network.controls import branch_of
from dsse_lib.network.feeder import name_some
from dsse_lib.network.rephasing import Service
from dsse_lib.readings.table import place_name

_LEAST_PROBABILITY, SETTLED, _SUREST = 0.8, 0.99, 0.999
_NEGLIGIBLE = {"impedance": 0.05, "tap": 0.001, "gain": 0.0002}
_ENOUGH_EVIDENCE = 17.0  # expected log odds, with which nine in ten wrong choices are found
_STILL_TAP = 0.25  # of a step: a regulator that moves less from step to step is fixed
_CHOICES = {
    "phase": "phases",
    "closed": "loops and capacitors",
    "sign": "clamps",
    "channel_phase": "meters' leads",
}


class Finding(NamedTuple):
    """A row of the table. `witness` is the place, among the network's meters, that sees it best."""

    subject: Subject
    filed: Any
    value: Any
    std: float
    probability: float
    evidence: str
    witness: int


def _in_words(option: Option) -> str:
    words = {
        "phase": lambda _, phase: f"phase {phase}",
        "closed": lambda subject, state: f"{subject.element} {'closed' if state else 'open'}",
        "sign": lambda subject, _: f"{subject.quantity or 'its power'} reversed",
        "channel_phase": lambda subject, phase: f"lead {subject.phase} on {phase}",
    }
    said = dict.fromkeys(words[subject.kind](subject, value) for subject, value in option.items())
    return " and ".join(said) or "as filed"


def choice_table(found: Found, choices: list[Choice], days: float) -> pd.DataFrame:
    """Return `Calibration.choices`."""
    rows = []
    for choice, log_odds, expected in zip(choices, found.log_odds, found.expected, strict=True):
        chances, subject = softmax(log_odds), next(iter(choice.options[1]))
        needed = days * _ENOUGH_EVIDENCE / max(np.sort(expected)[1], 1e-6)
        name = place_name(subject.element, subject.phase * (subject.kind == "sign"), subject.side)
        best = chances.argmax()
        rows.append((choice.kind, name, _in_words(choice.options[best]), chances[best], needed))
    return pd.DataFrame(
        rows, columns=["kind", "element", "likeliest", "probability", "days_needed"]
    )


def of_choices(
    found: Found, choices: list[Choice], services: dict[str, Service], days: float
) -> Iterator[Finding]:
    """Yield a finding for each subject of each option that was chosen over the filed one."""
    for choice, chosen, log_odds, energy in zip(
        choices, found.chosen, found.log_odds, found.witnesses, strict=True
    ):
        option, chances = choice.options[chosen], softmax(log_odds)
        odds = -log_odds[0] / np.log(10)
        odds = f"{10**odds:,.0f}" if odds < 4 else f"1e{odds:.0f}"
        text = f"The readings of {days:.1f} days favour {_in_words(option)} by {odds} to 1"
        rivals = [k for k in np.argsort(-chances) if k not in (0, chosen) and chances[k] > 0.05]
        if rivals:
            text += f", but can hardly tell that from {_in_words(choice.options[rivals[0]])}"
        for subject, value in option.items():
            own, chance = text, sum(chances[[o.get(subject) == value for o in choice.options]])
            filed = {"sign": 1, "channel_phase": subject.phase}.get(subject.kind)
            if subject.kind == "closed":
                filed = 1 - value
            elif subject.kind == "phase":
                filed, others = services[subject.element].phase, [s.element for s in option]
                others.remove(subject.element)
                own += f"; its lateral also has {name_some(others, 3)}" * bool(others)
            witness = int(energy[0].argmax())
            yield Finding(subject, filed, value, np.nan, min(chance, _SUREST), f"{own}.", witness)


def of_numbers(found: Found, numbers: Numbers) -> Iterator[Finding]:
    """Yield the cable types, and then the numbers that differ from their type or from the file."""
    to_numbers, n_parts = numbers.to_numbers.toarray(), len(numbers.variances)
    mean, covariance = found.mean[:n_parts], found.covariance[:n_parts, :n_parts]

    def finding(subject: Subject, weights: NDArray, start: float, text: str) -> Finding | None:
        size, std = weights @ mean, np.sqrt(weights @ covariance @ weights)
        probability = ndtr(abs(size - start) / (2 * std))
        if probability < _LEAST_PROBABILITY or abs(size - start) < _NEGLIGIBLE[subject.kind]:
            return None
        filed, factor = numbers.filed(subject), np.exp(size)
        change = f"{abs(factor - 1):.{0 if subject.kind == 'impedance' else 2}%}".replace("%", " %")
        text = text.format(f"{change} {'above' if factor > 1 else 'below'}")
        witness = int(found.energy[to_numbers @ weights >= weights @ weights].sum(axis=0).argmax())
        rounded = (
            float(f"{x:.{n}g}")
            for x, n in ((filed, 6), (filed * factor, 6), (filed * factor * std, 2))
        )
        return Finding(subject, *rounded, min(probability, _SUREST), text, witness)

    written = np.zeros(n_parts)
    for part in np.flatnonzero(numbers.family == "cable type"):
        subject, weights = numbers.owner[part], 1.0 * (np.arange(n_parts) == part)
        text = "Along this type of cable the voltage drops {} what the model gives."
        if subject.element != LINE_CODE and (row := finding(subject, weights, 0, text)):
            written[part] = mean[part]
            yield row
    for subjects, weights in zip(numbers.subjects, to_numbers, strict=True):
        kind, name = subjects[0][:2]
        if kind == "gain":
            text = (
                "It reads {} what the other readings imply, apart from a gain that all voltmeters "
                "on its phase share."
            )
        elif kind == "tap" and _moves(found, name):
            continue
        elif kind == "tap":
            text = "The ratio that fits is {} the filed one, unless the voltmeters behind it all err alike."
        else:
            run = f"the {len(subjects)} lines from {name} on" if subjects[1:] else "it"
            text = f"Along {run} the voltage drops {{}} what the model gives."
        if row := finding(subjects[0], weights, weights @ written, text.replace("{}", "{0}", 1)):
            yield from (row._replace(subject=subject) for subject in subjects)


def _moves(found: Found, name: str) -> bool:
    """Return whether a tap is a regulator's that moves, or is reported: the tracker follows those."""
    model, changer = found.model, branch_of(found.model.feeder, name).tap_changer
    if changer is None:
        return False
    if name in model.archive.reported or (name, "tap") not in model.moving:
        return True
    moves = found.scales.mixing[model.moving.index((name, "tap")) - len(model.moving)]
    return bool(np.linalg.norm(moves) > _STILL_TAP * changer.step)


def open_questions(table: pd.DataFrame, days: float) -> Iterator[str]:
    """Yield for each kind of choice which ones the readings do not settle, and what would."""
    for kind, own in table.groupby("kind", sort=False):
        if len(left := own[own["probability"] < SETTLED]):
            needed = max(left["days_needed"].median(), 2 * days)
            remedy = f"About {needed:,.0f} days of such readings would settle half of them"
            if needed > 365:
                remedy = (
                    "More days would not help much, but voltmeters on each phase near them would"
                )
            yield (
                f"The readings of {days:.1f} days do not settle {len(left)} of {len(own)} "
                f"{_CHOICES[kind]}: {name_some(left['element'], 5)}. {remedy}."
            )
