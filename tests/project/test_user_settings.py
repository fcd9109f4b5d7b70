"""The product under a user's settings, which conftest.py keeps from the other tests.

A user's BLAS has several threads, matplotlib may have no font cache yet, and MPLBACKEND may be set.
"""

import os
import subprocess
import sys
from pathlib import Path

import joblib
import nbformat
import numpy as np
import pytest

import dsse_lib
from dsse_lib.parallel import ONE_THREAD, local_jobs

USERS = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
THREADS = """import scipy.linalg, threadpoolctl
def threads(_=None):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
"""
several_cores = pytest.mark.skipif(joblib.cpu_count() < 2, reason="one core gives one thread")


def python(*arguments, environment=USERS):
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A feeder large enough for BLAS to share its products among threads."""
    monkeypatch.chdir(tmp_path)
    case = dsse_lib.simulate("ieee123", steps=6, report_controls=True)
    case.readings.to_parquet("readings.parquet")
    return case


def test_by_default_a_sweep_takes_every_core():
    assert local_jobs() == joblib.cpu_count()


@several_cores
def test_a_sweep_limits_each_case_to_one_thread_and_leaves_the_callers_alone():
    program = "print(*sweep(threads, [0], jobs=1), *sweep(threads, [0], jobs=2), threads() > 1)"
    printed = python("-c", f"from dsse_lib.parallel import sweep\n{THREADS}{program}")
    assert printed.split() == ["1", "1", "True"]


@several_cores
def test_the_command_writes_the_same_bytes_whatever_the_threads(case):
    command = "-m dsse_lib estimate ieee123 readings.parquet --format parquet --outputs voltages"
    python(*command.split(), "--out", "users")
    python(*command.split(), "--out", "ours", environment=os.environ)
    assert Path("users/voltages.parquet").read_bytes() == Path("ours/voltages.parquet").read_bytes()


@several_cores
def test_in_python_the_threads_change_only_the_rounding(case):
    methods = ["tracker", "smoother", "wls", "ekf", "asynchronous"]
    program = f"""{THREADS}import numpy as np, pandas as pd, dsse_lib as dsse
feeder, readings = dsse.load_feeder("ieee123"), pd.read_parquet("readings.parquet")
np.savez("users", **{{name: dsse.estimate(feeder, readings, name).vm_pu for name in {methods}}})
assert threads() > 1"""
    python("-c", program)
    with np.load("users.npz") as users:
        for name in methods:
            ours = dsse_lib.estimate(case.feeder, case.readings, name).vm_pu
            np.testing.assert_allclose(users[name], ours, atol=1e-6, rtol=0, err_msg=name)


def test_a_notebook_gets_one_thread_and_keeps_its_figure_on_a_new_machine(lesson, tmp_path):
    drawing = "import matplotlib.pyplot as plt\nplt.plot([0, 1]);"
    path = lesson("01_x", "", f"{THREADS}assert threads() == 1", drawing)
    settings = {"MPLBACKEND": "pdf", "MPLCONFIGDIR": str(tmp_path / "no fonts yet")}
    python("-m", "dsse_lib", "run", path, environment=USERS | settings)
    outputs = nbformat.read("results/executed/01_x.ipynb", 4).cells[-1].outputs
    assert any("image/png" in output.get("data", {}) for output in outputs)
