"""A simulated campus that stands in for Keele's, with the same files and the same faults."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.signal import lfilter

from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.power_flow import solver_of
from dsse_lib.readings.sensors import Sensors
from dsse_lib.simulation.keele import DAYS, MASTER, Site, meter_table

__all__ = ["stand_in"]

_SUBSTATIONS, _METERED, _RATING_KW = 12, 9, 500
_STEP_MIN, _RESTART = 2, "2022-07-16 07:40"
_HEAD_LINE, _PAIRS = "line.supply", ("ab", "bc", "ca")
_EXAMPLES = {
    "labels": "s2",
    "right labels": "s1",
    "dead band": "s4",
    "frozen": "s5",
    "reversed": "s7",
    "exports": "s8",
    "solar": "solar",
}
_METERS = meter_table(
    [
        *((f"s{k}", f"load.s{k}", f"s{k}_lv", 400, 1e-3) for k in range(1, _METERED + 1)),
        ("head", "source", "head", 11000, 1),
        ("solar", "generator.solar", "farm", 11000, 1),
    ]
)


def _model() -> str:
    """Return two 11 kV feeders of six substations, each load filed at its transformer's rating."""
    cable = "r1=0.25 x1=0.1 r0=0.8 x0=0.3 c1=0 c0=0 units=km normamps=300"
    lines = [
        "New Circuit.campus basekv=11 bus1=grid r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6",
        f"New {_HEAD_LINE} bus1=grid bus2=head length=0.001 {cable}",
        f"New Line.farm bus1=s12 bus2=farm length=0.5 {cable}",
        "New Generator.solar bus1=farm kv=11 kw=2500 pf=1",
    ]
    for k in range(1, _SUBSTATIONS + 1):
        lines += [
            f"New Line.s{k} bus1={f's{k - 2}' if k > 2 else 'head'} bus2=s{k} length=0.4 {cable}",
            f"New Transformer.s{k} buses=[s{k} s{k}_lv] conns=[delta wye] kvs=[11 0.4] xhl=5",
            f"~ kvas=[{_RATING_KW} {_RATING_KW}]",
            f"New Load.s{k} bus1=s{k}_lv kv=0.4 kw={_RATING_KW} pf=1 vminpu=0.5",
        ]
    return "\n".join([*lines, "Set VoltageBases=[11 0.4]", "CalcVoltageBases", ""])


def _drift(rng: np.random.Generator, shape: tuple[int, int], minutes: float) -> NDArray:
    """Return mean-reverting paths (steps, j) of unit variance."""
    keep = np.exp(-_STEP_MIN / minutes)
    return lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.standard_normal(shape), axis=0)


def _truth(filed: Feeder, times: pd.DatetimeIndex, rng: np.random.Generator) -> dict[str, NDArray]:
    """Return what each meter would show without error: three volts, three amperes, P and Q."""
    taps = 1 + 0.005 * rng.standard_normal(_SUBSTATIONS)
    feeder = filed.with_settings({(f"transformer.s{k + 1}", "tap"): t for k, t in enumerate(taps)})
    steps, hours = len(times), (times.hour + times.minute / 60).to_numpy()
    sun = np.cos((hours - 12.5) * np.pi / 14).clip(0) * (np.abs(hours - 12.5) < 7)
    sun *= np.where(_drift(rng, (steps, 1), 12)[:, 0] > 0.5, 0.3, 0.95)
    busy = 1 + 0.8 * np.exp(-(((hours - 13) / 4) ** 2))
    usage = rng.uniform(0.03, 0.13, _SUBSTATIONS) * np.exp(
        0.15 * _drift(rng, (steps, _SUBSTATIONS), 45)
    )
    kva = {
        f"load.s{k + 1}": _RATING_KW * busy * each * (1 + 0.25j) for k, each in enumerate(usage.T)
    }
    kva[f"load.{_EXAMPLES['exports']}"] = 0.2 * kva[f"load.{_EXAMPLES['exports']}"] - 30 * sun
    kva["generator.solar"] = -2500 * sun + 0j
    demand_kva = np.column_stack([kva[element] / 3 for element in feeder.injections["element"]])

    # The grid upstream drifts, rises with the solar power, and has a tap changer of its own.
    level = 0.008 * _drift(rng, (steps, 1), 200) + 0.001 * _drift(rng, (steps, 1), 4)
    level += 0.006 * sun[:, None] - 0.0125 * np.round(level / 0.0125)
    factors = 1.03 + level + [-0.006, 0.006, 0] + 0.0005 * _drift(rng, (steps, 3), 120)
    solve = solver_of(feeder).solve_with_source
    voltage_pu = np.array(
        [solve(*pair, None, 1e-9) for pair in zip(demand_kva, factors, strict=True)]
    )
    found = {}
    for name, element, bus in _METERS[["element", "bus"]].itertuples():
        keys = [(f"bus.{bus}", pair, "vm_v") for pair in _PAIRS]
        keys += [(_HEAD_LINE if element == "source" else element, phase, "i_a") for phase in "abc"]
        keys += [(element, "", "p_kw"), (element, "", "q_kvar")]
        found[name] = Sensors(feeder, keys).measure(voltage_pu, demand_kva)
    return found


