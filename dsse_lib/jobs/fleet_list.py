"""Reads the list of a fleet: a row for each feeder, with its meter files and options."""

import glob
import os
import re
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dsse_lib.errors import InputError
from dsse_lib.jobs.job import PATH_OPTIONS, Job, holds_a_net
from dsse_lib.network.loading import BUNDLED
from dsse_lib.readings.files.cells.lists import read_rows
from dsse_lib.readings.files.words.vocabulary import TRUTHS
from dsse_lib.readings.options import ReadOptions

TABLE_NAME = "fleet.csv"
_OPTIONS = tuple(field.name for field in fields(ReadOptions))
_COLUMNS = ("name", "feeder", "readings", "three_phase", "corrections", *_OPTIONS)
_FOLDER_NAME = re.compile(r'[^\x00-\x1f<>:"/\\|?*.][^\x00-\x1f<>:"/\\|?*]{0,99}(?<!\.)')


def read_fleet(path: Path, common: Job) -> dict[str, Job]:
    """Return a job for each name in the list; `common` has the fleet's folders and defaults.

    Paths are relative to the list. A `readings` cell may hold wildcards, and rows that differ
    only in it add their files to one feeder. It may be empty for a pandapower net that has its own
    measurements. Whether the files are sound is left to each job.
    """
    ReadOptions(**common.reading)
    table = common.out / TABLE_NAME
    if os.path.exists(table) and os.path.exists(path) and table.samefile(path):
        raise InputError(
            f"{path} is the list, and the results would replace it. Change --out.", file=path
        )
    if common.state is not None and os.path.lexists(common.state) and not common.state.is_dir():
        raise InputError(
            f"--state {common.state} is not a folder. A fleet keeps a file for each feeder there.",
            file=common.state,
        )
    folder, out = path.absolute().parent, common.out.absolute()
    jobs: dict[str, Job] = {}
    first: dict[str, tuple[int, str]] = {}  # some file systems ignore letter case
    for line, row in _rows(path):
        try:
            name, job = _job(row, folder, out, common)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}", file=path, row=line) from None
        first_line, first_name = first.setdefault(name.casefold(), (line, name))
        if before := jobs.get(first_name):
            if replace(job, readings=before.readings) != before:
                raise InputError(
                    f"{path}, line {line}: line {first_line} already has the name {first_name!r} "
                    "for another feeder or other options. Give each its own in a column `name`.",
                    file=path,
                    row=line,
                )
            if before.readings or job.readings:  # a row with no readings adds the net's own
                files = (file for j in (before, job) for file in j.readings or [Path(j.feeder)])
                job = replace(job, readings=tuple(dict.fromkeys(files)))
        jobs[name] = job
    if not jobs:
        raise InputError(f"{path} lists no feeder. Add a row for each under the header.", file=path)
    return jobs


def _rows(path: Path) -> list[tuple[int, dict[str, str]]]:
    """Return each row's line and its cells that are not empty."""
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path}. Give a CSV with the columns feeder, readings.")
    needs = "a header must name the columns feeder and readings."
    rows = read_rows(path, _COLUMNS, {"feeder", "readings"}, needs)
    for name in {name for _, cells in rows for name in cells} - {*_COLUMNS}:
        known = ", ".join(_COLUMNS)
        warnings.warn(f"{path}: ignored the column {name!r}. Read are: {known}.", stacklevel=3)
    return [(line, {name: cell for name, cell in cells.items() if cell}) for line, cells in rows]


def _job(row: dict[str, str], folder: Path, out: Path, common: Job) -> tuple[str, Job]:
    if "feeder" not in row:
        raise InputError("feeder is empty. Name a file.")
    feeder = _path(row["feeder"])
    if "readings" not in row and not holds_a_net(str(folder / feeder)):
        raise InputError("readings is empty. Name a file.")
    name = row.get("name", feeder.stem)
    if not _FOLDER_NAME.fullmatch(name) or name.casefold() == TABLE_NAME:
        raise InputError(f"{name!r} cannot name a folder. Give a plain one in the column `name`.")
    is_bundled = str(feeder).lower() in BUNDLED and not os.path.isfile(folder / feeder)
    reading = common.reading | {key: _option(key, row[key]) for key in _OPTIONS if key in row}
    for key in filter(reading.__contains__, PATH_OPTIONS):
        reading[key] = str((folder if key in row else Path.cwd()) / reading[key])
    if "three_phase" in row:
        common = replace(common, three_phase=_option("three_phase", row["three_phase"]))
    return name, replace(
        common,
        feeder=str(feeder if is_bundled else folder / feeder),
        readings=_files(_path(row["readings"]), folder) if "readings" in row else (),
        out=out / name,
        state=common.state and common.state.absolute() / f"{name}.state",
        reading=reading,
        corrections=folder / _path(row["corrections"]) if "corrections" in row else None,
    )


def _files(pattern: Path, folder: Path) -> tuple[Path, ...]:
    matches = [] if os.path.exists(folder / pattern) else glob.glob(str(pattern), root_dir=folder)
    return tuple(folder / file for file in sorted(matches) or [str(pattern)])


def _path(cell: str) -> Path:
    return Path(os.path.expanduser(cell.replace("\\", "/")))


def _option(name: str, cell: str) -> Any:
    try:
        if name == "minutes":
            return float(cell.replace(",", "."))
        if name in ("flip_sign", "three_phase"):
            return TRUTHS[cell.lower()]
    except (KeyError, ValueError):
        wanted = "a number" if name == "minutes" else "true or false"
        raise InputError(f"{name} cannot be {cell!r}. Give {wanted}.") from None
    return _path(cell) if name in PATH_OPTIONS else cell
