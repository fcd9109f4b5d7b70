"""Load a feeder by its bundled name, from a file, or from a pandapower net."""

import gzip
import json
import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.feeder import INJECTION_COLUMNS, Branch, Feeder, Source, name_some
from dsse_lib.network.nominal import checked
from dsse_lib.network.opendss.reader import read_opendss
from dsse_lib.network.pandapower.json_file import read_net
from dsse_lib.network.pandapower.reader import read_pandapower
from dsse_lib.network.text_file import read_text
from dsse_lib.resources import DATA_DIR

_SCRIPTS = ("ieee13", "ieee37", "ieee123", "ieee123_simplified", "ieee8500")
NETS = {"case33bw": "case33bw", "european_lv": "ieee_european_lv_asymmetric"}
"""For each bundled feeder that comes from pandapower, its name in `pandapower.networks`."""
BUNDLED = (*_SCRIPTS, *NETS)
"""The names of the bundled feeders, which `load_feeder` takes."""


def load_feeder(
    source: str | os.PathLike[str] | dict[str, Any] | Feeder, three_phase: bool | None = None
) -> Feeder:
    """Read a feeder's model, and check our power flow against the solution of its own tool.

    Args:
        source: A bundled name ("ieee13", "ieee37", "ieee123", "ieee123_simplified", "ieee8500",
            "case33bw" or "european_lv"), the path of an OpenDSS master file or of a pandapower
            JSON file, or a pandapower net. A `Feeder` is returned as it is.
        three_phase: Whether to read a pandapower net in three phases or as balanced. By default
            it is three-phase if it has asymmetric loads or generators. OpenDSS models ignore it.

    Returns:
        The feeder in its nominal state. Its `notes` say what was assumed, left out or found dead.

    Raises:
        InputError: The model cannot be read, or has an element that cannot be modelled.
        ConvergenceError: It has no solution with its loads at constant power.
    """
    if isinstance(source, Feeder):
        return source
    if isinstance(source, str | os.PathLike):
        name, path = os.fspath(source).lower(), Path(source).expanduser()
        if name in BUNDLED and not os.path.isfile(path):
            feeder = _bundled(name, three_phase)  # copied, so that editing it spoils no later load
            return replace(feeder, nodes=feeder.nodes.copy(), injections=feeder.injections.copy())
        try:
            return _read_file(path, three_phase)
        except InputError as error:
            error.file = error.file or os.fspath(path)
            raise
    if isinstance(source, dict) and hasattr(source, "bus"):
        return _from_net(source, "The pandapower net", three_phase)
    raise InputError(
        f"A feeder is a bundled name, a path or a pandapower net, not a {type(source).__name__}."
    )


@cache
def _bundled(name: str, three_phase: bool | None) -> Feeder:
    if name in _SCRIPTS:
        return checked(*read_opendss(DATA_DIR / "feeders" / f"{name}.dss"), name, "OpenDSS")
    # Stored converted, because importing pandapower takes several seconds.
    feeder = _read_record(DATA_DIR / "feeders" / f"{name}.json.gz")
    if three_phase in (None, not feeder.balanced):
        return feeder
    import pandapower.networks

    return replace(
        _from_net(getattr(pandapower.networks, NETS[name])(), name, three_phase), name=name
    )


def _read_record(path: Path) -> Feeder:
    """Return a feeder that data/circuits.py wrote out field by field."""

    def array(saved: dict) -> dict | NDArray:
        if set(saved) != {"real", "imag"}:
            return saved
        return np.array(saved["real"]) + 1j * np.array(saved["imag"])

    def with_nodes(fields: dict) -> dict:
        return fields | {"nodes": np.array(fields["nodes"])}

    record = json.loads(gzip.decompress(path.read_bytes()), object_hook=array)
    return Feeder(
        record["name"],
        pd.DataFrame(record["nodes"]),
        tuple(Branch(**with_nodes(branch)) for branch in record["branches"]),
        Source(**with_nodes(record["source"])),
        pd.DataFrame(record["injections"]).astype(INJECTION_COLUMNS),
        record["balanced"],
        record["aliases"],
        tuple(record["notes"]),
    )


def _from_net(net: Any, origin: str, three_phase: bool | None) -> Feeder:
    return checked(*read_pandapower(net, origin, three_phase), origin, "pandapower")


def _read_file(path: Path, three_phase: bool | None) -> Feeder:
    if os.path.isdir(path):
        scripts = sorted(f.name for f in path.glob("*") if f.suffix.lower() == ".dss")
        masters = [name for name in scripts if "master" in name.lower()] or scripts
        hint = f", such as {name_some(masters, 3)}" if masters else ""
        raise InputError(f"{path} is a folder. Name the master file in it{hint}.")
    if not os.path.isfile(path):
        beside = [f.name for f in path.parent.glob("*")] if os.path.isdir(path.parent) else []
        raise InputError(
            f"There is no feeder file {path}.{did_you_mean(path.name, [*BUNDLED, *beside])} Give "
            f"an OpenDSS master file, a pandapower JSON file, or one of {', '.join(BUNDLED)}."
        )
    if path.suffix.lower() == ".json" or read_text(path).lstrip().startswith("{"):
        net = read_net(path)
        net.name = net.name or path.stem
        return _from_net(net, str(path), three_phase)
    return checked(*read_opendss(path), str(path), "OpenDSS")
