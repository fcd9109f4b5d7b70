"""Feeders that differ from their files, as real ones do."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.calibration.corrections import LINE_CODE
from dsse_lib.calibration.table import corrected_by
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.rephasing import services_of
from dsse_lib.simulation.case import Case
from dsse_lib.simulation.draws import generator
from dsse_lib.simulation.simulator import simulate


def random_errors(feeder: Feeder, seed: int, phases: float, impedance: float) -> pd.DataFrame:
    """Draw the corrections that lead from a feeder as filed to a random true one.

    Args:
        feeder: The network as filed.
        seed: Chooses the errors.
        phases: The fraction of its single-phase services that hang on another phase.
        impedance: The standard deviation of the logarithm of each cable type's factor.

    Returns:
        A table of corrections, with the columns `kind`, `element` and `value`.
    """
    rng, services = generator(seed, "errors"), list(dict.fromkeys(services_of(feeder).values()))
    rows: list[tuple] = []
    for k in np.sort(rng.permutation(len(services))[: round(phases * len(services))]):
        phase = rng.choice(sorted(set(services[k].wires) - {services[k].phase})).item()
        rows += [("phase", element, phase) for element in services[k].elements]
    for code in sorted({branch.line_code for branch in feeder.branches if impedance} - {""}):
        rows.append(("impedance", LINE_CODE + code, np.exp(impedance * rng.standard_normal())))
    return pd.DataFrame(rows, columns=["kind", "element", "value"])


def simulate_with(feeder: Feeder, errors: pd.DataFrame, **options: Any) -> Case:
    """Simulate a feeder that differs from its file.

    No label gives an error away: a meter on one phase does not say which.

    Args:
        feeder: The network as filed.
        errors: The table of corrections that makes the true feeder of it.
        **options: Those of `simulate`.

    Returns:
        The case, whose own `feeder` is the true one.
    """
    case = simulate(corrected_by(feeder, errors).feeder, **options)
    is_single = case.readings["element"].isin(services_of(feeder))
    is_single &= case.readings.groupby("element")["phase"].transform("nunique") == 1
    return replace(
        case, readings=case.readings.assign(phase=case.readings["phase"].mask(is_single, ""))
    )
