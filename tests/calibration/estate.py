"""A small estate, as filed and as it really is. The truth is the same file with OpenDSS's edits."""

import tempfile
from functools import cache
from pathlib import Path

import pandas as pd

import dsse_lib as dsse

HOMES = [("n1", 1), ("n1", 2), ("n2", 3), ("n2", 1), ("n3", 2), ("n3", 3)]
HOMES += [("s1", 3), ("s1", 1), ("s2", 2), ("s2", 3), ("s3", 1), ("s3", 2)]
ESTATE = (
    """
set defaultbasefrequency=50
new circuit.estate basekv=11 pu=1.02 bus1=grid mvasc3=200 mvasc1=200
new linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.28 x0=0.33 c1=0 c0=0 units=km
new linecode.spur nphases=3 r1=0.87 x1=0.09 r0=3.4 x0=0.35 c1=0 c0=0 units=km
new linecode.drop nphases=1 rmatrix=[2.4] xmatrix=[0.15] cmatrix=[0] units=km
new transformer.main buses=[grid bar] conns=[delta wye] kvs=[11 .4] kvas=[250 250] xhl=4 %r=0.6
new transformer.works buses=[grid yard] conns=[delta wye] kvs=[11 .4] kvas=[100 100] xhl=4
new line.n1 bus1=bar bus2=n1 linecode=cable length=0.12
new line.n2 bus1=n1 bus2=n2 linecode=cable length=0.1
new line.n3 bus1=n2 bus2=n3 linecode=spur length=0.08
new line.s1 bus1=bar bus2=s1 linecode=cable length=0.15
new line.link bus1=s1 bus2=box switch=yes
new line.s2 bus1=box bus2=s2 linecode=cable length=0.1
new line.s3 bus1=s2 bus2=s3 linecode=spur length=0.08
new line.tie bus1=n3 bus2=s3 linecode=cable length=0.05
open line.tie 2
new line.drop phases=1 bus1=n2.2 bus2=lodge.2 linecode=drop length=0.03
new line.lane1 phases=1 bus1=s1.2 bus2=lane1.2 linecode=drop length=0.03
new line.lane2 phases=1 bus1=lane1.2 bus2=lane2.2 linecode=drop length=0.03
new load.lodge phases=1 bus1=lodge.2 kv=.23 kw=3 pf=.97
new load.lane1 phases=1 bus1=lane1.2 kv=.23 kw=3 pf=.97
new load.lane2 phases=1 bus1=lane2.2 kv=.23 kw=3 pf=.97
new load.shop bus1=n3 kv=.4 kw=9 pf=.9
new load.works bus1=yard kv=.4 kw=40 pf=.9
new capacitor.bank bus1=n1 kv=.4 kvar=15
"""
    + "".join(
        f"new load.h{k} phases=1 bus1={bus}.{node} kv=.23 kw=3 pf=.97\n"
        for k, (bus, node) in enumerate(HOMES, 1)
    )
    + "set voltagebases=[11 .4]\ncalcvoltagebases\n"
)


@cache
def estate(edits=""):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "estate.dss")
        path.write_text(ESTATE.replace("set voltagebases", f"{edits}\nset voltagebases"))
        return dsse.load_feeder(path)


@cache
def world(edits="", seed=0, steps=192, **options):
    """Return the case of the edited estate. A home's meter does not know its phase."""
    options = {"share": 1.0, "supply_wander": 0.006, "noise_percent": 0.3} | options
    case = dsse.simulate(estate(edits), steps, seed=seed, **options)
    is_home = case.readings["element"].str.match(r"load\.(h\d|l)")
    case.readings.loc[is_home, "phase"] = ""
    return case


def table(*rows):
    """Return corrections from rows such as "phase load.h1 b", or "gain load.shop 1.01 a vm_pu"."""
    columns = ["kind", "element", "value", "phase", "quantity"]
    return pd.DataFrame([dict(zip(columns, row.split(), strict=False)) for row in rows])


def changed(readings, where, **columns):
    """Return the readings with functions applied to some columns of the rows that fit a query."""
    readings, rows = readings.copy(), readings.eval(where)
    for name, change in columns.items():
        readings.loc[rows, name] = change(readings.loc[rows, name])
    return readings
