"""A branch: its admittance, and what opening its conductors and moving its taps make of that.

Every kind of switching is a set of gaps. A conductor with a gap carries no current, and is
eliminated from the admittance of the closed branch.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import InputError

GROUND = -1
FOR_GOOD = "for good"  # in place of a switch's name: nothing closes this gap
_ROUNDING = 1e-14  # of the largest entry: what an elimination leaves of an exact zero
_TAP_NUDGE = 1e-5


class Gap(NamedTuple):
    """A break in one conductor at one terminal, made by the branch itself or by a named switch."""

    terminal: int
    wire: int
    switch: str = ""


@dataclass(frozen=True, eq=False)
class TapCurve:
    """The admittance of a transformer whose tap does more than scale one terminal's voltage."""

    ratios: NDArray  # (K,) rising
    admittances_s: NDArray  # (K, n, n) at those ratios

    @cached_property
    def admittance_s(self) -> Callable[[float], NDArray]:
        """The admittance at any ratio from the first to the last."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.ratios, self.admittances_s)


@dataclass(frozen=True)
class TapChanger:
    """A regulator's steps, as ratios in p.u., and the law by which its control takes them.

    The control keeps `|V - drop_ohm I|` within `target_v` plus or minus half of `band_v`. V is the
    voltage between two `wires` of the `terminal`, and I the current that leaves by the first.
    `target_v` is NaN if the law is not one of this form.
    """

    step: float
    lowest: float
    highest: float
    target_v: float = np.nan
    band_v: float = np.nan
    drop_ohm: complex = 0j
    terminal: int = 1
    wires: tuple[int, int] = (0, -1)
    delay_s: float = 15.0


@dataclass(frozen=True)
class CapacitorControl:
    """The law by which a capacitor switches, on what it senses at a terminal of a `watched` branch.

    A "kvar" or "current" control closes above `on` and opens below `off`; a "voltage" control does
    the reverse. A voltage beyond `lowest_v` or `highest_v` overrules it. `kind` is empty if the law
    is not one of this form.
    """

    kind: str = ""
    watched: str = ""
    terminal: int = 0
    volt_wires: tuple[int, ...] = (0,)  # one, to ground, or two
    amp_wire: int = 0
    on: float = np.nan  # in kvar, amperes or volts
    off: float = np.nan
    lowest_v: float = 0.0
    highest_v: float = np.inf
    on_delay_s: float = 15.0
    off_delay_s: float = 15.0


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, switch, transformer, regulator, capacitor or reactor, with n conductor ends.

    Attributes:
        name: Its class and name in lower case, such as "line.l1".
        nodes: (terminals, conductors) rows of `Feeder.nodes`, or -1 for ground.
        admittance_s: (n, n) the primitive admittance in siemens over `nodes.ravel()`, with no
            gap and at `tap`.
        rating_a: The rated current in amperes at the first terminal, or NaN.
        closed: Whether any phase joins two of its ends, or a shunt's one end. So a closed branch
            may have `gaps`: a blown fuse, or one open winding of three.
        tap: The turns of the tapped winding in p.u.
        tap_terminal: The terminal of that winding.
        open_admittance_s: (n, n) siemens while it is not closed, in place of what the gaps leave.
        untapped_admittance_s: (n, n) the part in siemens that no tap changes: the earthing.
        tap_changer: The regulator of a transformer whose tap moves on load.
        gaps: Its open conductors.
        poles: A switch parts the first so many conductors. By default it parts all.
        opens_at: The terminals of a normally open point. By default it opens at all.
        fixed_taps: The turns in p.u. by terminal, but for `tap_terminal`. By default all are 1.
        tap_curve: The admittance at each ratio, if the tap does more than scale one winding.
        control: The control of a switched capacitor.
        line_code: A line's type of cable or geometry, in lower case.
        is_switch: Whether the model calls it a switch.
        impedance_factor: Its impedance over the model's. `admittance_s` has that already.
    """

    name: str
    nodes: NDArray
    admittance_s: NDArray
    rating_a: float = np.nan
    closed: bool = True
    tap: float = 1.0
    tap_terminal: int = 1
    open_admittance_s: NDArray | None = None
    untapped_admittance_s: NDArray | None = None
    tap_changer: TapChanger | None = None
    gaps: frozenset[Gap] = frozenset()
    poles: int | None = None
    opens_at: tuple[int, ...] = ()
    fixed_taps: tuple[float, ...] = ()
    tap_curve: TapCurve | None = None
    control: CapacitorControl | None = None
    line_code: str = ""
    is_switch: bool = False
    impedance_factor: float = 1.0

    def __post_init__(self) -> None:
        # Where `closed` was given and the gaps say otherwise, it has the last word.
        if self.closed != (not self.gaps or bool(self._ends_joined(self.gaps))):
            object.__setattr__(self, "gaps", frozenset() if self.closed else self.gaps_at())

    @property
    def has_windings(self) -> bool:
        """Whether the terminals are coupled magnetically, and not conductor by conductor."""
        return self.name.startswith(("transformer.", "autotrans."))

    @property
    def is_shunt(self) -> bool:
        """Whether the branch has one terminal, or only ground at its others."""
        return bool((self.nodes[1:] == GROUND).all())

    @property
    def joined_terminals(self) -> list[int]:
        """The terminals between which power can flow."""
        return self._ends_joined(self.gaps) if self.gaps else list(range(len(self.nodes)))

    @property
    def has_open_phase(self) -> bool:
        """Whether the branch is closed, but one of its ends only in some of its phases."""
        if not self.gaps or not self.closed or self.is_shunt:
            return False
        loose = self.loose[:, : self.poles]
        return bool((loose.any(axis=1) & ~loose.all(axis=1)).any())

    @cached_property
    def loose(self) -> NDArray:
        """(terminals, conductors) whether a conductor has a gap."""
        return self._marked(self.gaps)

    @cached_property
    def present_admittance_s(self) -> NDArray:
        """The primitive admittance in the present state of its switches."""
        if not self.closed and self.open_admittance_s is not None:
            return self.open_admittance_s
        return disconnect(self.admittance_s, self.loose.ravel()) if self.gaps else self.admittance_s

    def _marked(self, gaps: Iterable[Gap]) -> NDArray:
        marked = np.zeros(self.nodes.shape, bool)
        for terminal, wire, _ in gaps:
            marked[terminal, wire] = True
        return marked

    def _ends_joined(self, gaps: Iterable[Gap]) -> list[int]:
        whole = ~self._marked(gaps)[:, : self.poles]
        if not self.has_windings:
            return list(range(len(whole))) if whole.all(axis=0).any() else []
        windings = np.flatnonzero(whole.any(axis=1)).tolist()
        return windings if len(windings) > 1 else []

    def gaps_at(self, terminals: Iterable[int] = (), switch: str = "") -> frozenset[Gap]:
        """Return the gaps that a switch makes in all poles of these terminals, or of every one."""
        ends, poles = list(terminals) or range(len(self.nodes)), self.poles or self.nodes.shape[1]
        return frozenset(Gap(end, wire, switch) for end in ends for wire in range(poles))

    def with_gaps(self, gaps: Iterable[Gap]) -> "Branch":
        """Return the branch with just these gaps; itself if it has them."""
        if (gaps := frozenset(gaps)) == self.gaps:
            return self
        return replace(self, gaps=gaps, closed=bool(self._ends_joined(gaps)))

    def filed_with(self, gaps: Iterable[Gap]) -> "Branch":
        """Return the branch with its model's gaps. If they open it, that is where it opens."""
        branch = self.with_gaps(gaps)
        if branch.closed:
            return branch
        is_open = branch.loose[:, : self.poles].all(axis=1)
        return replace(branch, opens_at=tuple(np.flatnonzero(is_open).tolist()))

    def with_closed(self, closed: bool, where: NDArray | None = None) -> "Branch":
        """Return the branch opened or closed, whole or in the conductors marked in `where`.

        Closing the whole branch closes a named switch on it only if it would stay open otherwise.
        """
        if where is None and closed:
            branch = self.with_gaps(gap for gap in self.gaps if gap.switch)
            return branch if branch.closed else self.with_closed(True, self.loose)
        if where is None:
            return self.with_gaps(self.gaps | self.gaps_at(self.opens_at))
        if closed:
            return self.with_gaps(g for g in self.gaps if g.switch == FOR_GOOD or not where[g[:2]])
        places = np.argwhere(where).tolist()
        return self.with_gaps(self.gaps | {Gap(terminal, wire) for terminal, wire in places})

    def tap_of(self, terminal: int | None = None) -> float:
        """Return the turns of a winding in p.u., by default of the tapped one."""
        if terminal is None or terminal == self.tap_terminal:
            return self.tap
        return self.fixed_taps[terminal] if self.fixed_taps else 1.0

    @property
    def taps(self) -> tuple[float, ...]:
        """The turns of each winding in p.u."""
        return tuple(self.tap_of(terminal) for terminal in range(len(self.nodes)))

    def with_tap(self, tap: float, terminal: int | None = None) -> "Branch":
        """Return the branch with the turns of a winding, by default the tapped one, at `tap` p.u.

        Beyond the ends of a `tap_curve`, which is for the tapped winding alone, the ratio goes on.
        """
        terminal = self.tap_terminal if terminal is None else terminal
        admittance_s, start = self.admittance_s, self.tap_of(terminal)
        if self.tap_curve:
            start = min(max(tap, self.tap_curve.ratios[0]), self.tap_curve.ratios[-1])
            admittance_s = self.tap_curve.admittance_s(start)
        turns = np.ones(self.nodes.shape)
        turns[terminal] = start / tap
        fixed = 0 if self.untapped_admittance_s is None else self.untapped_admittance_s
        admittance_s = (admittance_s - fixed) * np.outer(turns, turns) + fixed
        if terminal == self.tap_terminal:
            return replace(self, tap=tap, admittance_s=admittance_s)
        taps = tuple(tap if k == terminal else self.tap_of(k) for k in range(len(self.nodes)))
        return replace(self, fixed_taps=taps, admittance_s=admittance_s)

    def with_impedance(self, factor: float) -> "Branch":
        """Return a transformer with its impedances times `factor`, or a line so much longer."""
        curve, admittance_s = self.tap_curve, self.admittance_s
        if self.has_windings:
            fixed = 0 if self.untapped_admittance_s is None else self.untapped_admittance_s
            admittance_s = (admittance_s - fixed) / factor + fixed
            curve = curve and TapCurve(curve.ratios, (curve.admittances_s - fixed) / factor + fixed)
        else:
            width = self.nodes.shape[1]
            across = admittance_s[:width, width:]
            series_s = np.block([[-across, across], [across, -across]])
            admittance_s = series_s / factor + (admittance_s - series_s) * factor
        factor *= self.impedance_factor
        return replace(self, admittance_s=admittance_s, tap_curve=curve, impedance_factor=factor)

    def admittance_derivative_s(self, quantity: str) -> NDArray:
        """Return the primitive admittance's derivative in the "tap", or its rise once "closed".

        The derivative in the "impedance" is in the logarithm of its factor.
        """
        if quantity == "impedance":
            up, down = self.with_impedance(2), self.with_impedance(0.5)
            return (up.present_admittance_s - down.present_admittance_s) / 1.5  # exact for f, 1 / f
        if quantity == "closed":
            change = self._switched_admittance_s - self.present_admittance_s
            return -change if self.closed else change
        if self.gaps or self.tap_curve:
            up, down = (self.with_tap(self.tap + nudge) for nudge in (_TAP_NUDGE, -_TAP_NUDGE))
            return (up.present_admittance_s - down.present_admittance_s) / (2 * _TAP_NUDGE)
        tapped = np.zeros(self.nodes.shape)
        tapped[self.tap_terminal] = -1 / self.tap
        fixed = 0 if self.untapped_admittance_s is None else self.untapped_admittance_s
        return (self.admittance_s - fixed) * np.add.outer(tapped.ravel(), tapped.ravel())

    @cached_property
    def _switched_admittance_s(self) -> NDArray:
        return self.with_closed(not self.closed).present_admittance_s


