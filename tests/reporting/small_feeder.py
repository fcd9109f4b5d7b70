"""A street of three houses and its readings, as files, for the tests of the commands."""

from pathlib import Path

import numpy as np
import pandas as pd

from dsse_lib.cli import main

STREET = """
New Circuit.street basekv=0.4 pu=1.0 bus1=head mvasc3=20 mvasc1=20
New Linecode.cable nphases=3 r1=0.4 x1=0.1 r0=1.2 x0=0.4 c1=0 c0=0 units=km normamps=100
New Line.first bus1=head bus2=middle linecode=cable length=0.2 units=km
New Line.second bus1=middle bus2=end linecode=cable length=0.2 units=km normamps=80
New Load.one phases=1 bus1=middle.1 kv=0.23 kw=5 pf=0.95
New Load.two phases=1 bus1=end.2 kv=0.23 kw=5 pf=0.95
New Load.three phases=1 bus1=end.3 kv=0.23 kw=5 pf=0.95
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def street_readings(steps: int = 12, seed: int = 0) -> pd.DataFrame:
    """Return the power of the first two houses, each quarter of an hour."""
    times = pd.date_range("2024-05-06", periods=steps, freq="15min", tz="UTC")
    return pd.DataFrame(
        {
            "time": times.repeat(2),
            "element": ["load.one", "load.two"] * steps,
            "quantity": "p_kw",
            "value": np.random.default_rng(seed).uniform(2, 9, 2 * steps).round(3),
        }
    )


def write_street(folder: Path, steps: int = 12, seed: int = 0) -> tuple[Path, Path]:
    """Write street.dss and readings.csv, and return their paths."""
    folder.mkdir(exist_ok=True)
    (folder / "street.dss").write_text(STREET)
    street_readings(steps, seed).to_csv(folder / "readings.csv", index=False)
    return folder / "street.dss", folder / "readings.csv"


def dsse(*arguments: object) -> int:
    """Run the command in this process and return its exit status."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as ending:
        return int(ending.code or 0)
    return 0


def contents(folder: Path) -> dict[str, bytes | None]:
    """Return everything under a folder, hidden or not."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }
