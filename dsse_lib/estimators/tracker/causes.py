"""The heavy tails of the network's readings: what has jumped, if their innovations are too large?

Any unread power, any part of the supply and any offset may have jumped, a reading may be wrong, or
the step's samples may be far from simultaneous. Each cause has odds and a Student's t size. The
likeliest get the variance that makes their jump ordinary, one round at a time, so a step that
several meters confirm is followed at once.
"""

from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.gaussian import student
from dsse_lib.estimators.tracker.algebra import whitener, with_diagonal
from dsse_lib.estimators.tracker.layout import GENERATOR, IMBALANCE, LOAD
from dsse_lib.estimators.tracker.learning import Model
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.offsets import Offsets
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.estimators.tracker.trial import Trial

# The odds of each jump at a step, and its size. A power's size is in its usual changes, and a
# wrong reading's in its own size. A voltmeter that is wrong twice running has a new gain.
_POWER_ODDS, _POWER_SIZE = np.array([0.01, 0.002]), 3.0
_POWER_SHARES = np.array([0.5, 0.1])  # of its rating, besides
_JUMPS_A_STEP = 0.1  # where loads are found to jump less often, their odds fall in proportion
_SUPPLY_ODDS = np.array([0.01, 1e-4, 1e-3, 3e-3, 1e-3])
_SUPPLY_SIZES = np.array([0.01, 0.003, 0.1, 0.006, 1])
_OFFSET_ODDS, _OFFSET_SIZES, _LEAST_OFFSET = 1e-5, np.array([0.02, 0.2]), 0.01  # volts, amperes
_WRONG_ODDS, _WRONG_SIZE, _AGAIN_ODDS = 3e-4, 0.1, 0.3
_WRONG_FLOW_ODDS = 1e-5  # the screen has looked for slips
_REACH_KW, _REACH = 50.0, 2.0  # a power stays within this, or within so many ratings...
_PATIENCE = 3  # ...until a sensor has been thought wrong so many times running
_SKEWED = 0.3  # of the squared moves, as noise
_MOVED_ON = 1e4, 30.0  # factor on a read generator's odds: times the skew, and at most
_MOST_ROUNDS, _MOST_DENIED, _AT_ONCE = 12, 3, 300
_FEW = 30  # with more readings, their innovations together are always large enough for a cause
_BEST_FIT = 0.52  # above `sqrt(2 pi) student(1, size, 3)` at any size


class Found(NamedTuple):
    """Variances to add to x (n,) and to the noise (m,), and which readings are `wrong`.

    `scores` (m,) are `S^-1 e` for the innovations e, and `information` the diagonal of `S^-1`.
    `chance` (n,) is that of a jump, and `denied` the loads whose own readings are wrong.
    """

    added: NDArray
    chance: NDArray
    noise: NDArray
    scores: NDArray
    information: NDArray
    wrong: NDArray
    denied: list[int]

    def joined(self, other: "Found") -> "Found":
        """Return every jump that either has found, and the wrong readings that both have."""
        more, less = np.maximum(self.noise, other.noise), np.minimum(self.noise, other.noise)
        noise = np.where(self.wrong == other.wrong, more, less)
        added = np.maximum(self.added, other.added)
        return self._replace(added=added, noise=noise, wrong=self.wrong & other.wrong)


