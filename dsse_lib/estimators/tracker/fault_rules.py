"""The signature of each fault. A rule takes one step's `Suspects` and returns an (m,) mask.

Loads jump, so surprise alone convicts no power reading. A fault that has begun is held to go on
under a weaker test than the one that found it.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.suspects import Suspects

REASONS = (
    "",
    "impossible voltage",
    "its meter reported an impossible voltage",
    "zero from a meter that never reads near zero",
    "far too large: a slipped unit or decimal point",
    "stuck: the same value again",
    "reversed sign",
    "far from what the other readings imply",
    "impossible tap or switch state",
    "far too small: a slipped unit or decimal point",
)
(TRUSTED, VOLTAGE, SAME_METER, ZERO, TOO_LARGE, STUCK, REVERSED, OUTLIER, SETTING, TOO_SMALL) = (
    range(len(REASONS))
)

IMPOSSIBLE_MISS_PU = 0.3
_POSSIBLE_PU = (0.5, 1.5)
_STUCK_CHANCE = 1e-4
_NEVER_MOVED_READINGS = 8
_LONGEST_DAYLIGHT_MIN = 20 * 60.0


def is_stuck(s: Suspects) -> NDArray:
    """A run of equal readings that is too long for how often this sensor and its like repeat."""
    past, kinds = s.past, s.kinds
    repeated = (s.values == past.last) & (s.values != 0)
    if not repeated.any():
        return repeated
    distinct = s.everyone.trusted - s.everyone.repeats - s.everyone.run
    if not ((np.abs(s.values - past.last) > 0).any() or (distinct > 1).any()):
        return np.zeros_like(repeated)  # no sensor has ever moved: a study of constant loads
    of_peers = _repeat_share_of_peers(s, repeated)
    chance = np.fmax((past.repeats + 0.1) / (past.trusted + 1), of_peers).clip(max=1)
    # A small steady load can sit for long on one step of a meter that rounds.
    chance = np.maximum(chance, 0.9 * ((of_peers > 0.02) & _fits_in_digits(s.values, 2)))
    has_moved = past.trusted - past.repeats - past.run >= 6
    # A set point, or a stiff source's voltage, may be constant from the start.
    should_move = ~kinds.may_idle[s.rows] & (s.is_active | (s.miss > 0.1 * s.batch.sigmas))
    too_long = chance ** (past.run + 1) < _STUCK_CHANCE
    too_long &= has_moved & (past.run >= 1) | should_move & (past.run >= _NEVER_MOVED_READINGS)
    # Noise does not repeat seven digits, so if no other sensor repeats, once is enough.
    once = ~_fits_in_digits(s.values, 6) & (of_peers == 0) & (past.repeats == 0) & should_move
    once &= np.count_nonzero(repeated) <= 0.5 * len(repeated)
    clipped = kinds.is_supply[s.rows] & (s.size >= 0.98 * past.peak)
    return repeated & (too_long | once | s.was(STUCK)) & ~clipped


def _repeat_share_of_peers(s: Suspects, wanted: NDArray) -> NDArray:
    """Return how often the median sensor of the same quantity repeats itself; NaN if too few."""
    everyone, quantity = s.everyone, s.kinds.sensors.quantity
    found = np.full(len(s.rows), np.nan)
    for name in set(quantity[s.rows[wanted]]):
        alike = (quantity == name) & (everyone.trusted > 0) & (everyone.last != 0)
        if np.count_nonzero(alike) >= 3:
            shares = (everyone.repeats + everyone.run)[alike] / everyone.trusted[alike]
            found[quantity[s.rows] == name] = min(np.median(shares), 1)
    return found


def _fits_in_digits(values: NDArray, digits: int) -> NDArray:
    scaled = values / 10 ** (np.floor(np.log10(np.abs(values) + 1e-100)) + 1 - digits)
    return np.abs(scaled - np.round(scaled)) < 1e-6


def is_zero(s: Suspects) -> NDArray:
    """Exactly zero, from a steady load, a line that should carry power, or an angle.

    A load's zeros are believed after a day, or once the other readings have led the forecast there.
    """
    own = s.kinds.is_own[s.rows]
    given_up = own & s.was(ZERO) & s.is_overdue
    given_up |= own & s.was(ZERO) & (np.abs(s.expected) < 0.15 * np.minimum(s.mean, s.past.kept))
    dead_head = s.kinds.is_head[s.rows] & (s.past.total == 0)
    dead_angle = s.kinds.sensors.is_angle[s.rows] & (s.was(ZERO) | (s.past.kept != 0))
    dead_angle &= s.past.repeats == 0  # an angle that is rounded may well be zero
    in_use = np.abs(s.expected) > 3 * s.batch.sigmas
    return (s.values == 0) & in_use & (s.is_steady & ~given_up | dead_head | dead_angle)


def is_a_thousandth(s: Suspects) -> NDArray:
    """Far too little for a load that never idles, or for its rating."""
    rows, kinds, again = s.rows, s.kinds, s.was(TOO_SMALL)
    thousandth = s.is_steady & (s.size < np.where(again, 0.03, 0.004) * s.mean)
    # A net load that passes through zero gets there by degrees.
    thousandth &= (s.values * s.past.signed > 0) & (again | (s.size < 0.01 * np.abs(s.past.kept)))
    # With no past, go by the rating and by how much of theirs the other customers use.
    new = s.is_active & (s.past.trusted == 0) & (kinds.is_customer | kinds.is_head)[rows]
    if new.any():
        limit = np.where(again, 0.03, 0.004) * min(s.loading, 0.5) * kinds.rating[rows]
        new &= (s.size < limit) & (s.values > 3 * s.batch.sigmas)
    return (s.values != 0) & (thousandth | new)


def is_a_tenth(s: Suspects) -> NDArray:
    """A fall to a tenth: about that on a line, and closely that on a load, which may switch off."""
    own, kept, size = s.kinds.is_own[s.rows], np.abs(s.past.kept), np.abs(s.expected)
    of_line = (s.size < 0.16 * np.minimum(s.usual, kept)) & (s.size > 0.05 * s.usual)
    of_load = np.minimum(np.abs(10 * s.size - kept), np.abs(10 * s.size - size)) < 0.25 * kept
    of_load &= (s.size < 0.2 * s.mean) & s.is_known
    begins = np.where(own, of_load, of_line) & (s.miss > 3 * s.std)
    begins &= s.miss > 0.5 * s.kinds.appliance[s.rows]  # more than a car that stops charging
    goes_on = s.was(TOO_SMALL) & (s.size < 0.3 * np.where(own, size, s.usual))
    goes_on &= ~own | ~s.is_overdue
    return s.is_steady & (s.values * s.expected > 0) & (begins | goes_on)


def is_absurd(s: Suspects) -> NDArray:
    """Beyond anything that the site could draw, whatever the other meters say."""
    if not s.is_large_miss.any():
        return s.is_large_miss
    most = np.maximum(s.past.peak, s.kinds.capacity[s.rows] * np.clip(s.loading, 1, 10))
    beyond = (s.size > np.where(s.is_known, 12, 20) * most) & (s.size > 4 * np.abs(s.expected))
    return s.kinds.is_flow[s.rows] & beyond & s.is_large_miss & (s.miss > 5 * s.std)


def is_too_large(s: Suspects) -> NDArray:
    """Several times the usual, above the site's rating and its peak, and more than an appliance."""
    if not (s.is_large_miss | s.was(TOO_LARGE)).any():
        return s.is_large_miss
    rating, own = s.kinds.rating[s.rows] * max(s.loading, 1), s.kinds.is_own[s.rows]
    tenfold = (s.size > 6.5 * s.usual) & (s.size > 2 * s.past.peak)
    # A load may switch on up to its rating at any time. A line's rating is only a guess.
    tenfold &= s.size > np.where(own, 1.5, 0.0) * rating
    # With no past, a first reading far above what the other customers use needs a second one.
    unheard_of = (s.size > rating * np.where(own, np.clip(7 * s.loading, 1.5, 4), 4)) & (
        s.size > 5 * s.usual
    )
    begins = np.where(s.past.trusted > 0, tenfold, unheard_of)
    begins &= s.is_large_miss & (s.miss > 4 * s.std)
    # A second reading confirms the step of a load that often idles, or one of an appliance's size.
    goes_on = s.was(TOO_LARGE) & (s.size > 3 * s.usual) & (s.size > s.past.peak)
    goes_on &= (
        s.is_large_miss & (s.is_steady | (s.size > 4 * rating) & ~s.is_known)
        | (s.size > 100 * s.usual)
        | ~own
    )
    return s.is_active & (begins | goes_on)


