"""A job's tracker where it outlives the readings: for `--state` and `--ahead`."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.estimators.registry import check_options
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.tracker.streaming import Piece, Tracker, contradiction, run, write_new
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.account import Account
from dsse_lib.readings.table import stacked
from dsse_lib.readings.time_grid import OFF_GRID
from dsse_lib.writing.failures import explain
from dsse_lib.writing.one_file import replacing

_LOG = logging.getLogger(__name__)


class Tracking:
    """The `tracker` of the state file if there is one, in which case it `goes_on`, or a new one."""

    def __init__(self, feeder: Feeder, state: Path | None, options: dict[str, Any]) -> None:
        check_options(run, "tracker", options)
        self._state, self.goes_on = state, state is not None and os.path.exists(state)
        if state is None or not self.goes_on:
            self.tracker = Tracker(feeder, **options)
            return
        self.tracker = Tracker.load(state, feeder)
        if made := contradiction(self.tracker, options):
            raise InputError(
                f"{state} was made {made}, and keeps its options. It is left as it is. Leave that "
                "option out, or name another file to start again.",
                file=state,
            )

    def receive(
        self, readings: pd.DataFrame, account: Account, checks: bool
    ) -> tuple[pd.DataFrame, pd.DatetimeIndex]:
        """Return the readings that this run uses, and its times; none if nothing is new."""
        try:
            self._piece = piece = Piece(self.tracker, readings, keep_first=not checks)
        except InputError as error:
            if self.goes_on:
                is_revised = str(error).startswith("Conflicting duplicates")
                remedy = " The state has used the first; --no-checks keeps it and goes on."
                error.args = (f"Going on from {self._state}: {error}{remedy * is_revised}",)
            raise
        stream, revised = piece.stream, "the state has used another value for that sensor and time"
        account.add("--step", "skipped", piece.n_off_grid, OFF_GRID)
        account.add("--state", "skipped", piece.n_revised, revised)
        if not self.goes_on:
            return piece.table, stream.times
        used = stacked([stream.table, stream.pending]) if len(stream.pending) else stream.table
        if piece.table.empty or used.empty:
            warnings.warn(
                f"No reading is new to {self._state}, which ends at {piece.after}. It stays as it "
                "is, and so do the tables and the report.",
                stacklevel=2,
            )
            return used[:0], stream.times[:0]
        if stream.times[-1] == piece.after:
            late = (
                f"no reading is later than {piece.after}, where the state ends. They count as late "
                "ones, and the tables hold that time alone"
            )
            account.add("--state", "warning", len(piece.table), late)
        _LOG.info(f"Going on from {piece.after}; {piece.n_known:,} readings were known already.")
        return used.reset_index(drop=True), stream.times

    def note_overlap(self, account: Account) -> None:
        """Add the readings that were known to the account. They are usual, and need no warning."""
        account.add("--state", "skipped", self._piece.n_known, "an earlier run has used them")

    def chunks(self) -> Iterator[Estimate]:
        """Yield the estimates of what was received."""
        return self._piece.chunks()

    def draft_state(self, stack: ExitStack) -> None:
        """Write the new state, which replaces the old one if the stack closes without an error."""
        if self._state is not None:
            try:
                write_new(self.tracker, stack.enter_context(replacing(self._state)))
            except OSError as error:
                error.filename = str(self._state)
                cause = f"The state cannot be written, so neither are the results. {explain(error)}"
                raise InputError(cause, file=self._state) from None
