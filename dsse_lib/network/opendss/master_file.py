"""What a master file holds beyond the feeder, which commands that follow it have to know."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.network.feeder import Feeder
from dsse_lib.network.opendss.engine import each

OPENING_CONTROLS = ("swtcontrol", "fuse", "recloser", "relay")
# The properties that an impedance's factor changes, with the power of it that each takes.
IMPEDANCES = {
    "line": {"length": 1},
    "transformer": {"%rs": 1, "xscarray": 1, "%noloadloss": -1, "%imag": -1},
}


class Vsource(NamedTuple):
    """One of the voltage sources that make up a feeder's `source`, with its properties."""

    name: str
    nodes: NDArray  # (k,)
    pu: float
    angle_deg: float


class MasterFile(NamedTuple):
    """The `feeder` as it was read, which later settings and corrections leave alone."""

    feeder: Feeder
    vsources: list[Vsource]
    disabled: dict[str, NDArray]  # of each such branch: (conductors,) whether the feeder has it
    steps_on: dict[str, str]  # each capacitor's `states` while it is closed
    switched: frozenset[str]  # the branches that a control may open or close
    impedances: dict[str, dict[str, str]]  # of each line and transformer: its properties' texts


def read_vsources(engine: Any, node_of: NDArray) -> list[Vsource]:
    """Return the voltage sources that are enabled."""
    element, value = engine.CktElement, engine.Properties.Value
    return [
        Vsource(
            name,
            np.split(node_of[element.NodeRef()], 2)[0],
            float(value("pu")),
            float(value("angle")),
        )
        for name in each(engine, "vsource")
    ]


def read_steps_on(engine: Any) -> dict[str, str]:
    """Return the `states` of the capacitors, in an engine that has them all closed."""
    return {name: engine.Properties.Value("states") for name in each(engine, "capacitor")}


def read_impedances(engine: Any) -> dict[str, dict[str, str]]:
    """Return the texts of `IMPEDANCES`, in an engine that has all its branches enabled.

    Only an export of corrections needs them, but by then the file may have changed or gone.
    """
    return {
        name: {key: engine.Properties.Value(key) for key in keys}
        for kind, keys in IMPEDANCES.items()
        for name in each(engine, kind)
    }


def read_switched(engine: Any) -> frozenset[str]:
    """Return the elements that `OPENING_CONTROLS` act on."""
    controls = (name for kind in OPENING_CONTROLS for name in each(engine, kind))
    return frozenset(engine.Properties.Value("switchedobj").lower() for _ in controls)
