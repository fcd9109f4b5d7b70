"""The probability that a voltage is beyond a limit."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dsse_lib.errors import InputError

_ROUNDING_PU = 1e-12  # a source may sit on a limit
_SHIFT = 0.6  # gives the kurtosis that forecasts' errors have with their skewness
_WIDTHS = np.linspace(1e-6, 0.9, 400)


def check_limits(low_pu: float, high_pu: float, name: str = "The limits") -> None:
    """Refuse voltage limits that are reversed, or not in per unit.

    Args:
        low_pu: The lower limit in p.u.
        high_pu: The upper limit in p.u.
        name: What the `InputError` calls them.
    """
    is_number = all(
        isinstance(x, int | float | np.integer | np.floating) for x in (low_pu, high_pu)
    )
    if not (is_number and 0 < low_pu < high_pu < 2):
        raise InputError(
            f"{name} cannot be {low_pu} and {high_pu}. Give the lower and then the upper limit "
            "in p.u., as 0.9 and 1.1."
        )


def chances_beyond(
    vm_pu: NDArray, std_pu: NDArray, low_pu: float, high_pu: float, skewness: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Return the probabilities of being below `low_pu` and above `high_pu`, shaped as `vm_pu`.

    They are 0 or 1 where the deviation is 0. With no skewness the distribution is Gaussian.
    """
    spread = np.maximum(std_pu, 1e-15)
    low, high = (
        (limit - vm_pu) / spread for limit in (low_pu - _ROUNDING_PU, high_pu + _ROUNDING_PU)
    )
    if skewness is not None:
        low, high = _as_gaussian(low, skewness), _as_gaussian(high, skewness)
    return ndtr(low), ndtr(-high)


def _moments(width: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the mean, deviation and skewness of `sinh(width * u + _SHIFT)`; u is N(0, 1)."""
    w, w_less_1 = np.exp(width**2), np.expm1(width**2)
    variance = w_less_1 * (w * np.cosh(2 * _SHIFT) + 1) / 2
    third = w**0.5 * w_less_1**2 * (w * (w + 2) * np.sinh(3 * _SHIFT) + 3 * np.sinh(_SHIFT)) / 4
    return w**0.5 * np.sinh(_SHIFT), variance**0.5, third / variance**1.5


def _as_gaussian(z: NDArray, skewness: NDArray) -> NDArray:
    """Return the standard normal values that are as likely to be passed as the standardised `z`.

    The distribution is Johnson's S_U. Both of its tails grow with the skewness, as a voltage's do:
    a kettle lowers its own phase, and raises the other two.
    """
    width = np.interp(np.abs(skewness), _moments(_WIDTHS)[2], _WIDTHS)
    (mean, std, _), sign = _moments(width), np.where(skewness < 0, -1, 1)
    return sign * (np.arcsinh(mean + std * sign * z) - _SHIFT) / width
