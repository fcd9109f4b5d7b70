"""The choices that may be wrong: phases, switch states, clamps' directions and meters' leads."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from dsse_lib.calibration.archive import Archive
from dsse_lib.calibration.corrections import Subject
from dsse_lib.calibration.model import Effect, Model
from dsse_lib.calibration.numbers import sections_of
from dsse_lib.errors import InputError
from dsse_lib.network.branch import FOR_GOOD
from dsse_lib.network.feeder import GROUND, PHASES
from dsse_lib.network.rephasing import Service
from dsse_lib.network.topology import Tree
from dsse_lib.readings.locating import locate
from dsse_lib.readings.phases import phase_named
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import POWERS, VOLTAGES, Key

Option = dict[Subject, Any]
# The prior odds of each option against the filed one.
_PHASE, _LEADS, _CLAMP, _SWITCH, _PLAIN_LINE = 0.05, 0.005, 0.01, 0.02, 0.002
_EXPORT_ODDS, _EVEN_EXPORT = 20.0, 0.7  # log odds of a reversed clamp, by the share of exports
_STANDBY, _BRIEF = 0.05, 0.1  # of a generator's rating; of the steps, too few to show a habit
_MOST_OPENINGS = 100


@dataclass(frozen=True, eq=False)
class Choice:
    """`options` that exclude each other; the first is as filed, and so is empty.

    `effect` is that of going from one option to another. It may need `other_sensors`.
    """

    options: list[Option]
    odds: list[float]
    effect: Callable[[Model, int, int], Effect]
    other_sensors: tuple[Key, ...] = ()

    @property
    def kind(self) -> str:
        """The kind of its corrections."""
        return next(iter(self.options[1])).kind


def choices_of(archive: Archive, services: Mapping[str, Service]) -> list[Choice]:
    """Return all choices on which the archive may have something to say."""
    sensors = Sensors(archive.feeder, archive.keys)
    phases = (_phase(service, archive, sensors) for service in dict.fromkeys(services.values()))
    meters: dict[tuple, list[Key]] = {}
    for key in (*archive.keys, *archive.others):
        meters.setdefault((key[0], key[3:], key[2] in VOLTAGES), []).append(key)
    leads = (_leads(keys, archive) for keys in meters.values() if keys[0][0] not in services)
    found = [*phases, *_switches(archive, sensors), *_clamps(archive, sensors), *leads]
    return [choice for choice in found if choice and len(choice.options) > 1]


def _phase(service: Service, archive: Archive, sensors: Sensors) -> Choice | None:
    feeder, elements = archive.feeder, set(service.elements)
    is_own = np.array([key[0] in elements for key in archive.keys])
    is_along = is_own | np.isin(sensors.bus, feeder.nodes["bus"].to_numpy()[service.nodes])
    if not is_along.any():  # without a meter, its footprint is that of its unmetered neighbours
        return None
    phases = [service.phase, *(phase for phase in service.wires if phase != service.phase)]
    back = "" if service.return_node == GROUND else "n"
    keys = [(f"bus.{service.bus}".lower(), phase + back, "vm_pu") for phase in phases]

    def effect(model: Model, old: int, new: int) -> Effect:
        pair = [model.sensors.row_of[keys[k]] for k in (old, new)]
        followers = dict.fromkeys(np.flatnonzero(is_along & sensors.is_voltage).tolist(), pair)
        wires = np.array([service.wires[phases[k]] for k in (old, new)])
        return model.of_move(service.legs, wires, service.return_node, followers)

    options = [{Subject("phase", name): phase for name in service.elements} for phase in phases[1:]]
    return Choice([{}, *options], [1, *[_PHASE] * len(options)], effect, (*keys,))


def _clamps(archive: Archive, sensors: Sensors) -> Iterator[Choice]:
    for row in np.flatnonzero(sensors.quantity == "p_kw").tolist():
        key, values = archive.keys[row], archive.values[:, row]
        standby_kw = 0 if key[0].startswith("load.") else _STANDBY * sensors.size[row]
        values, odds = values[np.abs(values) > standby_kw], _CLAMP
        if sensors.is_direct[row]:  # the sun makes a load export, but not around the clock
            if not (values < 0).any():
                continue
            share = min(np.mean(values < 0), -values[values < 0].sum() / np.abs(values).sum())
            if not key[0].startswith("storage.") and len(values) > _BRIEF * len(archive.times):
                odds = np.exp(_EXPORT_ODDS * (share - _EVEN_EXPORT))
        active = Subject("sign", *key)
        reactive = sensors.row_of.get((*key[:2], "q_kvar", *key[3:]))
        both = [active._replace(quantity=quantity) for quantity in POWERS]
        if key[1] or not any(other[0] == key[0] and other[1] for other in archive.keys):
            both = [active._replace(quantity="")]
        rows = [[], [row]] if reactive is None else [[], [row, reactive], [row]]
        options = [{}, dict.fromkeys(both, -1), {active: -1}][: len(rows)]

        def effect(model: Model, old: int, new: int, rows: list = rows) -> Effect:
            turned = set(rows[old]) ^ set(rows[new])
            if model.sensors.is_direct[rows[1][0]]:
                return model.of_own_readings({k: -2 * model.readings[:, k] for k in turned})
            return model.of_channels({k: {k: -2} for k in turned})

        yield Choice(options, [1, odds, odds / 10][: len(rows)], effect)


def _leads(keys: list[Key], archive: Archive) -> Choice | None:
    """Return the ways in which a meter's voltage leads, or its clamps, could be on other phases."""
    keys, ways = [key for key in keys if key[1]], list[list[Key]]()
    used = [k for k, key in enumerate(keys) if key in archive.keys]
    for order in permutations(PHASES):
        turn = str.maketrans("abc", "".join(order))
        labels = (phase_named(key[1].translate(turn), key[2] == "va_deg") for key in keys)
        way = [(key[0], label or key[1], *key[2:]) for key, label in zip(keys, labels, strict=True)]
        with suppress(InputError):  # the element lacks such a phase
            is_own = any([locate(archive.feeder, *key).kind == "power" for key in way])
            # A customer's own powers can only trade places, and only with ones that are used.
            is_trade = set(way) == set(keys) and all(way[k] in archive.keys for k in used)
            if way not in ways and (is_trade or not is_own):
                ways.append(way)
    if not used or archive.feeder.balanced:
        return None
    rows = [archive.keys.index(keys[k]) for k in used]

    def effect(model: Model, old: int, new: int) -> Effect:
        there = [model.sensors.row_of[ways[new][k]] for k in used]
        pairs = [(row, other) for row, other in zip(rows, there, strict=True) if row != other]
        if pairs and model.sensors.is_direct[rows[0]]:
            values = model.readings
            return model.of_own_readings({to: values[:, row] - values[:, to] for row, to in pairs})
        return model.of_channels({row: {row: -1, other: 1} for row, other in pairs})

    options = [
        {Subject("channel_phase", *k): to[1] for k, to in zip(keys, way, strict=True) if k != to}
        for way in ways
    ]
    others = (way[k] for way in ways for k in used)
    return Choice(options, [1, *[_LEADS] * len(ways[1:])], effect, (*others,))