def _on_change(values: NDArray, band: float) -> NDArray:
    """Return what a meter shows that reports only once a value has moved by `band`."""
    shown = values.copy()
    for step in range(1, len(shown)):
        shown[step] = np.where(
            np.abs(values[step] - shown[step - 1]) > band, values[step], shown[step - 1]
        )
    return shown


def _spoil(shown: dict[str, NDArray], restart: NDArray, rng: np.random.Generator) -> None:
    for name, values in shown.items():
        values *= 1 + 0.0005 * rng.standard_normal(values.shape)
        values[:, :3] *= 1 + 0.002 * rng.standard_normal(3)
        if _METERS.loc[name, "volts"] == 400:
            values[:, :3] = _on_change(values[:, :3], 0.8)
    solar = shown[_EXAMPLES["solar"]]  # its samples are taken a little before the others
    solar[1:] += rng.uniform(0, 0.2, (len(solar) - 1, 1)) * (solar[:-1] - solar[1:])
    shown[_EXAMPLES["labels"]][:, :3] = np.roll(shown[_EXAMPLES["labels"]][:, :3], 1, axis=1)
    shown[_EXAMPLES["frozen"]][:] = shown[_EXAMPLES["frozen"]][0]
    shown[_EXAMPLES["reversed"]][:, 6:] *= -1
    shown["head"][:, 3] *= 1.4
    for k, values in enumerate(shown.values()):
        values[restart] = np.nan if k % 4 == 3 else 0


def stand_in(folder: str | Path, seed: int = 0) -> Site:
    """Write the model and two days of a simulated campus, in the layout of Keele's files.

    Args:
        folder: Where to write them.
        seed: Chooses the loads, the supply and the meters' errors.

    Returns:
        The site, which says where each file is and what it measures.
    """
    rng, master = np.random.default_rng([seed, 13]), Path(folder, "model", MASTER)
    master.parent.mkdir(parents=True, exist_ok=True)
    master.write_text(_model())
    times = pd.date_range("2022-07-15", periods=2 * 1440 // _STEP_MIN, freq=f"{_STEP_MIN}min")
    shown = _truth(load_feeder(master), times, rng)
    _spoil(shown, times == _RESTART, rng)
    days = tuple(Path(folder, "telemetry", day) for day in DAYS)
    for name, values in shown.items():
        values[:, 6:] /= _METERS.loc[name, "kw_per_unit"]
        table = pd.DataFrame(values, times, ["v1", "v2", "v3", "i1", "i2", "i3", "p", "q"])
        for day, (_, part) in zip(days, table.groupby(times.date), strict=True):
            day.mkdir(parents=True, exist_ok=True)
            part.to_csv(day / f"{name}.csv", index_label="IsoDatetime", float_format="%.3f")
    held = ("s3", "s6", "s9")
    return Site("stand-in", master, days, _METERS, "head", _HEAD_LINE, held, _EXAMPLES)
