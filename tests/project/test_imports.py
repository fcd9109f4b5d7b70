"""Data flows one way through the library, and the command starts at once."""

import ast
import subprocess
import sys
import tomllib
from importlib import import_module
from importlib.metadata import packages_distributions
from pathlib import Path
from types import ModuleType

import nbformat
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
LIBRARY = ROOT / "dsse_lib"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FRONTS = sorted(
    ".".join(path.parent.relative_to(ROOT).parts) for path in LIBRARY.rglob("__init__.pyi")
)
BASE_MODULES = {f"dsse_lib.{name}" for name in ("errors", "metrics", "parallel", "resources")}

_BASE = {"compiled", "errors", "decoding", "metrics", "resources", "writing"}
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


def imports_of(notebook):
    cells = [cell for cell in nbformat.read(notebook, 4).cells if cell.cell_type == "code"]
    return [name for cell in cells for name in imported_by(cell.source)]


def is_on_a_front(name):
    """Return whether this is dsse_lib, a name on its or a package's front, or a base module's."""
    home, _, last = name.rpartition(".")
    if home in BASE_MODULES:
        return hasattr(import_module(home), last)
    if home == "dsse_lib.reporting.report":  # the report's sections are its modules
        return (LIBRARY / "reporting" / "report" / f"{last}.py").is_file()
    return name == "dsse_lib" or (home in FRONTS and last in import_module(home).__all__)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_imports_only_from_the_fronts(notebook):
    ours = [name for name in imports_of(notebook) if name.partition(".")[0] == "dsse_lib"]
    assert ours
    assert [name for name in ours if not is_on_a_front(name)] == []


@pytest.mark.parametrize(
    "name",
    ["dsse_lib.network.linear.lin3distflow", "dsse_lib.network.linear", "dsse_lib.metrics.other"],
)
def test_what_lies_behind_a_front_is_not_on_it(name):
    assert not is_on_a_front(name)


@pytest.mark.parametrize("front", FRONTS)
def test_every_name_on_a_front_resolves_and_no_submodule_can_hide_it(front):
    package = import_module(front)
    folder = Path(package.__file__).parent
    assert package.__all__
    for name in package.__all__:
        has_namesake = name in {path.name.removesuffix(".py") for path in folder.iterdir()}
        assert isinstance(getattr(package, name), ModuleType) == has_namesake, name


def test_a_front_imports_nothing_until_a_name_is_used():
    code = f"import sys, {', '.join(FRONTS)}; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def without_type_imports(path):
    """Return a module's code, less the blocks that only a type checker reads."""
    body = ast.parse(path.read_text("utf-8")).body
    sources = map(ast.unparse, body)
    return "\n".join(code for code in sources if not code.startswith("if TYPE_CHECKING:"))


def test_only_reporting_imports_matplotlib():
    users = {
        file.parts[0]
        for file in {file for file, name in IMPORTS if name[0] == "matplotlib"}
        for name in imported_by(without_type_imports(LIBRARY / file))
        if name.startswith("matplotlib")
    }
    assert users == {"reporting"}


def test_whatever_the_library_and_the_notebooks_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    lines = project["dependencies"] + extras["benchmark"] + extras["cluster"]
    declared = {canonicalize_name(Requirement(line).name) for line in lines}
    modules = {name[0] for _, name in IMPORTS}
    for path in ROOT.glob("notebooks/*.ipynb"):
        modules |= {name.partition(".")[0] for name in imports_of(path)}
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
