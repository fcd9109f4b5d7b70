"""The manual is true: its numbers are those of figures/, its examples run and its links lead on.

Python blocks all run, a page at a time, in a folder that holds only the example's files. So do the
`dsse` commands of shell blocks, with these exceptions, which are parsed and checked instead:
`dsse run` and `make` take minutes, and one of them runs this test; `dsse lab` serves until it is
stopped; `dask`, `pip` and data/rebuild.py need a cluster or the network. The other files in this
folder, and .ci/check-install, run small cases of all but the last.
"""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer.main

import dsse_lib
from dsse_lib.cli import app
from dsse_lib.estimators.registry import METHODS
from dsse_lib.metrics import rmse
from dsse_lib.pipeline.plan import plan

ROOT = Path(__file__).parents[2]
QUOTING = runpy.run_path(str(ROOT / "docs" / "update_figures.py"))
REFERENCE = runpy.run_path(str(ROOT / "docs" / "update_reference.py"))
PAGES = [*QUOTING["pages"](), ROOT / "data" / "README.md", ROOT / "CONTRIBUTING.md"]
COMMANDS = typer.main.get_command(app).commands
FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
# The user's own files that commands in the manual name.
USER_FILES = {"log.csv": "time,Way,P\n2024-05-06 12:00,up,900\n2024-05-06 12:00,down,100\n"}


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def prose(page):
    return FENCED.sub("", text_of(page))


def blocks(page, language):
    found = FENCED.findall(text_of(page))
    return [re.sub(f"(?m)^{pad}", "", code) for pad, kind, code in found if kind == language]


def shell_commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return list(filter(None, (shlex.split(line, comments=True) for line in lines)))


def each_page(having=text_of):
    pages = [page for page in PAGES if having(page)]
    assert pages, "pytest would skip the test"
    return pytest.mark.parametrize("page", pages, ids=lambda p: p.relative_to(ROOT).as_posix())


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data" / "example", tmp_path / "data" / "example")
    for name, content in USER_FILES.items():
        (tmp_path / name).write_text(content)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@each_page()
def test_quoted_numbers_are_those_of_figures(page):
    renewed, problems = QUOTING["updated"](text_of(page), ROOT / "figures")
    assert problems == []
    assert text_of(page) == renewed, "run: python docs/update_figures.py"
    assert not re.search(r"\[pending\]|^pending$", prose(page), re.MULTILINE)


@pytest.fixture
def figures(tmp_path):
    rows = 'method,seed,error,note\nPM,0,0.00123456,a|b\nPM*,0,0.5,\nPM*,1,1500.5,"c, d"\n'
    (tmp_path / "t.csv").write_text(rows)
    return tmp_path


@pytest.mark.parametrize(
    ("query", "shown"),
    [
        ("error where method=PM", "1.23e-3"),
        ("error {:.0%} where method=PM*; seed=0", "50 %"),
        ("max(error) {:,.1f}", "1,500.5"),
        ("median(error) where method=P*", "0.5"),
        ("count where method=PM*", "2"),
        ("count where method=SF", "0"),
        ("note where seed=1", "c, d"),
    ],
)
def test_a_stale_number_is_renewed(figures, query, shown):
    link = f'(../figures/t.csv "{query}")'
    assert QUOTING["updated"](f"It is [7]{link}.", figures) == (f"It is [{shown}]{link}.", [])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ('u.csv "error"', "no such file"),
        ('t.csv "eror where seed=1"', "not exactly one of the columns"),
        ('t.csv "count where sead=1"', "not exactly one of the columns"),
        ('t.csv "error where seed=2"', "no row has seed=2"),
        ('t.csv "error where seed=0"', "2 rows match"),
        ('t.csv "note where error=0.5"', "empty"),
        ('t.csv "max(method)"', "does not hold numbers"),
    ],
)
def test_a_number_without_its_one_cell_is_reported_and_kept(figures, source, cause):
    text, (problem,) = QUOTING["updated"](f"[7](figures/{source})", figures)
    assert text == f"[7](figures/{source})"
    assert cause in problem


