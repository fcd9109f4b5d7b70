"""The probability that a voltage is beyond a limit."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dsse_lib.errors import InputError

_ROUNDING_PU = 1e-12  # a source may sit on a limit


def check_limits(low_pu: float, high_pu: float, name: str = "The limits") -> None:
    """Refuse limits that are reversed, or not in per unit."""
    is_number = all(isinstance(x, int | float | np.integer | np.floating) for x in (low_pu, high_pu))
    if not (is_number and 0 < low_pu < high_pu < 2):
        raise InputError(
            f"{name} cannot be {low_pu} and {high_pu}. Give the lower and then the upper limit "
            "in p.u., as 0.9 and 1.1."
        )


def chances_beyond(
    vm_pu: NDArray, std_pu: NDArray, low_pu: float, high_pu: float, skewness: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Return the probabilities of being below `low_pu` and above `high_pu`, in the shape of `vm_pu`.

    They are 0 or 1 where the deviation is 0.
    """
    spread = np.maximum(std_pu, 1e-15)
    below, above = low_pu - _ROUNDING_PU - vm_pu, vm_pu - high_pu - _ROUNDING_PU
    return ndtr(below / spread), ndtr(above / spread)