class Causes:
    """The causes that the options allow, and each sensor's `wrong_run` of readings on one side."""

    def __init__(self, options: Options, model: Model, supply: Supply, offsets: Offsets) -> None:
        self._options, self._model, self._supply, self._offsets = options, model, supply, offsets
        self._layout, self.wrong_run = model.dynamics.layout, np.zeros(0, int)
        self._was_high, self._jumps = np.zeros(0, bool), np.ones(2)  # found, and expected
        self._rarity = 1.0  # of a load's jump, and so of a wrong flow, which competes with it

    def extend(self, meters: Meters) -> None:
        """Take on more sensors."""
        self._meters = meters
        new = (0, len(meters.gain) - len(self.wrong_run))
        self.wrong_run, self._was_high = np.pad(self.wrong_run, new), np.pad(self._was_high, new)

    def note(self, rows: NDArray, found: Found) -> None:
        """Take in what was found in the end for these sensors."""
        is_high = found.scores > 0
        run = self.wrong_run[rows] * (is_high == self._was_high[rows])
        self.wrong_run[rows], self._was_high[rows] = (run + 1) * found.wrong, is_high
        self._jumps[1] += _JUMPS_A_STEP * (len(rows) > 0)
        if np.count_nonzero(found.chance):
            is_load = (self._layout.kind == LOAD).repeat(2)
            self._jumps[0] += found.chance[: self._layout.n_powers] @ is_load
            self._offsets.prior += found.added[len(found.added) - len(self._offsets.prior) :]
        self._rarity = min(self._jumps[0] / self._jumps[1], 1)

    def source_odds(self, found: Found) -> float:
        """Return the log odds of the source's jumps that were found."""
        source = self._layout.source
        chance = np.minimum(found.chance[self._layout.n_powers :][source], 1)
        return chance.dot(np.log(_SUPPLY_ODDS[self._supply.kind[source]]))

    def find(
        self, trial: Trial, innovation: NDArray, noise: NDArray, moves: NDArray, skew: float
    ) -> Found:
        """Explain the m network readings that are used, given the own ones.

        `moves` (m,) and `skew` are those of `SensorNoise`.
        """
        m, n = len(noise), len(trial.x)
        added, chance, more, scores, information = (np.zeros(size) for size in (n, n, m, m, m))
        found = Found(added, chance, more, scores, information, np.zeros(m, bool), [])
        if not len(index := trial.used[trial.is_network].nonzero()[0]):
            return found
        if len(index) <= _FEW:
            whiten = whitener(with_diagonal(trial.update.covariance(index), noise[index]))
            white = whiten.dot(innovation[index])
            if not self._may_find_any(float(white.dot(white)), skew):
                scores[index], information[index] = white.dot(whiten), np.vecdot(whiten.T, whiten.T)
                return found
        batch, jacobian = trial.batch.take(trial.is_network), trial.jacobian
        powers, of_powers, is_read = self._powers(trial, skew)
        (loads, undone), of_read = self._own_jumps(trial), _table(*of_powers[:2, is_read])
        of_loads = _table(np.full(len(loads), _WRONG_FLOW_ODDS), 1, 0, 0.5, 1.5)
        by_load = jacobian.readings(batch.rows, undone) if len(loads) else np.zeros((m, 0))
        n_groups = -(-len(index) // _AT_ONCE)
        for among in (index[start::n_groups] for start in range(n_groups)):
            rows = batch.rows[among]
            extras, of_extras = self._extras(trial, rows)
            jumps, is_flow = np.append(powers[~is_read], extras), jacobian.sensors.is_flow[rows]
            # The flows, or the voltages, may have caught a generator at another moment.
            by_read = jacobian.columns(rows, powers[is_read])
            by_moment = [by_read * seen[:, None] for seen in (is_flow, ~is_flow)]
            by_noise = np.hstack([*by_moment, np.eye(len(rows))])
            of_noise = of_read, of_read, self._readings(trial, rows, batch.values[among], skew)
            (added, chance), whiten = _explain(
                trial.update.covariance(among) + np.diag(noise[among]),
                innovation[among],
                np.hstack([jacobian.columns(rows, jumps), by_load[among], by_noise]),
                np.hstack([of_powers[:, ~is_read], of_extras, of_loads, *of_noise]),
                _SKEWED * moves[among],
                skew,
            )
            found.added[jumps] = np.maximum(found.added[jumps], added[: len(jumps)])
            found.chance[jumps] = np.maximum(found.chance[jumps], chance[: len(jumps)])
            found.denied.extend(loads[chance[len(jumps) :][: len(loads)] > 0.5])
            found.noise[among] = by_noise**2 @ added[len(jumps) + len(loads) :]
            found.wrong[among] = chance[-len(rows) :] > 0.5
            found.scores[among] = whiten.T @ (whiten @ innovation[among])
            found.information[among] = (whiten**2).sum(axis=0)
        return found

    def _may_find_any(self, square: float, skew: float) -> bool:
        """Return whether any cause could be likely, given the normalised innovation squared.

        No cause explains more than all of it, whatever its size, which bounds its evidence.
        """
        odds = max(_POWER_ODDS[0] * max(self._moved_on(skew), 1), _SUPPLY_ODDS[0], skew)
        odds = max(odds, _AGAIN_ODDS * bool(np.count_nonzero(self.wrong_run)))
        return log(odds * _BEST_FIT) + (square - log(1 + square)) / 2 >= 0

    def _moved_on(self, skew: float) -> float:
        """Return the factor on the odds of a generator that has just been read."""
        return min(_MOVED_ON[0] * skew, _MOVED_ON[1]) * self._layout.has_generators

    def _own_jumps(self, trial: Trial) -> tuple[NDArray, NDArray]:
        """Return the j loads whose own readings jumped most, and changes (n, j) that undo that."""
        jumped = trial.jumped.reshape(-1, 2) * self._options.screening
        size = np.abs(jumped).sum(axis=1) * (self._layout.kind == LOAD)
        loads = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), _MOST_DENIED)]
        undone = np.zeros((trial.jacobian.supply.stop, len(loads)))
        undone[np.array([2 * loads, 2 * loads + 1]), np.arange(len(loads))] = -jumped[loads].T
        return loads, undone

    def _readings(self, trial: Trial, rows: NDArray, values: NDArray, skew: float) -> NDArray:
        """Return the table of wrong readings. A flow may also be from another moment."""
        sensors, is_flow = self._meters.sensors, self._meters.sensors.is_flow[rows]
        is_angle, may_jump = sensors.is_angle[rows], self._options.jumps and trial.jacobian.is_dense
        odds = np.where(is_angle & (self.wrong_run[rows] > 0), _AGAIN_ODDS, _WRONG_ODDS)
        odds[is_flow] = max(skew, _WRONG_FLOW_ODDS) * may_jump * self._rarity
        sizes = np.where(is_angle, 100, np.maximum(sensors.size[rows], np.abs(values) * is_flow))
        return _table(odds * self._options.screening, _WRONG_SIZE * sizes)

    def _powers(self, trial: Trial, skew: float) -> tuple[NDArray, NDArray, NDArray]:
        """Return the powers that may jump, their table, and which were read (generators)."""
        layout, model = self._layout, self._model
        is_read = np.zeros(layout.n_powers + 1, bool)  # the last stands for no component
        is_read[self._meters.component[trial.batch.rows[trial.used]]] = True
        kind, is_read = layout.kind.repeat(2), is_read[:-1]
        of_read = (kind == GENERATOR) * self._moved_on(skew)
        of_unread = (kind != IMBALANCE) * self._rarity
        weight = np.where(is_read, of_read, of_unread)
        chosen = np.flatnonzero(weight * (self._options.jumps and trial.jacobian.is_dense))
        now, rated_kva = trial.prior[chosen], model.dynamics.rated_kva[chosen // 2]
        usual_kw = np.sqrt(model.shares[:, chosen].sum(axis=0))
        sizes = np.hypot(_POWER_SIZE * usual_kw, _POWER_SHARES[chosen % 2] * rated_kva)
        reach = rated_kva * (_REACH if self.wrong_run.max() < _PATIENCE else 1e6)
        export = np.maximum(reach * (rated_kva / layout.rated_kva[chosen // 2]) ** 2, _REACH_KW)
        demand = np.maximum(reach, _REACH_KW)
        bounds = np.minimum(-export - now, 0), np.maximum(demand - now, 0)
        table = _table(_POWER_ODDS[chosen % 2] * weight[chosen], sizes, 0, *bounds)
        return chosen, table, is_read[chosen]

    def _extras(self, trial: Trial, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Return the extras that may jump and that these sensors can see, and their table."""
        layout, opened, meters = self._layout, np.flatnonzero(self._supply.is_open), self._meters
        rows, kind = rows[self._offsets.is_open(rows)], self._supply.kind[opened]
        rows = rows[~meters.sensors.is_flow[rows] | (self.wrong_run[rows] >= _PATIENCE)]
        ratios = again = rows[:0]
        if layout.transformers:
            by_offset, n_ratios = trial.jacobian.by_offset, len(layout.transformers)
            ratios = np.intersect1d(by_offset[rows].indices, np.arange(n_ratios))
            again = np.isin(ratios, by_offset[np.flatnonzero(self.wrong_run)].indices)
        odds = np.where(np.concatenate([again, self.wrong_run[rows]]), _AGAIN_ODDS, _OFFSET_ODDS)
        sizes = _OFFSET_SIZES[np.append(0 * ratios, meters.sensors.is_flow[rows])]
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

    # Most causes move one reading only, and then need no product with the whitener.
    is_wide = np.count_nonzero(columns, axis=0) > 1
    wide, squares = columns[:, is_wide], np.square(columns)

    def likeliest(others: NDArray) -> tuple[NDArray | None, NDArray]:
        some = columns[:, others[0].nonzero()[0]]
        widened = covariance + (some * others[0][others[0] != 0]) @ some.T
        whiten = whitener(widened)
        precision, seen = np.vecdot(whiten.T, whiten.T) @ squares, whiten @ wide
        precision[is_wide] = np.einsum("mc,mc->c", seen, seen)
        precision += 1e-100
        size = (whiten @ innovation) @ whiten @ columns / precision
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
    # An early round may have taken for one cause what later ones showed to be several.
    if count > 1:
        for each in rounds[:count]:
            each[:] = 0
            more = likeliest(rounds.sum(axis=0))[0]
            each[:] = 0 if more is None else more
        whiten = likeliest(rounds.sum(axis=0))[1]
    return rounds.sum(axis=0), whiten
