"""`dsse lab`: the copies that it writes, and JupyterLab itself in a real browser."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import nbformat

from dsse_lib import resources
from dsse_lib.pipeline.notebook_files import tagged

SLIDER = """import matplotlib.pyplot as plt
from dsse_lib.reporting.sliders import explore
def draw(noise_share=2):
    plt.plot([0, 1, noise_share])
explore(draw, noise_share=(1, 5, 1))"""


def test_students_get_every_notebook_without_its_solutions(tmp_path, dsse):
    assert dsse("lab", "--student", tmp_path).status == 0
    removed = 0
    for path in resources.NOTEBOOK_DIR.glob("*.ipynb"):
        ours, theirs = (nbformat.read(file, 4).cells for file in (path, tmp_path / path.name))
        for original, copy in zip(ours, theirs, strict=True):
            if tagged(original, "solution"):
                assert (copy.source, copy.outputs, copy.metadata) == ("# Your answer", [], {})
                removed += 1
            else:
                assert copy.source == original.source
    assert removed > 0


def test_no_copy_overwrites_a_students_work(lesson, dsse):
    lesson("01_x", "", "solution:print(42)")
    dsse("lab", "--student", "course")
    Path("course/01_x.ipynb").write_text("my work")
    lesson("02_y")
    result = dsse("lab", "--student", "course")
    assert "Left 1 that were already there" in result.err
    assert Path("course/01_x.ipynb").read_text() == "my work"
    assert Path("course/02_y.ipynb").exists()


def test_mistaken_folders_are_refused(lesson, dsse):
    path = lesson("01_x")
    assert "is a file" in dsse("lab", "--student", path).err
    assert "Give one folder" in dsse("lab", "a", "--student", "b").err


@contextmanager
def jupyter_lab(folder, home):
    """Start `dsse lab folder` on loopback, with settings of its own, and yield its address."""
    places = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    environment = os.environ | {place: str(home / place) for place in places}
    command = [sys.executable, "-m", "dsse_lib", "lab", folder, "--no-browser", "--allow-root"]
    command += ["--ip", "127.0.0.1", "--port", "0", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with subprocess.Popen(command, env=environment) as server:
        try:
            while not list(home.glob("*/jpserver-*-open.html")):
                assert server.poll() is None
                time.sleep(0.1)
            about = json.loads(next(home.glob("*/jpserver-*.json")).read_text())
            yield f"{about['url']}?token={about['token']}"
        finally:
            server.terminate()


def test_jupyterlab_opens_runs_a_notebook_and_a_slider_changes_its_figure(
    lesson, open_page, tmp_path
):
    # `dsse lab` opens the first notebook, and leaves this small one in place of the real one.
    cells = ["print('answer', 6 * 7)", SLIDER, "solution:print('hidden')"]
    folder = lesson("00_start_here", "", *cells).parent
    with jupyter_lab(folder, tmp_path / "home") as address:
        page = open_page(address, strict=False)
        page.get_by_text("| Idle").wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()
        page.get_by_text("answer 42").wait_for()

        figure = page.locator("img.widget-image")
        before = figure.screenshot()
        address_before = figure.get_attribute("src")
        page.locator(".noUi-handle").press("ArrowRight")
        page.locator(f'img.widget-image:not([src="{address_before}"])').wait_for()
        assert page.locator(".widget-readout").inner_text() == "3"
        assert figure.screenshot() != before
        page.close()
    assert list(folder.glob("06_*.ipynb"))
