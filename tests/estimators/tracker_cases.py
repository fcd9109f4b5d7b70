"""Small feeders, loads and readings for the tests of the tracker."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from dsse_lib import load_feeder, power_flow
from dsse_lib.simulation.chain import chain_feeder
from dsse_lib.simulation.meters import Schedule, simulate_readings
from dsse_lib.simulation.scenarios import Scenario

ARRAYS = ("voltage_pu", "demand_kva", "vm_std_pu", "p_std_kw", "q_std_kvar")
HAMLET = """
New Circuit.hamlet basekv=11 pu=1.0 bus1=head mvasc3=200 mvasc1=200
New Transformer.t phases=3 buses=[head low] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
New Linecode.cable nphases=3 r1=0.3 x1=0.1 r0=0.9 x0=0.4 c1=0 c0=0 units=km normamps=200
New Line.main bus1=low bus2=middle linecode=cable length=0.15 units=km
New Line.spur bus1=middle bus2=end linecode=cable length=0.15 units=km
New Capacitor.bank bus1=middle kv=0.4 kvar=20
New Load.shop phases=3 bus1=middle kv=0.4 kw=30 pf=0.9
New Load.pump phases=1 bus1=middle.1.2 conn=delta kv=0.4 kw=8 pf=0.85
New Load.one phases=1 bus1=middle.3 kv=0.23 kw=6 pf=0.95
New Load.two phases=1 bus1=end.2 kv=0.23 kw=6 pf=0.95
New Load.three phases=1 bus1=end.3 kv=0.23 kw=6 pf=0.95
New Generator.mill phases=3 bus1=middle kv=0.4 kw=9 pf=1
New PVSystem.roof phases=1 bus1=end.1 kv=0.23 kva=5 pmpp=5
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""


@cache
def from_text(text=HAMLET):
    """Return the feeder of an OpenDSS script: by default one with every kind of element."""
    with TemporaryDirectory() as folder:
        (Path(folder) / "feeder.dss").write_text(text)
        return load_feeder(Path(folder) / "feeder.dss")


@cache
def chain(loads=4):
    return chain_feeder([(0.04 + 0.04j) / loads] * loads, [(800 + 240j) / loads] * loads)


def wander(rng, shape, memory_steps):
    """Return (steps, ...) mean-reverting Gaussian paths of unit variance."""
    paths, keep = rng.standard_normal(shape), np.exp(-1 / memory_steps)
    for step in range(1, len(paths)):
        paths[step] = keep * paths[step - 1] + np.sqrt(1 - keep**2) * paths[step]
    return paths


def scenario(feeder, factors, step="1min"):
    """Return the truth in which each element draws (steps, elements) times its nominal power."""
    owner, _ = pd.factorize(feeder.injections["element"])
    times = pd.date_range("2024-03-04", periods=len(factors), freq=step)
    return Scenario(feeder, times, feeder.nominal_kva * factors[:, owner] * feeder.supplied)


def wandering(feeder, steps, seed=0, step="1min", spread=0.15, memory_steps=40):
    shape = (steps, feeder.injections["element"].nunique())
    paths = wander(np.random.default_rng(seed), shape, memory_steps)
    return scenario(feeder, 0.8 + spread * paths, step)


def own_keys(feeder, quantities=("p_kw", "q_kvar")):
    return [(e, "", q) for e in feeder.injections["element"].unique() for q in quantities]


def read(truth, keys, every=1, seed=0, **noise):
    """Return readings of sensors whose elements take turns, each reporting every so many steps."""
    turn, _ = pd.factorize(np.array([key[0] for key in keys]))
    reports = (np.arange(len(truth.times))[:, None] - turn) % every == 0
    return simulate_readings(truth, Schedule(keys, reports), seed, **noise)


def rows(times, element, quantity, value, **columns):
    table = {"time": times, "element": element, "quantity": quantity, "value": value, **columns}
    return pd.DataFrame(table)


def at_truth(estimate, truth):
    """Return the true voltages and powers at the estimate's times."""
    steps = truth.times.get_indexer(estimate.times)
    return truth.voltage_pu[steps], truth.demand_kva[steps]


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def voltage_error(estimate, truth):
    return estimate.vm_pu - np.abs(at_truth(estimate, truth)[0])


def assert_sound(estimate):
    """Every number is finite, and the voltages are those that the powers give."""
    for name in ARRAYS:
        assert np.isfinite(getattr(estimate, name)).all(), name
    assert estimate.voltages.notna().all(axis=None)
    assert estimate.injections.notna().all(axis=None)
    assert estimate.branches.drop(columns="loading_percent").notna().all(axis=None)
    for step in (0, len(estimate.times) // 2, -1):
        feeder, voltage_pu = estimate.feeders[step], estimate.voltage_pu[step]
        drawn = feeder.incidence @ voltage_pu + ~feeder.supplied
        current = feeder.incidence.T @ np.conj(estimate.demand_kva[step] / drawn)
        mismatch_kva = np.delete(feeder.admittance @ voltage_pu + current, feeder.source.nodes)
        assert np.abs(mismatch_kva).max() < 1e-5 * (1 + np.abs(estimate.demand_kva[step]).sum())


def assert_same(one, other, steps=slice(None)):
    assert one.times[steps].equals(other.times[steps])
    for name in ARRAYS:
        first, second = getattr(one, name)[steps], getattr(other, name)[steps]
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-8, err_msg=name)


def switched(truth, settings, steps):
    """Return the truth's voltages, with other taps or switch states during some steps."""
    voltage_pu = truth.voltage_pu.copy()
    feeder = truth.feeder.with_settings(settings)
    voltage_pu[steps] = power_flow(feeder, truth.demand_kva[steps]).voltage_pu
    return voltage_pu
