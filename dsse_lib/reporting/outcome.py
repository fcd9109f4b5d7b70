"""The few figures of a run that close `dsse estimate` and make a row of a fleet's table."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.meter_health import MeterTally
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import name_some

_NEUTRAL_PU = 0.3  # a node below this is dead, or a neutral that was given a phase's number


def phase_voltages_pu(chunk: Estimate) -> NDArray:
    """Return (T, N) magnitudes to neutral, with NaN for the nodes that limits do not apply to."""
    vm_pu, is_phase = chunk.vm_ln_pu, chunk.feeder.nodes["phase"].isin(list("abc")).to_numpy()
    return np.where(is_phase & (vm_pu > _NEUTRAL_PU), vm_pu, np.nan)


@dataclass
class Outcome:
    """Counts, and the extreme voltages of the live phases, to neutral, over all times."""

    nodes: int
    readings: int
    times: int = 0
    flagged: int = 0
    lowest_pu: float = np.inf
    lowest_bus: str = ""
    highest_pu: float = -np.inf
    highest_bus: str = ""
    doubts: list[str] = field(default_factory=list)  # see `meter_doubts`

    def add(self, chunk: Estimate) -> None:
        """Take in the next chunk."""
        self.times += len(chunk.times)
        self.flagged += len(chunk.flagged)
        vm_pu, buses = phase_voltages_pu(chunk), chunk.feeder.nodes["bus"].to_numpy()
        low = np.fmin.reduce(vm_pu, initial=np.inf)
        high = np.fmax.reduce(vm_pu, initial=-np.inf)
        if low.min() < self.lowest_pu:
            self.lowest_pu, self.lowest_bus = float(low.min()), str(buses[low.argmin()])
        if high.max() > self.highest_pu:
            self.highest_pu, self.highest_bus = float(high.max()), str(buses[high.argmax()])

    def __str__(self) -> str:
        figures = (
            f"Voltages run from {self.lowest_pu:.3f} p.u. (bus {self.lowest_bus}) to "
            f"{self.highest_pu:.3f} p.u. (bus {self.highest_bus}); "
            f"{self.flagged:,} of {self.readings:,} readings were flagged."
        )
        return " ".join([figures, *self.doubts])


def meter_doubts(meters: MeterTally) -> list[str]:
    """Return what the count of flags hides: a voltmeter that is always off has none."""
    faulty = meters.findings().query("is_sure == True")["element"]
    lasting = f"A lasting error is likely at {name_some(faulty, 5)}." if len(faulty) else ""
    return [text for text in (lasting, meters.level().doubt()) if text]
