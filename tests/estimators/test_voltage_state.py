"""WLS on voltages against pandapower, power-grid-model, SciPy and finite differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandapower.networks
import power_grid_model as pgm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandapower.estimation import estimate
from scipy.optimize import least_squares

from dsse_lib.errors import InputError
from dsse_lib.estimators.voltage_state import VoltageMeters
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.simulation.de_la_varga import set_up

SIGMA = {"vm_pu": 0.002, "va_deg": 0.02, "p_kw": 5.0, "q_kvar": 5.0}
BASE_V = 12660.0


@pytest.fixture(scope="module")
def case():
    """The meshed 33-bus feeder solved by pandapower, with exact and noisy redundant readings."""
    net = pandapower.networks.case33bw()
    net.line["in_service"] = True
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    bus, line = net.res_bus, net.res_line
    rows = [("bus", k, "vm_pu", bus.vm_pu[k]) for k in (0, 5, 17, 30)]
    rows += [("bus", k, "va_deg", bus.va_degree[k]) for k in (5, 17, 30)]
    rows += [("bus", k, "p_kw", 1000 * bus.p_mw[k]) for k in bus.index]
    rows += [("bus", k, "q_kvar", 1000 * bus.q_mvar[k]) for k in bus.index]
    rows += [("line", k, "p_kw", 1000 * line.p_from_mw[k]) for k in (0, 6, 24, 35)]
    rows += [("line", k, "q_kvar", 1000 * line.q_from_mvar[k]) for k in (0, 6, 24, 35)]
    feeder = set_up(n_train=0, n_test=1).feeder
    names = {"bus": [f"bus.{b}" for b in feeder.nodes["bus"]], "line": list(feeder.branch_index)}
    keys = [(names[kind][k], "", quantity) for kind, k, quantity, _ in rows]
    exact = np.array([row[3] for row in rows])
    sigma = np.array([SIGMA[row[2]] for row in rows])
    return SimpleNamespace(
        net=net,
        places=[row[:3] for row in rows],
        meters=VoltageMeters(feeder, keys),
        voltage_pu=(bus.vm_pu * np.exp(1j * np.radians(bus.va_degree))).to_numpy(),
        exact=exact,
        sigma=sigma,
        noisy=np.random.default_rng(0).normal(exact, sigma),
    )


def solved_voltage_pu(meters, readings, sigma):
    solution = meters.wls(readings, sigma)
    assert solution.converged.all()
    magnitude_pu, angle_rad = meters.polar(solution.state[0])
    return magnitude_pu * np.exp(1j * angle_rad)


def test_readings_are_those_of_pandapowers_power_flow(case):
    state = case.meters.state_of(case.voltage_pu[None] * np.exp(0.3j))
    assert_allclose(case.meters.measure(state)[0], case.exact, atol=1e-5)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(seed=st.integers(0, 1000))
def test_jacobian_matches_central_differences(case, seed):
    meters = case.meters
    state = meters.flat + np.random.default_rng(seed).uniform(-0.3, 0.3, len(meters.flat))
    nudge = 1e-6 * np.eye(len(state))
    differences = (meters.measure(state + nudge) - meters.measure(state - nudge)).T / 2e-6
    assert_allclose(meters.jacobian(state[None])[0], differences, rtol=1e-6, atol=1e-3)


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_agrees_with_pandapowers_estimator(case):
    kinds = {"vm_pu": ("v", 1), "va_deg": ("va", 1), "p_kw": ("p", 1e3), "q_kvar": ("q", 1e3)}
    for (kind, k, quantity), value, sigma in zip(case.places, case.noisy, case.sigma, strict=True):
        name, unit = kinds[quantity]
        side = "from" if kind == "line" else None
        pp.create_measurement(case.net, name, kind, value / unit, sigma / unit, k, side=side)
    assert estimate(case.net, tolerance=1e-10)["success"]
    peer = case.net.res_bus_est
    ours_pu = solved_voltage_pu(case.meters, case.noisy, case.sigma)
    assert np.abs(ours_pu - case.voltage_pu).max() > 1e-4  # the noise matters, so the weights do
    assert_allclose(ours_pu, peer.vm_pu * np.exp(1j * np.radians(peer.va_degree)), atol=1e-7)


def pgm_rows(component, first_id, **columns):
    count = max(np.size(values) for values in columns.values())
    rows = pgm.initialize_array("input", component, count)
    rows["id"] = first_id + np.arange(count)
    for name, values in columns.items():
        rows[name] = values
    return {component: rows}


def test_agrees_with_power_grid_model(case):
    # Its phasor sensors have one sigma for magnitude and angle, so the angles are left out.
    readings = np.where([place[2] == "va_deg" for place in case.places], np.nan, case.noisy)
    read = dict(zip(case.places, readings, strict=True))
    voltages = [place[1] for place in read if place[2] == "vm_pu"]
    powers = [place[:2] for place in read if place[2] == "p_kw"]
    is_bus = np.array([kind == "bus" for kind, _ in powers])
    to_watts = np.where(is_bus, -1000, 1000)  # its nodes count supply as positive
    terminal, line = pgm.MeasuredTerminalType, case.net.line
    ends = {"from_node": line.from_bus, "to_node": line.to_bus, "from_status": 1, "to_status": 1}
    ohm = {"r1": line.r_ohm_per_km * line.length_km, "x1": line.x_ohm_per_km * line.length_km}
    model = pgm.PowerGridModel(
        pgm_rows("node", 0, u_rated=np.full(33, BASE_V))
        | pgm_rows("line", 100, **ends, **ohm, c1=0, tan1=0)
        | pgm_rows("source", 200, node=0, status=1, u_ref=1)
        | pgm_rows("sym_load", 300, node=np.arange(1, 33), status=1, type=0)
        | pgm_rows(
            "sym_voltage_sensor",
            400,
            measured_object=voltages,
            u_sigma=BASE_V * SIGMA["vm_pu"],
            u_measured=[BASE_V * read["bus", k, "vm_pu"] for k in voltages],
        )
        | pgm_rows(
            "sym_power_sensor",
            500,
            measured_object=np.where(is_bus, 0, 100) + [k for _, k in powers],
            measured_terminal_type=np.where(is_bus, terminal.node, terminal.branch_from),
            p_measured=to_watts * [read[*place, "p_kw"] for place in powers],
            q_measured=to_watts * [read[*place, "q_kvar"] for place in powers],
            p_sigma=1000 * SIGMA["p_kw"],
            q_sigma=1000 * SIGMA["q_kvar"],
        )
    )
    peer = model.calculate_state_estimation(calculation_method="newton_raphson")["node"]
    ours_pu = solved_voltage_pu(case.meters, readings, case.sigma)
    assert_allclose(ours_pu, peer["u_pu"] * np.exp(1j * peer["u_angle"]), atol=1e-7)


def test_the_map_estimate_agrees_with_scipy(case):
    rng = np.random.default_rng(1)
    meters = VoltageMeters(case.meters.feeder, case.meters.keys[:20])
    readings, sigma = case.noisy[:20], case.sigma[:20]
    covariance = np.cov(0.01 * rng.normal(size=(65, 200)))
    root = np.linalg.cholesky(covariance)

    def residuals(whitened):
        state = meters.flat + root @ whitened
        return np.concatenate([(readings - meters.measure(state[None])[0]) / sigma, whitened])

    peer = least_squares(residuals, np.zeros(65), method="lm")
    solution = meters.wls(readings, sigma, prior=(meters.flat, covariance))
    assert solution.converged.all()
    assert_allclose(solution.state[0], meters.flat + root @ peer.x, atol=1e-5)
    assert solution.cost[0] == pytest.approx(2 * peer.cost, rel=1e-5)


@pytest.mark.parametrize("source_impedance", [0, 1])
def test_recovers_an_unbalanced_power_flow(source_impedance):
    # It has a switch of almost no impedance, and a source whose angles shift with the load.
    feeder = load_feeder("ieee13")
    impedance_ohm = source_impedance * feeder.source.impedance_ohm
    feeder = replace(feeder, source=replace(feeder.source, impedance_ohm=impedance_ohm))
    voltage_pu = power_flow(feeder).voltage_pu
    consumed_kva = -voltage_pu * np.conj(feeder.admittance @ voltage_pu)
    places = list(zip("bus." + feeder.nodes["bus"], feeder.nodes["phase"], strict=True))
    meters = VoltageMeters(feeder, [(*at, q) for q in ("vm_pu", "p_kw", "q_kvar") for at in places])
    readings = np.concatenate([np.abs(voltage_pu), consumed_kva.real, consumed_kva.imag])
    sigma = np.repeat([0.001, 1.0, 1.0], len(places))
    solution = meters.wls(readings, sigma)
    assert solution.converged.all()
    assert_allclose(solution.state[0], meters.state_of(voltage_pu), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (("bus.99", "", "vm_pu"), "no bus or branch"),
        (("bus.5", "", "i_a"), "cannot read 'i_a'"),
        (("line.5", "", "vm_pu"), "Use one of p_kw, q_kvar"),
        (("bus.5", "b", "p_kw"), "cannot read phase 'b'"),
    ],
)
def test_a_meter_that_cannot_be_placed_is_explained(case, key, message):
    with pytest.raises(InputError, match=message):
        VoltageMeters(case.meters.feeder, [key])
