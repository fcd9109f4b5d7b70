"""The project's files agree with each other, and the wheel carries what a user needs."""

import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib import import_module, metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.project.links import dead_links

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PROJECT = PYPROJECT["project"]
EXTRAS = PROJECT["optional-dependencies"]
LOCK = (ROOT / "requirements.lock").read_text("utf-8").splitlines()

ON_CONDA_FORGE = {"matplotlib-base": "matplotlib", "python-tzdata": "tzdata"}


def ranges(lines):
    named = {canonicalize_name(r.name): r.specifier for r in map(Requirement, lines)}
    return {ON_CONDA_FORGE.get(name, name): allowed for name, allowed in named.items()}


def test_the_conda_environment_agrees_with_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))["dependencies"]
    *from_pip, project = pip["pip"]
    python = f"python{PROJECT['requires-python']}"
    assert ranges([*conda, *from_pip]) == ranges([python, "pip", *PROJECT["dependencies"]])
    assert project == f"-e .[{','.join(EXTRAS)}]"


def test_the_lock_holds_only_names_versions_and_markers():
    assert [line for line in LOCK if not re.fullmatch(r"[\w.-]+==[\w.]+( ; [^:/@]+)?", line)] == []


@pytest.mark.parametrize("python", ["3.11.0", "3.11.9", "3.12.1", "3.13.0", "3.14.0"])
@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
def test_the_lock_pins_each_requirement_once_and_within_its_range(python, system):
    machine = {"python_full_version": python, "sys_platform": system}
    machine["os_name"] = "nt" if system == "win32" else "posix"
    pins = [r for r in map(Requirement, LOCK) if not r.marker or r.marker.evaluate(machine)]
    versions = {pin.name: str(pin.specifier).removeprefix("==") for pin in pins}
    assert len(versions) == len(pins)
    wanted = PROJECT["dependencies"] + [line for extra in EXTRAS.values() for line in extra]
    for name, allowed in ranges(wanted + PYPROJECT["build-system"]["requires"]).items():
        assert versions[name] in allowed, "run `make lock`"
    assert ("pywinpty" in versions) == (system == "win32")


def test_the_citation_has_the_version_and_licence_of_the_package():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    cited = citation["title"], citation["version"], citation["license"]
    assert cited == (PROJECT["name"], PROJECT["version"], PROJECT["license"])


def test_the_version_option(dsse):
    assert dsse("--version").out == f"dsse-compendium {metadata.version('dsse-compendium')}\n"


@pytest.fixture
def names(tmp_path):
    """Build the wheel, unpack it into tmp_path/site, and give the names of its files."""
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (file,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(file) as wheel:
        wheel.extractall(tmp_path / "site")
        return set(wheel.namelist())


USERS_PROGRAM = """import dsse_lib as dsse
feeder = dsse.load_feeder("ieee13")
result = dsse.estimate(feeder, dsse.simulate(feeder).readings)
result.vm_pu.max()
result.vm_pu.maximum()
dsse.Tracker("ieee13")
dsse.power_flow(feeder).voltage
dsse.estimat
"""


def test_mypy_knows_the_types_of_the_installed_wheel(names, tmp_path):
    stubs = [name.removesuffix("/__init__.pyi") for name in names if name.endswith("/__init__.pyi")]
    fronts = sorted(stub.replace("/", ".") for stub in stubs)
    public = [f"{front}.{name}" for front in fronts for name in import_module(front).__all__]
    lines = [f"import {', '.join(fronts)}", *(f"reveal_type({name})" for name in public)]
    (tmp_path / "every_name.py").write_text("\n".join(lines))
    (tmp_path / "program.py").write_text(USERS_PROGRAM)
    # mypy takes the PYTHONPATH as it takes site-packages: it reads a package only with py.typed.
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--verbose", "every_name.py", "program.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert str(tmp_path / "site" / "dsse_lib" / "__init__.pyi") in done.stderr
    types = dict(zip(public, re.findall(r'Revealed type is "(.*)"', done.stdout), strict=True))
    assert [name for name, revealed in types.items() if revealed == "Any"] == []
    errors = re.findall(r"^(\S+): error", done.stdout, re.MULTILINE)
    assert errors == [f"program.py:{line}" for line in (5, 6, 7, 8)], done.stdout


def test_the_wheel_carries_the_notebooks_data_and_manual_and_hands_them_out(names, tmp_path):
    def found(*patterns):
        files = (path for pattern in patterns for path in ROOT.glob(pattern) if path.is_file())
        relative = (path.relative_to(ROOT).as_posix() for path in files)
        return {name for name in relative if "/." not in name and "__pycache__" not in name}

    bundled = found("data/**/*", "notebooks/*.*", "notebooks/paper/*.toml", "README.md", "LICENSE")
    bundled |= found("docs/**/*.md", "figures/*", "figures/[0-9]*/**/*")
    expected = found("dsse_lib/**/*") | {f"dsse_lib/_bundled/{name}" for name in bundled}
    assert {name for name in names if not re.search(r"dist-info/|/\.", name)} == expected
    assert sum((ROOT / name).stat().st_size for name in found("data/**/*")) < 15e6

    # `python -c` looks in its folder first, so this imports the unpacked wheel.
    code = "from dsse_lib import resources as r; print(r.IN_CHECKOUT, r.NOTEBOOK_DIR.parents[2])"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path / "site", text=True
    )
    assert printed.strip() == f"False {(tmp_path / 'site').resolve()}"
    hand_out = [sys.executable, "-m", "dsse_lib", "lab", "--student", tmp_path / "course"]
    subprocess.run(hand_out, cwd=tmp_path / "site", check=True)
    assert dead_links(tmp_path / "course") == []
    assert list(tmp_path.glob("course/manual/figures/*/*.png"))
