import numpy as np
import pandas as pd
import pytest

import dsse_lib as dsse
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream
from dsse_lib.readings.table import as_table

CIRCUIT = """
new circuit.small basekv=12.47 pu=1.02 mvasc3=80 mvasc1=70
new line.l1 bus1=sourcebus bus2=b1 r1=.3 x1=.6 r0=.7 x0=1.9 length=2 normamps=300
new transformer.t1 buses=[b1 b2] conns=[delta wye] kvs=[12.47 4.16] kvas=[2000 2000] xhl=5
new line.l2 bus1=b2 bus2=b3 r1=.3 x1=.6 r0=.7 x0=1.9 length=1
new load.at_source bus1=sourcebus.1.2 phases=1 conn=delta kv=12.47 kw=90 kvar=20
new load.wye bus1=b3 kv=4.16 kw=500 kvar=200
new load.single bus1=b3.2 phases=1 kv=2.4 kw=120 kvar=40
new load.delta bus1=b2.3.1 phases=1 conn=delta kv=4.16 kw=150 kvar=60
new generator.g bus1=b2 kv=4.16 kw=100 kvar=10
batchedit load..* vminpu=0.5
set voltagebases=[12.47 4.16]
calcv
set tolerance=1e-10
"""
KEYS = [
    ("source", "a", "p_kw"),
    ("source", "", "q_kvar"),
    ("source", "b", "i_a"),
    ("line.l2", "b", "p_kw"),
    ("line.l2", "c", "i_a"),
    ("transformer.t1", "", "q_kvar"),
    ("bus.b3", "b", "vm_v"),
    ("bus.b3", "ab", "vm_v"),
    ("bus.b3", "c", "va_deg"),
    ("load.delta", "", "vm_pu"),
    ("load.single", "", "i_a"),
    ("load.wye", "", "p_kw"),
    ("load.wye", "c", "q_kvar"),
    ("generator.g", "", "p_kw"),
]


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    path = tmp_path_factory.mktemp("sensors") / "small.dss"
    path.write_text(CIRCUIT)
    return dsse.load_feeder(path)


def measure(feeder, demand_kva):
    voltage_pu = solver_of(feeder).solve(demand_kva[None], tolerance_pu=1e-13)[0]
    return Sensors(feeder, KEYS).measure(voltage_pu, demand_kva)


def test_each_kind_of_reading_matches_opendss(feeder):
    import opendssdirect

    dss = opendssdirect.NewContext()
    dss.Text.Commands(CIRCUIT + "solve")

    def of(element, what):
        dss.Circuit.SetActiveElement(element)
        return np.array(getattr(dss.CktElement, what)()).view(complex)

    b3, delta = of("load.wye", "Voltages"), of("load.delta", "Voltages")
    expected = [
        -of("vsource.source", "Powers")[0].real,
        -of("vsource.source", "Powers")[:3].sum().imag,
        abs(of("vsource.source", "Currents")[1]),
        of("line.l2", "Powers")[1].real,
        abs(of("line.l2", "Currents")[2]),
        of("transformer.t1", "Powers")[:4].sum().imag,
        abs(b3[1]),
        abs(b3[0] - b3[1]),
        np.angle(b3[2], deg=True),
        abs(delta[0] - delta[1]) / 4160,
        abs(of("load.single", "Currents")[0]),
        500,
        200 / 3,
        100,
    ]
    np.testing.assert_allclose(measure(feeder, feeder.nominal_kva), expected, rtol=1e-4)


def test_jacobian_matches_finite_differences(feeder):
    demand_kva = feeder.nominal_kva
    sensitivity = Sensitivity(feeder, dsse.power_flow(feeder).voltage_pu, demand_kva)
    bumps = 0.1 * np.concatenate([np.eye(len(demand_kva)), 1j * np.eye(len(demand_kva))])
    slopes = [measure(feeder, demand_kva + b) - measure(feeder, demand_kva - b) for b in bumps]
    expected = np.transpose(slopes) / 0.2
    scale = np.abs(expected).max(axis=1, keepdims=True)
    jacobian = Sensors(feeder, KEYS).jacobian(sensitivity)
    np.testing.assert_allclose(jacobian / scale, expected / scale, atol=1e-4)


def test_source_sensitivity_matches_finite_differences(feeder):
    demand_kva = feeder.nominal_kva
    low, high = solver_of(feeder).solve(
        np.stack([demand_kva] * 2), source_scale=np.array([0.999, 1.001]), tolerance_pu=1e-13
    )
    sensitivity = Sensitivity(feeder, dsse.power_flow(feeder).voltage_pu, demand_kva)
    np.testing.assert_allclose(sensitivity.by_source, (high - low) / 0.002, atol=1e-5)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (("load.singel", "", "p_kw"), "Did you mean 'load.single'"),
        (("load.single", "a", "p_kw"), "no phase 'a'. Use 'b'"),
        (("load.wye", "", "tap"), "cannot report 'tap'"),
        (("bus.b1", "a", "p_kw"), "no load or generator"),
    ],
)
def test_a_reading_that_cannot_be_placed_is_named(feeder, key, message):
    with pytest.raises(dsse.InputError, match=message):
        Sensors(feeder, [key])


def test_table_converts_units_and_drops_empty_values():
    table = as_table(
        pd.DataFrame(
            {
                "time": "2024-01-01T01:00+01:00",
                "element": "Load.A",
                "quantity": ["P_W", "e_kwh", "p_kw"],
                "value": [1500, 0.5, None],
                "sigma": [10, None, None],
                "minutes": [None, 15, None],
            }
        )
    )
    assert table["value"].tolist() == [1.5, 2.0]
    assert table["sigma"][0] == 0.01
    assert table["time"][0] == pd.Timestamp("2024-01-01", tz="UTC")
    assert set(table["element"]) == {"load.a"}


def test_stream_withholds_a_reading_until_it_is_received(feeder):
    times = pd.date_range("2024-01-01", periods=3, freq="min")
    readings = pd.DataFrame(
        {"time": times, "element": "load.wye", "quantity": "p_kw", "value": [1.0, 2.0, 3.0]}
    )
    readings["received"] = [times[1] + pd.Timedelta("1s"), pd.NaT, times[2] + pd.Timedelta("1h")]
    stream = Stream(feeder, readings)
    assert [instant.values.tolist() for instant in stream] == [[], [2.0], [1.0]]
    assert stream.pending["value"].tolist() == [3.0]
