"""Data flows one way through the library, and the command starts at once."""

import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
LIBRARY = ROOT / "dsse_lib"

_BASE = {"errors", "decoding", "resources", "writing"}
_MATHEMATICS = _BASE | {"network", "readings", "forecasting", "calibration", "estimators"}
MAY_IMPORT = {
    "writing": {"errors"},
    "network": _BASE,
    "readings": _BASE | {"network"},
    "forecasting": _BASE | {"network", "readings"},
    "calibration": _BASE | {"network", "readings"},
    "estimators": _MATHEMATICS,
    "planning": _MATHEMATICS,
    "simulation": _MATHEMATICS | {"planning", "parallel"},
    "pipeline": _BASE | {"parallel"},
    "reporting": _MATHEMATICS | {"planning", "simulation", "parallel", "pipeline"},
    "jobs": _MATHEMATICS | {"reporting", "parallel"},
}

# The only way back up: these methods import what shows their record, once they are called.
DISPLAYED = {"network/feeder.py", "estimators/result.py"}
DISPLAYS = {"_repr_html_": "reporting.summaries", "plot": "reporting.voltage_plots"}


def imported_by(code, displays=()):
    """Yield the dotted name of everything that `code` imports, inside functions too."""
    nodes = list(ast.walk(ast.parse(code)))
    exempt = [
        line
        for node in nodes
        if isinstance(node, ast.FunctionDef) and node.name in displays
        for line in node.body
        if isinstance(line, ast.ImportFrom) and line.module == f"dsse_lib.{DISPLAYS[node.name]}"
    ]
    for node in (node for node in nodes if node not in exempt):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape these rules"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = [
    (path.relative_to(LIBRARY), name.split("."))
    for path in sorted(LIBRARY.rglob("*.py"))
    for name in imported_by(
        path.read_text("utf-8"),
        DISPLAYS if path.relative_to(LIBRARY).as_posix() in DISPLAYED else (),
    )
]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_before_it(package):
    ours = [(file, name) for file, name in IMPORTS if file.parts[0] == package]
    ours = [(str(file), "".join(name[1:2])) for file, name in ours if name[0] == "dsse_lib"]
    assert ours
    assert [pair for pair in ours if pair[1] not in MAY_IMPORT[package] | {package}] == []


def test_only_reporting_imports_matplotlib():
    assert {file.parts[0] for file, name in IMPORTS if name[0] == "matplotlib"} == {"reporting"}


def test_whatever_the_library_and_the_notebooks_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["cluster"]
    declared = {canonicalize_name(Requirement(line).name) for line in lines}
    modules = {name[0] for _, name in IMPORTS}
    for path in ROOT.glob("notebooks/*.ipynb"):
        for cell in nbformat.read(path, 4).cells:
            if cell.cell_type == "code":
                modules |= {name.partition(".")[0] for name in imported_by(cell.source)}
    homes = packages_distributions()
    assert [
        module
        for module in sorted(modules - sys.stdlib_module_names - {"dsse_lib"})
        if not declared & set(map(canonicalize_name, homes.get(module, [])))
    ] == []


@pytest.mark.parametrize("command", ["", "run", "lab", "estimate", "readings", "fleet", "example"])
def test_help_imports_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "dsse_lib", *command.split(), "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    modules = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith(f"Usage: dsse {command}")
    assert "typer" in modules
    heavy = "numpy scipy pandas matplotlib pandapower opendssdirect nbformat papermill joblib"
    assert modules & set(heavy.split()) == set()


def test_applying_a_channel_table_imports_no_vocabulary_and_no_guess():
    files = (LIBRARY / "readings" / "files" / "apply").glob("*.py")
    names = [name for file in files for name in imported_by(file.read_text("utf-8"))]
    assert any(".channel_table" in name for name in names)
    assert not [name for name in names if ".files.words" in name or ".files.guess" in name]
