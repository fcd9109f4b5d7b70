"""Which readings to distrust before the update: impossible, stuck, or slipped by a factor."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Indices, Matrix, kernel
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.screening import slips
from dsse_lib.estimators.tracker.screening.kinds import KindRecords, Kinds
from dsse_lib.estimators.tracker.screening.repeats import Repeats
from dsse_lib.estimators.tracker.screening.thresholds import LIMITS
from dsse_lib.readings.sensors import Sensors

REASONS = (
    "",  # the first seven are the states of `slips`
    "reversed sign",
    *(
        "far too large: a slipped unit or decimal point",
        "far too small: a slipped unit or decimal point",
    )
    * 2,
    "zero from a meter that never reads near zero",
    "impossible voltage",
    "stuck: the same value again",
    "far from what the other readings imply",
    "impossible tap or switch state",
    UNFIT,
    f"more than the feeder can carry: {UNFIT}",
)
TRUSTED = slips.SOUND
VOLTAGE, STUCK, OUTLIER, SETTING, MISFIT, BEYOND = range(slips.ZERO + 1, len(REASONS))

# Given which of the m readings to use and which j to ask about: the true values that the others
# imply for those, and their variances.
CrossCheck = Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]


class Screen:
    """Judges readings by their sensors' pasts, and keeps those."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.repeats, self._slips = layout, Repeats(), slips.Slips()
        # True of a voltmeter that last read so, and of a flow whose slip began with such a reading.
        self._was_impossible = np.zeros(0, bool)

    def extend(self, meters: Meters) -> None:
        """Take on these sensors, which begin with the present ones."""
        sensors = meters.sensors
        self._kinds = Kinds(self._layout, sensors)
        self.repeats.extend(self._kinds)
        self._slips.extend(self._kinds)
        added = len(sensors.keys) - len(self._was_impossible)
        self._was_impossible = np.pad(self._was_impossible, (0, added))

    def judge(
        self, batch: Batch, expected: NDArray, std: NDArray, cross_check: CrossCheck
    ) -> tuple[NDArray, NDArray]:
        """Return each reading's index in REASONS, and which reversed ones to use turned round."""
        sensors, rows, values = self._kinds.sensors, batch.rows, batch.values
        miss, size = np.abs(values - expected), sensors.size[rows]
        verdict = STUCK * self.repeats.judge(rows, values, miss < 0.1 * batch.sigmas)
        impossible = sensors.is_voltage[rows] & (miss > LIMITS.impossible_miss_pu * size)
        voltage_slip = np.zeros(len(rows), int)
        if np.count_nonzero(impossible):
            impossible &= np.abs(values / size - 1) > LIMITS.possible_pu
            verdict[impossible] = VOLTAGE
            voltage_slip = self._voltage_slips(rows, values / size, impossible)
        self._note_voltages(rows, impossible)
        # A load may really be constant, if the network shows it there and not at its forecast.
        asked = ((verdict == STUCK) & sensors.is_direct[rows]).nonzero()[0]
        if len(asked := asked[: LIMITS.most_doubtful]):
            both = np.column_stack([values, expected])[asked]
            evidence = _evidence(both, *cross_check(verdict == TRUSTED, asked)) @ [1, -1]
            verdict[asked[self.repeats.is_borne_out(rows[asked], evidence)]] = TRUSTED
        turned = np.zeros(len(rows), bool)
        if len(flows := (sensors.is_flow[rows] & (verdict == TRUSTED)).nonzero()[0]):
            batch, expected = batch.take(flows), expected[flows]
            before = self._slips.past["last"][batch.rows]
            rounds = self.repeats.may_round_to_zero(batch.rows, batch.values, before)
            odds, lasts = self._slips.odds(batch, expected, std[flows], voltage_slip[flows], rounds)
            against = self._weigh_doubtful(
                cross_check, batch, expected, odds, lasts, verdict, flows
            )
            if np.count_nonzero(lasts):
                meter = self._kinds.meter[batch.rows]
                turned[flows] = np.isin(meter, meter[lasts & (verdict[flows] == slips.REVERSED)])
            if np.count_nonzero(self._was_impossible):
                self._note_onsets(batch.rows, verdict[flows], voltage_slip[flows])
            self._slips.note(batch, expected, verdict[flows], np.maximum(against, 0))
        return verdict, turned

    def _note_voltages(self, rows: NDArray, impossible: NDArray) -> None:
        """Note which voltages are impossible. A slip leans on one only while that lasts."""
        sensors, was = self._kinds.sensors, self._was_impossible
        was[rows] = impossible | was[rows] & sensors.is_flow[rows]
        if np.count_nonzero(was):
            recovered = was & ~np.isin(sensors.bus, sensors.bus[was & sensors.is_voltage])
            self._slips.withdraw_voltage(recovered)
            was[recovered] = False

    def _note_onsets(self, rows: NDArray, verdict: NDArray, voltage_slip: NDArray) -> None:
        """Note which of these flows begin to slip as the voltage at their bus does."""
        changed = verdict != self._slips.past["state"][rows]
        follows = (verdict == voltage_slip) & (verdict != TRUSTED)
        self._was_impossible[rows[changed]] = follows[changed]

    def _voltage_slips(self, rows: NDArray, values_pu: NDArray, impossible: NDArray) -> NDArray:
        """Return for each reading the slip that an impossible voltage at its bus has."""
        bus, states = self._kinds.sensors.bus[rows], np.zeros(len(rows), int)
        for k in np.flatnonzero(impossible):
            ratios = values_pu[k] / slips.FACTORS
            state = np.abs(ratios - 1).argmin() if abs(ratios[0]) > 1e-4 else slips.ZERO
            beside = bus == bus[k]
            if self._was_impossible[rows[k]]:  # a voltmeter may be wrong for good by itself
                beside &= self._slips.past["state"][rows] == state
            states[beside] = state
        return states

    def _weigh_doubtful(
        self,
        cross_check: CrossCheck,
        batch: Batch,
        expected: NDArray,
        odds: NDArray,
        has_lasted: NDArray,
        verdict: NDArray,
        flows: NDArray,
    ) -> NDArray:
        """Add the other readings' evidence to the `odds` of doubtful flows; set their `verdict`.

        Returns the odds of each one's likeliest slip against its being sound.
        """
        kinds, past = self._kinds, self._slips.past
        verdict[flows], doubt = _likeliest(kinds.records, batch.rows, odds)
        is_doubtful = (doubt > -LIMITS.doubtful_odds) & ~kinds.is_q[batch.rows]
        if not np.count_nonzero(is_doubtful):
            return doubt
        is_own = kinds.sensors.is_direct[batch.rows]
        is_settled = has_lasted & (past["state"][batch.rows] == slips.REVERSED)
        for group in (~is_own, is_own):  # customers speak of the lines, then the lines of them
            if len(asked := np.flatnonzero(group & is_doubtful)):
                asked = asked[np.argsort(-doubt[asked], kind="stable")[: LIMITS.most_doubtful]]
                true = self._slips.true_values(batch.take(asked), expected[asked])
                implied, variance = cross_check(verdict == TRUSTED, flows[asked])
                is_first = ~past["seen"][batch.rows[asked]]
                true[is_first, slips.ZERO] = implied[is_first]  # a first zero may hide any value
                evidence = _evidence(true, implied, variance)
                evidence[is_settled[asked]] *= LIMITS.settled_weight
                odds[asked] += evidence
                verdict[flows], doubt = _likeliest(kinds.records, batch.rows, odds)
        return doubt


