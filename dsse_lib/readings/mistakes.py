"""The systematic mistakes that the `Habits` of meters can show, each with its remedy.

A single odd reading is left to the estimator. These rules look at what a meter says most of the
time, so that a wrong unit or sign is caught and a zero, a spike or a sunny hour is not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.network.feeder import Feeder

_TOO_LARGE = 100  # times the rating: watts taken for kilowatts, on a load at a tenth of its rating
_TOO_SMALL = 1 / 300
SEVERAL = 5  # readings, so that a fault or a sunny moment does not speak for its meter
AROUND_THE_CLOCK = 20  # distinct hours of the day, which is more than the sun shines
_CHANNELS = "the channel table (--write-channels, then --channels)"
_AS_QUANTITY = f", in the file or as the quantity in {_CHANNELS}"
_AS_PHASE = f", in the file or in {_CHANNELS}"
_FLIP = (
    f"Correct the sign in the file or with a scale of -1 in {_CHANNELS}, or give --flip-sign if "
    "every power is reversed"
)
_VOLTAGE_SLIPS = (
    (
        1.5,
        1.87,
        f"line-to-line volts given as line-to-ground. Give the phase as ab, bc or ca{_AS_PHASE}",
    ),
    (1.87, 2.2, "the line-to-line volts of a split-phase service. Give the load, or both phases"),
    (
        0.52,
        0.64,
        f"line-to-ground volts given as line-to-line. Give the phase as a, b or c{_AS_PHASE}",
    ),
    (85, 700, f"percent, or volts given as per unit. Divide by 100, or give vm_v{_AS_QUANTITY}"),
    (800, 1200, f"a wrong unit, a thousand times too large. Give vm_v, not vm_kv{_AS_QUANTITY}"),
    (
        8e-4,
        1.2e-3,
        f"kilovolts given as volts, a thousand times too small. Give vm_kv{_AS_QUANTITY}",
    ),
)


class Mistake(NamedTuple):
    """A `kind` of mistake in these records of `Habits.meters`. It `stops` a run if it is sure."""

    kind: str
    stops: bool
    meters: NDArray
    text: str


def find_mistakes(feeder: Feeder, meters: NDArray) -> Iterator[Mistake]:
    """Yield what is wrong with the settings, units and signs of `Habits.meters`."""
    yield from _settings(meters)
    meters = meters[meters["nonzero"] > 0]
    yield from _scales(feeder, meters)
    yield from _voltages(meters)
    if meters["always_negative"].any():
        active = meters[(meters["quantity"] == "p_kw") & (meters["nominal"] >= 0)]
        yield from _generator_signs(active)
        yield from _load_signs(active, meters[meters["quantity"] == "q_kvar"])
        yield from _flow_signs(feeder, active)


def _settings(meters: NDArray) -> Iterator[Mistake]:
    meters = meters[meters["impossible"] > 0]
    for quantity, text in (
        ("tap", "a tap is a ratio from 0.5 to 1.5, such as 1.0125, not a position or a voltage"),
        ("closed", "closed must be 0 or 1"),
    ):
        if len(found := meters[meters["quantity"] == quantity]):
            yield Mistake(quantity, (2 * found["impossible"] > found["count"]).any(), found, text)


def _scales(feeder: Feeder, meters: NDArray) -> Iterator[Mistake]:
    rated_kva = feeder.injections["rated_kva"].to_numpy()
    has_powers = feeder.nominal_kva.any()  # without them, a rating is only an upper bound
    if not rated_kva.any() or not (has_powers or np.ptp(rated_kva)):
        return  # the ratings are none, or one placeholder for all
    usual_kva = np.median(rated_kva[rated_kva > 0])
    for quantity, remedy in (
        ("p_kw", f"Watts must be given as p_w, and watt-hours as e_wh{_AS_QUANTITY}"),
        ("q_kvar", f"Values in var must be given as q_var{_AS_QUANTITY}"),
        ("i_a", f"Give amperes, and the side of a branch where they are read{_AS_PHASE}"),
    ):
        if not len(own := meters[meters["quantity"] == quantity]):
            continue
        rating = np.maximum(own["rating"], 3 * np.abs(own["nominal"]) * ~own["direct"])
        ratio = own["typical"] / rating
        # A nominal power may be tiny, so one meter alone must also dwarf the feeder's usual load.
        large = (ratio > _TOO_LARGE) & (~own["direct"] | (own["typical"] > 20 * usual_kva))
        if min(own["typical"].sum() / rating.sum(), np.median(ratio)) > _TOO_LARGE / 2:
            large = ratio > _TOO_LARGE / 2
        if large.any():
            text = (
                f"{quantity} is about {own['typical'][large][0]:.4g} where the rating is "
                f"{rating[large][0]:.4g}: the unit looks a thousand times too large. {remedy}"
            )
            yield Mistake(f"large {quantity}", True, own[large], text)
        elif quantity == "p_kw" and np.median(ratio) < _TOO_SMALL and has_powers:
            text = "p_kw is about a thousandth of the rating. If it is in MW, give it as p_mw"
            yield Mistake("small p_kw", False, own[ratio < _TOO_SMALL], text + _AS_QUANTITY)


def _voltages(meters: NDArray) -> Iterator[Mistake]:
    own = meters[(meters["quantity"] == "vm_v") | (meters["quantity"] == "vm_pu")]
    own = own[own["nominal"] > 0.3 * own["rating"]]  # not a neutral, nor a dead node
    ratio = own["typical"] / own["nominal"]
    odd = (ratio < 0.65) | (ratio > 1.45)

    def mistake(stops: bool, rows: NDArray, cause: str) -> Mistake:
        first = own[rows][0]
        said = f"{first['quantity']} is about {first['typical']:.5g}"
        text = f"{said} where {first['nominal']:.5g} is expected: {cause}"
        return Mistake(cause, stops, own[rows], text)

    for low, high, slip in _VOLTAGE_SLIPS:
        if (fits := (low <= ratio) & (ratio <= high)).any():
            yield mistake(True, fits, f"this looks like {slip}")
            odd &= ~fits
    lasting = odd & ((own["nonzero"] >= SEVERAL) | (ratio < 7) | (ratio > 13))
    if lasting.any():
        cause = (
            "check the unit and the element; a meter behind a transformer needs its own bus, or "
            f"that ratio as its scale in {_CHANNELS}"
        )
        yield mistake(own["count"][lasting].sum() > 0.8 * own["count"].sum(), lasting, cause)


def _generator_signs(active: NDArray) -> Iterator[Mistake]:
    own = active[(active["kind"] == "generator") | (active["kind"] == "pvsystem")]
    found = own[own["always_negative"] & (own["typical"] > 0.05 * own["rating"])]  # not standby
    if len(found):
        text = f"the sign looks reversed: a generator is positive when it supplies. {_FLIP}"
        yield Mistake("generator's sign", True, found, text)


def _among(meters: NDArray, others: NDArray) -> NDArray:
    """Return which of `meters` are on the same element as one of the `others`."""
    elements = set(others["element"])
    return np.array([element in elements for element in meters["element"]], bool)


def _load_signs(active: NDArray, reactive: NDArray) -> Iterator[Mistake]:
    loads = active[active["kind"] == "load"]
    exporting = loads[loads["always_negative"]]
    reactive = reactive[(reactive["nominal"] > 0) & _among(reactive, exporting)]
    # The sun explains a negative p_kw, but not at night, and not with q_kvar reversed too.
    both = _among(exporting, reactive[reactive["always_negative"]])
    sunless = exporting[both | (exporting["hours"] >= AROUND_THE_CLOCK)]
    kind = "load's sign"
    text = (
        "the sign looks reversed: p_kw is always negative, and a load is positive when it consumes"
    )
    everywhere = len(exporting) == len(loads) > 0
    if len(sunless):
        yield Mistake(kind, 2 * len(sunless) > len(loads), sunless, f"{text}. {_FLIP}")
    elif everywhere and not len(reactive) and len(loads) >= 3:
        yield Mistake(kind, True, exporting, f"{text}. {_FLIP}")
    elif not everywhere and active["negative"][active["element"] == "source"].any():
        return  # the source bears the exports out
    elif len(lasting := exporting[everywhere | (exporting["nonzero"] >= SEVERAL)]):
        text += f". This is right if it has generation behind it. If not: {_FLIP}"
        yield Mistake(kind, False, lasting, text)


def _flow_signs(feeder: Feeder, active: NDArray) -> Iterator[Mistake]:
    loads = active[active["kind"] == "load"]
    exports = loads["negative"].sum() > 0.1 * loads["nonzero"].sum()
    generation_kva = feeder.injections["rated_kva"][feeder.injections["sign"] < 0].sum()
    flows = active[~active["direct"] & active["always_negative"] & (active["nominal"] > 0)]
    flows = flows[flows["typical"] > np.maximum(generation_kva / 3, 0.02 * flows["rating"])]
    # Where the file has next to no flow, it does not know the direction.
    flows = flows[(flows["nominal"] > 0.02 * flows["typical"]) | (flows["element"] == "source")]
    if exports:
        return
    if len(near := flows[~flows["turned"]]):
        is_sure = len(loads) > 0 or (near["hours"] >= AROUND_THE_CLOCK).any()
        text = (
            "the sign looks reversed: p_kw is always negative, but the source is positive when it "
            "supplies, and a branch when power enters its first terminal, or the side that is "
            f"given. {_FLIP}"
        )
        yield Mistake("flow's sign", is_sure and (near["element"] == "source").any(), near, text)
    if len(far := flows[flows["turned"]]):
        text = (
            "the sign looks reversed: p_kw is always positive, but it is negative where power "
            f"leaves a branch, and at a bus that supplies. {_FLIP}"
        )
        yield Mistake("far flow's sign", False, far, text)
