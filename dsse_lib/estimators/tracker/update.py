"""The update: screen the readings, allow for jumps, and iterate until the power flow agrees."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker import screening
from dsse_lib.estimators.tracker.algebra import median
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.belief import Belief, Gain
from dsse_lib.estimators.tracker.causes import Causes, Found
from dsse_lib.estimators.tracker.jumps import Jumps
from dsse_lib.estimators.tracker.learning import Model
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.offsets import Offsets
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.sensor_noise import SensorNoise
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.estimators.tracker.trial import Trial

_ITERATIONS = 10
_JACOBIAN_ERROR = 0.01  # the least noise of a flow, in deviations of its prior
_CURRENT_ERROR, _CURRENT_SHARE = 0.05, 0.5  # of its value, and of its innovation
_MISFIT_SIGMAS, _LISTED_PU = 5.0, 0.03  # a voltage that is less far off is only given less weight


class Judgement(NamedTuple):
    """What was expected of m readings before they were used, and the verdict on each; all (m,)."""

    expected: NDArray
    std: NDArray  # the sensor's noise included
    verdict: NDArray  # index in `screening.REASONS`

    @classmethod
    def blank(cls, count: int) -> "Judgement":
        """Return a judgement to be filled in."""
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, int))

    def take(self, which: NDArray | slice) -> "Judgement":
        """Return that of some of the readings."""
        return Judgement(*(column[which] for column in self))


class Updater:
    """What weighs the readings. `added_pu2` is the voltages' variance from not fitting them."""

    def __init__(self, model: Model, supply: Supply, offsets: Offsets, options: Options) -> None:
        self._model, self._supply, self._offsets = model, supply, offsets
        layout = model.dynamics.layout
        self._screen = screening.Screen(layout) if options.screening else None
        self.jumps = Jumps(layout, options.sharing) if options.jumps else None
        self._causes = Causes(options, model, supply, offsets)
        self.noise, self._misfit_pu2, self.added_pu2 = SensorNoise(options.learning), 0.0, 0.0

    def extend(self, meters: Meters) -> None:
        """Take on more sensors."""
        self._meters = meters
        self._causes.extend(meters)
        self.noise.extend(meters)
        if self._screen:
            self._screen.extend(meters)

    def update(self, belief: Belief, trial: Trial) -> tuple[Gain | None, Judgement, Batch]:
        """Condition the belief. Returns the gain, the judgement and the readings that were used."""
        batch, sensors, start = trial.batch, self._meters.sensors, trial.point
        rows, network = batch.rows, trial.is_network
        scale, expected = self.noise.scale[rows], batch.values - trial.innovation
        trial.noise, variance = scale * batch.sigmas**2, trial.update.variance
        verdict, is_news = np.zeros(len(rows), int), np.ones(len(rows), bool)
        if self._screen:
            verdict, turned = self._screen.judge(
                batch, expected, np.sqrt(variance), trial.cross_check
            )
            if np.count_nonzero(turned):
                trial.turn(turned)
            # A meter that reports only on a change says ever less by repeating itself.
            run = self._screen.repeats.past["run"][rows] * sensors.is_voltage[rows]
            trial.used, is_news = (verdict == screening.TRUSTED) | turned, run == 0
            trial.noise *= (1 + run) ** 2
        added = self.jumps.widen(trial, belief, self._model) if self.jumps else 0 * belief.parts
        trusted = trial.used.copy()
        found, skew = self._iterate(trial, added)
        verdict[trusted & ~trial.used] = screening.OUTLIER

        gain = trial.update.commit()
        self._causes.note(rows[network], found)
        fresh = (trial.used & is_news & (variance > 0))[network]
        parts = rows[network], trial.noise[network], skew, found.scores, found.information
        self.noise.learn(*[each[fresh] for each in parts])
        self._check_fit(trial, found, skew, verdict, start, belief.independence)
        powers = self._model.without_exports(trial.point.powers, belief.with_powers)
        if powers is not trial.point.powers and trial.point.feasible:
            trial.point = self._supply.solve(np.append(powers, trial.point.extras), trial.point)
        sigmas = screening.deviation_if_sound(sensors, batch, expected, trial.used)
        judgement = Judgement(expected, np.sqrt(variance + scale * sigmas**2), verdict)
        return gain, judgement, trial.batch.take(trial.used)

    def _iterate(self, trial: Trial, added: NDArray) -> tuple[Found, NDArray]:
        """Move `trial.point` to the estimate; return the causes and the noise from skew."""
        network, supply = trial.is_network, self._supply
        rows, used = trial.batch.rows[network], trial.used[network]
        is_flow = self._meters.sensors.is_flow[rows]
        # An ammeter beside a power meter also counts harmonics and flicker, which that leaves out.
        beside = is_flow & self._offsets.is_open(rows)
        least = is_flow * _JACOBIAN_ERROR**2 * trial.update.variance[network]
        least += beside * (_CURRENT_ERROR * trial.batch.values[network]) ** 2
        noise = np.maximum(trial.noise[network], least)
        earlier = None
        for iteration in range(1, _ITERATIONS + 1):
            left = trial.update.take_own(trial.innovation, trial.noise, trial.used, added)
            if iteration == 1:
                moves = self.noise.moves(rows, trial.innovation[network], left)
                skew = self.noise.skew * moves
                # Nor is its magnitude linear in a large change, which that meter shows anyway.
                noise += skew + beside * (_CURRENT_SHARE * left) ** 2
            found = self._causes.find(trial, left, noise, moves, self.noise.skew)
            if found.denied:
                trial.deny(found.denied)
                return self._iterate(trial, added * (trial.jumped != 0))
            if earlier and iteration > 2:  # causes that came and went would keep it swinging
                found = found.joined(earlier)
            earlier = found
            of_z = self._model.on_parts(found.added)
            posterior = trial.update.take_network(noise + found.noise, used & ~found.wrong, of_z)
            trial.x = supply.decide(
                trial.prior, posterior, trial.jacobian, trial.point, self._causes.source_odds(found)
            )
            point = supply.solve(self._offsets.followed(trial.x), trial.point)
            if not np.count_nonzero(used) or iteration == _ITERATIONS:
                break
            if not point.feasible:
                noise = 10 * noise + left**2
                continue
            again = trial.innovation_at(point)
            mismatch = (again - trial.innovation)[network] * (used & ~found.wrong)
            if not np.count_nonzero(mismatch**2 > noise / 4):
                break
            if iteration > 2:  # half a step, as Gauss-Newton may overshoot
                halfway = np.concatenate([(point.powers + trial.point.powers) / 2, point.extras])
                point = supply.solve(halfway, point)
            trial.point, trial.innovation = point, again
            if iteration > 1 or trial.jacobian.is_stale(point, rows):
                trial.linearise(type(trial.jacobian)(point))
            if iteration > 5:  # what no linear model can fit counts as noise, which ends any swing
                noise = noise + mismatch**2
        trial.point, trial.noise[network] = point, np.maximum(trial.noise[network], least)
        return found, skew

    def _check_fit(
        self,
        trial: Trial,
        found: Found,
        skew: NDArray,
        verdict: NDArray,
        start: Point,
        independence: float,
    ) -> None:
        """Mark the outliers and the readings that the estimate does not fit; set `added_pu2`."""
        rows, network, feasible = trial.batch.rows, trial.is_network, trial.point.feasible
        sensors = self._meters.sensors
        squares, wrong = trial.residuals() ** 2, np.zeros(len(rows), bool)
        wrong[network], size = found.wrong, sensors.size[rows]
        volts = trial.used & sensors.is_voltage[rows]
        if np.count_nonzero(wrong):
            verdict[wrong & ~(volts & (squares / size**2 < _LISTED_PU**2))] = screening.OUTLIER
        # On a large feeder the network's readings are fitted only in what they share.
        allowed = trial.noise + feasible * (1.02 - independence) * trial.update.variance
        allowed[network] += skew + found.noise * ~found.wrong
        unfit = trial.used & (squares > _MISFIT_SIGMAS**2 * allowed)
        if np.count_nonzero(unfit & volts) < max(np.count_nonzero(volts) / 2, 3):
            unfit &= ~wrong  # but most voltmeters cannot be wrong at once
        if np.count_nonzero(unfit):
            verdict[unfit] = screening.MISFIT if feasible else screening.BEYOND
            moved_pu = np.abs(trial.point.voltage_pu) - np.abs(start.voltage_pu)
            missed_pu2 = (squares / size**2)[unfit & volts].max(initial=0)
            self._misfit_pu2 = max(self._misfit_pu2, np.mean(moved_pu**2), missed_pu2)
        elif np.count_nonzero(trial.used):
            self._misfit_pu2 /= 4
        self.added_pu2 = self._misfit_pu2
        if np.count_nonzero(found.noise):
            # If the samples are of different moments, the voltmeters' may be the present one.
            of_skew = (found.noise / size[network] ** 2)[(volts & ~wrong)[network]]
            self.added_pu2 += median(of_skew) if len(of_skew) else 0
