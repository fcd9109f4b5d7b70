"""Programs written for a release keep working, and what it stored still opens.

Each folder here is the record that record.py made by running that release. 0.1.0 is commit 63c2401.
"""

import ast
import json
import shutil
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import typer.main

import dsse_lib
from dsse_lib import resources
from dsse_lib.cli import app, main
from dsse_lib.pipeline.notebook_files import default_parameters
from tests.promises.record import COMMANDS, arguments, flags, run_of

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/surface.json"))]
assert RELEASES


def each(part):
    cases = [
        pytest.param(name, then, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, then in json.loads((release / "surface.json").read_text("utf-8"))[part].items()
    ]
    return pytest.mark.parametrize(("name", "then"), cases)


def parsed(signature):
    """Return a signature's tree, its positional names, and each name's default or None."""
    tree = ast.parse(f"def f{signature}: ...").body[0].args
    order = [each.arg for each in tree.posonlyargs + tree.args]
    names = order + [each.arg for each in tree.kwonlyargs]
    values = [None] * (len(order) - len(tree.defaults)) + tree.defaults + tree.kw_defaults
    return tree, order, {n: v and ast.unparse(v) for n, v in zip(names, values, strict=True)}


def breaks(then, now):
    """Return why a call that suited the signature `then` may fail or differ with `now`."""
    if then is None or now is None:
        return [] if then is None else ["is no longer a function or class of the library"]
    (old, old_order, old_defaults), (new, order, defaults) = parsed(then), parsed(now)
    found = [f"lost {name}" for name in old_defaults if name not in defaults and not new.kwarg]
    found += [f"moved {name}" for k, name in enumerate(old_order) if order[k : k + 1] != [name]]
    found += [f"lost its {k}" for k in ("vararg", "kwarg") if vars(old)[k] and not vars(new)[k]]
    for name, default in defaults.items():
        before = old_defaults.get(name, "...")
        if default is None and before is not None:
            found.append(f"requires {name}")
        elif before not in (None, "...", default):
            found.append(f"has {name}={default} for {before}")
    return found


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("(a, b=1, d=0, *, c=2, e=0)", []),
        ("(a=0, b=1, c=2)", []),
        ("(a, b=1)", ["lost c"]),
        ("(a, *, b=1, c=2)", ["moved b"]),
        ("(a, b, *, c=2, d)", ["requires b", "requires d"]),
        ("(a, b=5, *, c=2)", ["has b=5 for 1"]),
    ],
)
def test_a_change_of_signature_is_judged_by_the_calls_that_it_breaks(now, expected):
    assert breaks("(a, b=1, *, c=2)", now) == expected


@each("modules")
def test_a_module_has_its_names_methods_and_arguments(name, then):
    module, broken = import_module(name), {}
    for path, signature in then.items():
        try:
            thing = reduce(getattr, path.split("."), module)
        except AttributeError:
            owner, _, field = path.rpartition(".")
            if field not in getattr(getattr(module, owner, None), "__dataclass_fields__", ()):
                broken[path] = "is gone; if it has moved, add it to dsse_lib/_moved.py"
            continue
        if reasons := breaks(signature, arguments(thing)):
            broken[path] = reasons
    assert broken == {}


@each("methods")
def test_a_method_has_its_options(name, then):
    broken = breaks(then, arguments(run_of(name)))
    assert [why for why in broken if not why.startswith("moved")] == []  # they are passed by name


@each("commands")
def test_a_command_has_its_flags(name, then):
    now = flags(typer.main.get_command(app).commands[name])
    for flag, form in then.items():
        assert now.get(flag) in (form, form | {"required": False}), flag
    assert [flag for flag in now.keys() - then.keys() if now[flag]["required"]] == []


@each("notebooks")
def test_a_notebook_has_its_parameters(name, then):
    now = default_parameters(resources.NOTEBOOK_DIR / f"{name}.ipynb")
    assert {key: type(now[key]).__name__ for key in then if key in now} == then


def test_one_line_keeps_a_moved_module_or_name_importable():
    program = """
from dsse_lib import _moved
_moved.MODULES["dsse_lib.writing.old"] = "dsse_lib.errors"
_moved.NAMES["dsse_lib.resources.Old"] = "dsse_lib.errors.InputError"
from dsse_lib import InputError, errors, resources
from dsse_lib.resources import Old
from dsse_lib.writing import old
assert old is errors and Old is InputError and not hasattr(resources, "Older")
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def stored(request, tmp_path, monkeypatch):
    """Work in a folder of what the release stored, and give a second copy that stays as it was."""
    for name in ("work", "kept"):
        shutil.unpack_archive(request.param / "stored.zip", tmp_path / name)
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "kept"


def dsse(line):
    with pytest.raises(SystemExit) as ending:
        main(line.split())
    assert ending.value.code == 0


def test_a_stored_readings_table_and_meter_map_mean_what_they_did(stored):
    then = pd.read_csv("readings.csv", parse_dates=["time"]).fillna({"phase": ""})
    keys = ["time", "element", "phase", "quantity"]
    assert len(then) > 50
    for now in (
        dsse_lib.read_readings("readings.csv"),
        dsse_lib.read_readings("export.csv", meters="meters.csv"),
    ):
        both = then.merge(now, on=keys, validate="1:1")
        assert len(both) == len(then) == len(now)
        for column in ("value", "minutes"):
            assert both[f"{column}_y"].tolist() == pytest.approx(both[f"{column}_x"].tolist())


@pytest.mark.parametrize("line", COMMANDS[:3])
def test_a_stored_result_folder_is_renewed_with_the_same_rows_and_first_columns(stored, line):
    out = Path(line.partition("--out ")[2].split()[0])
    tables = [path for path in out.rglob("[!.]*.*") if path.suffix in (".csv", ".parquet")]
    written = {path: path.stat().st_mtime_ns for path in tables}
    dsse(line)
    assert any(path.stem == "voltages" for path in tables)
    for path in tables:
        read = pd.read_csv if path.suffix == ".csv" else pd.read_parquet
        then, now = read(stored / path), read(path)
        assert path.stat().st_mtime_ns > written[path]
        assert list(now)[: then.shape[1]] == list(then)
        if path.stem != "flagged":
            keys = then.columns.intersection(["time", "bus", "element", "phase", "name", "status"])
            pd.testing.assert_frame_equal(now[keys], then[keys])
        if path.stem == "voltages":  # the tracker may improve, but not change its units
            assert now["vm_pu"].tolist() == pytest.approx(then["vm_pu"].tolist(), abs=0.02)


def test_a_stored_run_folder_takes_a_new_run_of_a_kept_notebook(stored):
    dsse("run first.ipynb -p rows 5 --out run --jobs 1")
    assert [len(pd.read_csv(f"run/{name}/voltages.csv")) for name in ("first", "second")] == [5, 3]
    assert pd.read_csv("run/reproduction.csv")["ours"].tolist() == [5, 3]
    then, now = (json.loads((top / "run/manifest.json").read_bytes()) for top in (stored, Path()))
    assert now["notebooks"]["second"] == then["notebooks"]["second"]
    assert now["notebooks"]["first"]["parameters"]["rows"] == 5
