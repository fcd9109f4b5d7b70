"""Where to put more sensors: one at a time, each where it removes the most voltage variance.

With G = d|v|/dx, a sensor with Jacobian H and noise R lowers the total variance by
`trace(G S H' (H S H' + R)^-1 H S G')`, where S is the covariance of x given the sensors before it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError, check_count, did_you_mean
from dsse_lib.network.feeder import GROUND, PHASES, Feeder
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.planning.objective import (
    checked_sizes,
    linearise,
    node_shares,
    on_the_network,
)
from dsse_lib.readings.locating import Key
from dsse_lib.readings.sensors import CLASS_1_SIGMA, Sensors

_KINDS = ("flow", "voltage")
_KIND_OF = {"p_kw": "flow", "q_kvar": "flow", "vm_pu": "voltage", "vm_v": "voltage"}
_COLUMNS = ["element", "bus", "kind", "std_before_pu", "std_after_pu", "keys"]
_EXACT_STATES = 400  # with more, a sketch draws up a shortlist, and only that is judged exactly
_LEADING, _PROBES, _SHORTLIST = 32, 32, 8
_NEGLIGIBLE = 1e-9  # of a variance: rounding noise, which must not break a tie


class Site(NamedTuple):
    """A place for a sensor.

    Attributes:
        element: The branch or bus, as the readings table names it.
        bus: The bus at which it sits.
        kind: "flow" or "voltage".
        keys: The (element, phase, quantity) that it would read.
    """

    element: str
    bus: str
    kind: str
    keys: tuple[Key, ...]


def sites(feeder: Feeder, kinds: Iterable[str] | str = _KINDS) -> list[Site]:
    """List every energised place for a sensor.

    Args:
        feeder: The network.
        kinds: "flow", "voltage" or both. A flow sensor reads P and Q on each phase at the first
            terminal of a line or transformer, and a voltage sensor |v| on each phase of a bus.

    Returns:
        The sites.
    """
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in kinds:
        if kind not in _KINDS:
            raise InputError(
                f"There is no sensor of the kind {kind!r}.{did_you_mean(kind, _KINDS)} "
                f"Choose from {', '.join(_KINDS)}."
            )
    bus, phase = feeder.nodes["bus"].tolist(), feeder.nodes["phase"].tolist()
    usable = [bool(live) and name in PHASES for live, name in zip(feeder.live, phase, strict=True)]
    found = []

    def add(element: str, nodes: list[int], kind: str, quantities: tuple[str, ...]) -> None:
        phases = [""] if feeder.balanced else dict.fromkeys(phase[node] for node in nodes)
        keys = tuple((element, name, quantity) for name in phases for quantity in quantities)
        found.append(Site(element, bus[nodes[0]], kind, keys))

    if "flow" in kinds:
        for branch in feeder.branches:
            nodes = [node for node in branch.nodes[0].tolist() if node != GROUND and usable[node]]
            if nodes and branch.closed and not branch.is_shunt:
                add(branch.name, nodes, "flow", ("p_kw", "q_kvar"))
    if "voltage" in kinds:
        nodes_of: dict[str, list[int]] = {}
        for node in np.flatnonzero(usable).tolist():
            nodes_of.setdefault(f"bus.{bus[node]}".lower(), []).append(node)
        for element, nodes in nodes_of.items():
            add(element, nodes, "voltage", ("vm_pu",))
    return found


def place_sensors(
    feeder: Feeder,
    std: ArrayLike,
    count: int,
    *,
    kinds: Iterable[str] | str = _KINDS,
    existing: Iterable[Key] = (),
    demand_kva: NDArray | None = None,
    voltage_sigma_pu: float = CLASS_1_SIGMA,
) -> pd.DataFrame:
    """Choose new sensors one at a time, each where it removes the most voltage variance.

    Above 200 legs, a seeded random sketch draws up a shortlist of eight sites, and those are judged
    exactly. The deviations are then estimates.

    Args:
        feeder: The network, with L legs.
        std: How uncertain [p_kw; q_kvar] is now, (2L,): an estimate's `p_std_kw` and `q_std_kvar`
            side by side. The errors are taken as independent.
        count: How many sensors to place.
        kinds: "flow", "voltage" or both, as for `sites`.
        existing: The (element, phase, quantity) of sensors on buses, branches or the source that
            report at every step. Meters of loads and generators are taken to be in `std` already.
        demand_kva: The powers in kW + j kvar at which to linearise, (L,); by default the nominal.
        voltage_sigma_pu: The noise of new voltage sensors in p.u. All others are of class 1.

    Returns:
        A row for each sensor in the order of choice, and fewer than `count` if no other would help.
        The columns are those of a `Site`, and `std_before_pu` and `std_after_pu`: the root of the
        variance of |v|, averaged over the energised phases, without and with that sensor.
    """
    std = checked_sizes("std", std, 2 * len(feeder.injections))
    check_count("count", count, 0)
    if not 0 < voltage_sigma_pu < np.inf:
        raise InputError(f"voltage_sigma_pu is {voltage_sigma_pu}. Give a positive number in p.u.")
    present = on_the_network(feeder, existing)
    taken = {(element, _KIND_OF.get(quantity)) for element, _, quantity, *_ in present}
    free = [site for site in sites(feeder, kinds) if (site.element, site.kind) not in taken]
    picks: list[dict] = []
    if not (count and free and std.any()):
        return pd.DataFrame(picks, columns=_COLUMNS)

    sensors = Sensors(feeder, present + [key for site in free for key in site.keys])
    belief = _Belief(linearise(feeder, demand_kva), sensors, std)
    belief.sigma[len(present) :][sensors.is_voltage[len(present) :]] = voltage_sigma_pu
    belief.read(np.arange(len(present)))
    ends = len(present) + np.cumsum([len(site.keys) for site in free])
    rows = [np.arange(end - len(site.keys), end) for site, end in zip(free, ends, strict=True)]
    while free and len(picks) < count:
        total, rough = belief.screen(rows)
        variance = picks[-1]["std_after_pu"] ** 2 if picks else total
        if not rough.max() > _NEGLIGIBLE * total:
            break
        shortlist = _ranked(rough)[:_SHORTLIST]
        gains = np.array([belief.gain(rows[k]) for k in shortlist])
        best = shortlist[_ranked(gains)[0]]
        before, after = np.sqrt([variance, max(variance - gains.max(), 0.0)])
        picks.append(free.pop(best)._asdict() | {"std_before_pu": before, "std_after_pu": after})
        belief.read(rows.pop(best))
    return pd.DataFrame(picks, columns=_COLUMNS)


def _ranked(gains: NDArray) -> NDArray:
    return np.argsort(-np.round(gains / (_NEGLIGIBLE * gains.max())), kind="stable")


def _gains(readings: NDArray, weighted: NDArray) -> NDArray:
    """Return `trace((W W' + I)^-1 W C W')` from whitened readings W (..., m, k) and from W C."""
    transposed = readings.swapaxes(-1, -2)
    innovation = readings @ transposed + np.eye(readings.shape[-2])
    return np.trace(np.linalg.solve(innovation, weighted @ transposed), axis1=-2, axis2=-1)


class _Belief:
    """The error of x as a linear function of 2L unit Gaussians, given the sensors read so far.

    Nothing of the size (N, 2L) is stored on a large feeder: every product is a sparse solve.
    """

    def __init__(self, sensitivity: Sensitivity, sensors: Sensors, std: NDArray) -> None:
        self._sensitivity, self._std = sensitivity, std[:, None]
        state = sensitivity.voltage_pu, sensitivity.demand_kva
        self.sigma = sensors.class_1_sigma(np.arange(len(sensors.keys)), sensors.measure(*state))
        self._by_voltage, self._by_power = sensors.gradients(*state)
        self._root_shares = np.sqrt(node_shares(sensitivity.feeder))[:, None]
        self._jacobian = self._seen = np.zeros((0, len(std)))
        self._removed = np.zeros((0, 1))

    def read(self, rows: NDArray) -> None:
        """Condition on these sensors."""
        if len(rows):
            self._jacobian = np.vstack([self._jacobian, self._whitened(rows)])
            _, strength, self._seen = np.linalg.svd(self._jacobian, full_matrices=False)
            self._removed = 1 - 1 / np.hypot(1, strength[:, None])

    def gain(self, rows: NDArray) -> float:
        """Return the mean variance of |v| that these sensors would remove."""
        readings = self._shrink(self._whitened(rows).T).T
        cross = self._magnitudes(self._sensitivity.apply(self._errors(readings.T)))
        innovation = readings @ readings.T + np.eye(len(rows))
        return float(np.trace(np.linalg.solve(innovation, cross.T @ cross)))

    def screen(self, groups: list[NDArray]) -> tuple[float, NDArray]:
        """Return the mean variance of |v|, and the `gain` of each group; sketched if large."""
        errors = self._errors(self._basis())
        voltages = self._sensitivity.apply(errors)
        readings = (self._by_voltage @ voltages).real + self._by_power @ errors
        readings /= self.sigma[:, None]
        magnitudes = self._magnitudes(voltages)
        weighted = readings @ (magnitudes.T @ magnitudes)
        sizes, gains = np.array([len(rows) for rows in groups]), np.zeros(len(groups))
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            rows = np.array([groups[k] for k in alike])
            gains[alike] = _gains(readings[rows], weighted[rows])
        return float(np.sum(magnitudes**2)), gains

    def _basis(self) -> NDArray:
        """Return B (2L, k) with B B' the identity, or on a large feeder the identity on average.

        There it holds the directions that move |v| most, and random probes of all the others.
        """
        n_states = len(self._std)
        if n_states <= _EXACT_STATES:
            return np.eye(n_states)
        rng = np.random.default_rng(0)
        turned = self._root_shares.T * np.exp(-1j * np.angle(self._sensitivity.voltage_pu))
        gradients = self._sensitivity.adjoint(turned * rng.standard_normal((_LEADING, turned.size)))
        leading = np.linalg.qr(self._shrink(self._std * gradients.T))[0]
        probes = rng.choice([-1.0, 1.0], (n_states, _PROBES)) / np.sqrt(_PROBES)
        return np.hstack([leading, probes - leading @ (leading.T @ probes)])

    def _whitened(self, rows: NDArray) -> NDArray:
        jacobian = (
            self._sensitivity.adjoint(self._by_voltage[rows].toarray()) + self._by_power[rows]
        )
        return jacobian * self._std.T / self.sigma[rows, None]

    def _shrink(self, draws: NDArray) -> NDArray:
        return draws - self._seen.T @ (self._removed * (self._seen @ draws))

    def _errors(self, draws: NDArray) -> NDArray:
        return self._std * self._shrink(draws)

    def _magnitudes(self, voltage_changes: NDArray) -> NDArray:
        return self._root_shares * self._sensitivity.to_magnitude(voltage_changes)
