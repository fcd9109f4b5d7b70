"""Runs the jobs of a fleet, each in its own process, so that not even a crash stops the others."""

import json
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.jobs.estimation import run_job
from dsse_lib.jobs.fleet_list import TABLE_NAME
from dsse_lib.jobs.job import Job
from dsse_lib.network.feeder import name_some
from dsse_lib.parallel import ONE_THREAD, SCHEDULER_VARIABLE, local_jobs, sweep_lazily
from dsse_lib.readings.safe_csv import to_safe_csv
from dsse_lib.reporting.outcome import Outcome
from dsse_lib.writing.drafts import clear_abandoned
from dsse_lib.writing.failures import explain
from dsse_lib.writing.staging import staged

_ROW = "\ndsse row: "  # sets a process's answer apart from what libraries print
_POLL_S = 0.1
_COLUMNS = ["name", "status", *(f.name for f in fields(Outcome) if f.name != "doubts"), "message"]
_LOG = logging.getLogger(__name__)


def run_fleet(
    members: dict[str, Job], out: Path, *, jobs: int | None = None, scheduler: str | None = None
) -> pd.DataFrame:
    """Run every job, and return the table that is written to `out`: a row for each, in order."""
    rows, scheduler = [], scheduler or os.environ.get(SCHEDULER_VARIABLE)
    with staged(out, [TABLE_NAME]) as folder, ExitStack() as stack:
        stack.callback(clear_abandoned, out, subfolders=True)
        if scheduler:
            results = sweep_lazily(_in_own_process, members.values(), scheduler=scheduler)
        else:
            results = stack.enter_context(_side_by_side(members.values(), local_jobs(jobs)))
        for k, (name, row) in enumerate(zip(members, results, strict=True), 1):
            rows.append({"name": name, **row})
            _LOG.info(f"[{k}/{len(members)}] {name}: {row['status']}. {row['message']}".strip())
        table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)  # counts stay whole beside gaps
        (folder / TABLE_NAME).write_bytes(to_safe_csv(table).encode(errors="replace"))
    failed = table["name"][table["status"] == "failed"]
    _LOG.info(
        f"Estimated {len(table) - len(failed):,} of {len(table):,} feeders; see {out / TABLE_NAME}."
        + (f" Failed: {name_some(failed)}." if len(failed) else "")
    )
    return table


@contextmanager
def _side_by_side(jobs: Iterable[Job], width: int) -> Iterator[Iterator[dict[str, Any]]]:
    """Yield the jobs' rows in order. Leaving the block ends their processes, and waits for them."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(width)
    try:
        yield pool.map(lambda job: _in_own_process(job, stop), jobs)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _in_own_process(job: Job, stop: threading.Event | None = None) -> dict[str, Any]:
    """Return the job's row. Only pipes lead to its process, so a full disk cannot hide a cause."""
    with (
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | ONE_THREAD,
        ) as process,
        ThreadPoolExecutor(1) as reader,
    ):
        assert process.stdin and process.stdout
        printed = reader.submit(process.stdout.read)
        with suppress(OSError), process.stdin:  # it may have died already
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            while wait([printed], _POLL_S).not_done and not (stop and stop.is_set()):
                pass
    log, answered, row = printed.result().decode(errors="replace").partition(_ROW)
    if answered:
        return json.loads(row.partition("\n")[0])
    status, last_lines = process.returncode, log.strip().splitlines()[-1:]
    cause = f"ended with status {status}" if status > 0 else f"was ended by signal {-status}"
    hint = "".join(last_lines) or "If memory ran out, try fewer --jobs."
    return {"status": "failed", "message": f"Its process {cause}. {hint}"}


def _row(job: Job) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(record=True) as caught:
            outcome = run_job(job)
    except InputError as error:
        return {"status": "failed", "message": str(error)}
    except OSError as error:
        return {"status": "failed", "message": explain(error)}
    except Exception as error:
        cause = str(error).partition("\n")[0]
        return {"status": "failed", "message": f"{type(error).__name__}: {cause}"}
    notes = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    return {"status": "done", **asdict(outcome), "message": " | ".join(notes + outcome.doubts)}


def _end_with_parent() -> None:
    """Wait for the end of standard input, which closes however the parent ends."""
    with suppress(OSError):
        os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    _job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    print(_ROW + json.dumps(_row(_job)), flush=True)
