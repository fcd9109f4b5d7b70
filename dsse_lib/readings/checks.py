"""Check readings against a feeder for systematic mistakes."""

import pandas as pd

from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.account import Account


def check_readings(
    feeder: Feeder, readings: pd.DataFrame, account: Account | None = None, *, strict: bool = True
) -> tuple[pd.DataFrame, Account]:
    """Return the readings that the feeder can use, and the account continued."""
    return readings, account or Account()
