"""`dsse calibrate`: from the user's files to a table of corrections and a report."""

import logging
import os
import warnings
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dsse_lib.calibration.calibrate import calibrate_checked, check_size
from dsse_lib.jobs.job import PATH_OPTIONS, feeder_of
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.reader import read_with_account
from dsse_lib.readings.safe_csv import to_safe_csv
from dsse_lib.readings.time_grid import as_step
from dsse_lib.reporting.calibration_report import render_calibration
from dsse_lib.writing.staging import staged

_NAMES = ("corrections.csv", "report.html")
_LOG = logging.getLogger(__name__)


def run_calibration(
    model: str,
    files: list[Path],
    out: Path,
    reading: dict[str, Any],
    *,
    step: str | None = None,
    three_phase: bool | None = None,
    checks: bool = True,
) -> None:
    """Calibrate, and write both files into `out` or neither. An edited table is never replaced."""
    if step is not None:
        as_step(step)
    tables = (reading[name] for name in PATH_OPTIONS if reading.get(name))
    inputs = [os.path.expanduser(str(path)) for path in (model, *files, *tables)]
    with staged(out, _NAMES, inputs) as folder, threadpool_limits(1):
        check_size(feeder := feeder_of(model, three_phase))
        readings, account = read_with_account(files, **reading)
        readings, account = check_readings(feeder, readings, account, strict=checks, signs=False)
        cautions = [*(f"{feeder.name}: {note}" for note in feeder.notes), *account.cautions()]
        for line in cautions:
            warnings.warn(line, stacklevel=2)
        _LOG.info(f"Calibrating {feeder.name} on {len(readings):,} readings.")
        calibration = calibrate_checked(feeder, readings, step)
        text = to_safe_csv(calibration.corrections)
        (folder / _NAMES[0]).write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
        page = render_calibration(calibration, cautions, reading.get("tz"))
        (folder / _NAMES[1]).write_bytes(page.encode(errors="replace"))
    _LOG.info(
        f"{calibration}\nWrote {' and '.join(_NAMES)} to {out}. Delete the rows that you do not "
        f"accept, and give the table to `dsse estimate --corrections {out / _NAMES[0]}`."
    )
