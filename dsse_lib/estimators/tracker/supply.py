"""The source and the settings: random walks whose rates are learned, and the feeder they make."""

from math import exp

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Indices, Stack, Vector, kernel
from dsse_lib.estimators.tracker.algebra import regression
from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.belief import Posterior
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import Jacobian, Point
from dsse_lib.estimators.tracker.regimes import Regimes
from dsse_lib.estimators.tracker.settings import Settings
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.outages import Outages
from dsse_lib.readings.sensors import Sensors

COMMON, PHASE, ANGLE, TAP, SWITCH = range(5)
_FIRST_VARIANCE = np.array([0.03, 0.005, 2.0, 0.015, 0.5]) ** 2
_FIRST_RATE = np.array([5e-7, 2e-8, 1e-7, 6e-7, 1e-5])  # variance per minute
_RATE_RANGE = 1e-5, 1e3  # times the first
_FADING, _LARGEST_RATIO = 0.8, 12.0
_PACE = (0.2, 0.04, 100.0)  # of the rates' logarithms: at first, at last, and steps to halve it


class Supply:
    """Each component's `kind`, and whether it `is_open`: a reading has come that can see it.

    `decision` and `covariance` are those of the last estimate, and `reset` the components that
    were reported at its step. The source `is_unseen` if it has regulators and no voltmeter.
    """

    def __init__(self, layout: Layout, feeder: Feeder, options: Options) -> None:
        self._layout, self._options, n_phases = layout, options, layout.source.stop - 2
        settings = [TAP if quantity == "tap" else SWITCH for _, quantity in layout.setting_names]
        self.kind = np.array([COMMON, *[PHASE] * n_phases, ANGLE, *settings])
        self._is_free = np.where(self.kind < TAP, options.source, options.taps)
        self._is_free[self.kind == PHASE] &= n_phases > 1
        self.is_open, self._rate = np.zeros(len(self.kind), bool), _FIRST_RATE[self.kind]
        self._moved, self._expected, self._steps = np.zeros((3, len(self.kind)))
        self.settings, self.outages = Settings(layout, feeder), Outages(feeder, layout.tree)
        self.regimes, self.is_unseen = Regimes(self.settings.steps), TAP in settings

    def switch(
        self, batch: Batch, is_setting: NDArray, point: Point
    ) -> tuple[NDArray, NDArray, Point]:
        """Apply reports and outages. Returns `Settings.report`'s first two, and the point then."""
        expected, possible, reported = self.settings.report(point.sensors, batch.take(is_setting))
        self.regimes = self.regimes.reported(reported)
        self.reset = [self._layout.settings.start + k for k in reported]
        extras = point.extras.copy()
        for k in self.reset:
            extras[k] = 0
        if self._options.screening:
            minutes, feeder = batch.taken_ns / MINUTE_NS, self.settings.reported
            self.outages.note(point.sensors, feeder, *batch[:3], minutes)
        if self.settings.feeder(extras, self.outages.opened) is not point.sensors.feeder:
            point = self.solve(np.concatenate([point.powers, extras]), point)
        return expected, possible, point

    def solve(self, x: NDArray, near: Point) -> Point:
        """Return the power flow at x, which ends with the ratios; settings are on their steps."""
        powers, extras = x[: self._layout.n_powers], x[self._layout.n_powers :]
        sensors = near.sensors.on(self.settings.feeder(extras, self.outages.opened))
        return Point(self._layout, sensors, powers, extras, near)

    def process_noise(self, minutes: float, sensors: Sensors, rows: NDArray) -> NDArray:
        """Return the variances to add for so many minutes, before these sensors' readings."""
        first, self._minutes, self._before = _FIRST_VARIANCE[self.kind], minutes, self.regimes
        self._noise = np.minimum(self._rate * minutes, first) * self.is_open
        if self.is_unseen:
            self.is_unseen = not np.count_nonzero((sensors.at_source & sensors.is_voltage)[rows])
        is_seen = np.count_nonzero(sensors.is_voltage[rows]) > 0
        opens = self._is_free & ~self.is_open
        opens[self._layout.source.stop - 1] &= np.count_nonzero(sensors.is_angle[rows]) > 0
        opens &= (self.kind == ANGLE) | is_seen
        self.is_open = self.is_open | opens
        return self._noise + opens * first

    def decide(
        self, prior: NDArray, posterior: Posterior, jacobian: Jacobian, near: Point, odds: float
    ) -> NDArray:
        """Weigh the regimes, and return x given their decision; see `Regimes.updated`."""
        x, supply, steps = prior + posterior.change, jacobian.supply, self.settings.steps
        cross, self._posterior = posterior.cross, posterior
        is_open = self.is_open[self._layout.settings]
        if np.count_nonzero(self.is_open):
            means = np.array([prior[supply], prior[supply] + posterior.kept_change])
            law = self.settings.law(jacobian, near, x) if np.count_nonzero(is_open) else None
            self.regimes = self._before.updated(
                means, posterior.kept, self._minutes, steps, law, odds
            )
        self.decision = self.regimes.decision(steps.size * is_open)
        mean, self.covariance = self.decision.applied(x[supply], cross[supply])
        x[: supply.start] += cross[: supply.start].dot(regression(mean - x[supply], cross[supply]))
        x[supply] = mean
        return x

    def wander_rate(self) -> NDArray:
        """Return the variance that each component gains in a minute, if it is not as filed."""
        is_held = self.regimes.weights[:, 0].sum()
        is_still = np.where(self.kind < TAP, self.decision.is_filed, is_held)
        return self._rate * self.is_open * np.maximum(1 - is_still, 0)

    def learn(self) -> None:
        """Learn the rates from how far the update moved each component.

        With the right rate the moves are white, with the variance that the update explained, so
        their fading sum is as large as expected. Too low a rate leaves moves that pull one way.
        """
        if self._options.learning and np.count_nonzero(self._noise):
            sums, posterior = (self._moved, self._expected, self._steps), self._posterior
            _learn(self._rate, *sums, self.kind, self._noise, posterior.kept_change, posterior.kept)


@kernel
def _learn(
    rates: Vector,
    moved: Vector,
    expected: Vector,
    steps: Vector,
    kinds: Indices,
    noise: Vector,
    change: Vector,
    kept: Stack,
) -> None:
    """See `Supply.learn`. The first four are changed in place."""
    growth, of_phases, n_phases = np.zeros(len(rates)), 0.0, 0
    for k in range(len(rates)):
        explained = kept[0, k, k] - kept[1, k, k]
        if noise[k] > 0 and explained > 0:
            weight = min(explained / noise[k], 1.0)
            moved[k] = _FADING**weight * moved[k] + change[k]
            expected[k] = _FADING ** (2 * weight) * expected[k] + explained
            steps[k] += weight
            pace = max(_PACE[0] / (1 + steps[k] / _PACE[2]), _PACE[1])
            growth[k] = pace * weight * (min(moved[k] ** 2 / expected[k], _LARGEST_RATIO) - 1)
        if kinds[k] == PHASE:
            of_phases, n_phases = of_phases + growth[k], n_phases + 1
    for k in range(len(rates)):
        rate = rates[k] * exp(of_phases / n_phases if kinds[k] == PHASE else growth[k])
        first = _FIRST_RATE[kinds[k]]
        rates[k] = min(max(rate, _RATE_RANGE[0] * first), _RATE_RANGE[1] * first)
