"""The screen's thresholds, in one record. Odds and evidence are natural logarithms."""

from typing import NamedTuple


class Thresholds(NamedTuple):
    """The same for every feeder. `docs/bad-data.md` describes the screen that uses them."""

    possible_pu: float = 0.5  # a voltage further from nominal is impossible...
    impossible_miss_pu: float = 0.3  # ...if it is this far from what was expected

    # How a sound power or current moves from one reading to the next.
    near_zero: float = 0.02  # of its usual size; below this, changes are not relative
    first_change: float = 0.3  # relative change assumed of a new meter
    least_change: float = 0.1
    appliance_kw: float = 3.0
    appliance_chance: float = 0.03
    anything_chance: float = 1e-3  # that it goes anywhere near its usual size
    crossing_chance: float = 0.3  # that a change through zero is an ordinary one in kW
    size_spread: float = 1.0  # of the logarithm of its size, about the usual
    usage: float = 0.3  # of a rating, until other meters show theirs
    export_chance: float = 0.01  # of a customer, besides the share of them who export now
    exact_zero_chance: float = 1e-6  # besides the share of its readings that were low
    rounded_zero_chance: float = 0.1  # of a meter whose steps are coarse beside its load
    idle_share: float = 0.3  # of a generator's or a battery's readings

    # How faults begin and end.
    onset_chance: float = 1e-4  # at a reading, until faults have been seen
    onset_readings: tuple[float, float] = (300.0, 3000.0)  # the weight of that, and the memory
    first_chance: float = 3e-3  # that a meter's first reading has a slip
    zero_sigmas: float = 4.0  # a first reading that is no further from zero has none
    first_reversed_chance: float = 0.02
    recovery_chances: tuple[float, float] = (0.3, 0.01)  # at its second reading, and later
    meter_evidence: float = 3.0  # if the meter's voltage slips, or its reactive power turns, too
    most_odds: float = 12.0
    fading_per_hour: float = 0.5  # of the odds of a fault that a real change could mimic
    daylight_min: float = 1200.0  # no export of solar power lasts longer

    # Cross-checks against the other readings.
    doubtful_odds: float = 7.0
    most_doubtful: int = 16
    implied_error: float = 0.1  # of the change that they imply
    most_evidence: float = 8.0
    settled_weight: float = 0.1  # of that, on a clamp that is used turned round

    # Repeated values.
    stuck_chance: float = 1e-4
    repeat_chances: tuple[float, float] = (0.05, 1e-5)  # of a value with few digits, and many
    run_factor: float = 4.0  # times the longest sound run, its own or its peers'
    many_digits: int = 7
    dead_band_share: float = 0.02  # if peers repeat this often, they round or report on a change
    rounding_share: float = 0.2  # of repeats, from which those steps count as coarse
    dead_band_runs: int = 3
    real_run_evidence: float = 3.0  # from the network, summed over the run
    run_fading: float = 0.7  # of that sum at each reading, since the network's errors last
    clipped_share: float = 0.98  # of a generator's peak


LIMITS = Thresholds()
