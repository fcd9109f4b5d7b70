"""The measurement function h of a set of sensors, and its derivative."""

from collections.abc import Iterable, Sequence
from copy import copy

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.network.feeder import Feeder
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.locating import Key, Phasor, locate
from dsse_lib.readings.table import SETTINGS, as_key

CLASS_1_SIGMA = 0.01 / 3  # three sigma is 1 % of the value


def _rows(rows: Sequence[Iterable[tuple[int, complex]]], width: int) -> sparse.csr_array:
    entries = [(row, *entry) for row, pairs in enumerate(rows) for entry in pairs]
    row, column, value = zip(*entries, strict=True) if entries else ((), (), ())
    place = (np.array(row, int), np.array(column, int))
    return sparse.csr_array((np.array(value, complex), place), shape=(len(rows), width))


def _quick(matrix: sparse.csr_array) -> sparse.csr_array | NDArray:
    """Return a small matrix as a dense one, whose products have less overhead."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 10_000 else matrix


class Sensors:
    """M sensors on a feeder, each named by a key (element, phase, quantity), or with a side too.

    `direct` (M, 2L) gives the readings of loads and generators from x = [p_kw; q_kvar]; the other
    readings depend on the voltages. `size` (M,) is a typical magnitude in each sensor's own unit.

    Args:
        feeder: The feeder, with N nodes and L injections.
        keys: The sensors' keys.
        known: Earlier sensors, which keep their rows before the new ones.
    """

    def __init__(self, feeder: Feeder, keys: Iterable[Key], known: "Sensors | None" = None) -> None:
        new = [key for key in map(as_key, keys) if known is None or key not in known.row_of]
        self.keys: list[Key] = (known.keys if known else []) + new
        self.locations: list = (known.locations if known else []) + [
            locate(feeder, *k) for k in new
        ]
        self.row_of: dict[Key, int] = {key: row for row, key in enumerate(self.keys)}
        self.size = np.array([place.size for place in self.locations], float)
        self.quantity = np.array([key[2] for key in self.keys], str)
        kind = np.array([place.kind for place in self.locations], str)
        self.is_direct, self.is_angle = kind == "power", kind == "angle"
        self.is_voltage = np.isin(self.quantity, ("vm_v", "vm_pu"))
        self.is_flow = np.isin(self.quantity, ("p_kw", "q_kvar", "i_a"))
        self.is_setting = np.isin(self.quantity, SETTINGS)
        self.bus = np.array([place.bus for place in self.locations], str)
        self.at_source = self.bus == str(feeder.nodes["bus"].iloc[feeder.source.nodes[0]])
        self.is_neutral = np.array([place.is_neutral for place in self.locations], bool)
        self.has_gain = self.is_voltage | (self.quantity == "i_a")

        n_legs = len(feeder.injections)
        powers = [[(k, p.weight) for k in p.terms if p.kind == "power"] for p in self.locations]
        self.direct = _rows(powers, 2 * n_legs).real

        # Terms in the order magnitudes, angles, flows; a flow has a voltage and a current phasor.
        groups = [
            [
                (row, term)
                for row in np.flatnonzero(kind == name).tolist()
                for term in self.locations[row].terms
            ]
            for name in ("magnitude", "angle", "flow")
        ]
        phasors: list[Phasor] = [term for _, term in groups[0] + groups[1]]
        phasors += [term[side] for side in (0, 1) for _, term in groups[2]]
        self._splits = np.cumsum([len(group) for group in groups]).tolist()
        terms = [[(row, self.locations[row].weight)] for group in groups for row, _ in group]
        self._sum = _rows(terms, len(self.keys)).T.tocsr()
        self._phasors = _rows(phasors, len(feeder.nodes) + n_legs + len(feeder.conductors))
        self._bind(feeder)

    def _bind(self, feeder: Feeder) -> None:
        self.feeder = feeder
        n_nodes, n_legs = len(feeder.nodes), len(feeder.injections)
        of_conductors = self._phasors[:, n_nodes + n_legs :] @ feeder.conductor_admittance
        self._of_voltage = (self._phasors[:, :n_nodes] + of_conductors).tocsr()
        self._of_current = self._phasors[:, n_nodes : n_nodes + n_legs]
        self.supplied_direct = self.direct @ sparse.diags_array(np.tile(feeder.supplied, 2) * 1.0)
        self._products = [_quick(a) for a in (self._of_voltage, self._sum, self.supplied_direct)]
        self._has_currents = self._of_current.nnz > 0

    def on(self, feeder: Feeder) -> "Sensors":
        """Return the same sensors on the same feeder with other taps or switch states.

        Args:
            feeder: That feeder.
        """
        if feeder is self.feeder:
            return self
        moved = copy(self)
        moved._bind(feeder)
        return moved

    def _across(self, voltage_pu: NDArray) -> NDArray:
        solver = solver_of(self.feeder)
        return (solver.incidence @ voltage_pu.T).T + solver.unsupplied

    def _split_phasors(self, voltage_pu: NDArray, demand_kva: NDArray) -> list[NDArray]:
        phasors = self._products[0] @ voltage_pu.T
        if self._has_currents:
            current = np.conj(demand_kva * self.feeder.supplied / self._across(voltage_pu))
            phasors += self._of_current @ current.T
        angles, flows, currents = self._splits
        return [
            phasors[:angles],
            phasors[angles:flows],
            phasors[flows:currents],
            phasors[currents:],
        ]

    def measure(self, voltage_pu: NDArray, demand_kva: NDArray) -> NDArray:
        """Return the noise-free readings (M,) or (T, M), each in its sensor's unit.

        Args:
            voltage_pu: Complex node voltages, (N,) or (T, N).
            demand_kva: Complex powers, (L,) or (T, L), positive when consumed.
        """
        sized, angled, voltage, current = self._split_phasors(voltage_pu, demand_kva)
        terms = np.concatenate(
            [np.abs(sized), np.arctan2(angled.imag, angled.real), voltage * current.conj()]
        )
        powers = np.concatenate([demand_kva.real.T, demand_kva.imag.T])
        return ((self._products[1] @ terms).real + self._products[2] @ powers).T

    def residual(self, rows: NDArray, values: NDArray, expected: NDArray) -> NDArray:
        """Return `values - expected`, (m,), with angles taken the short way.

        Args:
            rows: The sensors' rows, (m,).
            values: Their readings, (m,), each in its sensor's unit.
            expected: What was expected of them, (m,).
        """
        difference = values - expected
        angles = self.is_angle[rows]
        return (
            np.where(angles, (difference + 180) % 360 - 180, difference)
            if np.count_nonzero(angles)
            else difference
        )

    def gradients(
        self, voltage_pu: NDArray, demand_kva: NDArray
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return sparse G (M, N) and D (M, 2L) with `dh = Re(G @ dv) + D @ dx` at one state.

        Args:
            voltage_pu: Complex node voltages, (N,).
            demand_kva: Complex powers, (L,), positive when consumed.
        """
        by_phasor = self._by_phasor(voltage_pu, demand_kva)
        by_voltage, by_power = by_phasor @ self._of_voltage, self.supplied_direct
        if self._has_currents:
            across = self._across(voltage_pu)
            per_kva = sparse.diags_array(self.feeder.supplied / across)
            by_kva = (by_phasor @ self._of_current).conj() @ per_kva
            by_voltage -= by_kva @ sparse.diags_array(demand_kva / across) @ self.feeder.incidence
            by_power = by_power + sparse.hstack([by_kva.real, -by_kva.imag])
        return by_voltage.tocsr(), by_power.tocsr()

    def by_currents(self, voltage_pu: NDArray, demand_kva: NDArray) -> sparse.csr_array:
        """Return C (M, conductors) with `dh = Re(C @ di)` if those currents alone change.

        Args:
            voltage_pu: Complex node voltages, (N,).
            demand_kva: Complex powers, (L,), positive when consumed.
        """
        first = len(self.feeder.nodes) + len(self.feeder.injections)
        return self._by_phasor(voltage_pu, demand_kva) @ self._phasors[:, first:]

    def _by_phasor(self, voltage_pu: NDArray, demand_kva: NDArray) -> sparse.csr_array:
        sized, angled, voltage, current = self._split_phasors(voltage_pu, demand_kva)
        n_plain, n_flows = len(sized) + len(angled), len(voltage)
        plain, flows = self._sum[:, :n_plain], self._sum[:, n_plain : n_plain + n_flows]
        turning = np.divide(-1j, angled, out=np.zeros_like(angled), where=angled != 0)
        return sparse.hstack(
            [
                plain
                @ sparse.diags_array(np.concatenate([np.exp(-1j * np.angle(sized)), turning])),
                flows @ sparse.diags_array(np.conj(current)),
                (flows @ sparse.diags_array(voltage)).conj(),
            ],
            format="csr",
        )

    def jacobian(self, sensitivity: Sensitivity, rows: NDArray | None = None) -> NDArray:
        """Return the dense H (m, 2L) of the AC power flow, per kW and per kvar.

        Args:
            sensitivity: The derivative of the power flow at the state wanted.
            rows: The sensors' rows, (m,). By default all.
        """
        rows = np.arange(len(self.keys)) if rows is None else np.asarray(rows)
        by_voltage, by_power = self.gradients(sensitivity.voltage_pu, sensitivity.demand_kva)
        jacobian = by_power[rows].toarray()
        indirect = ~self.is_direct[rows]
        if indirect.any():
            jacobian[indirect] += sensitivity.adjoint(by_voltage[rows[indirect]].toarray())
        return jacobian

    def class_1_sigma(self, rows: NDArray, values: NDArray) -> NDArray:
        """Return the standard deviation of a class 1 meter: a third of 1 % of the value.

        Below 1 % of a sensor's size the error stops shrinking; for an angle it is 0.1 degrees.

        Args:
            rows: The sensors' rows, (m,).
            values: Their readings, (m,), each in its sensor's unit.
        """
        size = self.size[rows]
        magnitude = np.where(self.is_angle[rows], size, np.maximum(np.abs(values), 0.01 * size))
        return CLASS_1_SIGMA * magnitude
