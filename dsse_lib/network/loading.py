"""Load a feeder by its bundled name, from a file, or from a pandapower net."""

from pathlib import Path
from typing import Any

from dsse_lib.network.feeder import Feeder
from dsse_lib.network.opendss import read_opendss


def load_feeder(source: Any) -> Feeder:
    """Return the feeder."""
    if isinstance(source, Feeder):
        return source
    bundled = Path(__file__).parents[2] / "data" / "feeders" / f"{source}.dss"
    return read_opendss(bundled if bundled.is_file() else Path(source))
