"""The folder of results: a subfolder for each notebook, the manifest, and reproduction.csv."""

import csv
import hashlib
import io
import json
import math
import os
import platform
import re
import warnings
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from dsse_lib.errors import InputError
from dsse_lib.pipeline.notebook_files import read_notebook
from dsse_lib.pipeline.plan import Job
from dsse_lib.resources import DATA_DIR
from dsse_lib.writing.drafts import files_in
from dsse_lib.writing.ownership import digest, is_ours
from dsse_lib.writing.staging import publish

EXECUTED = "executed"  # the subfolder of the results that holds the executed notebooks
_MANIFEST, _REPRODUCTION = "manifest.json", "reproduction.csv"
_DISTRIBUTION = "dsse-compendium"


def read_manifest(out: Path) -> dict[str, Any]:
    """Return the entry of each notebook that has results in `out`."""
    path = out / _MANIFEST
    if not os.path.lexists(path):
        return {}
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        whole = json.loads(path.read_text("utf-8")) if path.is_file() else {}
        entries = whole["notebooks"]
        has_form = all(isinstance(entry["outputs"], dict) for entry in entries.values())
        if entries and has_form and len(whole) == 1 and not path.is_symlink():
            return entries
    raise InputError(
        f"{path} is not a manifest of `dsse run`. Move it, or choose another --out.", file=path
    )


def describe(job: Job) -> dict[str, Any]:
    """Return what a run of `job` depends on. It holds no date and no path of this machine."""
    parameters = {**job.defaults, **job.overrides}
    parameters.pop("out_dir", None)
    code = [cell.source for cell in read_notebook(job.path).cells if cell.cell_type == "code"]
    inputs = {"notebook code": hashlib.sha256("\0".join(code).encode()).hexdigest()}
    inputs |= _bundled_inputs()
    for name, value in parameters.items():
        inputs |= {f"{name}: {path.name}": digest(path) for path in map(Path, _files_named(value))}

    def portable(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [portable(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)  # JSON has no infinity
        return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value

    return {
        "profile": job.profile,
        "parameters": {name: portable(value) for name, value in parameters.items()},
        "seeds": {name: value for name, value in parameters.items() if "seed" in name},
        "versions": _versions(),
        "inputs": inputs,
    }


def input_files(job: Job) -> list[str]:
    """Return the paths of the notebook, and of the files that its parameters name."""
    return [str(job.path), *_files_named(list({**job.defaults, **job.overrides}.values()))]


def publish_results(
    job: Job, description: dict[str, Any], executed: bytes, draft: Path, out: Path
) -> None:
    """Put what `job` wrote in `draft` in place of its earlier results, within `turn_in(out)`."""
    entries = read_manifest(out)
    recorded = {path: sha for entry in entries.values() for path, sha in entry["outputs"].items()}
    if entries:
        recorded[_MANIFEST] = digest(out / _MANIFEST)  # its entries are carried over
    # The manifest has no digest of reproduction.csv, which follows from the claims it lists.
    if all(is_ours(out / path, recorded[path]) for path in recorded if _holds_claims(path)):
        claims = _merged_claims(entries, out)
        recorded[_REPRODUCTION] = hashlib.sha256(claims).hexdigest() if claims else "none written"

    outputs = {path: digest(draft / path) for path in files_in(draft)}
    earlier = entries.get(job.name, {}).get("outputs", {})
    stale = [path for path in earlier if path not in outputs and _stays_inside(path)]
    # A renamed copy of a notebook may still write to its original's folder.
    for other in entries.values():
        other["outputs"] = {k: v for k, v in other["outputs"].items() if k not in outputs}
    entries = dict(sorted((entries | {job.name: description | {"outputs": outputs}}).items()))

    claims, merged = _merged_claims(entries, draft, out), out / _REPRODUCTION
    if claims:
        (draft / _REPRODUCTION).write_bytes(claims)
        if os.path.lexists(merged) and not is_ours(
            merged, recorded.get(_REPRODUCTION), draft / _REPRODUCTION
        ):
            (draft / _REPRODUCTION).unlink()
            warnings.warn(
                f"{merged} is yours and stays as it is, so the notebooks' claims are only in "
                "their own folders. Move it, or change --out, to have them merged.",
                stacklevel=1,
            )
    elif _REPRODUCTION not in outputs:
        stale.append(_REPRODUCTION)
    text = json.dumps({"notebooks": entries}, indent=1, ensure_ascii=False, default=str)
    (draft / _MANIFEST).write_bytes(f"{text}\n".encode())
    (draft / EXECUTED).mkdir(exist_ok=True)
    (draft / EXECUTED / job.path.name).write_bytes(executed)
    publish(draft, out, input_files(job), recorded=recorded, stale=stale, by_header=True)


def _stays_inside(path: str) -> bool:
    return not Path(path).anchor and ".." not in Path(path).parts


def _holds_claims(path: str) -> bool:
    return Path(path).name == "claims.csv"


def _merged_claims(entries: dict[str, Any], *folders: Path) -> bytes:
    """Return reproduction.csv, or nothing. Each file is read from the first folder that has it."""
    rows = []
    for name, entry in entries.items():
        for path in filter(_holds_claims, entry["outputs"]):
            if found := [folder / path for folder in folders if (folder / path).is_file()]:
                with found[0].open(newline="", encoding="utf-8-sig", errors="replace") as file:
                    origin = {"notebook": name, "profile": entry.get("profile")}
                    rows += [claim | origin for claim in csv.DictReader(file)]
    if not rows:
        return b""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n", extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


@cache
def _versions() -> dict[str, str]:
    requirements = [line for line in metadata.requires(_DISTRIBUTION) or [] if ";" not in line]
    names = [_DISTRIBUTION, *(re.split(r"[<>=!~\[ ]", line)[0] for line in requirements)]
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in names}


@cache
def _bundled_inputs() -> dict[str, str]:
    library = Path(__file__).parents[1]
    sources = [file for file in _files(library) if file.suffix == ".py"]
    hashes = [digest(file) for file in sources if "_bundled" not in file.parts]
    data = [file for file in _files(DATA_DIR) if file.suffix not in (".py", ".pyc", ".md")]
    return {"library code": hashlib.sha256("".join(hashes).encode()).hexdigest()} | {
        f"data/{file.relative_to(DATA_DIR).as_posix()}": digest(file) for file in data
    }


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _files_named(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [file for item in value for file in _files_named(item)]
    return [value] if isinstance(value, str) and os.path.isfile(value) else []
