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
_PATIENCE_MIN = 1440.0  # a load's zeros that last this long are a disconnection
_LONGEST_DAYLIGHT_MIN = 20 * 60.0


def is_stuck(s: Suspects) -> NDArray:
    """A run of equal readings that is too long for how often this sensor and its like repeat."""
    past, kinds, everyone = s.past, s.kinds, s.everyone
    repeated = (s.values == past.last) & (s.values != 0)
    if not repeated.any():
        return repeated
    moves_now = np.abs(s.values - past.last) > 0
    if not (moves_now.any() or (everyone.trusted - everyone.repeats - everyone.run > 1).any()):
        return np.zeros_like(repeated)  # no sensor has ever moved: a study of constant loads
    # Coarse rounding and held values show in the other sensors of the same quantity.
    pooled, quantity = np.zeros(len(s.rows)), kinds.sensors.quantity
    for name in set(quantity[s.rows[repeated]]):
        alike = (quantity == name) & (everyone.trusted > 0) & (everyone.last != 0)
        shares = (everyone.repeats + everyone.run)[alike] / everyone.trusted[alike]
        pooled[quantity[s.rows] == name] = np.median(shares) if len(shares) >= 3 else 1e-9
    chance = np.maximum((past.repeats + 0.1) / (past.trusted + 1), np.minimum(pooled, 1))
    has_moved = past.trusted - past.repeats - past.run >= 6
    # A set point, or a stiff source's voltage, may be constant from the start.
    should_move = ~kinds.may_idle[s.rows] & (s.is_active | (s.miss > 0.1 * s.batch.sigmas))
    unlikely = chance ** (past.run + 1) < _STUCK_CHANCE
    unlikely &= has_moved & (past.run >= 1) | should_move & (past.run >= _NEVER_MOVED_READINGS)
    # Noise does not repeat six digits, so if no other sensor repeats, once is enough.
    in_millionths = s.values / 10 ** np.floor(np.log10(s.size + 1e-300) - 5)
    fine = np.abs(in_millionths - np.round(in_millionths)) > 1e-6
    fine &= (pooled == 0) & (past.repeats == 0) & should_move
    unlikely |= fine & (np.count_nonzero(repeated) <= 0.5 * len(repeated))
    clipped = kinds.is_supply[s.rows] & (s.size >= 0.98 * past.peak)
    return repeated & (unlikely | s.was(STUCK)) & ~clipped


def is_zero(s: Suspects) -> NDArray:
    """Exactly zero, from a steady load, a line that should carry power, or an angle.

    A load's zeros are believed after a day, or once the other readings have led the forecast there.
    """
    own = s.kinds.is_own[s.rows]
    given_up = own & s.was(ZERO) & (s.minute - s.past.since_min > _PATIENCE_MIN)
    given_up |= own & s.was(ZERO) & (np.abs(s.expected) < 0.15 * np.minimum(s.mean, s.past.kept))
    dead_head = s.kinds.is_head[s.rows] & (s.past.total == 0)
    dead_angle = s.kinds.sensors.is_angle[s.rows] & (s.was(ZERO) | (s.past.kept != 0))
    dead_angle &= s.past.repeats == 0  # an angle that is rounded may well be zero
    in_use = np.abs(s.expected) > 3 * s.batch.sigmas
    return (s.values == 0) & in_use & (s.is_steady & ~given_up | dead_head | dead_angle)


def is_too_small(s: Suspects) -> NDArray:
    """A thousandth of the usual; or a tenth on a line, since many loads do not stop together."""
    rows, kinds, again = s.rows, s.kinds, s.was(TOO_SMALL)
    thousandth = s.is_steady & (s.size < np.where(again, 0.03, 0.004) * s.mean)
    # A net load that passes through zero gets there by degrees.
    thousandth &= (s.values * s.past.signed > 0) & (again | (s.size < 0.01 * np.abs(s.past.kept)))
    tenth = s.is_steady & ~kinds.is_own[rows] & (s.values * s.expected > 0)
    begins = (s.size < 0.16 * np.minimum(s.usual, np.abs(s.past.kept))) & (s.size > 0.05 * s.usual)
    begins &= s.is_large_miss & (s.miss > 3 * s.std)
    tenth &= begins | again & (s.size < 0.3 * s.usual)
    # With no past, go by the rating and by how much of theirs the other customers use.
    new = s.is_active & (s.past.trusted == 0) & (kinds.is_customer | kinds.is_head)[rows]
    if new.any():
        limit = np.where(again, 0.03, 0.004) * min(s.loading, 0.5) * kinds.rating[rows]
        new &= (s.size < limit) & (s.values > 3 * s.batch.sigmas)
    return (s.values != 0) & (thousandth | tenth | new)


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
    begins = np.where(s.is_known, tenfold, (s.size > 4 * rating) & (s.size > 5 * s.usual))
    begins &= s.is_large_miss & (s.miss > 4 * s.std)
    # A second reading confirms the step of a load that often idles, or one of an appliance's size.
    goes_on = s.was(TOO_LARGE) & (s.size > 3 * s.usual) & (s.size > s.past.peak)
    goes_on &= s.is_large_miss & (s.is_steady | ~s.is_known) | (s.size > 100 * s.usual) | ~own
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
    turned &= q_too | (s.miss > 3 * s.std)
    never_right = (past.trusted == 0) & (own | kinds.is_head[rows] & (s.values < 0))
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
