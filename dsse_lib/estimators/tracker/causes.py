"""The heavy tails of the network's readings: what has jumped, if their innovations are too large?

Any unread power, any part of the supply and any offset may have jumped, a reading may be wrong, or
the step's samples may be far from simultaneous. Each cause has odds and a Student's t size. The
likeliest get the variance that makes their jump ordinary, one round at a time, so a step that
several meters confirm is followed at once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.gaussian import student, whitener
from dsse_lib.estimators.tracker.layout import GENERATOR, IMBALANCE, LOAD
from dsse_lib.estimators.tracker.learning import Model
from dsse_lib.estimators.tracker.meters import NONE, Meters
from dsse_lib.estimators.tracker.offsets import Offsets
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.estimators.tracker.trial import Trial

# The odds of each jump at a step, and its size. A power's size is in its usual changes, and a
# wrong reading's in its own size. A voltmeter that is wrong twice running has a new gain.
_POWER_ODDS, _POWER_SIZE = np.array([0.01, 0.002]), 3.0
_POWER_SHARES = np.array([0.5, 0.1])  # of its rating, besides
_SUPPLY_ODDS, _SUPPLY_SIZES = np.array(
    [[0.01, 1e-4, 1e-3, 3e-3, 1e-3], [0.01, 0.003, 0.1, 0.006, 1]]
)
_OFFSET_ODDS, _OFFSET_SIZES, _LEAST_OFFSET = 1e-5, np.array([0.02, 0.2]), 0.01  # volts, amperes
_WRONG_ODDS, _WRONG_SIZE, _AGAIN_ODDS = 3e-4, 0.1, 0.3
_WRONG_FLOW_ODDS = 1e-5  # the screen has looked for slips
_REACH_KW, _REACH = 50.0, 2.0  # a power stays within this, or within so many ratings...
_PATIENCE = 3  # ...until a sensor has been thought wrong so many times running
_JUMPS_A_STEP = 0.1  # where powers are found to jump less often, their odds fall in proportion
_SKEWED = 0.3  # of the squared moves, as noise
_MOST_ROUNDS, _MOST_DENIED, _AT_ONCE = 12, 3, 300


class Found(NamedTuple):
    """Variances to add to x (n,) and to the noise (m,), and which readings are `wrong`.

    `scores` (m,) are `S^-1 e` for the innovations e, and `information` the diagonal of `S^-1`.
    `chance` (n,) is that of a jump, and `denied` the loads whose own readings are wrong.
    """

    added: NDArray
    noise: NDArray
    wrong: NDArray
    scores: NDArray
    information: NDArray
    chance: NDArray
    denied: list[int]

    @classmethod
    def none(cls, n: int, m: int) -> "Found":
        """Return no cause."""
        return cls(np.zeros(n), np.zeros(m), np.zeros(m, bool), *np.zeros((2, m)), np.zeros(n), [])

    def joined(self, other: "Found") -> "Found":
        """Return every jump that either has found, and the wrong readings that both have."""
        added, noise = np.maximum(self.added, other.added), np.minimum(self.noise, other.noise)
        return self._replace(added=added, noise=noise, wrong=self.wrong & other.wrong)


class Causes:
    """The causes that the options allow, and each sensor's `wrong_run` of readings on one side."""

    def __init__(self, options: Options, model: Model, supply: Supply, offsets: Offsets) -> None:
        self._options, self._model, self._supply, self._offsets = options, model, supply, offsets
        self._layout, self.wrong_run = model.dynamics.layout, np.zeros(0, int)
        self._was_high, self._jumps = np.zeros(0, bool), np.ones(2)

    def extend(self, meters: Meters) -> None:
        """Take on more sensors."""
        self._meters = meters
        new = (0, len(meters.gain) - len(self.wrong_run))
        self.wrong_run, self._was_high = np.pad(self.wrong_run, new), np.pad(self._was_high, new)

    def note(self, rows: NDArray, found: Found) -> None:
        """Take in what was found in the end for these sensors."""
        is_same = (found.scores > 0) == self._was_high[rows]
        self.wrong_run[rows] = (self.wrong_run[rows] * is_same + 1) * found.wrong
        self._was_high[rows] = found.scores > 0
        self._jumps += found.chance[: self._layout.n_powers].sum(), _JUMPS_A_STEP * (len(rows) > 0)
        self._offsets.prior += found.added[len(found.added) - len(self._offsets.prior) :]

    def source_odds(self, found: Found) -> float:
        """Return the log odds of the source's jumps that were found."""
        source = self._layout.source
        chance = found.chance[self._layout.n_powers :][source].clip(max=1)
        return chance @ np.log(_SUPPLY_ODDS[self._supply.kind[source]])

    def find(
        self, trial: Trial, innovation: NDArray, noise: NDArray, moves: NDArray, skew: float
    ) -> Found:
        """Explain the m network readings that are used, given the own ones.

        `moves` (m,) and `skew` are those of `SensorNoise`.
        """
        batch = trial.batch.take(trial.is_network)
        found = Found.none(len(trial.prior), len(noise))
        index = np.flatnonzero(trial.used[trial.is_network])
        n_groups = -(-len(index) // _AT_ONCE)
        powers, (loads, undone) = self._powers(trial, skew), self._own_jumps(trial)
        of_loads = _table(np.full(len(loads), _WRONG_FLOW_ODDS), 1, 0, 0.5, 1.5)
        for among in (index[start::n_groups] for start in range(n_groups)):
            rows = batch.rows[among]
            extras = self._extras(trial, rows)
            components = np.concatenate([powers[0], extras[0]])
            of_readings = self._readings(trial, rows, batch.values[among], skew)
            table, count = np.hstack([powers[1], extras[1], of_loads, of_readings]), len(components)
            by_load = trial.jacobian.readings(rows, undone) if len(loads) else np.zeros((len(rows), 0))
            columns = np.hstack([trial.jacobian.columns(rows, components), by_load, np.eye(len(rows))])
            covariance = trial.update.covariance(among) + np.diag(noise[among])
            (added, chance), whiten = _explain(
                covariance, innovation[among], columns, table, _SKEWED * moves[among], skew
            )
            found.added[components] = np.maximum(found.added[components], added[:count])
            found.chance[components] = np.maximum(found.chance[components], chance[:count])
            found.denied.extend(loads[chance[count : -len(rows)] > 0.5])
            found.noise[among], found.wrong[among] = added[-len(rows) :], chance[-len(rows) :] > 0.5
            found.scores[among] = whiten.T @ (whiten @ innovation[among])
            found.information[among] = (whiten**2).sum(axis=0)
        return found

    def _own_jumps(self, trial: Trial) -> tuple[NDArray, NDArray]:
        """Return the j loads whose own readings jumped most, and changes (n, j) that undo that."""
        jumped = trial.jumped.reshape(-1, 2) * self._options.screening
        size = np.abs(jumped).sum(axis=1) * (self._layout.kind == LOAD)
        loads = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), _MOST_DENIED)]
        undone = np.zeros((trial.jacobian.supply.stop, len(loads)))
        undone[2 * loads + [[0], [1]], np.arange(len(loads))] = -jumped[loads].T
        return loads, undone

    def _readings(self, trial: Trial, rows: NDArray, values: NDArray, skew: float) -> NDArray:
        """Return the table of wrong readings. A flow may also be from another moment."""
        sensors, is_flow = self._meters.sensors, self._meters.is_power[rows]
        is_angle, may_jump = sensors.is_angle[rows], self._options.jumps and trial.jacobian.is_dense
        odds = np.where(is_angle & (self.wrong_run[rows] > 0), _AGAIN_ODDS, _WRONG_ODDS)
        odds[is_flow] = max(skew, _WRONG_FLOW_ODDS) * may_jump
        sizes = np.where(is_angle, 100, np.maximum(sensors.size[rows], np.abs(values) * is_flow))
        return _table(odds * self._options.screening, _WRONG_SIZE * sizes)

    def _powers(self, trial: Trial, skew: float) -> tuple[NDArray, NDArray]:
        """Return the powers that may jump, and their table. A generator may, after it was read."""
        layout, model = self._layout, self._model
        is_read = np.zeros(layout.n_powers + 1, bool)  # the last stands for no component
        is_read[self._meters.component[trial.batch.rows[trial.used]]] = True
        kind, is_read = layout.kind.repeat(2), is_read[:NONE]
        weight = np.where(is_read, (kind == GENERATOR) * min(30 * skew, 1), kind != IMBALANCE)
        weight = weight * min(self._jumps[0] / self._jumps[1], 1)
        chosen = np.flatnonzero(weight * (self._options.jumps and trial.jacobian.is_dense))
        now, rated_kva = trial.prior[chosen], model.dynamics.rated_kva[chosen // 2]
        usual_kw = np.sqrt(model.shares[:, chosen].sum(axis=0))
        sizes = np.hypot(_POWER_SIZE * usual_kw, _POWER_SHARES[chosen % 2] * rated_kva)
        reach = rated_kva * (_REACH if self.wrong_run.max() < _PATIENCE else 1e6)
        export = np.maximum(reach * (rated_kva / layout.rated_kva[chosen // 2]) ** 2, _REACH_KW)
        demand = np.maximum(reach * ~is_read[chosen], _REACH_KW)  # a generator hardly draws
        bounds = np.minimum(-export - now, 0), np.maximum(demand - now, 0)
        return chosen, _table(_POWER_ODDS[chosen % 2] * weight[chosen], sizes, 0, *bounds)

    def _extras(self, trial: Trial, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Return the extras that may jump and that these sensors can see, and their table."""
        layout, opened, meters = self._layout, np.flatnonzero(self._supply.is_open), self._meters
        rows, kind = rows[self._offsets.is_open(rows)], self._supply.kind[opened]
        rows = rows[~meters.is_power[rows] | (self.wrong_run[rows] >= _PATIENCE)]
        ratios = again = rows[:0]
        if layout.transformers:
            by_offset, n_ratios = trial.jacobian.by_offset, len(layout.transformers)
            ratios = np.intersect1d(by_offset[rows].indices, np.arange(n_ratios))
            again = np.isin(ratios, by_offset[np.flatnonzero(self.wrong_run)].indices)
        odds = np.where(np.concatenate([again, self.wrong_run[rows]]), _AGAIN_ODDS, _OFFSET_ODDS)
        sizes = _OFFSET_SIZES[np.append(0 * ratios, meters.is_power[rows])]
        tables = _table(_SUPPLY_ODDS[kind], _SUPPLY_SIZES[kind]), _table(odds, sizes, _LEAST_OFFSET)
        extras = np.concatenate([opened, layout.ratios.start + ratios, meters.gain[rows]])
        return layout.n_powers + extras, np.hstack(tables)


def _table(
    odds: NDArray,
    size: NDArray | float,
    least: float = 0,
    lowest: NDArray | float = -np.inf,
    highest: NDArray | float = np.inf,
) -> NDArray:
    """Return (5, c): each cause's odds and size, its least magnitude, and its bounds."""
    table = np.empty((5, len(odds)))
    table[0], table[1], table[2], table[3], table[4] = odds, size, least, lowest, highest
    return table


def _explain(
    covariance: NDArray,
    innovation: NDArray,
    columns: NDArray,
    table: NDArray,
    skewed: NDArray,
    skew: float,
) -> tuple[NDArray, NDArray]:
    """Return each cause's variance and chance (2, c), and the whitener of the innovations then.

    A cause moves the m readings along its column (m, c), and the last m are the readings' own.
    Causes that fit alike share a round. The noise `skewed` (m,) has the odds `skew`.
    """
    odds, sizes, least, lowest, highest = table

    def likeliest(others: NDArray) -> tuple[NDArray | None, NDArray]:
        widened = covariance + (columns * others[0]) @ columns.T if others.any() else covariance
        whiten = whitener(widened)
        seen = whiten @ columns
        precision = (seen**2).sum(axis=0) + 1e-100
        size = (whiten @ innovation) @ seen / precision
        density = student(np.sqrt(size**2 + 1 / precision), sizes, 3)
        density *= odds * np.sqrt(2 * np.pi / precision)
        density *= (np.abs(size) >= least) & (size > lowest) & (size < highest)
        evidence = np.log(density + 1e-300) + precision * size**2 / 2
        evidence[density == 0] = -np.inf
        if (best := evidence.max()) < 0:
            return None, whiten
        if skew:
            fits = [
                np.linalg.slogdet(w)[1] - np.sum((w @ innovation) ** 2) / 2
                for w in (whiten, whitener(widened + np.diag(skewed)))
            ]
            if fits[1] - fits[0] + np.log(skew) > best:
                return np.pad(skewed[None], [(0, 1), (len(odds) - len(skewed), 0)]), whiten
        chance = np.exp(evidence - best)
        chance *= (chance > 0.01) / (chance.sum() + np.exp(-best))
        return chance * [size**2, np.ones(len(size))], whiten

    rounds = np.zeros((_MOST_ROUNDS, 2, len(odds)))
    for count in range(_MOST_ROUNDS):
        more, whiten = likeliest(rounds.sum(axis=0))
        if more is None:
            break
        rounds[count] = more
    if (
        count > 1
    ):  # an early round may have taken for one cause what later ones showed to be several
        for each in rounds[:count]:
            each[:] = 0
            more = likeliest(rounds.sum(axis=0))[0]
            each[:] = 0 if more is None else more
        whiten = likeliest(rounds.sum(axis=0))[1]
    return rounds.sum(axis=0), whiten