def is_reversed(s: Suspects) -> NDArray:
    """Active power of the wrong sign, as opposed to exported sunshine.

    The sun turns the active power alone, by any amount, at many homes at once, and not at night.
    """
    rows, kinds, past = s.rows, s.kinds, s.past
    own, again = kinds.is_own[rows], s.was(REVERSED)
    own_sign = np.where(kinds.filed_sign[rows] < 0, -1, 1)
    own_sign = np.where(kinds.is_q[rows] & s.is_known, np.sign(past.signed), own_sign)
    flipped = s.values * np.where(own, own_sign, s.expected) < 0
    flipped &= s.size > 3 * s.batch.sigmas
    wrong = flipped & kinds.is_p[rows]
    if not wrong.any():
        return wrong
    has_q = s.on_meter_with(kinds.is_q[rows] & (s.size > 3 * s.batch.sigmas))
    q_too = s.on_meter_with(kinds.is_q[rows] & flipped)
    exporting = np.count_nonzero(s.latest < 0) - kinds.is_customer[rows]
    alone = exporting <= np.where(q_too, 0.25, 0.04) * np.count_nonzero(np.isfinite(s.latest))

    lowest = np.where(q_too, 0.1, 0.6) * np.minimum(s.usual, np.abs(past.kept))
    highest = np.where(q_too, 3 * past.peak, 1.6 * np.maximum(s.usual, np.abs(past.kept)))
    turned = s.is_steady & (s.size > lowest) & (s.size < highest) & (past.kept * s.values < 0)
    turned &= (past.signed * s.values < 0) & (q_too | (s.miss > 3 * s.std))
    beyond_supply = kinds.is_head[rows] & (s.values < -kinds.supply_kw.sum())
    never_right = (past.trusted == 0) & (own | beyond_supply)
    goes_on = again & (q_too | (s.size < 2 * past.peak) | (past.trusted == 0))
    suspect = (turned | never_right) & (past.exports == 0) | goes_on
    suspect &= alone & (q_too | ~has_q | again & ~own)

    all_night = own & (s.minute - past.positive_min > _LONGEST_DAYLIGHT_MIN) & (s.values < 0)
    all_night &= (past.exports == 0) & (q_too | ~has_q)
    draws = kinds.is_supply[rows] & (s.values < -0.1 * kinds.rating[rows])
    return wrong & ~kinds.may_idle[rows] & (suspect | all_night) | draws & kinds.is_p[rows]


