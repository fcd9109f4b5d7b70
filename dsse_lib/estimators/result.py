"""What every estimator returns: arrays over time, and the result tables made from them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.meter_health import MeterTally
from dsse_lib.estimators.operating_point import TimeLike, feeder_at, with_more_power
from dsse_lib.estimators.predictions import PREDICTION_COLUMNS, UNFIT
from dsse_lib.estimators.violations import chances_beyond, check_limits
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.opendss.writer import opendss_commands
from dsse_lib.network.pandapower.writer import pandapower_net
from dsse_lib.network.power_flow import power_flow
from dsse_lib.readings.table import COLUMNS, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandapower import pandapowerNet

SETTING_COLUMNS = (*COLUMNS[:5], "std")
_SHAPED = ("voltage_pu", "demand_kva", "vm_std_pu", "p_std_kw", "q_std_kvar", "vm_skewness")
_ARRAYS = (*_SHAPED, "to_neutral_std_pu", "flow_std")
_BY_INJECTION = ("demand_kva", "p_std_kw", "q_std_kvar")
_LEFT_OUT: Any = None  # the default of a field that is always an array once the record is made
_CHUNK_ENTRIES = 500_000


def split_deviations(feeder: Feeder, std_pu: NDArray) -> tuple[NDArray, NDArray | None]:
    """Return `vm_std_pu` and `to_neutral_std_pu` from the deviations (T, N + K) of magnitudes."""
    to_ground, to_neutral = np.hsplit(std_pu, [len(feeder.nodes)])
    return to_ground, to_neutral if to_neutral.size else None


def chunk_steps(feeder: Feeder) -> int:
    """Return how many steps an estimator should yield at a time, to bound its memory."""
    return int(np.clip(_CHUNK_ENTRIES // len(feeder.nodes), 1, 500))


def _as_times(times: Any) -> pd.DatetimeIndex:
    if isinstance(times, pd.DatetimeIndex):
        return times
    try:
        listed = pd.Index(times if pd.api.types.is_list_like(times) else [times])
        if not pd.api.types.is_numeric_dtype(listed):  # which pandas would take as nanoseconds
            return pd.DatetimeIndex(listed).as_unit("ns")
    except (TypeError, ValueError):
        pass
    raise InputError("An Estimate's times must be a time or a list of times, as in the readings.")


def _joined(parts: list["Estimate"], name: str) -> NDArray | None:
    """Return an array field over all parts. Where one lacks it, it is unknown, or has no skew."""
    arrays = [getattr(part, name) for part in parts]
    shape = next((array.shape[1:] for array in arrays if array is not None), None)
    if shape is None:
        return None
    filler = 0.0 if name == "vm_skewness" else np.nan
    for k, part in enumerate(parts):
        if arrays[k] is None:
            arrays[k] = np.full((len(part.times), *shape), filler)
    return np.concatenate(arrays)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The estimated states of a feeder at T times, as arrays and as the result tables.

    N is the number of rows of `feeder.nodes`, and L that of `feeder.injections`. To make one in
    your own method, give `voltage_pu`, `demand_kva` or both. From powers alone the power flow gives
    the voltages; from voltages alone the powers are NaN. A single time needs no axis of its own,
    and a deviation may be one number, or one row for all times.

    Attributes:
        feeder: The feeder that was estimated.
        times: The (T,) times, in order.
        voltage_pu: Complex voltages to ground in p.u., (T, N). Real values are taken as magnitudes,
            which give no angles or flows.
        demand_kva: Complex powers in kW + j kvar, (T, L). They are positive when consumed, so a
            generator's is negative.
        vm_std_pu: Standard deviations of the magnitudes in p.u., (T, N), or None if the method has
            none.
        p_std_kw: Standard deviations of the active powers in kW, (T, L), or None.
        q_std_kvar: Standard deviations of the reactive powers in kvar, (T, L), or None.
        predictions: A row for each reading, with the value that was `expected` before it was used,
            `expected_std`, and the `reason` if it was distrusted (else ""). It is empty if the
            method predicts nothing.
        feeders: The feeder at each time, with the taps and switch states then in force. It may be
            empty if they never change.
        settings: The source's voltages and each tap or switch that was estimated, in the columns
            time, element, phase, quantity, value and std.
        sensor_errors: What had been learned of each sensor by the last time; `meters` shows it.
        to_neutral_std_pu: The part of `vm_ln_std_pu` for the K nodes of buses with a neutral, in
            p.u., (T, K).
        vm_skewness: Of a forecast, the skewness of `vm_ln_pu`, (T, N).
        flow_std: Of a forecast, the deviations of the flows in kW and in kvar, (T, 2, B), for the B
            rows that `branches` has at each time.
    """

    feeder: Feeder
    times: pd.DatetimeIndex
    voltage_pu: NDArray = _LEFT_OUT
    demand_kva: NDArray = _LEFT_OUT
    vm_std_pu: NDArray | None = None
    p_std_kw: NDArray | None = None
    q_std_kvar: NDArray | None = None
    predictions: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=list(PREDICTION_COLUMNS))
    )
    feeders: Sequence[Feeder] = ()
    settings: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=list(SETTING_COLUMNS))
    )
    sensor_errors: pd.DataFrame | None = None
    to_neutral_std_pu: NDArray | None = None
    vm_skewness: NDArray | None = None
    flow_std: NDArray | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.feeder, Feeder):
            raise InputError("An Estimate takes the feeder first, and then the times.")
        if self.voltage_pu is None and self.demand_kva is None:
            raise InputError("An Estimate needs voltage_pu, demand_kva or both.")
        fields = vars(self)  # which the record, being frozen, does not let us assign
        fields["times"] = _as_times(self.times)
        if len(self.feeders) not in (0, len(self.times)):
            raise InputError(f"Give a feeder for each of the {len(self.times)} times, or none.")
        for name in _SHAPED:
            if fields[name] is not None:
                fields[name] = self._shaped(name)
        if self.voltage_pu is None:
            solved = (power_flow(state, self.demand_kva[steps]) for state, steps in self._runs())
            parts = zip(*((each.voltage_pu, each.demand_kva) for each in solved), strict=True)
            fields["voltage_pu"], fields["demand_kva"] = map(np.concatenate, parts)
        elif self.demand_kva is None:
            shape = (len(self.times), len(self.feeder.injections))
            fields["demand_kva"] = np.full(shape, complex(np.nan, np.nan))

    def _shaped(self, name: str) -> NDArray:
        """Return an array field with a row for each time, or say why it does not fit."""
        table = "injections" if name in _BY_INJECTION else "nodes"
        shape = (len(self.times), len(getattr(self.feeder, table)))
        try:
            array = np.asarray(getattr(self, name))
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in ("iuf" if "std" in name else "iufc"):
            kind = "real numbers" if "std" in name else "numbers"
            raise InputError(f"An Estimate's {name} must be an array of {kind}, of shape {shape}.")
        if array.shape == shape:
            return array
        is_one_row = array.shape == shape[1:]
        if (is_one_row and shape[0] == 1) or ("std" in name and (is_one_row or not array.ndim)):
            return np.broadcast_to(array, shape).copy()
        raise InputError(
            f"An Estimate's {name} must have the shape {shape}, not {array.shape}: a row for each "
            f"time, and a column for each row of `feeder.{table}`."
        )

    def __repr__(self) -> str:
        return f"Estimate({self.feeder.name!r}, {len(self.times)} times)"

    def _repr_html_(self) -> str:
        from dsse_lib.reporting.summaries import estimate_html

        return estimate_html(self)

    def _part(self, steps: slice) -> "Estimate":
        """Return the arrays and feeders of some of the times, without the tables."""
        arrays = {name: vars(self)[name][steps] for name in _ARRAYS if vars(self)[name] is not None}
        return Estimate(self.feeder, self.times[steps], feeders=self.feeders[steps], **arrays)

    @classmethod
    def join(cls, chunks: Iterable["Estimate"]) -> "Estimate":
        """Join consecutive estimates of one feeder.

        Args:
            chunks: The estimates, in order of time.

        Returns:
            One estimate of all their times.
        """
        parts = list(chunks)
        if not parts:
            raise InputError("There is no Estimate to join.")
        first = parts[0]
        arrays: dict[str, Any] = {name: _joined(parts, name) for name in _ARRAYS}
        tables = [part.predictions for part in parts if len(part.predictions)]
        settings = [part.settings for part in parts if len(part.settings)]
        return cls(
            first.feeder,
            first.times.append([part.times for part in parts[1:]]),
            predictions=stacked(tables).reset_index(drop=True) if tables else first.predictions,
            feeders=[feeder for part in parts for feeder in part._feeder_by_step],
            settings=pd.concat(settings, ignore_index=True) if settings else first.settings,
            sensor_errors=parts[-1].sensor_errors,
            **arrays,
        )

    @property
    def _feeder_by_step(self) -> Sequence[Feeder]:
        return self.feeders or [self.feeder] * len(self.times)

    def _runs(self) -> Iterator[tuple[Feeder, list[int]]]:
        """Yield each state of the feeder with the consecutive steps at which it is in force."""
        for state, run in groupby(enumerate(self._feeder_by_step), key=lambda pair: pair[1]):
            yield state, [step for step, _ in run]

    @property
    def has_angles(self) -> bool:
        """Whether the voltages are phasors, and not magnitudes alone."""
        return np.iscomplexobj(self.voltage_pu)

    @property
    def vm_pu(self) -> NDArray:
        """Magnitudes of the voltages to ground in p.u., (T, N)."""
        return np.abs(self.voltage_pu)

    @property
    def vm_ln_pu(self) -> NDArray:
        """Magnitudes in p.u. from each node to its bus's neutral, or else to ground, (T, N)."""
        neutrals = neutrals_of(self.feeder)
        vm_pu = np.abs(neutrals.to_neutral(self.voltage_pu)).astype(float, copy=False)
        if not self.has_angles:
            vm_pu[:, neutrals.nodes] = np.nan
        return vm_pu

    @property
    def vm_ln_std_pu(self) -> NDArray | None:
        """Standard deviations of `vm_ln_pu` in p.u., (T, N), or None if the method has none."""
        nodes = neutrals_of(self.feeder).nodes
        if self.vm_std_pu is None or not len(nodes):
            return self.vm_std_pu
        std_pu = self.vm_std_pu.copy()
        std_pu[:, nodes] = np.nan if self.to_neutral_std_pu is None else self.to_neutral_std_pu
        return std_pu * (self.vm_ln_pu > 0)

    def _table(self, labels: dict[str, NDArray], **columns: NDArray | None) -> pd.DataFrame:
        width = len(labels["phase"])
        table = {"time": self.times.repeat(width)}
        table |= {name: np.tile(label, len(self.times)) for name, label in labels.items()}
        table |= {name: np.nan if v is None else v.ravel() for name, v in columns.items()}
        return pd.DataFrame(table, copy=False)

    def _power_phases(self, phases: NDArray) -> NDArray:
        return np.full(len(phases), "", object) if self.feeder.balanced else phases

    @property
    def voltages(self) -> pd.DataFrame:
        """Columns time, bus, phase, vm_pu, vm_std_pu, va_deg, vm_ln_pu and vm_ln_std_pu."""
        labels = {name: self.feeder.nodes[name].to_numpy() for name in ("bus", "phase")}
        return self._table(
            labels,
            vm_pu=self.vm_pu,
            vm_std_pu=self.vm_std_pu,
            va_deg=np.angle(self.voltage_pu, deg=True) if self.has_angles else None,
            vm_ln_pu=self.vm_ln_pu,
            vm_ln_std_pu=copy(self.vm_ln_std_pu),  # it may be `vm_std_pu` itself
        )

    def _chances_beyond(self, low_pu: float, high_pu: float) -> tuple[NDArray, NDArray]:
        """Return the (T, N) probabilities of `violations`."""
        check_limits(low_pu, high_pu)
        vm_pu, std_pu = self.vm_ln_pu, self.vm_ln_std_pu
        std_pu = np.zeros_like(vm_pu) if std_pu is None else std_pu
        p_low, p_high = chances_beyond(vm_pu, std_pu, low_pu, high_pu, self.vm_skewness)
        is_judged = neutrals_of(self.feeder).is_phase
        return np.where(is_judged, p_low, 0), np.where(is_judged, p_high, 0)

    def violations(self, low_pu: float = 0.95, high_pu: float = 1.05) -> pd.DataFrame:
        """Compute the probability that `vm_ln_pu` is beyond each limit.

        A neutral has no limits, and a phase with no supply counts as low. A method without
        deviations gives 0 or 1.

        Args:
            low_pu: The lower limit in p.u.
            high_pu: The upper limit in p.u.

        Returns:
            The columns time, bus, phase, p_low and p_high, with a row for each row of `voltages`.
            Each probability is that of one node at one time.
        """
        labels = {name: self.feeder.nodes[name].to_numpy() for name in ("bus", "phase")}
        p_low, p_high = self._chances_beyond(low_pu, high_pu)
        return self._table(labels, p_low=p_low, p_high=p_high)

    @property
    def injections(self) -> pd.DataFrame:
        """Columns time, element, phase, p_kw, q_kvar, p_std_kw, q_std_kvar; signed as readings."""
        legs = self.feeder.injections
        kva = self.demand_kva * legs["sign"].to_numpy()
        phases = self._power_phases(legs["phase"].to_numpy())
        return self._table(
            {"element": legs["element"].to_numpy(), "phase": phases},
            p_kw=kva.real,
            q_kvar=kva.imag,
            p_std_kw=self.p_std_kw,
            q_std_kvar=self.q_std_kvar,
        )

    @property
    def branches(self) -> pd.DataFrame:
        """Columns time, element, phase, p_kw, q_kvar, i_a, loading_percent; at first terminals.

        A forecast adds p_std_kw and q_std_kvar.
        """
        feeder = self.feeder
        first = feeder.conductors[feeder.conductors["terminal"] == 0]
        node, branch = first["node"].to_numpy(), first["branch"].to_numpy()
        current = np.zeros((len(self.times), len(first)), complex)
        for state, steps in self._runs():
            admittance = state.conductor_admittance[first.index.to_numpy()]
            current[steps] = (admittance @ self.voltage_pu[steps].T).T
        if not self.has_angles:
            current *= np.nan
        kva = self.voltage_pu[:, node] * np.conj(current)
        i_a = np.abs(current) * 1000 / feeder.base_v[node] / (3 if feeder.balanced else 1)
        names = np.array([each.name for each in feeder.branches], object)[branch]
        rating_a = np.array([each.rating_a or np.nan for each in feeder.branches])[branch]
        phases = self._power_phases(feeder.nodes["phase"].to_numpy()[node])
        std = self.flow_std
        return self._table(
            {"element": names, "phase": phases},
            p_kw=kva.real,
            q_kvar=kva.imag,
            i_a=i_a,
            loading_percent=100 * i_a / rating_a,
            **({} if std is None else {"p_std_kw": std[:, 0], "q_std_kvar": std[:, 1]}),
        )

    @property
    def meters(self) -> pd.DataFrame:
        """A row for each sensor: its counts of readings and flags, offset, noise and verdict."""
        tally = MeterTally(UNFIT)
        tally.add(self.predictions, self.sensor_errors)
        return tally.table()

    @property
    def flagged(self) -> pd.DataFrame:
        """The readings that were distrusted, each with the expected value and the reason."""
        return self.predictions[self.predictions["reason"] != ""].reset_index(drop=True)

    def at(self, time: TimeLike) -> Feeder:
        """Turn the estimate at one time into a feeder, on which to run further studies.

        The source is worked out from the voltages and powers, so the estimate needs both, with
        angles. An element with no supply keeps its nominal power, for when a switch restores it. If
        the estimate is more than 1e-4 p.u. from the power flow of its powers, as that of a linear
        model may be, you get that power flow and a warning.

        Args:
            time: One of `times`, or a text such as "2025-01-06 18:00". A time without a zone is on
                the clock of `times`.

        Returns:
            A feeder with that time's source, taps, switches and powers, so that `power_flow` gives
            the estimated voltages.

        Raises:
            InputError: If the estimate lacks that time, a power, a voltage or the angles, or if the
                whole feeder has no supply then.
        """
        return feeder_at(self, time)

    def what_if(self, more_kw: Mapping[Any, ArrayLike]) -> "Estimate":
        """Add power at some loads or generators, and solve the AC power flow at each time.

        The source's voltage behind its impedance, the taps and the switches stay as estimated, so
        no control responds. A leg draws nothing while it has no supply, and an element that never
        has one gives a warning. An estimate that does not obey the power flow keeps its own
        voltages, plus the change in that power flow.

        Args:
            more_kw: The changes in kW, as `{"load.house03": 7.0}`. A key is an element, whose legs
                share the change equally, or an (element, phase). A value is a number, (T,) numbers
                or a Series indexed by time, and is complex for kW + j kvar. It is signed as
                readings are, so a positive one makes a generator give more.

        Returns:
            The changed estimate, with no `predictions`. Its deviations are those of this one,
            although strictly they grow by one to three times the relative fall in voltage.

        Raises:
            ConvergenceError: If the feeder cannot carry the change. It names the time.
        """
        voltage_pu, demand_kva = with_more_power(self, more_kw, chunk_steps(self.feeder))
        unread: dict[str, Any] = {"predictions": self.predictions[:0], "sensor_errors": None}
        return replace(self, voltage_pu=voltage_pu, demand_kva=demand_kva, **unread)

    def to_opendss(self, time: TimeLike) -> str:
        """Write the OpenDSS commands that take the master file to the estimate at one time.

        They set a snapshot with the controls off and no load multiplier, then the source, taps,
        switches and powers, and solve. The model changes as follows.

        - A `Vsource` cannot be unbalanced, so `Isource.unbalance_*` beside it add the rest.
        `TotalPower` is right, but the source's own currents include theirs.
        - A load with one leg becomes a constant power from 0.5 to 1.5 p.u.
        - Any other load, generator, PV system or battery is disabled, and each of its legs gets an
        element of constant power, as `Load.671_ab`.
        - A dead section is earthed through 10 MΩ, as OpenDSS cannot solve one that floats.
        - Loads behind an open phase, or whose neutral point is held, become impedances, and
        `Isource.earthing_*` stands for the earthing branch.

        Args:
            time: One of `times`, as for `at`.

        Returns:
            A text with one command on each line, to run after the master file.
        """
        return opendss_commands(feeder_at(self, time))

    def to_pandapower(self, net: "pandapowerNet", time: TimeLike) -> "pandapowerNet":
        """Copy a pandapower net, set it to the estimate at one time, and solve it.

        The copy differs from the net as follows.

        - `ext_grid` or the slack `gen` has the estimated voltage. In three phases an
        `asymmetric_sgen` named "unbalance" adds what the grid cannot, and the grid's own powers
        include that.
        - A `tap_pos` may lie between steps. What the tap changer cannot give goes into the rated
        voltage.
        - A branch that is open at one end gets a switch there.
        - `load`, `sgen` and `storage` have constant powers with `scaling` 1. In three phases they
        are replaced by asymmetric ones.
        - `gen`, `motor`, wards and converters are replaced by a `load` or `sgen`.
        - Controllers are out of service.

        Args:
            net: The net that the feeder was read from. It is not changed.
            time: One of `times`, as for `at`.

        Returns:
            The solved copy. It is for `runpp`, or for `runpp_3ph` alone if the feeder has three
            phases. With `calculate_voltage_angles=False` only the magnitudes carry over.

        Raises:
            InputError: If a branch has one phase open, or if pandapower's solution is more than
                1e-4 p.u. from the estimate. That can happen with a ratio between the rows of a tap
                table, or in three phases with a long cable to a bus that is out of service.
        """
        return pandapower_net(feeder_at(self, time), net)

    def plot(
        self,
        what: str = "map",
        phase: str = "",
        *,
        time: TimeLike | None = None,
        limits: tuple[float, float] | None = None,
        label: str = "",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the voltages to neutral.

        A band is 1.96 deviations on either side, whatever the skewness of a forecast.

        Args:
            what: "map" colours each bus by its lowest phase, and rings those that are dead or
                beyond `limits`. "profile" draws each phase against the number of branches from the
                source. The name of a bus, load or generator, or "source", draws it over time.
            phase: "a", "b" or "c" alone; by default all.
            time: The time of a map or profile; by default the last.
            limits: The lower and the upper limit in p.u.
            label: Names this estimate in the legend, or in the title of a map or profile.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.
        """
        from dsse_lib.reporting.voltage_plots import plot_estimate

        return plot_estimate(self, what, phase, time, limits, label, ax)
