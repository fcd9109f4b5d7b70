"""What `dsse run` decides, or refuses, before any notebook starts."""

from pathlib import Path

import nbformat
import pytest

from dsse_lib.pipeline.plan import plan

PARAMETERS = """seed = 0
noise = 0.01
bus = "671"
plot = True
shares = (0.1, 0.5)
buses = ["632"]
pairs = [(1, 2)]
limit = None"""


@pytest.fixture
def folder(lesson):
    lesson("01_first", "seed = 0\ndays = 1")
    lesson("02_second", PARAMETERS)
    return lesson("03_third").parent


@pytest.mark.parametrize(
    "selector", ["02", "2", "second", "02_second", "02_second.ipynb", "notebooks/02_second.ipynb"]
)
def test_a_notebook_is_chosen_by_number_name_or_path(folder, selector):
    assert [job.name for job in plan([selector, "02"], folder, "quick")] == ["02_second"]


def test_long_notebooks_start_first_and_benchmarks_come_last_alone(folder):
    (folder / "schedule.toml").write_text('alone = ["01_first"]\nlongest_first = ["03_third"]')
    order = [(job.name, job.alone) for job in plan([], folder, "quick")]
    assert order == [("03_third", False), ("02_second", False), ("01_first", True)]


def test_a_parameter_beats_the_profile_and_goes_only_where_it_exists(folder):
    (folder / "paper/01_first.toml").write_text("days = 30\nseed = 5")
    overrides = [job.overrides for job in plan([], folder, "paper", [("seed", "7")])]
    assert overrides == [{"days": 30, "seed": 7}, {"seed": 7}, {}]
    assert [job.overrides for job in plan([], folder, "quick")] == [{}, {}, {}]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("seed", "-3", -3),
        ("noise", "1e-3", 0.001),
        ("noise", "inf", float("inf")),
        ("bus", "675", "675"),
        ("plot", "false", False),
        ("shares", "0.2", [0.2]),
        ("shares", "0.2,0.3", [0.2, 0.3]),
        ("shares", "[0.2, 0.3]", [0.2, 0.3]),
        ("buses", "671,n1", ["671", "n1"]),
        ("buses", "[671, 675]", ["671", "675"]),
        ("pairs", "[(3, 4), (5, 6)]", [[3, 4], [5, 6]]),
        ("limit", "4", 4),
    ],
)
def test_a_value_is_read_as_the_kind_its_default_is(folder, name, text, expected):
    (job,) = plan(["02"], folder, "quick", [(name, text)])
    assert repr(job.overrides[name]) == repr(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p noize 1", "'noize' is not a parameter of any notebook. Did you mean 'noise'?"),
        ("01 -p noise 1", "'noise' is not a parameter of 01_first. There are: days, seed."),
        ("-p seed many", "seed takes a number"),
        ("-p shares 0.1,x", "shares takes a number"),
        ("-p plot maybe", "plot takes true or false"),
        ("-p seed", "-p seed has no value"),
        ("-p out_dir x", "Use --out DIR"),
        ("02_secnod", "Did you mean '02_second'?"),
        ("47", "There are: 01_first, 02_second, 03_third."),
        ("--jobs 0", "1 or more"),
        ("--timeout 0", "above 0"),
        ("--refresh -p seed 1", "Leave out -p"),
        ("--profile full", "'quick', 'paper'"),
        ("--out notebooks/01_first.ipynb", "is not a folder"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(folder, dsse, arguments, message):
    result = dsse("run", *arguments.split())
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dayz = 3", "Did you mean 'days'?"),
        ("days 3", "`name = value`"),
        ('days = "3"', "days is in quotes"),
    ],
)
def test_a_mistake_in_a_profile_names_its_file(folder, dsse, text, message):
    (folder / "paper/01_first.toml").write_text(text)
    result = dsse("run", "--profile", "paper")
    assert result.status == 2
    assert "01_first.toml" in result.err
    assert message in result.err


def test_a_profile_saved_on_windows_is_read_or_its_encoding_is_named(folder, dsse):
    file = folder / "paper/01_first.toml"
    file.write_bytes("days = 3\r\n".encode("utf-8-sig"))
    assert plan(["01"], folder, "paper")[0].overrides == {"days": 3}
    file.write_bytes("days = 3\r\n".encode("utf-16"))
    assert "01_first.toml is not UTF-8" in dsse("run", "--profile", "paper").err


def test_a_notebook_without_usable_parameters_is_refused(lesson, dsse):
    path = lesson("01_first", "days = 2 * 7")
    assert "line 2 of the `parameters` cell" in dsse("run").err
    nbformat.write(nbformat.v4.new_notebook(), path)
    assert "0 cells tagged `parameters`" in dsse("run").err
    for text in ("", "<<<<<<< ours", "[]", "{}"):
        path.write_text(text)
        assert "is not a notebook" in dsse("run").err


def test_the_manifest_of_another_program_is_not_overwritten(folder, dsse):
    Path("manifest.json").write_text('{"name": "web app"}')
    result = dsse("run", "--out", ".")
    assert result.status == 2
    assert "not a manifest of `dsse run`" in result.err
    assert Path("manifest.json").read_text() == '{"name": "web app"}'
