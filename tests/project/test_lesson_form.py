"""Every committed notebook has the same form, and outputs that nbval can compare."""

import json
import re
import tomllib
from functools import cache
from pathlib import Path

import pytest

from dsse_lib.pipeline.notebook_files import default_parameters, read_notebook, tagged
from dsse_lib.pipeline.plan import plan
from dsse_lib.resources import NOTEBOOK_DIR

NOTEBOOKS = sorted(NOTEBOOK_DIR.glob("*.ipynb"))
LESSONS = [path for path in NOTEBOOKS if path.name[:2] not in ("11", "12")]
READING_ORDER = [f"{number:02}" for number in (0, 1, 14, *range(2, 14), 15, 16)]
MOST_WORDS, MOST_LINES = 300, 28
MACHINE_PATH = re.compile(r"(?<![\w.])/(home|Users|root|tmp|work)/|\b[A-Z]:\\\\\w|site-packages")

every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
every_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
read = cache(read_notebook)


def cells(path, kind):
    return [cell for cell in read(path).cells if cell.cell_type == kind]


def prose(path):
    return "\n\n".join(cell.source for cell in cells(path, "markdown"))


def words(text):
    """Count what stands between spaces, the rules of a table aside."""
    return sum(bool(word.strip("|-:")) for word in text.split())


def test_the_course_is_complete_and_its_settings_name_real_notebooks_and_parameters():
    assert [path.name[:3] for path in NOTEBOOKS] == [f"{number:02}_" for number in range(17)]
    names = {job.name for job in plan([], NOTEBOOK_DIR, "paper")}
    schedule = tomllib.loads((NOTEBOOK_DIR / "schedule.toml").read_text("utf-8"))
    assert {*schedule["alone"], *schedule["longest_first"]} <= names
    assert {path.stem for path in NOTEBOOK_DIR.glob("paper/*.toml")} <= names


@every_notebook
def test_it_has_a_title_and_literal_parameters_that_write_to_an_ignored_folder(path):
    assert read(path).cells[0].source.startswith("# ")
    assert default_parameters(path)["out_dir"] == "results"


@every_notebook
def test_it_was_run_from_top_to_bottom_without_an_error_or_a_warning(path):
    code = cells(path, "code")
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell.outputs]
    assert outputs
    assert [out for out in outputs if "ename" in out or out.get("name") == "stderr"] == []


@every_notebook
def test_it_holds_nothing_of_the_machine_that_ran_it(path):
    notebook = json.loads(path.read_text("utf-8"))
    assert notebook["metadata"].keys() == {"kernelspec", "language_info"}, "dsse run --refresh"
    for cell in notebook["cells"]:
        assert cell["metadata"].keys() <= {"tags", "jupyter"}
        for output in cell.get("outputs", []):
            output.get("data", {}).pop("image/png", None)
    assert MACHINE_PATH.search(json.dumps(notebook)) is None


@every_notebook
def test_its_links_lead_somewhere(path):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)(?:#[^)]*)?\)", prose(path))
    # `make figures` writes figures/, and must not need it first.
    targets = [target for target in targets if "figures" not in Path(target).parts]
    assert [target for target in targets if not (path.parent / target).exists()] == []


@every_lesson
def test_a_lesson_states_its_goals_prerequisites_and_equations(path):
    assert "**Goals" in prose(path)
    assert "**Prerequisites" in prose(path)
    assert "$$" in prose(path)


@every_notebook
def test_it_ends_with_a_link_to_the_next_in_the_reading_order(path):
    ending = "\n".join(cell.source for cell in cells(path, "markdown")[-2:])
    for following in READING_ORDER[READING_ORDER.index(path.name[:2]) + 1 :][:1]:
        assert f"]({following}_" in ending


@every_notebook
def test_no_cell_is_too_long_to_take_in(path):
    too_long = {}
    for number, cell in enumerate(read(path).cells):
        if cell.cell_type == "markdown" and words(cell.source) > MOST_WORDS:
            too_long[number] = f"{words(cell.source)} words: {cell.source[:40]}"
        lines = len(cell.source.splitlines())
        if cell.cell_type == "code" and lines > MOST_LINES and not tagged(cell, "parameters"):
            too_long[number] = f"{lines} lines: {cell.source[:40]}"
    assert too_long == {}


@every_notebook
def test_bookkeeping_has_its_code_folded_and_its_output_shown(path):
    for cell in read(path).cells:
        if tagged(cell, "bookkeeping"):
            assert cell.cell_type == "code"
            assert cell.metadata.get("jupyter") == {"source_hidden": True}, cell.source
        elif not tagged(cell, "solution"):
            assert "jupyter" not in cell.metadata, cell.source


@every_notebook
def test_its_verdicts_come_from_the_one_rule_and_none_outlives_its_run(path):
    code = "\n".join(cell.source for cell in cells(path, "code"))
    assert ".claims(" not in code
    if re.search(r"results\.(claim|extension|target)\(", code):
        assert re.search(r"Results\(.*anew=True", code)


@every_notebook
def test_its_prose_is_true_of_a_copy_without_solutions(path):
    sentences = re.split(r"(?<=[.!?])\s|\n\n", prose(path).lower())
    about_solutions = [text for text in sentences if re.search(r"\b(solution|answer)", text)]
    assert [text for text in about_solutions if re.search(r"\b(un)?fold|hidden", text)] == []


@every_lesson
def test_a_lesson_ends_with_two_or_three_exercises_whose_solutions_are_folded(path):
    every = read(path).cells
    (start,) = [k for k, cell in enumerate(every) if re.search("^## Exercises", cell.source, re.M)]
    solutions = [cell for cell in every[start:] if tagged(cell, "solution")]
    assert len(solutions) in (2, 3)
    assert all(cell.metadata.get("jupyter", {}).get("source_hidden") for cell in solutions)
    # Students get no solutions, so no other code may depend on one.
    assert cells(path, "code")[-len(solutions) :] == solutions
    assert not any(tagged(cell, "solution") for cell in every[:start])
