"""The folder of results: a subfolder for each notebook, the manifest, and reproduction.csv."""

import csv
import hashlib
import json
import math
import platform
import re
import shutil
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from dsse_lib.errors import InputError
from dsse_lib.pipeline.notebook_files import read_notebook
from dsse_lib.pipeline.plan import Job
from dsse_lib.resources import DATA_DIR

_DISTRIBUTION = "dsse-compendium"


def read_manifest(out: Path) -> dict[str, Any]:
    """Return the entry of each notebook that has results in `out`."""
    path = out / "manifest.json"
    if not path.exists():
        return {}
    try:
        entries = json.loads(path.read_text("utf-8"))["notebooks"]
        if all(isinstance(entry["outputs"], dict) for entry in entries.values()):
            return entries
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise InputError(f"{path} is not a manifest of `dsse run`. Move it, or choose another --out.")


def describe(job: Job) -> dict[str, Any]:
    """Return what a run of `job` depends on. It holds no date and no path of this machine."""
    parameters = {**job.defaults, **job.overrides}
    parameters.pop("out_dir", None)
    code = [cell.source for cell in read_notebook(job.path).cells if cell.cell_type == "code"]
    inputs = {"notebook code": hashlib.sha256("\0".join(code).encode()).hexdigest()}
    inputs |= _bundled_inputs()

    def portable(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [portable(name, item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)  # JSON has no infinity
        if isinstance(value, str) and _is_file(value):
            inputs[f"{name}: {Path(value).name}"] = _sha256(Path(value))
        return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value

    return {
        "profile": job.profile,
        "parameters": {name: portable(name, value) for name, value in parameters.items()},
        "seeds": {name: value for name, value in parameters.items() if "seed" in name},
        "versions": _versions(),
        "inputs": inputs,
    }


def publish(name: str, description: dict[str, Any], staged: Path, out: Path) -> None:
    """Put what notebook `name` wrote under `staged` in place of its earlier results in `out`.

    A file that the earlier run did not write is someone else's, and stays.
    """
    entries = read_manifest(out)
    earlier = entries.get(name, {}).get("outputs", {})
    outputs = {file.relative_to(staged).as_posix(): _sha256(file) for file in _files(staged)}
    # A renamed copy of a notebook may still write to its original's folder.
    for other in entries.values():
        other["outputs"] = {k: v for k, v in other["outputs"].items() if k not in outputs}
    for relative in outputs:
        (out / relative).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(staged / relative, out / relative)
    for file in _files(out) if earlier.keys() - outputs.keys() else []:
        if file.relative_to(out).as_posix() in earlier.keys() - outputs.keys():
            file.unlink()

    entries[name] = description | {"outputs": outputs}
    entries = dict(sorted(entries.items()))
    _merge_claims(entries, out, staged / "reproduction.csv")
    text = json.dumps({"notebooks": entries}, indent=1, ensure_ascii=False, default=str)
    (staged / "manifest.json").write_text(text + "\n", "utf-8")
    (staged / "manifest.json").replace(out / "manifest.json")


def _merge_claims(entries: dict[str, Any], out: Path, draft: Path) -> None:
    rows = []
    for name, entry in entries.items():
        for relative in entry["outputs"]:
            if Path(relative).name == "claims.csv" and (out / relative).exists():
                with (out / relative).open(newline="", encoding="utf-8") as file:
                    origin = {"notebook": name, "profile": entry.get("profile")}
                    rows += [claim | origin for claim in csv.DictReader(file)]
    if not rows:
        (out / draft.name).unlink(missing_ok=True)
        return
    with draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n", extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(out / draft.name)


@cache
def _versions() -> dict[str, str]:
    requirements = [line for line in metadata.requires(_DISTRIBUTION) or [] if ";" not in line]
    names = [_DISTRIBUTION, *(re.split(r"[<>=!~\[ ]", line)[0] for line in requirements)]
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in names}


@cache
def _bundled_inputs() -> dict[str, str]:
    library = Path(__file__).parents[1]
    sources = [file for file in _files(library) if file.suffix == ".py"]
    hashes = [_sha256(file) for file in sources if "_bundled" not in file.parts]
    data = [file for file in _files(DATA_DIR) if file.suffix not in (".py", ".pyc", ".md")]
    return {"library code": hashlib.sha256("".join(hashes).encode()).hexdigest()} | {
        f"data/{file.relative_to(DATA_DIR).as_posix()}": _sha256(file) for file in data
    }


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:  # too long to be a path
        return False


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