def test_the_script_rewrites_a_stale_table_unless_it_is_only_to_check(figures):
    comment = '<!-- table figures/t.csv "method; error {:.1f} -> RMSE; note where seed=0" -->\n'
    page, stale = figures / "page.md", f"{comment}| old |\n| --- |\n\nAfter.\n"
    page.write_text(stale)
    arguments = [str(page), "--figures", str(figures)]
    assert QUOTING["main"]([*arguments, "--check"]) == 1
    assert page.read_text() == stale
    assert QUOTING["main"](arguments) == 0
    table = (
        "| method | RMSE | note |\n| --- | --- | --- |\n| PM | 0.0 | a\\|b |\n| PM\\* | 0.5 |  |\n"
    )
    assert page.read_text() == f"{comment}{table}\nAfter.\n"
    assert QUOTING["main"]([*arguments, "--check"]) == 0


@each_page(lambda page: blocks(page, "python"))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_python_blocks_run(page, checkout):
    names = {}
    for number, code in enumerate(blocks(page, "python"), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), names)


def save_the_manuals_estimator(path):
    """Save the function `mine` and the imports above it, as docs/your-method.md tells a user to."""
    statements = ast.parse("\n".join(blocks("docs/your-method.md", "python"))).body
    (last,) = [k for k, each in enumerate(statements) if getattr(each, "name", "") == "mine"]
    imports = [each for each in statements[:last] if isinstance(each, ast.Import | ast.ImportFrom)]
    path.write_text("\n".join(map(ast.unparse, [*imports, statements[last]])) + "\n")


def assert_it_estimates(arguments, folder):
    """Run `dsse estimate` as a process of its own, on readings that it must use to be right."""
    shutil.copy(ROOT / "data" / "example" / "feeder.dss", folder)
    case = dsse_lib.simulate(folder / "feeder.dss", steps=12, share=1.0)
    errors_pu = []
    for readings in (case.readings, case.readings.assign(sigma=1e9)):
        readings.to_csv(folder / "export.csv", index=False)
        command = [sys.executable, "-m", "dsse_lib", *arguments, "--outputs", "voltages"]
        subprocess.run(command, cwd=folder, check=True)
        found = pd.read_csv(folder / "result" / "voltages.csv")["vm_pu"]
        errors_pu.append(rmse(found.to_numpy(), case.truth.voltages["vm_pu"].to_numpy()))
    assert errors_pu[0] < errors_pu[1] / 2


def test_a_user_adds_the_manuals_estimator_from_outside(tmp_path):
    save_the_manuals_estimator(tmp_path / "mine.py")
    (line,) = re.findall(r"^dsse (estimate .*mine:mine.*)", text_of("docs/your-method.md"), re.M)
    assert_it_estimates(shlex.split(line), tmp_path)


def test_a_contributor_makes_it_a_named_method_with_one_module_and_one_line(tmp_path):
    # `python -m` looks in its folder first, so the command runs this copy of the library.
    estimators = shutil.copytree(ROOT / "dsse_lib", tmp_path / "dsse_lib") / "estimators"
    save_the_manuals_estimator(module := estimators / "mine.py")
    module.write_text(re.sub(r"def mine(.*drift)=", r"def run\1: float =", module.read_text()))
    registry = (estimators / "registry.py").read_text("utf-8")
    added = re.sub(r"(?m)^METHODS\b.* = \{", r'\g<0>"mine": "mine",', registry)
    (estimators / "registry.py").write_text(added, "utf-8")
    line = "estimate feeder.dss export.csv --out result --method mine --set drift=0.05"
    assert_it_estimates(line.split(), tmp_path)


def check_words(program, arguments):
    """Fail unless the target, the script or the subcommand exists, with each of the options."""
    options = {word.partition("=")[0] for word in arguments if re.match(r"--?[a-z]", word)}
    if program == "make":
        targets = re.findall(r"^(\w+):", text_of("Makefile"), re.MULTILINE)
        assert {word for word in arguments if "=" not in word} <= set(targets)
    elif program == "python" and arguments[0].endswith(".py"):
        assert [name for name in options if f'"{name}"' not in text_of(arguments[0])] == []
        assert (ROOT / arguments[0]).is_file()
    elif program == "dsse" and not arguments[0].startswith("-"):
        known = {name for parameter in COMMANDS[arguments[0]].params for name in parameter.opts}
        passed_on = {"--no-browser", "--port"} if arguments[0] == "lab" else set()
        assert options <= known | passed_on | {"--help"}


