"""The report's proposal of where to put the next sensors."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError
from dsse_lib.planning.placement import place_sensors
from dsse_lib.reporting.report.summary import RunSummary

_LEAST_GAIN = 0.01  # of the present deviation
_SENSORS = {"flow": "P and Q on each phase", "voltage": "voltage on each phase"}


def next_sensors(run: RunSummary, count: int) -> pd.DataFrame | str:
    """Propose the new sensors that would most reduce the uncertainty of the voltages.

    Args:
        run: The summary of the run.
        count: How many to propose at most.

    Returns:
        The sensors in order, with the share of the deviation (%) that each leaves; or a sentence if
        none helps.
    """
    states, sensors = run.states, run.predictions.sensors
    std = _assumed_std(run) if states.power_std is None else states.power_std
    # A method may give no powers, and the placement needs a state to linearise at.
    mean_kva = states.mean_demand_kva
    try:
        picks = place_sensors(
            states.last_feeder,
            std,
            count,
            existing=sensors.index[2 * sensors["readings"] >= len(states.times)],
            demand_kva=np.where(np.isnan(mean_kva), run.feeder.nominal_kva, mean_kva),
        )
    except ConvergenceError:
        return "The feeder cannot carry the mean of the estimated powers, so none is proposed."
    today_pu = picks["std_before_pu"].max()
    helps = picks["std_before_pu"] - picks["std_after_pu"] >= _LEAST_GAIN * today_pu
    picks = picks[helps.cummin()]
    if picks.empty:
        return "No further sensor would make the voltages markedly more certain."
    left = picks["std_after_pu"] / today_pu
    return pd.DataFrame(
        {
            "number": np.arange(1, len(picks) + 1),
            "at": picks["element"],
            "bus": picks["bus"],
            "reads": picks["kind"].map(_SENSORS),
            "deviation left (%)": (100 * left).round().astype(int),
        }
    )


def basis(run: RunSummary) -> str:
    """Say how uncertain `next_sensors` takes the powers to be.

    Args:
        run: The summary of the run.

    Returns:
        One sentence.
    """
    if run.states.power_std is not None:
        return "The powers are taken to be as uncertain as in the second half of the period."
    return (
        f"The method “{run.method}” does not say how uncertain the powers are, so each is taken "
        "to be known within half its rating, or a tenth where it has a meter."
    )


def _assumed_std(run: RunSummary) -> NDArray:
    legs, aliases = run.feeder.injections, run.feeder.aliases
    keys = run.predictions.sensors.index
    read = {
        aliases.get(element, element) for element, _, quantity, *_ in keys if quantity == "p_kw"
    }
    return np.tile(legs["rated_kva"] * np.where(legs["element"].isin(read), 0.1, 0.5), 2)