@kernel
def _likeliest(kinds: KindRecords, rows: Indices, odds: Matrix) -> tuple[NDArray, NDArray]:
    """Return the likeliest states, and the odds of the likeliest slip against none.

    A meter's reactive power shares its active power's fault.
    """
    states, doubt = np.zeros(len(rows), np.int64), np.full(len(rows), -np.inf)
    of_meter = np.zeros(len(kinds), np.int64)
    for k in range(len(rows)):
        for slip in range(1, odds.shape[1]):
            if odds[k, slip] - odds[k, TRUSTED] > doubt[k]:
                doubt[k] = odds[k, slip] - odds[k, TRUSTED]
                states[k] = slip if doubt[k] > 0 else TRUSTED
        if kinds[rows[k]]["is_p"]:
            of_meter[kinds[rows[k]]["meter"]] = states[k]
    for k in range(len(rows)):
        if kinds[rows[k]]["is_q"] and states[k] == TRUSTED:
            states[k] = of_meter[kinds[rows[k]]["meter"]]
    return states, doubt


def _evidence(true: NDArray, implied: NDArray, variance: NDArray) -> NDArray:
    """Return the log likelihood of true values (j, i), given what the other readings imply (j,).

    The first column is the value as read. A large change from that is implied less surely.
    """
    changes = np.column_stack([implied, true[:, 1:]]) - true[:, :1]
    variances = variance[:, None] + (LIMITS.implied_error * changes) ** 2
    squares = (true - implied[:, None]) ** 2 / variances
    return np.maximum(-2.5 * np.log1p(squares / 4), -LIMITS.most_evidence)


def deviation_if_sound(sensors: Sensors, batch: Batch, expected: NDArray, used: NDArray) -> NDArray:
    """Return the (m,) sigmas, but for unused readings those that go with their expected values."""
    if np.count_nonzero(used) == len(used):
        return batch.sigmas
    of_value, of_expected = (sensors.class_1_sigma(batch.rows, x) for x in (batch.values, expected))
    # A sigma of about a class 1 meter's at this value was worked out from the value.
    by_class = (batch.sigmas > 0.3 * of_value) & (batch.sigmas < 3 * of_value)
    return np.where(by_class & ~used, batch.sigmas * of_expected / of_value, batch.sigmas)
