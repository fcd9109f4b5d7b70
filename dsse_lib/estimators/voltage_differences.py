"""The voltage forecast and its update from differences between sensors: Dobbe et al., section V."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dsse_lib.errors import InputError
from dsse_lib.estimators.gaussian import whitener
from dsse_lib.forecasting.gaussian_process import Forecast
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.linear import lin3distflow
from dsse_lib.network.neutrals import neutral_sensitivities, neutrals_of
from dsse_lib.network.power_flow import power_flow, solver_of
from dsse_lib.network.sensitivity import Sensitivity

_SOLVES_AT_ONCE = 32


class Belief(NamedTuple):
    """Voltage magnitudes at n nodes and T times, and the powers behind them.

    Attributes:
        vm_pu: The magnitudes in p.u., (T, n).
        vm_std_pu: Their standard deviations in p.u., (T, n).
        powers: The mean and variance of [p_kw; q_kvar], each (T, 2L).
    """

    vm_pu: NDArray
    vm_std_pu: NDArray
    powers: Forecast


@dataclass(frozen=True, eq=False)
class VoltageModel:
    """Squared voltage magnitudes as `offset + matrix @ [p_kw; q_kvar]`: Dobbe et al., (18).

    Attributes:
        feeder: The network, with L legs.
        nodes: The n rows of `feeder.nodes` that are modelled, ascending.
        offset: (n,), in p.u. squared.
        matrix: (n, 2L), in p.u. squared per kW or kvar.
    """

    feeder: Feeder
    nodes: NDArray
    offset: NDArray
    matrix: NDArray

    @classmethod
    def lin3distflow(cls, feeder: Feeder, nodes: ArrayLike | None = None) -> "VoltageModel":
        """Build the paper's model, (14) to (18), which neglects losses.

        Args:
            feeder: A radial network.
            nodes: The rows of `feeder.nodes` to model; by default all.

        Returns:
            The model.
        """
        nodes = _chosen(feeder, nodes)
        linear = lin3distflow(feeder, nodes=nodes)
        return cls(feeder, nodes, linear.magnitude_offset, linear.magnitude_matrix)

    @classmethod
    def tangent(
        cls, feeder: Feeder, powers: NDArray, nodes: ArrayLike | None = None
    ) -> "VoltageModel":
        """Build the tangent to the AC power flow, which includes losses and takes meshes.

        Args:
            feeder: The network.
            powers: The [p_kw; q_kvar] at which to linearise, (2L,).
            nodes: The rows of `feeder.nodes` to model; by default all.

        Returns:
            The model.
        """
        nodes, size = _chosen(feeder, nodes), len(powers)
        flow = power_flow(feeder, as_kva(powers))
        sensitivity = Sensitivity(feeder, flow.voltage_pu, flow.demand_kva)
        voltage_pu, matrix = flow.voltage_pu[nodes], np.empty((len(nodes), size))
        if len(nodes) < size:  # one solve for each row, or for each column, whichever are fewer
            rows = sparse.eye_array(len(feeder.nodes), format="csr")[nodes]
            for start in range(0, len(nodes), _SOLVES_AT_ONCE):
                part = slice(start, start + _SOLVES_AT_ONCE)
                by_voltage = rows[part].toarray() * 2 * voltage_pu[part, None].conj()
                matrix[part] = sensitivity.adjoint(by_voltage)
        else:
            for start in range(0, size, _SOLVES_AT_ONCE):
                change = sensitivity.apply(np.eye(size, min(_SOLVES_AT_ONCE, size - start), -start))
                columns = 2 * (voltage_pu.conj()[:, None] * change[nodes]).real
                matrix[:, start : start + _SOLVES_AT_ONCE] = columns
        return cls(feeder, nodes, np.abs(voltage_pu) ** 2 - matrix @ powers, matrix)

    def to_neutral(self, nodes: ArrayLike | None = None) -> "VoltageModel":
        """Measure some nodes from their bus's neutral, to first order.

        Args:
            nodes: Those rows of `feeder.nodes`; by default all.

        Returns:
            The changed model.
        """
        neutral = neutrals_of(self.feeder).of_node[self.nodes]
        neutrals, of_neutrals = neutral_sensitivities(self.feeder)
        rows = np.isin(self.nodes, _chosen(self.feeder, nodes)) & np.isin(neutral, neutrals)
        no_load_pu = solver_of(self.feeder).no_load_pu
        own_pu, neutral_pu = no_load_pu[self.nodes[rows]], no_load_pu[neutral[rows]]
        offset, matrix = self.offset.copy(), self.matrix.copy()
        offset[rows] += np.abs(own_pu - neutral_pu) ** 2 - np.abs(own_pu) ** 2
        moved = of_neutrals[np.searchsorted(neutrals, neutral[rows])]
        matrix[rows] -= 2 * ((own_pu - neutral_pu).conj()[:, None] * moved).real
        is_neutral = rows & (neutral == self.nodes)
        offset[is_neutral] = matrix[is_neutral] = 0
        return replace(self, offset=offset, matrix=matrix)

    def forecast(self, prior: Forecast) -> Belief:
        """Compute the voltages that a forecast of the loads implies, by (22) and (23).

        Args:
            prior: The mean (T, 2L) and the variance of [p_kw; q_kvar].

        Returns:
            The voltages before any reading.
        """
        squared = self.offset + prior.mean @ self.matrix.T
        return _belief(squared, prior.variance @ (self.matrix**2).T, prior)


class DifferenceEstimator:
    """The estimator from differences between voltage sensors: Dobbe et al., (19) to (25).

    The loads are taken to be independent of each other. A phase without a sensor rests on the
    source.

    Args:
        model: The model of the n nodes to estimate.
        sensors: The M nodes that have a sensor, among those of the model.
        read_by: The sensors' model, if they read other magnitudes than those of `model`.

    Attributes:
        differences: Takes each sensor from the next on its phase, (19); (K, M).
        nearest: Picks each node's electrically closest sensor, (25); (n, M).
        measured: Z_m of (20), (K, 2L), in p.u. squared per kW or kvar.
        estimated: Z_e of (21), (n, 2L), in the same unit.
    """

    def __init__(
        self, model: VoltageModel, sensors: ArrayLike, read_by: VoltageModel | None = None
    ) -> None:
        sensors, read_by = np.asarray(sensors, int), read_by or model
        if len(np.intersect1d(sensors, model.nodes)) < len(sensors):
            raise InputError("Put each sensor on a node of its own, among those of the model.")
        self.model, self.sensors = model, sensors
        self.differences, nearest = _layout(model.feeder, sensors)
        self.nearest = nearest[model.nodes]
        rows = np.searchsorted(model.nodes, sensors)
        self._sensor_offset, self._sensor_matrix = read_by.offset[rows], read_by.matrix[rows]
        self.measured = self.differences @ self._sensor_matrix
        self.estimated = model.matrix - self.nearest @ self._sensor_matrix

    def anchored(self, prior: Forecast, vm_pu: NDArray, sigma_pu: ArrayLike = 0.0) -> Belief:
        """Add the forecast difference to the nearest reading, which is (25) without the update.

        Args:
            prior: The mean (T, 2L) of [p_kw; q_kvar], and its variance, (T, 2L) or (1, 2L).
            vm_pu: The readings in p.u., (T, M).
            sigma_pu: The standard deviation of their noise in p.u.: one number, or (M,).

        Returns:
            The voltages, with the prior as their powers.
        """
        self._check(prior, vm_pu, sigma_pu)
        noise = (2 * vm_pu * np.asarray(sigma_pu)) ** 2
        variance = prior.variance @ (self.estimated**2).T + noise @ self.nearest.T
        return _belief(self._from_nearest(prior.mean, vm_pu**2), variance, prior)

    def update(self, prior: Forecast, vm_pu: NDArray, sigma_pu: ArrayLike = 0.0) -> Belief:
        """Update the loads and the voltages from the readings, by (24) and (25).

        Args:
            prior: The mean (T, 2L) of [p_kw; q_kvar], and its variance, (T, 2L) or (1, 2L).
            vm_pu: The readings in p.u., (T, M).
            sigma_pu: The standard deviation of their noise in p.u.: one number, or (M,). Zero gives
                the paper's formula, with a pseudo-inverse where the differences are dependent.
                Otherwise the sensors' errors are estimated with the loads, so the result does not
                depend on which sensor is the nearest.

        Returns:
            The posterior voltages and powers.
        """
        self._check(prior, vm_pu, sigma_pu)
        residual = vm_pu**2 - self._sensor_offset - prior.mean @ self._sensor_matrix.T
        innovation = residual @ self.differences.T
        # The variance of a squared reading, at 1 p.u. so that it is known in advance.
        noise = np.broadcast_to((2 * np.asarray(sigma_pu)) ** 2, len(self.sensors))
        noise_cross = self.differences.toarray() * noise
        noise_covariance = self.differences @ noise_cross.T

        mean, errors = prior.mean.astype(float), np.zeros_like(residual)
        load_variance = prior.variance.astype(float)
        variance = prior.variance @ (self.estimated**2).T + self.nearest @ noise
        for t, prior_variance in enumerate(prior.variance):
            steps = slice(t, t + 1) if len(prior.variance) > 1 else slice(None)
            load_cross = self.measured * prior_variance
            whiten = whitener(load_cross @ self.measured.T + noise_covariance)
            by_load, by_noise = whiten @ load_cross, whiten @ noise_cross
            white = innovation[steps] @ whiten.T
            mean[steps] += white @ by_load
            errors[steps] = white @ by_noise
            load_variance[t] -= np.sum(by_load**2, axis=0)
            explained = self.estimated @ by_load.T - self.nearest @ by_noise.T
            variance[t] -= np.sum(explained**2, axis=1)
        powers = Forecast(mean, load_variance.clip(min=0))
        return _belief(self._from_nearest(mean, vm_pu**2 - errors), variance, powers)

    def _check(self, prior: Forecast, vm_pu: NDArray, sigma_pu: ArrayLike) -> None:
        shape = (len(prior.mean), len(self.sensors))
        if np.shape(vm_pu) != shape:
            raise InputError(
                f"The readings have shape {np.shape(vm_pu)}. Give {shape}: a row for each time "
                "of the forecast and a column for each sensor."
            )
        if not (np.isfinite(vm_pu).all() and (np.asarray(sigma_pu) >= 0).all()):
            raise InputError(
                "A reading is missing or infinite, or sigma_pu is negative. For readings with "
                "gaps, use estimate(feeder, readings, 'bayesian')."
            )

    def _from_nearest(self, powers: NDArray, squared: NDArray) -> NDArray:
        anchor = (squared - self._sensor_offset) @ self.nearest.T
        return self.model.offset + anchor + powers @ self.estimated.T


def _chosen(feeder: Feeder, nodes: ArrayLike | None) -> NDArray:
    return np.arange(len(feeder.nodes)) if nodes is None else np.unique(np.asarray(nodes, int))


def _belief(squared: NDArray, variance: NDArray, powers: Forecast) -> Belief:
    vm_pu = np.sqrt(squared.clip(min=0))
    std = np.sqrt(variance.clip(min=0))
    return Belief(vm_pu, np.divide(std, 2 * vm_pu, np.zeros_like(vm_pu), where=vm_pu > 0), powers)


def _layout(feeder: Feeder, sensors: NDArray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the matrices of differences, (K, M), and of each node's nearest sensor, (N, M)."""
    distance = abs(feeder.admittance)
    distance.eliminate_zeros()
    distance.data = 1 / distance.data
    phase = feeder.nodes["phase"].to_numpy()
    pick = sparse.eye_array(len(sensors) + 1, len(sensors), format="csr")  # the last row is empty
    sensor_at = np.full(len(phase), -1)
    sensor_at[sensors] = np.arange(len(sensors))
    nearest, differences = np.full(len(phase), -1), [pick[:0]]
    for name in np.unique(phase[sensors]):
        own = np.flatnonzero(phase[sensors] == name)
        differences.append(pick[own[1:]] - pick[own[:-1]])
        closest = dijkstra(distance, False, sensors[own], return_predecessors=True, min_only=True)[
            2
        ]
        reached = (phase == name) & (closest >= 0)
        nearest[reached] = sensor_at[closest[reached]]
    return sparse.vstack(differences, format="csr"), pick[nearest]
