"""What a `closed` or `tap` setting means: which branch it moves, and which of its conductors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.branch import Branch, Gap

if TYPE_CHECKING:
    from dsse_lib.network.feeder import Feeder

_SAME_TAP = 1e-9


class Switch(NamedTuple):
    """A switch with a name of its own, at `terminals` of the branch that it is an alias of."""

    name: str
    terminals: tuple[int, ...]


class Target(NamedTuple):
    """What a setting moves: the branch at `position`, all of it unless the rest say otherwise."""

    position: int
    terminal: int | None = None
    wires: NDArray | None = None  # (terminals, conductors) whether each is meant
    switch: Switch | None = None


def terminal_of(feeder: "Feeder", branch: Branch, side: str) -> int:
    """Return the terminal that a side names: "from", "to", "hv", "mv" or "lv"."""
    sides = {"from": 0} if branch.is_shunt else {"from": 0, "to": 1}
    if branch.has_windings:
        order = np.argsort(-feeder.base_v[branch.nodes.max(axis=1)], kind="stable").tolist()
        names = ("hv", "lv") if len(order) == 2 else ("hv", "mv", "lv")
        sides |= dict(zip(names, order, strict=False))
    if side not in sides:
        raise InputError(
            f"{branch.name} has no side {side!r}. Use {', '.join(sides)}, or leave the side empty.",
            element=branch.name,
        )
    return sides[side]


def terminals_at(feeder: "Feeder", branch: Branch, side: str) -> list[int]:
    """Return the terminals of a side: one, or both halves of a centre-tapped winding."""
    terminal = terminal_of(feeder, branch, side) if side else 0
    if terminal == 0 or len(branch.nodes) < 3 or feeder.balanced:
        return [terminal]
    buses = feeder.nodes["bus"].to_numpy()[branch.nodes.max(axis=1)]
    return [k for k in range(1, len(buses)) if buses[k] == buses[terminal]]


def target_of(
    feeder: "Feeder", element: str, quantity: str, phase: str = "", side: str = ""
) -> Target:
    """Return what a setting moves, or raise an InputError that says why it moves nothing.

    An open conductor carries no current and the rest of its branch stays, so a cable still charges
    from its other end. On a balanced feeder a phase means the whole branch.
    """
    element = element.lower()
    name = feeder.aliases.get(element, element)
    if name not in feeder.branch_index:
        hint = did_you_mean(name, feeder.branch_index)
        raise InputError(f"The feeder has no branch {name!r}.{hint}", element=element)
    position, switch = feeder.branch_index[name], feeder.switches.get(element)
    branch = feeder.branches[position]
    terminal = terminal_of(feeder, branch, side) if side and not switch else None
    if quantity != "closed":  # the phases of one transformer move together
        if branch.tap_curve and terminal not in (None, branch.tap_terminal):
            raise InputError(f"{name} has no tap on side {side!r}. Leave it empty.", element=name)
        return Target(position, terminal)
    phase = "" if feeder.balanced else phase
    if not phase and terminal is None and not switch:
        return Target(position)

    ends = list(switch.terminals) if switch else terminals_at(feeder, branch, side)
    wires = _wires_on(feeder, branch, ends, phase)
    if (switch or side) and not branch.is_shunt:  # a shunt's other end is only its earth
        return Target(position, ends[0], wires, switch)
    return Target(position, None, np.broadcast_to(wires[0], wires.shape))  # at every end


def _wires_on(feeder: "Feeder", branch: Branch, ends: list[int], phase: str) -> NDArray:
    """Mark the conductors at these terminals that are on a phase or a pair, or else all poles."""
    wires = np.zeros(branch.nodes.shape, bool)
    if not phase:
        wires[ends, : branch.poles] = True
        return wires
    phases = np.append(feeder.nodes["phase"].to_numpy(), "")[branch.nodes[ends]]  # GROUND is last
    known = [name for name in dict.fromkeys(phases.ravel()) if name]
    wanted = [phase] if phase in known else list(phase.removesuffix("n") or phase)
    if not set(wanted) <= set(known):
        raise InputError(
            f"{branch.name} has no phase {phase!r}. Use {', '.join(known)}, or leave the phase "
            "empty for the whole element.",
            element=branch.name,
        )
    wires[ends] = np.isin(phases, wanted)
    return wires


def setting_of(
    feeder: "Feeder", element: str, quantity: str, phase: str = "", side: str = ""
) -> float:
    """Return the value that a `tap` or `closed` reading would have on the feeder as it is."""
    position, terminal, wires, switch = target_of(feeder, element, quantity, phase, side)
    branch = feeder.branches[position]
    if quantity == "tap":
        return branch.tap_of(terminal)
    if wires is None:
        return float(branch.closed)
    cut = {
        gap.wire
        for gap in branch.gaps
        if wires[gap[:2]] and (not switch or gap.switch == switch.name)
    }
    return float(len(cut) < wires.any(axis=0).sum())


def changed_branches(feeder: "Feeder", settings: Mapping[Any, float]) -> dict[int, Branch]:
    """Return the branches that the settings change, by position.

    They act in the order given, but named switches last: those say more than their branch does.
    """
    targets = [(target_of(feeder, *key), key[1], value) for key, value in settings.items()]
    branches: dict[int, Branch] = {}
    for target, quantity, value in sorted(targets, key=lambda item: item[0].switch is not None):
        branch = branches.get(target.position, feeder.branches[target.position])
        if quantity == "closed" and value in (0, 1):
            branches[target.position] = _switched(branch, target, bool(value))
        elif quantity == "tap" and branch.has_windings and 0 < value < np.inf:
            if abs(value - branch.tap_of(target.terminal)) > _SAME_TAP:
                branches[target.position] = branch.with_tap(value, target.terminal)
        else:
            raise InputError(
                f"{branch.name} cannot take {quantity} = {value}. Any branch can be 'closed' (0 or "
                "1), and a transformer has a 'tap', a positive ratio in p.u.",
                element=branch.name,
            )
    return {k: new for k, new in branches.items() if _state(new) != _state(feeder.branches[k])}


def _state(branch: Branch) -> tuple:
    return branch.gaps, branch.tap, branch.fixed_taps


def _switched(branch: Branch, target: Target, closed: bool) -> Branch:
    wires = target.wires
    if wires is not None and target.switch:
        own = {Gap(end, wire, target.switch.name) for end, wire in np.argwhere(wires).tolist()}
        return branch.with_gaps(branch.gaps - own if closed else branch.gaps | own)
    if wires is not None and target.terminal is None and not closed:
        wires = wires & (np.arange(len(wires)) == 0)[:, None]  # as a fuse at the first terminal
    return branch.with_closed(closed, wires)