def is_impossible_voltage(s: Suspects) -> NDArray:
    """Less than half or more than one and a half times nominal, where that is not expected."""
    nominal = s.kinds.sensors.size[s.rows]
    possible = (s.values > _POSSIBLE_PU[0] * nominal) & (s.values < _POSSIBLE_PU[1] * nominal)
    return s.kinds.sensors.is_voltage[s.rows] & ~possible & (s.miss > IMPOSSIBLE_MISS_PU * nominal)


def is_impossible_angle(s: Suspects) -> NDArray:
    """More than a turn, and not reached by degrees as an unwrapped angle would be."""
    return s.kinds.sensors.is_angle[s.rows] & (s.size > 360 + s.past.peak) & s.is_known


def shares_slip(s: Suspects, impossible: NDArray) -> NDArray:
    """Flows reported with an impossible voltage, from its bus, that its factor would explain."""
    bus, shares = s.kinds.bus[s.rows], np.zeros(len(s.rows), bool)
    for k in np.flatnonzero(impossible):
        beside = s.kinds.is_flow[s.rows] & (bus == bus[k]) & (s.minute == s.minute[k])
        slip = s.values[k] / max(s.expected[k], 0.1 * s.kinds.sensors.size[s.rows[k]])
        if abs(slip) < 1e-4:
            shares |= beside & (s.values == 0) & (s.expected != 0)
        else:  # nearer to the usual, by ratio, once the slip is undone
            beyond_halfway = np.sign(abs(slip) - 1) * (s.size - abs(slip) ** 0.5 * s.usual) > 0
            shares |= beside & (beyond_halfway if slip > 0 else s.values * s.expected < 0)
    return shares
