"""The power flow, its derivative and the linear models, on closed forms and on random feeders."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from dss_reference import BASES, CONSTANT_POWER, gap_pu, solved, write

import dsse_lib as dsse
from dsse_lib.network import power_flow as solving
from dsse_lib.network.joining import join_copies
from dsse_lib.network.linear import fixed_point_model, lin3distflow
from dsse_lib.network.power_flow import Solver, solver_of
from dsse_lib.network.sensitivity import Sensitivity


def random_script(rng):
    """Return a radial feeder with laterals, transformers, and wye and delta loads."""
    buses, lines = [("m", [1, 2, 3], 12.47)], []
    for k in range(rng.integers(5, 25)):
        parent, phases, kv = buses[rng.integers(len(buses))]
        if len(phases) == 3 and kv > 5 and rng.random() < 0.2:
            primary, kv = rng.choice(["wye", "delta"]), 4.16
            lines.append(
                f"new transformer.{k} buses=[{parent} b{k}] conns=[{primary} wye] xhl=4 "
                f"kvs=[12.47 4.16] kvas=[3000 3000] taps=[1 {rng.uniform(0.97, 1.03)}]"
            )
        else:
            phases = rng.permutation(phases)[: rng.choice([1, 2, 3, 3, 3])].tolist()
            nodes = "".join(f".{phase}" for phase in phases)
            lines.append(
                f"new line.{k} phases={len(phases)} bus1={parent}{nodes} bus2=b{k}{nodes} "
                f"r1=.2 x1=.4 r0=.5 x0=1.2 c1=0 c0=0 length={rng.uniform(0.05, 1)}"
            )
        buses.append((f"b{k}", phases, kv))
        ends = rng.permutation(phases)[: rng.integers(1, 3)]
        lines.append(
            f"new load.{k} phases=1 bus1=b{k}.{'.'.join(map(str, ends))} "
            f"kv={kv / np.sqrt(3) if len(ends) == 1 else kv} "
            f"kw={rng.uniform(-30, 120)} kvar={rng.uniform(-10, 50)}"
        )
    return "\n".join([*lines, CONSTANT_POWER])


@pytest.fixture(scope="module", params=range(6))
def random_case(request, tmp_path_factory):
    script = random_script(np.random.default_rng(request.param))
    path = write(tmp_path_factory.mktemp("random"), script)
    return dsse.load_feeder(path), path


def error_pu(feeder, model, share):
    demand_kva = share * feeder.nominal_kva
    return np.abs(
        model.voltage_pu(demand_kva) - dsse.power_flow(feeder, demand_kva).voltage_pu
    ).max()


def test_random_feeders_match_opendss_and_conserve_power(random_case):
    feeder, path = random_case
    engine = solved(path)
    assert gap_pu(feeder, engine) < 1e-7
    voltage_pu = dsse.power_flow(feeder).voltage_pu
    lost_kva = voltage_pu @ np.conj(feeder.admittance @ voltage_pu)
    supplied_kva = -complex(*engine.Circuit.TotalPower())
    assert lost_kva + feeder.nominal_kva.sum() == pytest.approx(supplied_kva, rel=1e-6)


@pytest.mark.parametrize("build", [lin3distflow, fixed_point_model])
def test_linear_error_falls_with_the_square_of_the_load(random_case, build):
    feeder = random_case[0]
    errors = [error_pu(feeder, build(feeder), share) for share in (0.4, 0.2, 0.1)]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.05)


def test_sensitivity_matches_finite_differences(random_case):
    feeder, rng = random_case[0], np.random.default_rng(0)
    solver, demand_kva = solver_of(feeder), feeder.nominal_kva
    sensitivity = Sensitivity(feeder, dsse.power_flow(feeder).voltage_pu, demand_kva)
    steps = np.vstack([np.eye(len(demand_kva)), 1j * np.eye(len(demand_kva))])
    up, down = (solver.solve(demand_kva + sign * steps, tolerance_pu=1e-13) for sign in (1, -1))
    by_differences = (up - down).T / 2
    np.testing.assert_allclose(sensitivity.matrix(), by_differences, atol=1e-10)

    weights = rng.standard_normal((3, len(feeder.nodes), 2)) @ [1, 1j]
    np.testing.assert_allclose(
        sensitivity.adjoint(weights), (weights @ by_differences).real, atol=1e-9
    )
    up, down = solver.solve(np.tile(demand_kva, (2, 1)), None, np.array([1.001, 0.999]), 1e-13)
    np.testing.assert_allclose(sensitivity.by_source, (up - down) / 0.002, atol=1e-6)


def test_one_line_has_the_textbook_solution_and_linear_models(tmp_path):
    (tmp_path / "one.dss").write_text(
        "new circuit.one basekv=12.47 r1=0 x1=1e-9 r0=0 x0=1e-9\n"
        "new line.l bus1=sourcebus bus2=end r1=2 x1=3 r0=2 x0=3 c1=0 c0=0\n"
        "new load.l bus1=end.1 phases=1 kv=7.2 kw=1000 kvar=400" + BASES + CONSTANT_POWER
    )
    feeder = dsse.load_feeder(tmp_path / "one.dss")
    drop = (2 - 3j) * (1000 + 400j) * 1000 / (12470**2 / 3)  # conj(z) s, in p.u.
    half = 0.5 - drop.real
    squared = half + np.sqrt(half**2 - abs(drop) ** 2)
    assert abs(dsse.power_flow(feeder).voltage_pu[3]) ** 2 == pytest.approx(squared)
    lossless = lin3distflow(feeder).voltage_pu(feeder.nominal_kva)[3]
    assert lossless == pytest.approx(np.sqrt(1 - 2 * drop.real) * np.exp(1j * drop.imag))
    one_step = fixed_point_model(feeder).voltage_pu(feeder.nominal_kva)[3]
    assert one_step == pytest.approx((1 - drop.real) * np.exp(1j * drop.imag))


def test_lin3distflow_has_the_published_matrices_between_phases(tmp_path):
    feeder = dsse.load_feeder(write(tmp_path, "linecode.oh.cmatrix=[0|0 0|0 0 0]"))
    model = lin3distflow(feeder)
    ohm = np.linalg.inv(feeder.branches[0].admittance_s[:3, :3])[:, 1]  # the load is on phase b
    r, x = (part * 1000 / feeder.base_v[0] ** 2 for part in (ohm.real, ohm.imag))
    root = np.sqrt(3) * np.array([1, 0, -1])
    own = np.array([-1, 2, -1])
    along_line = model.magnitude_matrix[:3] - model.magnitude_matrix[3:]
    published = np.column_stack([own * r + root * x, own * x - root * r])
    np.testing.assert_allclose(along_line, published, rtol=1e-3)


def test_fixed_point_model_is_exact_where_it_was_built():
    feeder = dsse.load_feeder("ieee37")
    model = fixed_point_model(feeder, 0.8 * feeder.nominal_kva)
    assert error_pu(feeder, model, 0.8) < 1e-9
    assert error_pu(feeder, model, 0.7) < error_pu(feeder, fixed_point_model(feeder), 0.7) / 3


def test_rows_can_be_picked_and_squares_turned_into_magnitudes():
    feeder = dsse.load_feeder("ieee13")
    whole, part = lin3distflow(feeder), lin3distflow(feeder, [30, 4])
    np.testing.assert_allclose(part.angle_matrix, whole.angle_matrix[[30, 4]], atol=1e-15)
    # The two agree in value and slope at no load, so a tenth of the load leaves a hundredth.
    small, large = (
        abs(whole.as_magnitude().voltage_pu(kva) - whole.voltage_pu(kva)).max()
        for kva in (0.001 * feeder.nominal_kva, 0.01 * feeder.nominal_kva)
    )
    assert large / small == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "ieee8500", "european_lv"])
def test_the_bundled_feeders_count_as_radial(name):
    feeder = dsse.load_feeder(name)
    last = len(feeder.nodes) - 1
    demand_kva = 0.3 * feeder.nominal_kva
    exact = dsse.power_flow(feeder, demand_kva).voltage_pu[last]
    assert abs(lin3distflow(feeder, [last]).voltage_pu(demand_kva)[0] - exact) < 0.02


def test_lin3distflow_refuses_a_mesh_that_the_fixed_point_model_takes():
    meshed = dsse.load_feeder("case33bw").with_settings({("line.33", "closed"): 1})
    with pytest.raises(dsse.InputError, match=r"meshed: line\.33 closes a loop"):
        lin3distflow(meshed)
    assert error_pu(meshed, fixed_point_model(meshed), 0.1) < 1e-4


def test_batches_warm_starts_and_sparse_solves_agree(monkeypatch):
    feeder, rng = dsse.load_feeder("ieee123"), np.random.default_rng(1)
    demand_kva = feeder.nominal_kva * rng.uniform(0, 1.2, (20, 95))
    scale = rng.uniform(0.95, 1.05, 20)
    singly = []
    for powers, factor in zip(demand_kva, scale, strict=True):
        source = replace(feeder.source, voltage_pu=factor * feeder.source.voltage_pu)
        singly.append(dsse.power_flow(replace(feeder, source=source), powers).voltage_pu)
    monkeypatch.setattr(solving, "_ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(solving, "DENSE_ENTRIES", 0)
    for solver in (solver_of(feeder), Solver(feeder)):
        np.testing.assert_allclose(solver.solve(demand_kva, None, scale), singly, atol=1e-8)
        warm = solver.solve(demand_kva, np.array(singly), scale, 1e-7, max_iterations=1)
        np.testing.assert_allclose(warm, singly, atol=1e-8)


def test_failure_names_the_step():
    feeder = dsse.load_feeder("case33bw")
    demand_kva = np.tile(feeder.nominal_kva, (1000, 1))
    demand_kva[987] *= 10
    with pytest.raises(dsse.ConvergenceError, match="at step 987"):
        dsse.power_flow(feeder, demand_kva)
    demand_kva[5, 2] = np.nan
    with pytest.raises(dsse.InputError, match=r"load\.2 at step 5"):
        dsse.power_flow(feeder, demand_kva)
    with pytest.raises(dsse.InputError, match=r"shape \(32,\)"):
        dsse.power_flow(feeder, demand_kva.T)


def test_the_table_of_voltages():
    feeder = dsse.load_feeder("case33bw")
    table = dsse.power_flow(feeder).voltages
    assert list(table) == ["bus", "phase", "vm_pu", "va_deg"]
    assert table.set_index("bus")["vm_pu"]["17"] == pytest.approx(0.9131, abs=1e-4)  # Baran and Wu
    steps = dsse.power_flow(feeder, np.outer([0, 1], feeder.nominal_kva)).voltages
    np.testing.assert_allclose(steps.loc[steps["step"] == 1, "vm_pu"], table["vm_pu"])


def test_a_feeder_survives_pickling():
    feeder = dsse.load_feeder("ieee13").with_settings({("capacitor.cap1", "closed"): 0})
    voltage_pu = dsse.power_flow(feeder).voltage_pu
    assert (dsse.power_flow(pickle.loads(pickle.dumps(feeder))).voltage_pu == voltage_pu).all()


@pytest.mark.parametrize("name", ["ieee13", "case33bw"])
def test_joined_copies_each_have_the_voltages_of_the_original(name):
    feeder = dsse.load_feeder(name)
    joined = join_copies(feeder, 4)
    original, shared = dsse.power_flow(feeder).voltage_pu, len(feeder.source.nodes)
    expected = np.concatenate([original, *[original[shared:]] * 3])
    np.testing.assert_allclose(dsse.power_flow(joined).voltage_pu, expected, atol=1e-8)
    assert not joined.nodes.duplicated(["bus", "phase"]).any()
    assert len(joined.branch_index) == 4 * len(feeder.branches)
