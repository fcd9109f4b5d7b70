"""Write the bundled IEEE test feeders afresh from their values. rebuild.py calls this.

Each original is run in OpenDSS, and the values that define its elements are read back and written
as one plain script and one table of coordinates. Nothing of the original text is carried over.
The two nets that come with pandapower are converted, and their feeder records written as JSON.
"""

import csv
import gzip
import json
import re
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dsse_lib.network.loading import NETS, load_feeder
from dsse_lib.network.opendss.script import run_script
from dsse_lib.network.opendss.syntax import read_coordinates

Elements = dict[str, dict[str, str]]  # "class.name" -> property -> value

# name: (master file, title, coordinates that the master file does not load itself)
CIRCUITS = {
    "ieee13": ("13Bus/IEEE13Nodeckt.dss", "IEEE 13-node test feeder", None),
    "ieee37": ("37Bus/ieee37.dss", "IEEE 37-node test feeder", None),
    "ieee123": ("123Bus/IEEE123Master.dss", "IEEE 123-node test feeder", "BusCoords.dat"),
    "ieee8500": ("8500-Node/Master-unbal.dss", "IEEE 8500-node test feeder, unbalanced", None),
}

# In the order in which OpenDSS has to be given them.
PROPERTIES = {
    "vsource": "bus1 basekv pu angle r1 x1 r0 x0",
    "linecode": "nphases units rmatrix xmatrix cmatrix normamps",
    "line": "phases bus1 bus2 switch linecode r1 x1 r0 x0 c1 c0 length units enabled",
    "reactor": "phases bus1 bus2 r x normamps",
    "transformer": "phases windings buses conns kvs kvas %rs xscarray %imag %noloadloss "
    "ppm_antifloat",
    "capacitor": "phases bus1 conn kv kvar",
    "load": "phases bus1 conn model kv kw kvar vminpu status",
    "regcontrol": "transformer winding vreg band ptratio ctprim r x delay",
    "capcontrol": "capacitor element terminal type ptratio ctratio onsetting offsetting "
    "voltoverride vmin vmax delay delayoff",
}
DEFAULTS = {
    "status": "variable",
    "switch": "no",
    "enabled": "yes",
    "linecode": "",
    "%imag": "0",
    "%noloadloss": "0",
}
# In the two nets, a branch is whole or open at both ends, and a tap is plain.
NOT_STORED = ("gaps", "poles", "opens_at", "fixed_taps", "tap_changer", "tap_curve", "switches")
NOT_STORED += ("master_file",)
SEQUENCE_VALUES = ("r1", "x1", "r0", "x0", "c1", "c0")


def tidy(value: str) -> str:
    """Return a property's value in lower case, with numbers to twelve digits and no padding."""
    words = re.findall(r"[^\s,\[\]]+", value.lower().replace("|", " | "))
    words = [f"{float(w):.12g}" if re.fullmatch(r"-?\d+\.\d{12,}(e.*)?", w) else w for w in words]
    if "|" in words:  # a symmetric matrix needs only its lower triangle
        rows = " ".join(words).split("|")
        words = " | ".join(" ".join(row.split()[: k + 1]) for k, row in enumerate(rows)).split()
    return f"[{' '.join(words)}]" if len(words) > 1 else "".join(words)


def read_elements(engine) -> Elements:
    elements = {}
    for kind, names in PROPERTIES.items():
        engine.Circuit.SetActiveClass(kind)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else []:
            engine.ActiveClass.Name(name)
            values = {key: tidy(engine.Properties.Value(key)) for key in names.split()}
            unused = SEQUENCE_VALUES if values.get("linecode") else ()
            elements[f"{kind}.{name.lower()}"] = {
                key: value
                for key, value in values.items()
                if key not in unused and DEFAULTS.get(key) != value
            }
    used = {f"linecode.{values.get('linecode')}" for values in elements.values()}
    return {k: v for k, v in elements.items() if k in used or not k.startswith("linecode.")}


