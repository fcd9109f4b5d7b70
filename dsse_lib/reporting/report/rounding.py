"""Numbers and names in words. No number is rounded across a limit against which it is judged."""

import numpy as np

_ROUNDING = 1e-12  # as in `chances_beyond`: a source may sit on a limit
Limits = tuple[float, float]


def side_of(value: float, limits: Limits) -> int:
    """Return -1 below the limits, 1 above them, and 0 between or on them."""
    return int(value > limits[1] + _ROUNDING) - int(value < limits[0] - _ROUNDING)


def rounded(value: float, digits: int, limits: Limits) -> float:
    """Return the nearest number of so many decimals that is on the same side of the limits."""
    near = float(np.round(value, digits))
    crossed = np.sign(side_of(value, limits) - side_of(near, limits))
    return float(np.round(near + crossed * 10.0**-digits, digits))


def written(value: float, digits: int, limits: Limits) -> str:
    """Return a number with so many decimals, or one more if 0.9496 would pass for 0.950."""
    digits += side_of(round(value, digits), limits) != side_of(value, limits)
    return f"{rounded(value, digits, limits):.{digits}f}"


def chance(probability: float) -> str:
    """Return `61 %`. It never claims certainty, nor rounds "more likely than not" to a half."""
    if not 0.01 <= probability <= 0.99:
        return "over 99 %" if probability > 0.5 else "under 1 %"
    return f"{rounded(100 * probability, 0, (-np.inf, 50)):.0f} %"


def duration(minutes: float) -> str:
    """Return `40 s`, `45 min` or `26 h 15 min`."""
    if minutes < 1:
        return f"{max(round(60 * minutes), minutes > 0):d} s"
    hours, rest = divmod(round(minutes), 60)
    return " ".join(f"{count:,} {unit}" for count, unit in ((hours, "h"), (rest, "min")) if count)


def counted(count: int, noun: str) -> str:
    """Put a count before its noun.

    Args:
        count: How many.
        noun: The singular.

    Returns:
        Words such as `1 node` or `1,200 nodes`.
    """
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s")


def one_line(text: object, longest: int = 60) -> str:
    """Return a user's text with no control character, and without its middle if it is long."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return line if len(line) <= longest else f"{line[: longest - 16]}…{line[-15:]}"