def disconnect(admittance: NDArray, loose: NDArray) -> NDArray:
    """Return a primitive admittance after the conductors marked `loose` are cut off.

    This is Kron reduction: they carry no current. Their rows and columns become zero.
    """
    if loose.all():
        return np.zeros_like(admittance)
    inverse = np.linalg.pinv(admittance[np.ix_(loose, loose)], rcond=1e-11)
    reduced = admittance - admittance[:, loose] @ inverse @ admittance[loose]
    is_left = np.abs(reduced) > _ROUNDING * np.abs(admittance).max()
    return reduced * (np.outer(~loose, ~loose) & is_left)


def check_same_branches(
    branches: Sequence[Branch], filed: Sequence[Branch], model: str, places: NDArray | None = None
) -> None:
    """Refuse branches that differ from a `model`'s by more than taps, gaps and impedance factors.

    A conductor may be on another node that has the same of the `places` (N + 1,), such as its bus.
    """
    for own, other in zip_longest(branches, filed):
        if own and other and places is not None and other.nodes.max() < len(places) - 1:
            is_rephased = np.array_equal(places[own.nodes], places[other.nodes])
            other = replace(other, nodes=own.nodes) if is_rephased and own is not other else other
        if own is not other and not (own and other and _differ_only_in_state(own, other)):
            name = (own or other).name
            raise InputError(
                f"The feeder differs from {model} by more than taps and switches, first at {name}. "
                "Only the model that a feeder was read from can take its state and corrections.",
                element=name,
            )


def _differ_only_in_state(own: Branch, other: Branch) -> bool:
    if own.name != other.name or not np.array_equal(own.nodes, other.nodes):
        return False
    if own.impedance_factor != 1:
        other = other.with_impedance(own.impedance_factor)
    for terminal, tap in enumerate(own.taps):
        if tap != other.tap_of(terminal):
            other = other.with_tap(tap, terminal)
    change = np.abs(own.admittance_s - other.admittance_s).max()
    return not change > 1e-6 * np.abs(other.admittance_s).max()  # an idle one may have NaN
