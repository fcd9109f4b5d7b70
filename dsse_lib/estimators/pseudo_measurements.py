"""The rival in Dobbe et al., VI-A: nonlinear WLS with the forecast as pseudo-measurements."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError
from dsse_lib.estimators.nonlinear_wls import gauss_newton
from dsse_lib.forecasting.gaussian_process import Forecast
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.power_flow import power_flow
from dsse_lib.network.sensitivity import Sensitivity


def wls_with_pseudo_measurements(
    feeder: Feeder, prior: Forecast, sensors: NDArray, vm_pu: NDArray, sigma_pu: float
) -> tuple[NDArray, NDArray]:
    """Solve the nonlinear WLS with a forecast as pseudo-measurements: Dobbe et al., (2).

    The unknowns are the powers, so junctions inject exactly nothing, and the start is no load. It
    is for small feeders, as the Jacobian of all steps is dense.

    Args:
        feeder: The network, of N nodes and L legs.
        prior: The mean (T, 2L) and the variance of [p_kw; q_kvar].
        sensors: The M nodes that have a voltmeter.
        vm_pu: Their readings in p.u., (T, M).
        sigma_pu: The standard deviation of those readings in p.u.

    Returns:
        The magnitudes in p.u., (T, N), and whether each step converged, (T,).
    """
    size, pick = prior.mean.shape[1], np.eye(len(feeder.nodes))[sensors]

    def measure(powers: NDArray) -> NDArray:
        try:
            voltage_pu = power_flow(feeder, as_kva(powers)).voltage_pu
        except ConvergenceError:
            if len(powers) > 1:
                return np.vstack([measure(row[None]) for row in powers])
            return np.full((1, len(sensors) + size), np.nan)
        return np.hstack([np.abs(voltage_pu[:, sensors]), powers])

    def jacobian(powers: NDArray) -> NDArray:
        flow, matrices = power_flow(feeder, as_kva(powers)), []
        for voltage_pu, demand_kva in zip(flow.voltage_pu, flow.demand_kva, strict=True):
            sensitivity = Sensitivity(feeder, voltage_pu, demand_kva)
            by_voltage = pick * np.exp(-1j * np.angle(voltage_pu))
            matrices.append(np.vstack([sensitivity.adjoint(by_voltage), np.eye(size)]))
        return np.array(matrices)

    shape = prior.mean.shape
    sigma = np.hstack([np.full(vm_pu.shape, sigma_pu), np.broadcast_to(prior.variance**0.5, shape)])
    solution = gauss_newton(
        measure, jacobian, np.hstack([vm_pu, prior.mean]), sigma, np.zeros(size)
    )
    return np.abs(power_flow(feeder, as_kva(solution.state)).voltage_pu), solution.converged
