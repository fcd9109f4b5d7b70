"""What keeps the papers' records to the order of arguments with which they were released.

A dataclass takes the fields of its last base first, so these bases come after `Case`.
"""

from dataclasses import dataclass, field

import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.simulation.case import Case


@dataclass(frozen=True, eq=False)
class DobbeFields:
    truth: Estimate
    training_steps: int
    history: pd.DataFrame
    sensors: NDArray
    sigma_pu: float
    seed: int


@dataclass(frozen=True, eq=False)
class _FeederFirst:
    feeder: Feeder


@dataclass(frozen=True, eq=False, repr=False)
class MeteredDays(Case, _FeederFirst):
    """A `Case` that takes its feeder first."""

    scored: NDArray = field(default=Case.scored, kw_only=True)