def simplify_ieee123(elements: Elements) -> Elements:
    """Apply section VI-A1 of Rangarajan et al.: no capacitors, regulators or switches."""
    switches = [values for name, values in elements.items() if name.startswith("line.sw")]
    merged = {values["bus2"].split(".")[0]: values["bus1"].split(".")[0] for values in switches}
    simplified = {}
    for name, values in elements.items():
        # The delta-delta transformer supplies no load, and the paper's model has lines alone.
        if name.startswith(("line.sw", "capacitor.", "regcontrol.", "transformer.xfm1")):
            continue
        values = dict(values)
        if name.startswith("transformer."):
            name, values = name.replace("transformer.", "line."), as_line(values)
        if name.startswith("load."):  # without regulators, the voltage sags below the usual limit
            values |= {"model": "1", "vminpu": "0.5"}
        for end in {"bus1", "bus2"} & set(values):
            bus, dot, nodes = values[end].partition(".")
            values[end] = merged.get(bus, bus) + dot + nodes
        simplified[name] = values
    return simplified


def as_line(regulator: dict[str, str]) -> dict[str, str]:
    """Return the line that has a regulator's series impedance."""
    values = {key: value.strip("[]").split() for key, value in regulator.items()}
    ohm_per_percent = 10 * float(values["kvs"][0]) ** 2 / float(values["kvas"][0])
    r = f"{ohm_per_percent * sum(map(float, values['%rs'])):.6g}"
    x = f"{ohm_per_percent * float(values['xscarray'][0]):.6g}"
    ends = dict(zip(("bus1", "bus2"), values["buses"], strict=True))
    impedance = dict(zip(SEQUENCE_VALUES, (r, x, r, x, "0", "0"), strict=True))
    return {"phases": regulator["phases"], **ends, **impedance, "length": "1"}


def write_script(path: Path, title: str, elements: Elements, bases: str, places: str) -> None:
    lines = [f"! {title}. Written by circuits.py; source and licence in ../README.md.", "clear"]
    lines.append("set defaultbasefrequency=60")
    for name, values in elements.items():
        name = f"circuit.{path.stem}" if name == "vsource.source" else name
        lines.append(f"new {name} " + " ".join(f"{key}={value}" for key, value in values.items()))
    lines += [f"set voltagebases={bases} maxiterations=200 maxcontroliter=200", "calcvoltagebases"]
    lines.append(f"buscoords {places}")
    path.write_text("\n".join(lines) + "\n", newline="\n")


def as_json(value):
    """Return the plain form of a feeder or of one of its parts."""
    if is_dataclass(value):
        names = (field.name for field in fields(value) if field.name not in NOT_STORED)
        return {name: getattr(value, name) for name in names}
    if isinstance(value, pd.DataFrame):
        return value.to_dict("list")
    if np.iscomplexobj(value):
        rounded = np.vectorize(lambda number: float(f"{number:.13g}"))
        return {"real": rounded(value.real), "imag": rounded(value.imag)}
    return value.tolist()


def write_nets(out_dir: Path) -> None:
    import pandapower.networks

    for name, function in NETS.items():
        feeder = replace(load_feeder(getattr(pandapower.networks, function)()), name=name)
        text = json.dumps(feeder, default=as_json, separators=(",", ":"))
        (out_dir / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


def write_circuits(cases_dir: Path, out_dir: Path) -> None:
    """Write NAME.dss and NAME_xy.csv for each circuit, from the originals under `cases_dir`."""
    out_dir.mkdir(parents=True, exist_ok=True)
    write_nets(out_dir)
    for name, (master, title, separate_coordinates) in CIRCUITS.items():
        with run_script(cases_dir / master) as script:
            elements = read_elements(script.engine)
            bases = tidy(" ".join(map(str, script.engine.Settings.VoltageBases())))
            buses = script.engine.Circuit.AllBusNames()
            coordinates = script.coordinates
        if separate_coordinates:
            coordinates = read_coordinates((cases_dir / master).parent / separate_coordinates)
        places = f"{name}_xy.csv"
        with open(out_dir / places, "w", newline="") as file:
            rows = [
                (bus, *(round(c, 1) for c in coordinates[bus]))
                for bus in buses
                if bus in coordinates
            ]
            csv.writer(file, lineterminator="\n").writerows(rows)
        write_script(out_dir / f"{name}.dss", title, elements, bases, places)
        if name == "ieee123":
            path, title = out_dir / "ieee123_simplified.dss", f"{title}, simplified"
            write_script(path, title, simplify_ieee123(elements), "[4.16]", places)