@each_page(shell_commands)
def test_shell_blocks_run(page, checkout, dsse):
    for program, *arguments in shell_commands(page):
        assert program in ("dsse", "make", "python", "pip", "dask", "source")
        check_words(program, arguments)
        if program != "dsse" or (arguments[0] == "lab" and "--student" not in arguments):
            continue
        if arguments[0] == "run":
            given = COMMANDS["run"].make_context("run", arguments[1:]).params
            pairs = [pair.split("=", 1) for pair in given["parameter"] or ()]
            pairs = [(name, "" if name.endswith("_file") else value) for name, value in pairs]
            assert plan(given["notebooks"] or (), ROOT / "notebooks", given["profile"], pairs)
            continue
        # A report takes seconds, so only the README's is rendered.
        brief = arguments[0] == "estimate" and page != ROOT / "README.md"
        result = dsse(*arguments, *["--outputs", "voltages"] * brief)
        assert result.status == 0, result.err
        if arguments[0] == "estimate":
            out = checkout / arguments[arguments.index("--out") + 1]
            assert pd.read_csv(out / "voltages.csv")["vm_pu"].median() == pytest.approx(1, abs=0.1)
            assert brief or (out / "report.html").is_file()


@each_page()
def test_commands_and_files_named_in_the_prose_exist(page):
    for code in re.findall(r"`([^`]+)`", prose(page)):
        program, *arguments = code.split()
        if arguments:
            check_words(program, arguments)
        ours = page.parent.name != "data"  # that page names files inside other packages
        if ours and re.fullmatch(r"(dsse_lib|tests|docs|\.ci)/[\w./-]+", code):
            assert (ROOT / code).exists()


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@each_page(having=lambda page: page.parent.name == "reference")
def test_no_two_headings_of_the_reference_share_an_anchor(page):
    found = anchors(page)
    assert {anchor for anchor in found if found.count(anchor) > 1} == set()


@each_page()
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?://)([^\s)]+)", re.sub(r"`[^`]+`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page
        inside = target.is_relative_to(ROOT.resolve()) and target.exists()
        if not inside or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@each_page()
def test_a_page_names_no_machine_path_and_no_issue(page):
    pattern = r"(?<![\w.])/(?:home|Users|root|tmp|work)/|\.\./shared|(?i:\bissues? #?\d)|\s#\d+\b"
    assert re.findall(pattern, text_of(page)) == []


def test_the_readme_links_every_page_and_the_api_page_the_reference():
    linked = set(re.findall(r"\]\(([^\s)#]+)", text_of("README.md")))
    linked |= {
        f"docs/{name}" for name in re.findall(r"\((reference/.+?)\)", text_of("docs/api.md"))
    }
    unlinked = {page.relative_to(ROOT).as_posix() for page in PAGES} - linked
    assert unlinked == {"README.md", "CONTRIBUTING.md"}


def test_the_reference_is_that_of_the_docstrings():
    stored = {path.name: text_of(path) for path in ROOT.glob("docs/reference/*.md")}
    assert stored == REFERENCE["pages"](), "run: python docs/update_reference.py"


def test_every_public_function_class_and_method_documents_every_argument():
    assert REFERENCE["omissions"]() == []


def test_the_reference_has_every_name_of_dsse_lib():
    headings = re.findall(r"(?m)^## `(\w+)`(?: \(class\))?$", text_of("docs/reference/dsse_lib.md"))
    assert sorted(headings) == sorted(dsse_lib.__all__)


@pytest.mark.parametrize("page", ["docs/methods.md", "docs/your-feeder.md"])
def test_every_method_is_in_the_manual(page):
    assert [name for name in METHODS if f"`{name}`" not in text_of(page)] == []
