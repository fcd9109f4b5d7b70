"""Records what a release offers and what it stores, for test_promises.py to hold later code to.

    PYTHONPATH=RELEASE python tests/promises/record.py

RELEASE is a checkout of the release. This writes VERSION/surface.json and VERSION/stored.zip beside
this file. They are never edited, and never made again from later code.
"""

import ast
import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path

import nbformat
import typer.main

import dsse_lib
from dsse_lib.cli import app
from dsse_lib.estimators.registry import METHODS
from dsse_lib.pipeline.notebook_files import default_parameters

ROOT = Path(dsse_lib.__file__).parents[1]

FLEET_LIST = """name,feeder,readings,meters,tz
north,feeder.dss,export*.csv,meters.csv,Europe/Brussels
south,feeder.dss,readings.csv,,
"""
OWN_NOTEBOOK = """import matplotlib.pyplot as plt
import dsse_lib as dsse
from dsse_lib.reporting.results import Results
results = Results(out_dir, "{name}")
voltages = dsse.power_flow(dsse.load_feeder("ieee13")).voltages.head(rows)
results.table("voltages", voltages)
results.figure("voltages", plt.figure(figsize=(1, 1)))
results.claims([("{name}", "rows", rows, len(voltages), True, "")])
"""
COMMANDS = [
    "estimate feeder.dss export.csv --meters meters.csv --out estimated",
    "estimate feeder.dss readings.csv --out parquet --format parquet --outputs voltages,flagged",
    "fleet fleet_list.csv --out fleet --jobs 1 --outputs voltages",
    "run first.ipynb second.ipynb --out run --jobs 1",
]


def imported_names():
    """Return the names that the notebooks and the manual take from each module of the library."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    code = re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    for path in ROOT.glob("notebooks/*.ipynb"):
        code += [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    pairs = re.findall(r"`(dsse_lib[\w.]*)\.(\w+)\(", text)  # calls that the prose spells out
    for node in ast.walk(ast.parse("\n".join(code))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dsse_lib"):
            pairs += [(node.module, alias.name) for alias in node.names]
    names = {"dsse_lib": set()}
    for module, name in pairs:
        if inspect.ismodule(thing := getattr(__import__(module, fromlist=[name]), name)):
            names.setdefault(thing.__name__, set())
        else:
            names.setdefault(module, set()).add(name)
    return names


def public_names(module):
    """Return what a module lists in `__all__`, or else what it defines without an underscore."""
    names = set()
    for statement in ast.parse(inspect.getsource(module)).body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            names.add(statement.name)
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            nodes = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
            names |= {node.id for node in nodes if isinstance(node.ctx, ast.Store)}
    own = {name for name in names & set(vars(module)) if not name.startswith("_")}
    return set(getattr(module, "__all__", own))


def arguments(thing):
    """Return a signature as text, with `...` for a default that is no literal, or else None."""
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):
        return None
    if not getattr(thing, "__module__", "").startswith("dsse_lib"):
        return None

    def plain(parameter):
        default = parameter.empty if parameter.default is parameter.empty else ...
        with suppress(SyntaxError, ValueError):
            default = ast.literal_eval(repr(parameter.default))
        return parameter.replace(annotation=parameter.empty, default=default)

    text = str(inspect.Signature(list(map(plain, signature.parameters.values()))))
    return text.replace("=Ellipsis", "=...")


def members(cls):
    """Yield the public methods and properties that a class has from the library."""
    for base in cls.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("dsse_lib") else ():
            kinds = (property, cached_property, classmethod, staticmethod)
            if (isinstance(member, kinds) or inspect.isfunction(member)) and name[0] != "_":
                yield name


def surface():
    """Return the release's names, methods, commands and notebook parameters."""
    names = {}
    for path, imported in sorted(imported_names().items()):
        module = import_module(path)
        names[path] = found = {}
        for name in sorted(imported | public_names(module)):
            found[name] = arguments(thing := getattr(module, name))
            for member in sorted(members(thing)) if inspect.isclass(thing) else ():
                found[f"{name}.{member}"] = arguments(getattr(thing, member))
    return {
        "modules": names,
        "methods": {name: arguments(run_of(name)) for name in METHODS},
        "commands": {
            name: flags(command) for name, command in typer.main.get_command(app).commands.items()
        },
        "notebooks": {
            path.stem: {name: type(v).__name__ for name, v in default_parameters(path).items()}
            for path in sorted(ROOT.glob("notebooks/*.ipynb"))
        },
    }


def run_of(method):
    """Return the function whose arguments are a named method's options."""
    return import_module(f"dsse_lib.estimators.{METHODS[method]}").run


def flags(command):
    """Return how each flag of a command is written, and each argument by its position."""
    given = [p for p in command.params if p.param_type_name == "argument"]
    named = {f"argument {k}": p for k, p in enumerate(given, 1)}
    named |= {flag: p for p in command.params if p not in given for flag in p.opts}
    return {
        flag: {
            "values": 0 if getattr(p, "is_flag", False) else p.nargs,
            "repeats": p.multiple,
            "required": p.required,
        }
        for flag, p in named.items()
    }


def store(folder):
    """Fill a folder with a user's inputs, and with what the release makes of them."""

    def dsse(line):
        command = [sys.executable, "-m", "dsse_lib", *line.split()]
        return subprocess.check_output(command, cwd=folder)

    for name in ("feeder.dss", "meters.csv"):
        shutil.copy(ROOT / "data" / "example" / name, folder)
    lines = (ROOT / "data" / "example" / "export.csv").read_bytes().splitlines(keepends=True)
    one_hour = [line for line in lines if b";14/05/2024 19:" in line]
    (folder / "export.csv").write_bytes(b"".join(lines[:4] + one_hour))
    (folder / "readings.csv").write_bytes(dsse("readings export.csv --meters meters.csv"))
    (folder / "fleet_list.csv").write_text(FLEET_LIST)
    for name in ("first", "second"):
        cells = ['out_dir = "results"\nrows = 3', OWN_NOTEBOOK.format(name=name)]
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        notebook.cells[0].metadata.tags = ["parameters"]
        nbformat.write(notebook, folder / f"{name}.ipynb")
    for line in COMMANDS:
        dsse(line)


if __name__ == "__main__":
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    (record := Path(__file__).parent / version).mkdir()
    (record / "surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        store(Path(scratch))
        shutil.make_archive(str(record / "stored"), "zip", scratch)
