"""`dsse calibrate`: from the user's files to a table of corrections and a report."""

import logging

from threadpoolctl import threadpool_limits

from dsse_lib.calibration.calibrate import calibrate_checked, check_size
from dsse_lib.jobs.job import Job, warn_of_inputs
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.safe_csv import to_safe_csv
from dsse_lib.reporting.calibration_report import render_calibration
from dsse_lib.writing.staging import staged

_NAMES = ("corrections.csv", "report.html")
_LOG = logging.getLogger(__name__)


def run_calibration(job: Job) -> None:
    """Calibrate, and write both files into `job.out` or neither."""
    with staged(job.out, _NAMES, job.inputs) as folder, threadpool_limits(1):
        check_size(feeder := job.load_feeder())
        readings, account = check_readings(
            feeder, *job.read_readings(), strict=job.checks, signs=False
        )
        cautions = warn_of_inputs(feeder, account)
        _LOG.info(f"Calibrating {feeder.name} on {len(readings):,} readings.")
        calibration = calibrate_checked(feeder, readings, job.step)
        text = to_safe_csv(calibration.corrections)
        (folder / _NAMES[0]).write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
        page = render_calibration(calibration, cautions, job.reading.get("tz"))
        (folder / _NAMES[1]).write_bytes(page.encode(errors="replace"))
    _LOG.info(f"{calibration}\nWrote {' and '.join(_NAMES)} to {job.out}.")
    if len(calibration.corrections):
        _LOG.info(
            "Delete the rows that you do not accept, and give the table to "
            f"`dsse estimate --corrections {job.out / _NAMES[0]}`."
        )
