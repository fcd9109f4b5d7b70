"""The experiment of De la Varga et al.: the meshed 33-bus feeder, its meters and its instances.

Buses are counted from 1 here, as in the paper.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, check_choice, check_count
from dsse_lib.estimators.learned import LearnedEstimators
from dsse_lib.estimators.voltage_state import VoltageMeters
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.readings.locating import Key
from dsse_lib.simulation.case import Case, options_of
from dsse_lib.simulation.meters import every_step, simulate_readings
from dsse_lib.simulation.scenarios import SCENARIOS, make_scenario

__all__ = ["Experiment", "metered_days", "set_up"]

if TYPE_CHECKING:
    from sklearn.base import RegressorMixin

# Half-widths of the uniform magnitudes (p.u.) and angles (degrees), Table III.
_VARIABILITY = {"low": (0.025, 7.5), "medium": (0.05, 15.0), "high": (0.075, 22.5)}
# Table I lists the buses without SCADA. The PMU buses are inferred from its column PM.
_SCADA_BUSES = (2, 3, 5, 6, 8, 9, 12, 13, 15, 17, 21, 24, 29, 31, 33)
_PMU_BUSES = (6, 8, 9, 15, 29)
_POWERS = ("p_kw", "q_kvar")
_STEP_MINUTES = 5


@dataclass(frozen=True, eq=False)
class Experiment:
    """Past instances to learn from, and K test instances with their true states, as arrays.

    The instances have no order in time, so this is no `Case`: `metered_days` makes one. Readings
    are in kW, kvar, p.u. and degrees.

    Attributes:
        feeder: The meshed 33-bus feeder.
        available: The element, phase and quantity of each meter that reports in real time.
        delayed: Those of the others, which make m meters in all.
        sigma: The standard deviations (m,) of the available meters and then the delayed ones.
        history: The past readings (instances, m).
        readings: The test readings (K, m).
        true_state: The magnitudes in p.u. and then the angles in radians, (K, n).
    """

    feeder: Feeder
    available: list[Key]
    delayed: list[Key]
    sigma: NDArray
    history: NDArray
    readings: NDArray
    true_state: NDArray

    def estimators(self, regressor: "RegressorMixin | None" = None) -> LearnedEstimators:
        """Train the methods, which are shown the history and nothing else.

        Args:
            regressor: Any regressor of scikit-learn. By default linear regression.

        Returns:
            The methods.
        """
        return LearnedEstimators(
            self.feeder, self.available, self.delayed, self.sigma, self.history, regressor
        )

    def readings_for(self, method: str) -> NDArray:
        """Give the test readings that a method may see.

        Args:
            method: The method's name in the paper. Only "BN" sees the delayed meters.

        Returns:
            The readings (K, meters).
        """
        return self.readings if method == "BN" else self.readings[:, : len(self.available)]

    def quantities(self, state: NDArray) -> dict[str, NDArray]:
        """Compute the quantities of the paper's Table II.

        Args:
            state: Magnitudes and angles (K, n), as in `true_state`.

        Returns:
            Arrays (K, buses or lines) by name. V is in p.u. and theta in radians, without the
            reference. P and Q are injections, and Pf, Qf and Sf flows into each line's first end,
            in MW, Mvar and MVA.
        """
        buses, lines = _bus_names(self.feeder), list(self.feeder.branch_index)
        keys = [
            (name, "", power) for names in (buses, lines) for power in _POWERS for name in names
        ]
        power_mva = VoltageMeters(self.feeder, keys).measure(state) / 1000
        p, q, pf, qf = np.hsplit(power_mva, np.cumsum([len(buses), len(buses), len(lines)]))
        magnitude_pu, angle_rad = np.hsplit(state, [len(buses)])
        voltages = {"V": magnitude_pu, "theta": angle_rad}
        return voltages | {"P": -p, "Q": -q, "Pf": pf, "Qf": qf, "Sf": np.hypot(pf, qf)}

    def errors(self, state: NDArray) -> dict[str, NDArray]:
        """Subtract the true `quantities` from those of estimated states.

        Args:
            state: An estimate (K, n) of each test instance.

        Returns:
            The errors, under the names and in the units of `quantities`.
        """
        truth = self.quantities(self.true_state)
        return {name: values - truth[name] for name, values in self.quantities(state).items()}


def set_up(
    states: str = "medium",
    n_train: int = 8000,
    n_test: int = 2000,
    seed: int = 0,
    *,
    n_pmu: int = 5,
    n_scada: int = 15,
    sigma_kw: float = 100.0,
    sigma_pu: float = 0.001,
    profile_file: str | Path = "",
) -> Experiment:
    """Make the experiment of Section III-A, or a variant of it.

    Args:
        states: "low", "medium" and "high" draw each voltage at random, as in Table III. The name of
            a load scenario, such as "households", takes them from the AC power flow every five
            minutes, with the test after the history.
        n_train: The number of past instances.
        n_test: The number of test instances.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        n_pmu: The number of buses with a PMU.
        n_scada: The number of buses whose powers are read in real time.
        sigma_kw: The noise on powers. The default is the paper's 0.01 p.u. of 10 MVA.
        sigma_pu: The noise on magnitudes, and on angles in radians.
        profile_file: Your own load profiles, in place of the bundled house.

    Returns:
        The instances.
    """
    check_choice("states", states, [*_VARIABILITY, *SCENARIOS])
    feeder = _meshed_feeder()
    buses = _bus_names(feeder)
    check_count("n_train", n_train, 0)
    check_count("n_test", n_test, 1)
    check_count("seed", seed, 0)
    available, delayed = _layout(feeder, n_pmu, n_scada)
    meters = VoltageMeters(feeder, available + delayed)
    sigma = _sigma(meters.keys, sigma_kw, sigma_pu)

    count = n_train + n_test
    state_rng, noise_rng = np.random.default_rng(seed).spawn(2)
    if states in _VARIABILITY:
        magnitude_pu, angle_deg = _VARIABILITY[states]
        width = np.repeat([magnitude_pu, np.radians(angle_deg)], [len(buses), len(buses) - 1])
        state = meters.flat + state_rng.uniform(-width, width, (count, len(width)))
    else:
        days = -(-count * _STEP_MINUTES // (24 * 60))
        truth = make_scenario(
            feeder, states, seed, days=days, step_minutes=_STEP_MINUTES, profile_file=profile_file
        )
        state = meters.state_of(truth.voltage_pu[:count])
    readings = meters.measure(state) + sigma * noise_rng.standard_normal((count, len(sigma)))
    history, test = readings[:n_train], readings[n_train:]
    return Experiment(feeder, available, delayed, sigma, history, test, state[n_train:])


def metered_days(
    days: int = 5,
    seed: int = 0,
    *,
    training_days: int = 4,
    scenario: str = "households",
    delay_minutes: int = 60,
    sigma_kw: float = 1.0,
    sigma_pu: float = 0.001,
    profile_file: str | Path = "",
) -> Case:
    """Read the paper's feeder with the paper's meters every five minutes, on realistic loads.

    Args:
        days: The number of days.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        training_days: How many of the first days are for training.
        scenario: The loads, as one of `SCENARIOS`.
        delay_minutes: How late the readings of the delayed meters arrive.
        sigma_kw: The noise on powers. The paper's 100 kW would drown these loads.
        sigma_pu: The noise on magnitudes, and on angles in radians.
        profile_file: Your own load profiles, in place of the bundled house.

    Returns:
        The case.
    """
    options = options_of(locals())
    check_count("training_days", training_days, 1)
    check_count("days", days, training_days + 1)
    check_count("delay_minutes", delay_minutes, 1)
    feeder = _meshed_feeder()
    truth = make_scenario(
        feeder, scenario, seed, days=days, step_minutes=_STEP_MINUTES, profile_file=profile_file
    )
    buses = _bus_names(feeder)
    owner = {buses[leg.node]: leg.element for leg in feeder.injections.itertuples()}
    owner[buses[0]] = "source"
    available, delayed = (
        [(owner.get(at, at) if q in _POWERS else at, phase, q) for at, phase, q in keys]
        for keys in _layout(feeder, len(_PMU_BUSES), len(_SCADA_BUSES))
    )
    keys = available + delayed
    sigma = _sigma(keys, sigma_kw, sigma_pu)
    readings = simulate_readings(truth, every_step(keys, len(truth.times)), seed, sigma=sigma)
    late = readings["element"].isin([element for element, *_ in delayed])
    readings["received"] = readings["time"].where(late) + pd.Timedelta(minutes=delay_minutes)
    steps = len(truth.times) // days * training_days
    return Case(truth, readings, steps, name="De la Varga et al.", seed=seed, options=options)


def _layout(feeder: Feeder, n_pmu: int, n_scada: int) -> tuple[list[Key], list[Key]]:
    """Return the available and the delayed meters of Fig. 1, or of a row of Table IV."""
    buses = _bus_names(feeder)
    check_count("n_pmu", n_pmu, 0, len(buses) - 1)
    check_count("n_scada", n_scada, 0, len(buses) - 1)
    scada, pmus = _place(buses, _SCADA_BUSES, n_scada), _place(buses, _PMU_BUSES, n_pmu)
    available: list[Key] = [
        (buses[0], "", "vm_pu"),
        *((feeder.branches[0].name, "", power) for power in _POWERS),
        *((bus, "", power) for bus in scada for power in _POWERS),
        *((bus, "", quantity) for bus in pmus for quantity in ("vm_pu", "va_deg")),
    ]
    delayed: list[Key] = [
        (bus, "", power) for bus in buses if bus not in scada for power in _POWERS
    ]
    return available, delayed


def _sigma(keys: Sequence[Key], sigma_kw: float, sigma_pu: float) -> NDArray:
    if not (0 < sigma_kw < np.inf and 0 < sigma_pu < np.inf):
        raise InputError(f"sigma_kw is {sigma_kw} and sigma_pu {sigma_pu}. Make both positive.")
    voltage_sigma = {"vm_pu": sigma_pu, "va_deg": np.degrees(sigma_pu)}
    return np.array([voltage_sigma.get(quantity, sigma_kw) for *_, quantity in keys])


@cache
def _meshed_feeder() -> Feeder:
    radial = load_feeder("case33bw")
    # A single-line diagram on which no lines cross: buses 1 to 18, 19 to 22, 23 to 25, 26 to 33.
    x = [*range(18), 2, 4.5, 7, 10, 3, 6, 9, *np.linspace(6, 17, 8)]
    y = np.repeat([0, -1.5, 0, -3, 4, 2], [9, 5, 4, 4, 3, 8])
    radial = replace(radial, nodes=radial.nodes.assign(x=x, y=y))
    return radial.with_settings({(branch.name, "closed"): 1 for branch in radial.branches})


def _bus_names(feeder: Feeder) -> list[str]:
    return [f"bus.{bus}" for bus in feeder.nodes["bus"]]


def _place(buses: list[str], published: Sequence[int], count: int) -> list[str]:
    """Return `count` buses: an even selection of the published ones, or them and even additions."""
    if count <= len(published):
        numbers = _evenly(published, count)
    else:
        others = [number for number in range(2, len(buses) + 1) if number not in published]
        numbers = [*published, *_evenly(others, count - len(published))]
    return [buses[number - 1] for number in sorted(numbers)]


def _evenly(numbers: Sequence[int], count: int) -> list[int]:
    return [numbers[int((k + 0.5) * len(numbers) / count)] for k in range(count)]
