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
from dsse_lib.calibration.search import Round
from dsse_lib.network.controls import branch_of
from dsse_lib.network.feeder import name_some
from dsse_lib.network.rephasing import Service
from dsse_lib.readings.table import place_name

_LEAST_PROBABILITY, SETTLED, _SUREST = 0.8, 0.99, 0.999
# Of a logarithm that is worth a row. The supply can mimic a transformer's impedance.
_LEAST = {"impedance": 0.05, "windings": 0.1, "tap": 0.01, "gain": 0.0003}
_ODD_SIZE, _DOUBTFUL = np.log(5), 0.95
_UNSEEN = 1e-3  # a voltmeter behind a tap has an energy of 1 at each step
_ENOUGH_EVIDENCE = 17.0  # expected log odds, with which nine in ten wrong choices are found
_STILL_TAP = 0.25  # of a step: a regulator that moves less from step to step is fixed
_CHOICES = {
    "phase": "phases",
    "closed": "loops and capacitors",
    "sign": "clamps",
    "channel_phase": "meters' leads",
}


class Finding(NamedTuple):
    """A row of the table. `best_sensor` is the place of the network's meter that shows it best."""

    subject: Subject
    filed: Any
    value: Any
    std: float
    probability: float
    evidence: str
    best_sensor: int


def _in_words(option: Option) -> str:
    words = {
        "phase": lambda _, phase: f"phase {phase}",
        "closed": lambda subject, state: f"{subject.element} {'closed' if state else 'open'}",
        "sign": lambda subject, _: f"{subject.quantity or 'its power'} reversed",
        "channel_phase": lambda subject, phase: f"lead {subject.phase} on {phase}",
    }
    said = dict.fromkeys(words[subject.kind](subject, value) for subject, value in option.items())
    return " and ".join(said) or "as filed"


def choice_table(found: Round, choices: list[Choice], days: float) -> pd.DataFrame:
    """Return `Calibration.choices`."""
    rows = []
    for k, choice in enumerate(choices):
        log_odds, expected, _ = found.of_choice(k)
        chances, subject = softmax(log_odds), next(iter(choice.options[1]))
        needed = days * _ENOUGH_EVIDENCE / max(np.sort(expected)[1], 1e-6)
        name = place_name(subject.element, subject.phase * (subject.kind == "sign"), subject.side)
        best = chances.argmax()
        rows.append((choice.kind, name, _in_words(choice.options[best]), chances[best], needed))
    return pd.DataFrame(
        rows, columns=["kind", "element", "likeliest", "probability", "days_needed"]
    )


def of_choices(
    found: Round, choices: list[Choice], services: dict[str, Service], days: float
) -> Iterator[Finding]:
    """Yield a finding for each subject of each option that was chosen over the filed one."""
    for k in np.flatnonzero(found.chosen).tolist():
        choice, chosen, (log_odds, _, energy) = choices[k], found.chosen[k], found.of_choice(k)
        option, chances = choice.options[chosen], softmax(log_odds)
        odds = f"{np.exp(-log_odds[0]):,.0f}" if -log_odds[0] < np.log(1e6) else "over a million"
        text = f"The readings of {days:.1f} days favour {_in_words(option)} by {odds} to 1"
        rivals = [
            j for j in np.argsort(-chances) if j not in (0, chosen) and chances[j] > 1 - _DOUBTFUL
        ]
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
            best_sensor = int(energy[0].argmax())
            yield Finding(
                subject, filed, value, np.nan, min(chance, _SUREST), f"{own}.", best_sensor
            )


