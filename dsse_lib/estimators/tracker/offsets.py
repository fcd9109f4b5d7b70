"""The lasting offset of each voltmeter.

An offset is the voltmeter's own gain plus the ratio of each fixed transformer before it. How large
those tend to be is learned from all of them together (empirical Bayes).
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.belief import Belief, Gain
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import Jacobian, Point

# Usual sizes at first, at least and at most: of ratios, and of voltmeters' and ammeters' gains in
# units of their stated sigmas.
_FIRST, _LEAST, _MOST = np.array([[0.01, 1.0, 30.0], [1e-5, 0.003, 0.1], [0.04, 4.0, 100.0]])
_STRAY_SIGMAS, _LEAST_STRAY = 4.0, 0.01  # of an offset that is unlike the others
_REVIEW_STEPS, _LEAST_CHANGE = 16, 2.0  # of a prior variance, as a factor
_DRIFT_MIN = 30 * 1440.0  # in which an offset wanders by its usual size
# For which the feeder is factorised again: any that matters, or on a large feeder a whole tap.
_LEAST_RATIO_CHANGE = {True: 0.0004, False: 0.0125}


class Offsets:
    """The ratios and then the gains: their `prior` variances, zero until a voltmeter sees them."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self._layout, self._n_ratios, self._options = layout, layout.to_taps.shape[1], options
        self.sizes = _FIRST.copy()
        self.prior, self._unit = np.zeros(self._n_ratios), np.ones(self._n_ratios)
        self.ratios = np.zeros(self._n_ratios)  # as the estimate's feeder has them
        self._steps, self._spread = 0, 0.0

    def extend(self, meters: Meters) -> int:
        """Take on more sensors, and return how many gains they add."""
        self._meters, sensors = meters, meters.sensors
        added = self._n_ratios + np.count_nonzero(sensors.has_gain) - len(self.prior)
        self.prior, self._unit = (np.pad(a, (0, added)) for a in (self.prior, self._unit))
        self._kind = np.concatenate(
            [np.zeros(self._n_ratios, int), 2 - sensors.is_voltage[sensors.has_gain]]
        )
        return int(added)

    def is_open(self, rows: NDArray) -> NDArray:
        """Return which of these sensors have a gain that is being estimated."""
        gains = self._meters.gain[rows] - self._layout.supply.stop
        has_gain = self._meters.sensors.has_gain[rows]
        return has_gain & (self.prior[gains] > 0) if len(self.prior) else has_gain

    def _usual(self) -> NDArray:
        return (self.sizes[self._kind] * self._unit) ** 2

    def process_noise(self, minutes: float, batch: Batch, jacobian: Jacobian) -> NDArray:
        """Return the variances to add for so many minutes, before these readings."""
        sensors, rows, is_open = self._meters.sensors, batch.rows, self.prior > 0
        gains = self._meters.gain[rows] - self._layout.supply.stop
        new = (sensors.has_gain[rows] & self._options.offsets).nonzero()[0]
        new, share = new[~is_open[gains[new]]], is_open * min(minutes / _DRIFT_MIN, 1)
        if len(new):  # only a power meter beside it can tell an ammeter's gain from the load
            beside = sensors.bus[rows[sensors.quantity[rows] == "p_kw"]]
            new = new[sensors.is_voltage[rows[new]] | np.isin(sensors.bus[rows[new]], beside)]
            size = np.maximum(np.abs(batch.values[new]), 0.01 * sensors.size[rows[new]])
            self._unit[gains[new]] = np.minimum(batch.sigmas[new] / size, 0.01)
            seen = jacobian.by_offset[rows[new]].indices
            share[seen[~is_open[seen]]] = 1
        variances = share * self._usual()
        self.prior += variances
        return variances

    def learn(self, belief: Belief, jacobian: Jacobian, point: Point) -> Gain | None:
        """Now and then, learn the usual sizes by MacKay's step, and change the priors to match."""
        chosen, self.ratios = self.prior.nonzero()[0], point.extras[self._layout.ratios]
        self._steps += bool(len(chosen))
        is_due = self._steps % _REVIEW_STEPS == 0 or self._steps.bit_count() == 1
        if not (len(chosen) and self._options.learning and is_due):
            return None
        first, prior, kind = self._layout.supply.stop, self.prior[chosen], self._kind[chosen]
        mean, variance = belief.extras[first + chosen], belief.offset_variances()[chosen]
        determined, unit = np.maximum(1 - variance / prior, 1e-9), self._unit[chosen]
        alone = mean / determined  # what the readings would say of each with no prior
        spread = self._usual()[chosen] + variance / determined
        is_stray = alone**2 > np.maximum(_STRAY_SIGMAS**2 * spread, _LEAST_STRAY**2)
        terms = np.ones(len(kind)), determined, (mean / unit) ** 2
        count, expected, seen = (np.bincount(kind, each * ~is_stray, 3) for each in terms)
        # Offsets count only by what they have beyond chance, so absent ones fade away.
        sizes = np.sqrt(seen / (expected + 1e-300) / (1 + np.sqrt(2 / count.clip(1))))
        self.sizes = np.where(count, np.clip(sizes, _LEAST, _MOST), self.sizes)
        # Where the voltmeters differ, no reading can show that the transformers do not.
        of_gains = self.sizes[1] * np.median(unit[kind == 1]) if (kind == 1).any() else 0
        self.sizes[0] = max(self.sizes[0], of_gains / 2)
        self._note_spread(belief, jacobian)
        wanted = self._usual()[chosen] + is_stray * alone**2
        changed = np.abs(np.log(wanted / prior)) > np.log(_LEAST_CHANGE)
        if not changed.any():
            return None
        self.prior[chosen[changed]], precision = wanted[changed], (1 / wanted - 1 / prior)[changed]
        components = self._layout.n_powers + first + chosen[changed]
        return belief.constrain(components, -mean[changed], precision)

    def _note_spread(self, belief: Belief, jacobian: Jacobian) -> None:
        """Note how the transformers' mean offsets differ, be it by their ratios or their meters."""
        if not (n_own := len(self._layout.transformers)):
            return
        offsets = belief.extras[self._layout.supply.stop :].copy()
        is_read = np.zeros(len(self._meters.gain))
        is_read[self._meters.sensors.has_gain] = self.prior[self._n_ratios :] > 0
        offsets[n_own : self._n_ratios] = 0
        behind = abs(jacobian.by_offset[:, :n_own]).T * is_read
        size = behind.sign() @ self._meters.sensors.size
        means = (behind.sign() @ (jacobian.by_offset @ offsets))[size > 0] / size[size > 0]
        self._spread = means @ means / max(len(means), 1)

    def followed(self, x: NDArray) -> NDArray:
        """Return x as far as the ratios, which change only once they have moved enough."""
        x = x[: self._layout.n_powers + self._layout.ratios.stop].copy()
        if self._n_ratios:
            ratios, is_exact = x[-self._n_ratios :], self._options.is_exact(self._layout.n_devices)
            moved = np.abs(ratios - self.ratios) > _LEAST_RATIO_CHANGE[is_exact]
            np.copyto(ratios, self.ratios, where=~(moved | is_exact & moved.any()))
        return x

    def variances(self, belief: Belief) -> tuple[NDArray | float, NDArray]:
        """Return what the ratios add to the variances of |v| (N + K,) and of the taps (X,)."""
        layout, is_open = self._layout, self.prior[: self._n_ratios] > 0
        if not np.count_nonzero(is_open):
            return 0.0, np.zeros(len(layout.transformers))
        variances = belief.offset_variances()[: self._n_ratios]
        variances += (belief.extras[layout.ratios] - self.ratios) ** 2
        variances[~is_open] = max(self.sizes[0] ** 2, self._spread)  # as is seen elsewhere
        of_nodes = layout.neutrals.extended(layout.ratio_rise_squared @ variances)
        return of_nodes, layout.to_taps**2 @ variances

    def columns(self, belief: Belief, jacobian: Jacobian) -> dict[str, NDArray]:
        """Return the offsets' columns (M,) of `Estimate.sensor_errors`."""
        sensors, first = self._meters.sensors, self._layout.supply.stop
        is_ratio = np.arange(len(self.prior)) < self._n_ratios
        offsets, variances = belief.extras[first:], belief.offset_variances()
        columns = {
            "offset": jacobian.by_offset @ offsets,
            "shared_offset": jacobian.by_offset @ (offsets * is_ratio),
            "offset_std": np.sqrt(jacobian.by_offset**2 @ variances),
        }
        return {name: np.where(sensors.is_voltage, v, np.nan) for name, v in columns.items()}
