"""What a correction means: the feeder and the readings once some values replace the filed ones."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import Feeder, name_some
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.rephasing import Service, rephased, services_of
from dsse_lib.network.topology import Tree, fixed_transformers
from dsse_lib.readings.sides import with_usual_sides
from dsse_lib.readings.table import POWERS, SETTINGS, Key, as_table, numbered_sensors

KINDS = ("phase", "closed", "sign", "channel_phase", "tap", "impedance", "gain")
OF_METERS = ("sign", "channel_phase", "gain")
LINE_CODE = "linecode."  # before a name, for all lines of that type
# What a row with no quantity corrects.
_QUANTITIES = {"sign": POWERS, "gain": ("vm_v", "vm_pu")}


class Subject(NamedTuple):
    """What a correction is of. The last three fields name a meter's channel."""

    kind: str
    element: str
    phase: str = ""
    quantity: str = ""
    side: str = ""


Result = TypeVar("Result", bound=Any)  # an Estimate
Values = Mapping[Subject, Any]  # a phase, or a number


class Corrected:
    """A `filed` feeder with corrections, which have been checked against it.

    `stds` has the relative deviations of some of the values.
    """

    def __init__(
        self,
        filed: Feeder,
        values: Values,
        services: Mapping[str, Service] | None = None,
        stds: Mapping[Subject, float] = {},
    ) -> None:
        self.filed, self.values, self._services, self._stds = filed, values, services, stds

    def _of_kind(self, *kinds: str) -> dict[Subject, Any]:
        return {subject: value for subject, value in self.values.items() if subject.kind in kinds}

    @cached_property
    def _built(self) -> tuple[Feeder, dict[str, dict]]:
        feeder, renamed = self.filed, dict[str, dict]()
        if factors := {s.element: value for s, value in self._of_kind("impedance").items()}:
            branches = [
                branch if factor == 1 else branch.with_impedance(factor)
                for branch in feeder.branches
                for factor in [
                    factors.get(branch.name, factors.get(LINE_CODE + branch.line_code, 1))
                ]
            ]
            feeder = replace(feeder, branches=tuple(branches))
        settings = self._of_kind("tap", "closed").items()
        feeder = feeder.with_settings(
            {(s.element, s.kind, s.phase, s.side): v for s, v in settings}
        )
        if phases := self._of_kind("phase"):
            services = self._services or services_of(self.filed)
            moves = {services[subject.element]: phase for subject, phase in phases.items()}
            feeder, renamed = rephased(feeder, moves)
        return feeder, renamed

    @property
    def feeder(self) -> Feeder:
        """The corrected feeder, with the filed one's nodes and injections in their order."""
        return self._built[0]

    def subjects_of(self, keys: Iterable[Key]) -> list[dict[str, Subject]]:
        """Return for each channel, by kind, the subject that names it most closely."""
        keys, found = list(keys), []
        present = set(keys)
        for element, phase, quantity, *side in keys:
            own, name = {}, self.filed.aliases.get(element, element)
            places = [(phase, quantity), (phase, ""), ("", quantity), ("", "")]
            if phase and (element, "", quantity, *side) in present:  # a channel of its own
                places.remove(("", quantity))
            for kind in OF_METERS if quantity not in SETTINGS else ():
                is_usual = quantity in _QUANTITIES.get(kind, (quantity,))
                named = (Subject(kind, name, p, q, *side) for p, q in places if q or is_usual)
                if subject := next(filter(self.values.__contains__, named), None):
                    own[kind] = subject
            found.append(own)
        return found

    def channels(self, keys: list[Key]) -> tuple[list[Key], NDArray]:
        """Return what each channel measures on the corrected feeder, and what to divide it by."""
        true_keys, divisors = [], np.ones(len(keys))
        for k, (key, subjects) in enumerate(zip(keys, self.subjects_of(keys), strict=True)):
            given = {kind: self.values[subject] for kind, subject in subjects.items()}
            phase, element = given.get("channel_phase", key[1]), key[0]
            names = self._built[1].get(self.filed.aliases.get(element, element), {})
            true_keys.append((element, names.get(phase, phase), *key[2:]))
            divisors[k] = given.get("gain", 1) * given.get("sign", 1)
        return true_keys, divisors

    def readings(self, readings: pd.DataFrame) -> pd.DataFrame:
        """Return the readings as sound meters would have given them on the corrected feeder."""
        if not self._of_kind(*OF_METERS, "phase"):
            return readings
        table = with_usual_sides(self.filed, as_table(readings, keep_index=True))
        keys, number = numbered_sensors(table)
        used = {subject for own in self.subjects_of(keys) for subject in own.values()}
        if idle := [s.element for s in self._of_kind(*OF_METERS) if s not in used]:
            message = f"No reading is of the channels that are corrected at {name_some(idle, 5)}."
            warnings.warn(message, stacklevel=3)
        true_keys, divisors = self.channels(keys)
        labels = dict[Key, Key]()
        for key, true_key in zip(keys, true_keys, strict=True):
            other = labels.setdefault(true_key, key)
            if other != key and any("channel_phase" in s for s in self.subjects_of([key, other])):
                raise InputError(
                    f"The corrections put the channels {other[1]} and {key[1]} of {key[0]} "
                    f"({key[2]}) both on phase {true_key[1]}. Keep all rows of a meter's swapped "
                    "leads, or none.",
                    element=key[0],
                )
        return table.assign(
            phase=np.array([key[1] for key in true_keys], object)[number],
            value=table["value"] / divisors[number],
            sigma=table["sigma"] / np.abs(divisors[number]),
        )

    @cached_property
    def _open_std(self) -> NDArray:
        """(N,) the relative deviation of a gain that all voltmeters share, or of a tap before."""
        stds = self._stds.items()
        of_gains = [std for s, std in stds if s.kind == "gain" and s.quantity[:2] in ("", "vm")]
        std = np.full(len(self.filed.nodes), np.median(of_gains or [0]))
        if of_taps := {s.element: std for s, std in stds if s.kind == "tap"}:
            names, rise = fixed_transformers(self.feeder, Tree(self.feeder))
            std = np.maximum(std, np.sqrt(rise**2 @ np.square([of_taps.get(n, 0) for n in names])))
        return std

    def widened(self, estimate: Result) -> Result:
        """Return an estimate whose deviations allow for what no later reading can tell.

        Left alone, the tracker would take voltmeters that now agree for exact ones.
        """
        if not self._stds or estimate.vm_std_pu is None:
            return estimate
        std_pu, nodes = self._open_std * estimate.vm_pu, neutrals_of(self.feeder).nodes
        wider = {"vm_std_pu": np.hypot(estimate.vm_std_pu, std_pu)}
        if estimate.to_neutral_std_pu is not None:
            wider["to_neutral_std_pu"] = np.hypot(estimate.to_neutral_std_pu, std_pu[:, nodes])
        table = estimate.settings
        of_source = self._open_std.min() * (table["quantity"] == "vm_pu")
        return replace(
            estimate, **wider, settings=table.assign(std=np.hypot(table["std"], of_source))
        )