class _Numbers:
    """Makes findings of weighted sums of the numbers' parts."""

    def __init__(self, found: Round, numbers: Numbers) -> None:
        self.found, self.numbers, self.sums = found, numbers, numbers.to_numbers.toarray()
        parts = slice(len(numbers.family))
        self.mean, self._covariance = found.mean[parts], found.covariance[parts, parts]
        self._rivals = found.priors.rivals(self.mean, self._covariance)

    def finding(
        self, subject: Subject, weights: NDArray, text: str, least: float, start: float = 0
    ) -> Finding | None:
        """Return the finding that a sum is at `least` so far from `start`, if that is shown.

        In `text`, {} stands for its change in words.
        """
        size, std = weights @ self.mean, np.sqrt(weights @ self._covariance @ weights)
        probability = min(ndtr(abs(size - start) / (2 * std)), _SUREST)
        filed, factor = self.numbers.filed(subject), np.exp(size)
        percent = f"{100 * abs(factor - 1):.{0 if subject.kind == 'impedance' else 2}f}"
        text = text.replace("{}", f"{percent} % {'above' if factor > 1 else 'below'}")
        if abs(size) > _ODD_SIZE:
            text += " So large a factor suggests a wrong unit, or a meter on another bus."
        energy = self.found.energy[np.flatnonzero(self.sums @ weights >= weights @ weights)].sum(0)
        is_shown = probability >= _LEAST_PROBABILITY and abs(size - start) >= least
        rivals = (rival for k, rival in self._rivals.items() if weights[k])
        chance, rival = min(rivals, default=(1, 0))
        if chance < _DOUBTFUL and not weights[rival]:
            other = self.numbers.owner[rival]
            text += f" The {other.kind} of {other.element} would explain that as well."
            probability *= chance
            std = np.hypot(std, size * np.sqrt(1 - chance) * (subject.kind == "tap"))
        digits = 3 if subject.kind == "impedance" else 6
        value, std = float(f"{filed * factor:.{digits}g}"), float(f"{filed * factor * std:.2g}")
        row = Finding(subject, round(filed, 6), value, std, probability, text, energy.argmax())
        return row if is_shown else None


def of_numbers(found: Round, numbers: Numbers) -> Iterator[Finding]:
    """Yield the cable types, and then the numbers that differ from their type or from the file."""
    own, written = _Numbers(found, numbers), np.zeros(len(numbers.family))
    for part in np.flatnonzero(numbers.family == "cable type"):
        subject, weights = numbers.owner[part], 1.0 * (np.arange(len(written)) == part)
        text = "Along this type of cable the voltage drops {} what the model gives."
        row = own.finding(subject, weights, text, _LEAST["impedance"])
        if row and subject.element != LINE_CODE:
            written[part] = own.mean[part]
            yield row
    for subjects, weights in zip(numbers.subjects, own.sums, strict=True):
        kind, name = subjects[0][:2]
        run = f"the {len(subjects)} lines from {name} on" if subjects[1:] else "it"
        text = f"Along {run} the voltage drops {{}} what the model gives."
        if kind == "gain":
            text = "It reads {} what the other readings imply, apart from a gain that all share."
        least = _LEAST["windings" if weights[numbers.family == "windings"].any() else kind]
        row = own.finding(subjects[0], weights, text, least, weights @ written)
        if row and kind != "tap":
            yield from (row._replace(subject=subject) for subject in subjects)
    yield from _of_taps(own)


def _of_taps(own: _Numbers) -> Iterator[Finding]:
    """Yield the taps that are off by a step or so. Less may as well be the voltmeters behind them.

    If several are wrong, so may be those that no voltmeter shows. They get a row with the others'
    mean error and its spread.
    """
    shown, unseen, ratios = list[Finding | None](), [], []
    for k, (subject, *_) in enumerate(own.numbers.subjects):
        if subject.kind != "tap" or _moves(own.found, subject.element):
            continue
        changer, weights = branch_of(own.numbers.feeder, subject.element).tap_changer, own.sums[k]
        if not changer and own.found.energy[k].max() < _UNSEEN * len(own.found.model.readings):
            unseen.append(subject)
            continue
        text = "The ratio that fits is {} the filed one."
        shown.append(
            own.finding(subject, weights, text, changer.step / 2 if changer else _LEAST["tap"])
        )
        ratios += [weights @ own.mean] * (not changer)
    yield from filter(None, shown)
    if np.count_nonzero(np.abs(ratios) >= _LEAST["tap"]) > 1 and any(shown):
        size, std = np.mean(ratios), max(np.std(ratios, ddof=1), _LEAST["tap"] / 2)
        text = f"No voltmeter shows this tap. The others are {100 * size:+.1f} % off on average."
        best_sensor = next(filter(None, shown)).best_sensor
        probability = ndtr(abs(size) / (2 * std))
        for subject in unseen:
            filed = own.numbers.filed(subject)
            numbers = round(filed, 6), round(filed * np.exp(size), 4), round(filed * std, 4)
            yield Finding(subject, *numbers, min(probability, _SUREST), text, best_sensor)


def _moves(found: Round, name: str) -> bool:
    """Return whether a tap is a regulator's that moves or is reported, as the tracker expects."""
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
