"""The states in `states/`, which every later version must go on from, and what they were made of.

`python tests/estimators/kept_states.py` writes those of the present format, if they are missing.
Nothing else in this file may change.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from tracker_cases import from_text, rows

from dsse_lib import Tracker
from dsse_lib.estimators.tracker.storage import VERSION

FOLDER = Path(__file__).parent / "states"
FORMS = {"dense": True, "structured": False}
LANE = """
New Circuit.lane basekv=11 pu=1.0 phases=3 bus1=head mvasc3=200 mvasc1=200
New Transformer.t phases=3 buses=[head low] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=4
New Line.lane phases=1 bus1=low.1 bus2=end.1 r1=0.3 x1=0.1 r0=0.3 x0=0.1 c1=0 c0=0 length=0.5
New Line.spur phases=1 bus1=end.1 bus2=shed.1 r1=0.3 x1=0.1 r0=0.3 x0=0.1 c1=0 c0=0 length=0.1
New Load.one phases=1 bus1=end.1 kv=0.23 kw=3 pf=0.95
New Load.two phases=1 bus1=end.1 kv=0.23 kw=3 pf=0.95
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""
TIMES = pd.date_range("2024-03-04", periods=12, freq="15min", tz="UTC")
SAVED_AT = TIMES[6]


def lane():
    return from_text(LANE)


def readings():
    """Return a power, a voltage, a tap, a switch, and a reading that is on its way when saved."""
    p_kw = 3 + np.sin(np.arange(len(TIMES))).round(3)
    parts = [
        rows(TIMES, "load.one", "p_kw", p_kw),
        rows(TIMES, "bus.end", "vm_pu", 0.988 - 0.003 * p_kw, phase="a"),
        rows(TIMES[[2]], "transformer.t", "tap", 1.001),
        rows(TIMES[[3]], "line.spur", "closed", 0.0),
        rows(TIMES[[5]], "load.two", "q_kvar", 1.5, received=TIMES[[8]]),
    ]
    return pd.concat(parts, ignore_index=True)


def make(path, form):
    tracker, table = Tracker(lane(), exact=FORMS[form], step="15min"), readings()
    tracker.update(table[table["time"] <= SAVED_AT])
    tracker.save(path)


def kept(form, version=VERSION):
    return FOLDER / f"version_{version}_{form}.state"


if __name__ == "__main__":
    for name in FORMS:
        if not kept(name).exists():
            make(kept(name), name)
