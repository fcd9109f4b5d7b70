"""A tracker's objects as a list of plain nodes and a stream of arrays, and back.

A node is `[kind, parts]`. A part is a JSON value, or `[n]` for the earlier node n, so what two
objects share is shared again after loading. An object of `CLASSES` has its fields as parts, by
name. What follows from the feeder has only what it takes to build it again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib.format import read_array, write_array
from scipy import sparse

from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.storage.classes import CLASSES
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.network.topology import Tree
from dsse_lib.readings.sensors import Sensors

Node = list[Any]
_PLAIN = (type(None), bool, int, float, str)
_COLLECTIONS: dict[str, type] = {each.__name__: each for each in (list, tuple, set, frozenset)}
_NAMES = {kind: name for name, kind in (CLASSES | _COLLECTIONS).items()}
_BRANCH_STATE = ("admittance_s", "closed", "tap", "gaps", "fixed_taps")
# Feeders that differ only in their taps share this, and the filter tells them by that.
_REACH = "_reach"


def flatten(root: object, feeder: Feeder, arrays: IO[bytes]) -> list[Node]:
    """Return the nodes of an object on this feeder, with its own last, and write their arrays."""
    writer = _Writer(feeder, arrays)
    writer.part(root)
    return writer.nodes


def restore(nodes: list[Node], feeder: Feeder, arrays: IO[bytes]) -> Any:
    """Return the object of the last node. No name in the nodes is imported or called."""
    makers, made = _makers(feeder, arrays), list[Any]()

    def value(part: Any) -> Any:
        return made[part[0]] if isinstance(part, list) else part

    for kind, parts in nodes:
        if kind in _COLLECTIONS:
            made.append(_COLLECTIONS[kind](map(value, parts)))
        elif kind in CLASSES:
            made.append(_filled(CLASSES[kind], {name: value(p) for name, p in parts.items()}))
        else:
            made.append(makers[kind](*map(value, parts)))
    return made[-1]


class _Writer:
    def __init__(self, feeder: Feeder, arrays: IO[bytes]) -> None:
        self.nodes: list[Node] = []
        self._feeder, self._arrays = feeder, arrays
        self._places: dict[int, tuple[int, object]] = {}  # an id is unique while its object lives
        self._by_reach = {id(vars(feeder).get(_REACH)): feeder}

    def part(self, item: Any) -> Any:
        if type(item) in _PLAIN:
            return item
        if id(item) not in self._places:
            kind, parts = self._taken_apart(item)
            if isinstance(parts, dict):
                self.nodes.append([kind, {name: self.part(each) for name, each in parts.items()}])
            else:
                self.nodes.append([kind, [self.part(each) for each in parts]])
            self._places[id(item)] = len(self.nodes) - 1, item
        return [self._places[id(item)][0]]

    def _taken_apart(self, item: Any) -> tuple[str, Any]:
        if (name := _NAMES.get(type(item))) in CLASSES:
            return name, _fields(item)
        if name:
            return name, sorted(item) if isinstance(item, set | frozenset) else item
        match item:
            case np.ndarray() | np.generic():
                array = np.asarray(item)
                array = array if array.flags.forc else array.copy("K")  # order affects rounding
                write_array(self._arrays, array, allow_pickle=False)
                return "array" if isinstance(item, np.ndarray) else "scalar", []
            case dict():
                return "dict", [each for pair in item.items() for each in pair]
            case bytes():
                return "bytes", [item.hex()]
            case slice():
                return "slice", [item.start, item.stop, item.step]
            case sparse.csr_array():
                return "sparse", [item.data, item.indices, item.indptr, *item.shape]
            case pd.Timestamp():
                return "time", [item.value, item.tz is not None]
            case pd.Timedelta():
                return "length", [item.value]
            case pd.DataFrame():
                return "table", [{name: _column(item[name]) for name in item}]
            case Feeder():
                return "feeder", [] if item is self._feeder else self._changes(item)
            case Layout() | Tree():
                return "layout" if isinstance(item, Layout) else "tree", []
            case Sensors():
                return "sensors", [item.feeder, item.keys]
            case Meters():
                return "meters", [item.sensors]
            case Sensitivity():
                return "sensitivity", [item.feeder, item.voltage_pu, item.demand_kva]
        raise TypeError(f"A state cannot hold a {type(item).__name__}: add it to storage.CLASSES.")

    def _changes(self, feeder: Feeder) -> list[Any]:
        """Return the branches that are not as filed, and whose reach the feeder has, if any yet."""
        pairs = enumerate(zip(feeder.branches, self._feeder.branches, strict=True))
        moved = {
            k: {name: getattr(branch, name) for name in _BRANCH_STATE}
            for k, (branch, filed) in pairs
            if branch is not filed
        }
        if _REACH not in vars(feeder):
            return [moved, None]
        like = self._by_reach.setdefault(id(vars(feeder)[_REACH]), feeder)
        return [moved, "own" if like is feeder else like]


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, tuple):
        return item._asdict()  # type: ignore[attr-defined]
    return {
        name: value
        for name, value in vars(item).items()
        if not isinstance(getattr(type(item), name, None), cached_property)
    }


def _filled(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    item = object.__new__(kind)
    vars(item).update(fields)
    return item


def _column(column: pd.Series) -> tuple[Any, bool]:
    """Return a column of a readings table as an array, and whether it has times in UTC."""
    if column.dtype.kind == "M":
        return column.to_numpy("M8[ns]"), column.dt.tz is not None
    return column.to_numpy(str if column.dtype.kind == "O" else None), False


def _table(columns: dict[str, tuple[Any, bool]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.to_datetime(values, utc=True) if is_utc else values
            for name, (values, is_utc) in columns.items()
        }
    )


def _makers(filed: Feeder, arrays: IO[bytes]) -> dict[str, Callable[..., Any]]:
    """Return what builds each kind of node from its parts."""
    layout, placed = Layout(filed), cache(lambda keys: Sensors(filed, keys))

    def feeder(moved: dict | None = None, like: Feeder | str | None = None) -> Feeder:
        if moved is None:
            return filed
        branches = (
            replace(b, **moved[k]) if k in moved else b for k, b in enumerate(filed.branches)
        )
        new = replace(filed, branches=tuple(branches))
        if like is not None:
            vars(new)[_REACH] = getattr(new if like == "own" else like, _REACH)
        return new

    return {
        "array": lambda: read_array(arrays, allow_pickle=False),
        "scalar": lambda: read_array(arrays, allow_pickle=False)[()],
        "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
        "bytes": bytes.fromhex,
        "slice": slice,
        "sparse": _sparse,
        "time": lambda ns, is_utc: pd.Timestamp(ns, tz="UTC" if is_utc else None),
        "length": pd.Timedelta,
        "table": _table,
        "feeder": feeder,
        "layout": lambda: layout,
        "tree": lambda: layout.tree,
        "sensors": lambda on, keys: placed(tuple(keys)).on(on),
        "meters": lambda sensors: Meters(layout, sensors),
        "sensitivity": lambda on, volts, kva: Sensitivity(on, volts, kva, many_solves=True),
    }


def _sparse(data: Any, indices: Any, starts: Any, *shape: int) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, starts), shape)
    matrix.check_format()  # SciPy's products trust the indices
    return matrix
