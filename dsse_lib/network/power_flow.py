"""The batched three-phase AC power flow: the fixed-point (Z-bus) iteration."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.network.open_phases import starved_admittance
from dsse_lib.network.reduction import Reduction

DENSE_ENTRIES = 1_000_000  # up to this many nodes times injections, dense products are faster
_ENTRIES_AT_ONCE = 30_000  # steps times injections that are iterated together, to stay in cache
_ROUNDING_PU = 1e-6  # a change below this that no longer shrinks is rounding noise


class Solver:
    """A feeder's equations `matrix @ v = excitation - drive @ i`, factorised once.

    `i = conj(s / (incidence @ v))` is the current through each injection. The rows of source nodes
    say `v + Z i_source = e`, which also holds for an ideal source; those of dead nodes say `v = 0`.
    """

    def __init__(self, feeder: Feeder) -> None:
        source, n_nodes = feeder.source, len(feeder.nodes)
        fixed = ~feeder.live
        fixed[source.nodes] = True
        base_v = feeder.base_v[source.nodes]
        impedance = source.impedance_ohm * 1000 / np.outer(base_v, base_v)
        k = len(source.nodes)
        place = (np.repeat(source.nodes, k), np.tile(source.nodes, k))
        mix = sparse.diags_array((~fixed).astype(float)) + sparse.csr_array(
            (impedance.ravel(), place), shape=(n_nodes, n_nodes)
        )
        admittance = feeder.admittance
        if feeder.starved.any():
            admittance = admittance + starved_admittance(feeder)
        matrix = mix @ admittance + sparse.diags_array(fixed.astype(float))
        # Switches and lines differ by many orders of magnitude, which would misguide the pivoting.
        scale = sparse.diags_array(1 / abs(matrix).max(axis=1).toarray().ravel())
        excitation = np.zeros(n_nodes, complex)
        excitation[source.nodes] = source.voltage_pu

        self.incidence = sparse.diags_array(feeder.supplied.astype(float)) @ feeder.incidence
        self.unsupplied = (~feeder.supplied).astype(float)  # added to voltages before dividing
        self.matrix = (scale @ matrix).tocsc().astype(complex)
        self.node_drive = (scale @ mix).tocsr()
        self.drive = (self.node_drive @ self.incidence.T).tocsr()
        self.excitation, self._source = scale @ excitation, source.nodes
        try:
            self.factors = splu(self.matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
        except RuntimeError:
            raise InputError(
                f"The equations of {feeder.name} have no single solution. Check that every section "
                "has a path to ground, and that no branch has zero impedance."
            ) from None
        self.no_load_pu = self.factors.solve(self.excitation)
        self.no_load_across_pu = self.incidence @ self.no_load_pu + self.unsupplied
        self.dense = n_nodes * len(feeder.injections) <= DENSE_ENTRIES
        if self.dense:
            self._drop = self.factors.solve(self.drive.toarray().astype(complex)).T.copy()
            self._drop_across = (self.incidence @ self._drop.T).T.copy()
        self._ends = feeder.injections[["node", "return_node"]].to_numpy(int).T.copy()
        self._end_signs = np.array([[1.0], [-1.0]]) * (self._ends != GROUND) * feeder.supplied

    def response(self, node_current: NDArray) -> NDArray:
        """Return the voltage rise (N,) that currents (N,) fed into the nodes cause."""
        return self.factors.solve(self.node_drive @ node_current.astype(complex))

    @cached_property
    def source_excitation(self) -> NDArray:
        """(N, k): the part of `excitation` that each of the source's k nodes gives."""
        return self.excitation[:, None] * (np.arange(len(self.excitation))[:, None] == self._source)

    @cached_property
    def _no_load_by_source(self) -> tuple[NDArray, NDArray]:
        by_node = self.factors.solve(self.source_excitation)
        return by_node, self.incidence @ by_node

    def solve_with_source(
        self, demand_kva: NDArray, factors: NDArray, start_pu: NDArray | None, tolerance_pu: float
    ) -> NDArray:
        """Return voltages (N,) for demands (L,), with the source's k voltages times `factors`."""
        rise, rise_across = (each.dot(factors - (1 + 0j)) for each in self._no_load_by_source)
        if start_pu is None:
            across = self.no_load_across_pu + rise_across
        else:
            across = self._across_of(start_pu) + self.unsupplied
        return rise + self._iterate(demand_kva[None], across, tolerance_pu, 200, 0, rise_across)[0]

    def solve_with_sources(self, kva: NDArray, factors: NDArray, start_pu: NDArray) -> NDArray:
        """Do the same for T steps at once: demands (T, L), `factors` (T, k) and voltages (T, N)."""
        rise, rise_across = ((factors - 1) @ each.T for each in self._no_load_by_source)
        across = self._across_of(start_pu) + self.unsupplied
        return rise + self._iterate(kva, across, 1e-10, 200, 0, rise_across)

    @np.errstate(all="ignore")
    def source_factors(self, voltage_pu: NDArray, demand_kva: NDArray) -> NDArray:
        """Return the `factors` (T, k) that give the source's nodes their voltages of (T, N)."""
        current = np.conj(demand_kva / (self._across_of(voltage_pu) + self.unsupplied))
        rise = (voltage_pu - self.voltages(current))[:, self._source]
        return 1 + rise @ np.linalg.pinv(self._no_load_by_source[0][self._source]).T

    def _across_of(self, voltage_pu: NDArray) -> NDArray:
        ends = voltage_pu.take(self._ends, axis=-1) * self._end_signs
        return ends[..., 0, :] + ends[..., 1, :]

    def voltages(self, current: NDArray) -> NDArray:
        """Return node voltages (..., N) for the currents (..., L) through the injections."""
        if self.dense:
            return self.no_load_pu - current @ self._drop
        return self.no_load_pu - self.factors.solve(self.drive @ current.T).T

    def across(self, current: NDArray) -> NDArray:
        """Return the voltages (..., L) across the injections for their currents (..., L)."""
        if self.dense:
            return self.no_load_across_pu - current @ self._drop_across
        return self.no_load_across_pu - self._reduction.drop(current)

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self.matrix, self.drive, self.incidence)

    def solve(
        self,
        demand_kva: NDArray,
        start_pu: NDArray | None = None,
        source_scale: NDArray | float = 1.0,
        tolerance_pu: float = 1e-9,
        max_iterations: int = 200,
    ) -> NDArray:
        """Return voltages (T, N) for demands (T, L), from node voltages `start_pu` if given.

        `source_scale` (scalar or (T,)) multiplies the source voltage.
        """
        across = self.no_load_across_pu
        # Raising the source by k is the same as dividing every power by k squared.
        scale: Any = (
            source_scale if np.isscalar(source_scale) else np.reshape(source_scale, (-1, 1))
        )
        demand_kva = demand_kva * scale**-2.0
        if start_pu is not None:
            across = self._across_of(start_pu) / scale + self.unsupplied
        n_steps, n_injections = demand_kva.shape
        at_once = max(_ENTRIES_AT_ONCE // (n_injections or 1), 8)
        if n_steps <= at_once:
            return scale * self._iterate(demand_kva, across, tolerance_pu, max_iterations, 0)
        across = np.broadcast_to(across, demand_kva.shape)
        voltage_pu = np.empty((n_steps, len(self.no_load_pu)), complex)
        for first in range(0, n_steps, at_once):
            steps = slice(first, first + at_once)
            voltage_pu[steps] = self._iterate(
                demand_kva[steps], across[steps], tolerance_pu, max_iterations, first
            )
        voltage_pu *= scale
        return voltage_pu

    @np.errstate(all="ignore")
    def _iterate(
        self,
        demand_kva: NDArray,
        across: NDArray,
        tolerance_pu: float,
        limit: int,
        first_step: int,
        rise_across: NDArray | None = None,
    ) -> NDArray:
        last = before_last = np.inf
        for _ in range(limit):
            previous, across = across, self.across(np.conj(demand_kva / across))
            if rise_across is not None:
                across += rise_across
            change = np.abs(np.subtract(across, previous, order="C").view(float))  # of each part
            largest = np.maximum.reduce(change, None, initial=0.0)
            if largest < tolerance_pu or before_last <= largest < _ROUNDING_PU:
                return self.voltages(np.conj(demand_kva / across))
            before_last, last = last, largest
        unsettled = ~(change.max(axis=1) < max(tolerance_pu, _ROUNDING_PU))
        step = unsettled.argmax() if unsettled.any() else change.max(axis=1).argmax()
        raise ConvergenceError(
            f"The power flow does not converge at step {first_step + step}: the feeder cannot "
            "carry these powers. Check their units (kW and kvar) and the feeder's impedances."
        )


_SOLVERS: WeakKeyDictionary[Feeder, Solver] = WeakKeyDictionary()


def solver_of(feeder: Feeder) -> Solver:
    """Return the feeder's solver, which is built once and lives as long as the feeder.

    Args:
        feeder: The feeder.
    """
    if feeder not in _SOLVERS:
        _SOLVERS[feeder] = Solver(feeder)
    return _SOLVERS[feeder]


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """Solved states: `voltage_pu` is (N,) or (T, N), and `demand_kva` (L,) or (T, L)."""

    feeder: Feeder
    voltage_pu: NDArray
    demand_kva: NDArray

    @property
    def voltages(self) -> pd.DataFrame:
        """Columns bus, phase, vm_pu and va_deg, after `step` if there are several states."""
        voltage_pu = np.atleast_2d(self.voltage_pu)
        step, node = np.divmod(np.arange(voltage_pu.size), voltage_pu.shape[1])
        table = self.feeder.nodes[["bus", "phase"]].iloc[node].reset_index(drop=True)
        if self.voltage_pu.ndim == 2:
            table.insert(0, "step", step)
        return table.assign(
            vm_pu=np.abs(voltage_pu).ravel(), va_deg=np.angle(voltage_pu, deg=True).ravel()
        )


def power_flow(feeder: Feeder, demand_kva: NDArray | None = None) -> PowerFlow:
    """Solve the AC power flow for constant powers, to 1e-9 p.u.

    Args:
        feeder: The feeder, with L injections.
        demand_kva: Complex powers (L,), or (T, L) for T steps, positive when consumed. By default
            the nominal ones.

    Returns:
        The complex `voltage_pu` of the N nodes, (N,) or (T, N), also as the table `voltages`.
    """
    demand_kva = feeder.nominal_kva if demand_kva is None else np.asarray(demand_kva, complex)
    n_injections = len(feeder.injections)
    if demand_kva.ndim not in (1, 2) or demand_kva.shape[-1] != n_injections:
        raise InputError(
            f"{feeder.name} needs powers of shape ({n_injections},) or (steps, {n_injections}), "
            f"one for each row of its injections, not {demand_kva.shape}."
        )
    if not np.isfinite(demand_kva).all():
        step, k = np.argwhere(~np.isfinite(np.atleast_2d(demand_kva)))[0]
        raise InputError(
            f"The power of {feeder.injections['element'].iloc[k]} at step {step} is not a finite "
            "number. Fill the gaps in the powers first."
        )
    voltage_pu = solver_of(feeder).solve(np.atleast_2d(demand_kva))
    shape = (*demand_kva.shape[:-1], len(feeder.nodes))
    return PowerFlow(feeder, voltage_pu.reshape(shape), demand_kva * feeder.supplied)
