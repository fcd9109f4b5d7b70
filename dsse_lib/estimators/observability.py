"""Numerical observability: what one instant's readings determine, with no pseudo-measurements."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.power_state import PowerState
from dsse_lib.network.feeder import Feeder, check_feeder
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream
from dsse_lib.readings.table import SETTINGS, as_table, key_table

_SOURCES = ("magnitude", "phases", "known")
_IDLE_KVA = 0.1 + 0.03j  # in ratings: what a leg without a nominal power draws, to give a current
_FAINT = 0.01  # of a sensor's size: a row that moves less is not scaled up to look like the others


@dataclass(frozen=True, eq=False, repr=False)
class Observability:
    """What the readings determine of the unknowns: each supplied leg's p and q, and the source.

    Attributes:
        n_unknowns: The number of unknowns.
        rank: How many independent combinations of them the readings fix.
        nodes: For each node, its bus and phase, and whether the `magnitude` and the `angle` of its
            voltage are determined.
        injections: For each leg, its element and phase, and whether `p_kw` and `q_kvar` are
            determined.
        readings: For each reading, its sensor, and whether it is `critical`. The rank falls without
            a critical reading, so no residual shows its error.
        singular_values: Those of the scaled Jacobian, largest first.
    """

    n_unknowns: int
    rank: int
    nodes: pd.DataFrame
    injections: pd.DataFrame
    readings: pd.DataFrame
    singular_values: NDArray

    @property
    def observable(self) -> bool:
        """Whether every voltage is determined. Loads that share a bus may still be open."""
        return self.unobservable.empty

    @property
    def deficiency(self) -> int:
        """The fewest further readings that would determine every unknown."""
        return self.n_unknowns - self.rank

    @property
    def redundancy(self) -> float:
        """Readings for each unknown."""
        return len(self.readings) / self.n_unknowns if self.n_unknowns else np.nan

    @property
    def degrees_of_freedom(self) -> int:
        """The readings beyond the rank, which the chi-square test has to work with."""
        return len(self.readings) - self.rank

    @property
    def critical(self) -> pd.DataFrame:
        """The critical readings."""
        return self.readings[self.readings["critical"]].drop(columns="critical")

    @property
    def unobservable(self) -> pd.DataFrame:
        """The nodes whose magnitude or angle is not determined."""
        return self.nodes[~(self.nodes["magnitude"] & self.nodes["angle"])]

    def __repr__(self) -> str:
        n_nodes, legs = len(self.nodes), self.injections["p_kw"] & self.injections["q_kvar"]
        return (
            f"{'Observable' if self.observable else 'Not observable'}: rank {self.rank} of "
            f"{self.n_unknowns} unknowns, deficiency {self.deficiency}\n"
            f"readings: {len(self.readings)}, of which {len(self.critical)} critical; "
            f"redundancy {self.redundancy:.2f}\n"
            f"determined: {n_nodes - len(self.unobservable)} of {n_nodes} voltages, "
            f"{legs.sum()} of {len(legs)} load and generator legs"
        )


def observability(
    feeder: Feeder,
    readings: pd.DataFrame,
    time: str | pd.Timestamp | None = None,
    *,
    source: str = "magnitude",
    tolerance: float = 1e-6,
) -> Observability:
    """Find what the readings of one instant determine by themselves.

    Zero injections count, and pseudo-measurements do not. The test is the rank of the AC Jacobian
    at the nominal loads, with powers in ratings and rows of unit length.

    Args:
        feeder: The network, of up to 1,000 legs and 10,000 nodes.
        readings: A readings table. Only the values of taps and switches matter, so a plan of meters
            needs no `time` or `value` column.
        time: The instant, if the readings have several. Taps and switches are as last reported by
            then.
        source: "magnitude" makes one voltage of the source unknown, "phases" that of each phase,
            and "known" none. Its angle is the reference, and an unknown only if some reading is an
            angle.
        tolerance: A singular value below this counts as zero. Raise it to discount what only losses
            or a short line reveal.

    Returns:
        The rank, and which voltages, powers and readings are determined or critical.
    """
    check_feeder(feeder)
    if source not in _SOURCES:
        raise InputError(f"source is {source!r}. Give one of {', '.join(map(repr, _SOURCES))}.")
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}. Give a number between 0 and 1, as 1e-6.")
    sensors, rows = _sensors_at(feeder, readings, time)
    state = _loaded_state(sensors)
    unknown = _unknowns(state, source, sensors.is_angle[rows].any())
    size = state.size[unknown]
    jacobian = _normalised(state.jacobian(rows)[:, unknown] * size, sensors.size[rows])
    left, values, right = np.linalg.svd(jacobian)

    # Removing or adding a row changes H'H by rank one. Whether an eigenvalue then crosses the
    # tolerance is the sign of the secular equation there, so no second factorisation is needed.
    def poles(count: int) -> NDArray:
        return 1 / (np.pad(values, (0, count - len(values))) ** 2 - tolerance**2)

    def is_determined(derivatives: NDArray) -> NDArray:
        return 1 + (_normalised(derivatives, 1.0) @ right.T) ** 2 @ poles(len(size)) > 0

    turned = state.voltage_jacobian()[:, unknown] * size
    turned *= np.exp(-1j * np.angle(state.voltage_pu))[:, None]
    p_kw, q_kvar = is_determined(np.eye(len(state.x))[state.powers, unknown]).reshape(2, -1)
    legs = feeder.injections[["element", "phase"]]
    return Observability(
        n_unknowns=len(size),
        rank=int((values > tolerance).sum()),
        nodes=feeder.nodes[["bus", "phase"]].assign(
            magnitude=is_determined(turned.real), angle=is_determined(turned.imag)
        ),
        injections=(legs.assign(phase="") if feeder.balanced else legs).assign(
            p_kw=p_kw, q_kvar=q_kvar
        ),
        readings=key_table(
            [sensors.keys[row] for row in rows], critical=left**2 @ poles(len(rows)) > 0
        ),
        singular_values=values,
    )


def _normalised(rows: NDArray, size: NDArray | float) -> NDArray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1), _FAINT * size)[:, None]


def _loaded_state(sensors: Sensors) -> PowerState:
    state = PowerState(sensors)
    is_idle, x = np.tile(sensors.feeder.nominal_kva == 0, 2), state.nominal.copy()
    idle = np.repeat([_IDLE_KVA.real, _IDLE_KVA.imag], len(is_idle) // 2)
    x[state.powers] += is_idle * idle * state.size[state.powers]
    state.move_to(x)
    return state


def _unknowns(state: PowerState, source: str, reads_angles: bool) -> NDArray:
    """Return which entries (n,) of the state are unknown."""
    unknown = np.zeros(len(state.x), bool)
    unknown[state.powers] = np.tile(state.sensors.feeder.supplied, 2)
    unknown[state.turn + 1 :] = source == "phases"
    unknown[state.rise] = source != "known" and not unknown[state.turn + 1 :].any()
    unknown[state.turn] = source != "known" and reads_angles
    return unknown


def _sensors_at(
    feeder: Feeder, readings: pd.DataFrame, time: str | pd.Timestamp | None
) -> tuple[Sensors, NDArray]:
    """Return the sensors on the network of that time, and the rows of those that were read."""
    if isinstance(readings, pd.DataFrame):
        planned = {"time": pd.Timestamp(0), "value": 0.0}
        if "value" not in readings and readings.get("quantity", pd.Series()).isin(SETTINGS).any():
            raise InputError("A tap or a switch needs its state. Add a column `value`.")
        readings = readings.assign(**{k: v for k, v in planned.items() if k not in readings})
    table = as_table(readings, keep_index=True)
    is_setting = table["quantity"].isin(SETTINGS)
    if table.empty and time is None:
        return Sensors(feeder, []), np.zeros(0, int)
    now = _instant(pd.DatetimeIndex(table["time"]), is_setting.to_numpy(), time)
    table = table[(table["time"] == now) | (is_setting & (table["time"] < now))]
    stream = Stream(feeder, table.assign(received=table["time"]))
    *_, last = stream
    return stream.sensors.on(last.feeder), last.rows


def _instant(
    taken: pd.DatetimeIndex, is_setting: NDArray, time: str | pd.Timestamp | None
) -> pd.Timestamp:
    times = (taken if is_setting.all() else taken[~is_setting]).unique().sort_values()
    if time is None:
        if len(times) > 1:
            raise InputError(
                f"The readings are of {len(times):,} times, from {times[0]} to {times[-1]}, and "
                f"observability is that of one. Choose it, as time='{times[0]}'."
            )
        return times[0]
    try:
        now = pd.Timestamp(time) if not isinstance(time, Real) else pd.NaT
        if now.tz is None:
            now = now.tz_localize(times.tz)
        distance = abs(times - now)
    except (TypeError, ValueError):
        now = pd.NaT
    if pd.isna(now):
        raise InputError(
            f"time is {time!r}. Give a time of the readings, as '2024-06-01 12:00', with a zone "
            "only if they have one."
        )
    if now not in times:
        nearest = f" The nearest are at {times[distance.argmin()]}." if len(times) else ""
        raise InputError(f"No reading was taken at {now}.{nearest}")
    return now
