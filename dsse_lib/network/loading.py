"""Load a feeder by its bundled name, from a file, or from a pandapower net."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.dss_text import read_text
from dsse_lib.network.feeder import Feeder, name_some
from dsse_lib.network.opendss import read_opendss
from dsse_lib.network.pandapower_json import read_net
from dsse_lib.network.pandapower_net import read_pandapower
from dsse_lib.resources import DATA_DIR

_SCRIPTS = ("ieee13", "ieee37", "ieee123", "ieee123_simplified", "ieee8500")
_NETS = {"case33bw": "case33bw", "european_lv": "ieee_european_lv_asymmetric"}
BUNDLED = (*_SCRIPTS, *_NETS)


def load_feeder(source: Any, three_phase: bool | None = None) -> Feeder:
    """Return the feeder of a bundled name, an OpenDSS or pandapower JSON file, or a pandapower net.

    `three_phase` concerns pandapower alone; by default a net is three-phase if it has asymmetric
    loads or generators. Read `feeder.notes` for what was assumed, left out or found dead.
    """
    if isinstance(source, Feeder):
        return source
    if isinstance(source, str | os.PathLike):
        name, path = os.fspath(source).lower(), Path(source).expanduser()
        if name in BUNDLED and not os.path.isfile(path):
            feeder = _bundled(name, three_phase)  # copied, so that editing it spoils no later load
            return replace(feeder, nodes=feeder.nodes.copy(), injections=feeder.injections.copy())
        return _finished(_read_file(path, three_phase))
    if isinstance(source, dict) and hasattr(source, "bus"):
        return _finished(read_pandapower(source, "The pandapower net", three_phase))
    raise InputError(
        f"A feeder is a bundled name, a path or a pandapower net, not a {type(source).__name__}."
    )


@cache
def _bundled(name: str, three_phase: bool | None) -> Feeder:
    if name in _SCRIPTS:
        return _finished(read_opendss(DATA_DIR / "feeders" / f"{name}.dss"))
    import pandapower.networks

    net = getattr(pandapower.networks, _NETS[name])()
    return _finished(replace(read_pandapower(net, name, three_phase), name=name))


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
        return read_pandapower(net, str(path), three_phase)
    return read_opendss(path)


def _finished(feeder: Feeder) -> Feeder:
    """Name the dead sections, and give a size to the injections that the model leaves at zero."""
    notes, nodes, injections = list(feeder.notes), feeder.nodes, feeder.injections
    if not feeder.live.all():
        dead = nodes[~feeder.live]
        partly = dead["bus"].isin(nodes["bus"][feeder.live])
        names = dead["bus"].where(~partly, dead["bus"] + "." + dead["phase"])
        notes.append(f"Dead, with no path to the source: bus {name_some(names)}.")
    if not feeder.supplied.all():
        notes.append(f"Not supplied: {name_some(injections['element'][~feeder.supplied])}.")
    unrated = injections["rated_kva"] < 1e-9
    if unrated.any():
        # Estimators scale their doubt by the rating, and would hold an unrated load at zero.
        usual_kva = 1.0 if unrated.all() else injections["rated_kva"][~unrated].median()
        injections = injections.assign(rated_kva=injections["rated_kva"].mask(unrated, usual_kva))
        notes.append(
            f"No power or rating in the model, so rated at {usual_kva:.3g} kVA a phase: "
            f"{name_some(injections['element'][unrated])}."
        )
    return replace(feeder, injections=injections, notes=tuple(notes))
