"""Make export.csv and meters.csv for feeder.dss: `python data/example/make.py`.

The meters and their numbers are made up. The houses live through measured days of the bundled
load data, and the readings are quarter-hour means of an AC power flow solved each minute.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from dsse_lib.network.loading import load_feeder
from dsse_lib.readings.sensors import CLASS_1_SIGMA, Sensors
from dsse_lib.simulation.profiles import sun_days
from dsse_lib.simulation.scenarios import Scenario, make_scenario

FOLDER = Path(__file__).parent
SEED, DAYS, MINUTES = 0, 2, 15
FIRST_MIDNIGHT = "2024-05-14"
METERED_HOUSES = (1, 3, 6, 7, 9, 12, 14, 15, 18, 19, 21, 23)
WITH_VOLTAGE = (9, 15, 23)
PV_KW = {7: 4.0, 14: 4.0, 15: 6.0, 23: 4.0}
TENFOLD_HOUSE, TENFOLD_INTERVALS = 9, slice(150, 153)  # its voltage loses the decimal mark
STRANGER = "00419900"  # a meter of another feeder, which the map lacks


def truth() -> Scenario:
    """Return what really happened on the feeder, each minute."""
    feeder = load_feeder(FOLDER / "feeder.dss")
    scenario = make_scenario(feeder, "households", SEED, days=DAYS)
    sun = np.resize(sun_days("reporting"), len(scenario.times))
    roofs = {f"load.house{house:02}": kw for house, kw in PV_KW.items()}
    pv_kw = feeder.injections["element"].map(roofs).fillna(0).to_numpy()
    times = pd.date_range(FIRST_MIDNIGHT, periods=len(sun), freq="min")
    return Scenario(feeder, times, scenario.demand_kva - np.outer(sun, pv_kw))


def meter_map() -> pd.DataFrame:
    """Return the columns meter, element and phase."""
    rows = [(f"SUB-L{k}", "line.main", phase) for k, phase in enumerate("abc", 1)]
    rows += [(f"0041{7000 + 37 * n}", f"load.house{n:02}", "") for n in METERED_HOUSES]
    return pd.DataFrame(rows, columns=["meter", "element", "phase"])


def export() -> pd.DataFrame:
    """Return a row for each meter, channel and interval, as a head-end system would list them."""
    scenario, rng = truth(), np.random.default_rng(SEED)
    ends = scenario.times[::MINUTES] + pd.Timedelta(minutes=MINUTES)
    hours, channels = MINUTES / 60, []

    def measured(element: str, phase: str, quantity: str) -> np.ndarray:
        sensor = Sensors(scenario.feeder, [(element, phase, quantity)])
        exact = sensor.measure(scenario.voltage_pu, scenario.demand_kva)
        return exact.reshape(-1, MINUTES) * (1 + CLASS_1_SIGMA * rng.normal(size=(len(ends), 1)))

    def add(meter: str, channel: str, unit: str, values: np.ndarray) -> None:
        digits = 1 if unit == "V" else 3
        columns = {
            "Meter ID": meter,
            "Interval end": ends[: len(values)].strftime("%d/%m/%Y %H:%M"),
            "Channel": channel,
            "Value": [f"{value + 0.0:.{digits}f}".replace(".", ",") for value in values],
            "Unit": unit,
        }
        channels.append(pd.DataFrame(columns))

    for meter, element, phase in meter_map().to_numpy():
        house = int(element[-2:]) if element.startswith("load.") else None
        p_kw = measured(element, phase, "p_kw")
        add(meter, "Import", "kWh", hours * p_kw.clip(min=0).mean(axis=1))
        if house is None or house in PV_KW:
            add(meter, "Export", "kWh", hours * (-p_kw).clip(min=0).mean(axis=1))
        if house is None:
            add(meter, "Reactive", "kvarh", hours * measured(element, phase, "q_kvar").mean(axis=1))
        if house in WITH_VOLTAGE:
            volts = measured(element, phase, "vm_v").mean(axis=1)
            volts[TENFOLD_INTERVALS] *= 10 if house == TENFOLD_HOUSE else 1
            add(meter, "Voltage", "V", volts)
    add(STRANGER, "Import", "kWh", np.full(8, 0.125))
    return pd.concat(channels)


def write(folder: Path) -> None:
    """Write both files."""
    meter_map().to_csv(folder / "meters.csv", index=False, lineterminator="\n")
    rows = export().to_csv(sep=";", index=False, lineterminator="\n")
    heading = "Interval data export\nSubstation;Village (made up)\n\n"
    (folder / "export.csv").write_text(heading + rows, newline="\n")


if __name__ == "__main__":
    write(FOLDER)