def _switches(archive: Archive, sensors: Sensors) -> Iterator[Choice]:
    """Yield for each loop the places where it could be open, and each fixed capacitor's state."""
    feeder, tree = archive.feeder, Tree(archive.feeder)
    between: dict[frozenset, list[str]] = {}
    for branch in feeder.branches:
        if branch.closed and not branch.is_shunt:
            between.setdefault(frozenset(tree.bus[branch.nodes.max(1)]), []).append(branch.name)
    switches = {feeder.aliases[name] for name in feeder.switches}
    switches |= {branch.name for branch in feeder.branches if branch.is_switch}
    lines = {names[0] for names in sections_of(feeder, set(sensors.bus))} - switches
    loops: list[tuple[Option, list[str]]] = []
    for branch in feeder.branches:
        is_for_good = any(gap.switch == FOR_GOOD for gap in branch.gaps)
        if branch.name in archive.reported or branch.control or is_for_good:
            continue
        toggled = {Subject("closed", branch.name): int(not branch.closed)}
        if branch.is_shunt:
            loops += [(toggled, [])] * branch.name.startswith("capacitor.")
            continue
        one, other = tree.bus[branch.nodes.max(axis=1)][:2].tolist()
        if not branch.closed or (one != tree.parent[other] and other != tree.parent[one]):
            around = [name for pair in _path(tree, one, other) for name in between.get(pair, ())]
            loops.append(({} if branch.closed else toggled, around + [branch.name] * branch.closed))
    if sum(name in lines for _, around in loops for name in around) > _MOST_OPENINGS:
        lines = set()
    for closing, around in loops:
        around = [
            name for name in around if name in switches | lines and name not in archive.reported
        ]
        options = [closing] * bool(closing) + [closing | {Subject("closed", n): 0} for n in around]
        odds = [_SWITCH] * bool(closing) + [
            _SWITCH if n in switches else _PLAIN_LINE for n in around
        ]
        yield Choice([{}, *options], [1, *odds], _switching([{}, *options]))


def _switching(options: list[Option]) -> Callable[[Model, int, int], Effect]:
    def effect(model: Model, old: int, new: int) -> Effect:
        states = {subject: 1 - state for subject, state in options[old].items()} | options[new]
        settings = {(subject.element, "closed"): state for subject, state in states.items()}
        return model.of_feeder(model.feeder.with_settings(settings))

    return effect


def _path(tree: Tree, one: int, other: int) -> list[frozenset]:
    """Return the pairs of buses along the tree between two buses; none if one is not reached."""
    pairs: list[frozenset] = []
    for start, end in ((one, other), (other, one)) if min(tree.first[[one, other]]) >= 0 else ():
        while not tree.is_behind(end, start):
            pairs.append(frozenset((start, tree.parent[start])))
            start = tree.parent[start]
    return pairs
