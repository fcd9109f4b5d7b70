"""The `predictions` table: each reading, what was expected of it, and any reason for distrust."""

import warnings

import pandas as pd
from numpy.typing import NDArray

from dsse_lib.readings.stream import Stream
from dsse_lib.readings.table import COLUMNS, sensor_columns

PREDICTION_COLUMNS = (*COLUMNS[:5], "sigma", "expected", "expected_std", "reason")
# Words by which the reasons that concern the estimate, and not a meter, can be told.
UNFIT = "the estimate does not fit this reading"
MISFIT_WARNING = "The estimate does not fit its own readings"
MODEL_ERROR = "tap or model error"
SUPPLY_LOST = "the voltmeters show no supply behind"


def warn_of_misfit(predictions: pd.DataFrame, told: set[str]) -> None:
    """Warn if the estimate does not fit some of these readings, unless that has been `told`."""
    reasons = [reason for reason in predictions["reason"].unique() if UNFIT in reason]
    if reasons and UNFIT not in told:
        told.add(UNFIT)
        first = predictions["time"][predictions["reason"].isin(reasons)].min()
        warnings.warn(
            f"{MISFIT_WARNING}, first at {first}. `flagged` lists them, and the intervals are "
            "widened there. Check those readings and the model.",
            stacklevel=2,
        )


def as_predictions(stream: Stream, rows: NDArray, *verdicts: NDArray) -> pd.DataFrame:
    """Return some rows of a stream's table with `verdicts`: the last three `PREDICTION_COLUMNS`."""
    read = {name: column[rows] for name, column in stream.columns.items()}
    read |= dict(zip(PREDICTION_COLUMNS[-3:], verdicts, strict=True))
    names = *PREDICTION_COLUMNS, *sensor_columns(read)[3:]
    return pd.DataFrame({name: read[name] for name in names}, copy=False)
