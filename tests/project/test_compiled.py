"""Kernels compile at their first use, never run stale code, and need no folder to write in."""

import subprocess
import sys
from importlib import import_module, invalidate_caches

import numba
import numpy as np
import pytest

from dsse_lib import compiled

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

SOURCES = {
    "toy_constants": "SCALE = 2.0\nINNER = 3.0\nDOTTED = 4.0\nNESTED = 5.0\n",
    "toy_helper": """
from toy_constants import INNER

def helper(value):
    return value * INNER + 100
""",
    "toy_kernel": """
import toy_constants
from dsse_lib.compiled import Vector, kernel
from toy_constants import NESTED, SCALE
from toy_helper import helper

@kernel
def toy(values: Vector, power: int) -> float:
    def nested(value):
        return value * NESTED

    return SCALE * values[0] ** power + helper(values[1]) + toy_constants.DOTTED + nested(1000)

@kernel
def ratio(values: Vector, by: float) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / by if total == total else -1.0
""",
}
ARGUMENTS = np.array([3.0, 7.0]), 2
ANSWER = 2 * 3**2 + (7 * 3 + 100) + 4 + 5000


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that imports the toy kernels anew, as another process would."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def forget():
        for name in SOURCES:
            sys.modules.pop(name, None)

    def load():
        forget()
        invalidate_caches()
        return import_module("toy_kernel")

    yield load
    forget()


def statistics(kernel):
    return compiled._compiled(kernel.__wrapped__).stats


def test_importing_the_kernels_does_not_import_numba():
    modules = "dsse_lib.estimators.tracker.filter, dsse_lib.network.elimination"
    code = f"import sys, {modules}; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_kernel_is_compiled_at_its_first_call_and_then_read_from_disk(fresh, tmp_path):
    first = fresh().toy
    assert not list(tmp_path.rglob("*.nbc"))
    assert first(*ARGUMENTS) == first(*ARGUMENTS) == ANSWER
    assert len(list(tmp_path.rglob("*.nbc"))) == 1  # and none for the kernel that is not called
    assert not statistics(first).cache_hits
    second = fresh().toy
    assert second(*ARGUMENTS) == ANSWER
    assert statistics(second).cache_hits and not statistics(second).cache_misses


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_once_of_compiling_and_never_of_reading_from_disk(
    fresh, monkeypatch, caplog, is_terminal
):
    caplog.set_level("INFO", "dsse_lib")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    for expected in (is_terminal, 0):
        compiled._say_once.cache_clear()
        caplog.clear()
        toys = fresh()
        assert toys.toy(*ARGUMENTS) == ANSWER and toys.ratio(np.ones(2), 2.0) == 1
        assert caplog.text.count("Compiling") == expected


def test_processes_with_other_hash_seeds_share_one_compiled_kernel(fresh, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    code = "import numpy, toy_kernel; toy_kernel.toy(numpy.ones(2), 2)"
    for seed in "123":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    ("module", "old", "new", "change"),
    [
        ("toy_kernel", "nested(1000)", "nested(2000)", 5000),
        ("toy_helper", "+ 100", "+ 300", 200),
        ("toy_constants", "SCALE = 2", "SCALE = 3", 9),
        ("toy_constants", "INNER = 3", "INNER = 4", 7),
        ("toy_constants", "DOTTED = 4", "DOTTED = 5", 1),
        ("toy_constants", "NESTED = 5", "NESTED = 6", 1000),
    ],
)
def test_a_change_to_anything_that_a_kernel_uses_takes_effect(
    fresh, tmp_path, module, old, new, change
):
    assert fresh().toy(*ARGUMENTS) == ANSWER
    (tmp_path / f"{module}.py").write_text(SOURCES[module].replace(old, new))
    assert fresh().toy(*ARGUMENTS) == ANSWER + change


def test_a_change_to_the_compilers_options_takes_effect(fresh, monkeypatch):
    assert fresh().ratio(np.ones(2), 0.0) == np.inf
    monkeypatch.setitem(compiled._OPTIONS, "error_model", "python")
    with pytest.raises(ZeroDivisionError):
        fresh().ratio(np.ones(2), 0.0)


def test_a_kernel_sees_nan_and_takes_any_layout(fresh):
    ratio = fresh().ratio
    assert ratio(np.array([1.0, np.nan]), 2.0) == -1
    assert ratio(np.arange(6.0)[::-2], 2) == (5 + 3 + 1) / 2


@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache cannot be moved")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_kernel_runs_where_its_package_cannot_be_written(fresh, tmp_path, monkeypatch, has_home):
    (tmp_path / "__pycache__").touch()  # a file in the way stops root too, as permissions do not
    home = tmp_path / ("home" if has_home else "__pycache__")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("XDG_CACHE_HOME", str(home / "cache"))
    assert fresh().toy(*ARGUMENTS) == ANSWER
    assert len(list(tmp_path.rglob("*.nbc"))) == has_home


def test_each_clock_leaves_out_compiling_but_not_running(monkeypatch):
    now = np.array([50.0, 5.0])
    clocks = (lambda: now[0]), (lambda: now[1])

    def slowly(function):
        now[:] += 30, 20
        return function

    @compiled.kernel
    def work() -> None:
        now[:] += 2, 1

    monkeypatch.setattr(compiled, "_SECONDS_COMPILING", dict.fromkeys(clocks, 0.0))
    monkeypatch.setattr(compiled, "_compile", slowly)
    work()
    work()
    assert now.tolist() == [84, 27]
    assert [compiled.without_compiling(clock) for clock in clocks] == [54, 7]
