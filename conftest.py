"""Settings shared by the tests and by the kernels that nbval starts, and a real browser."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from dsse_lib.parallel import JOBS_VARIABLE, ONE_THREAD, SCHEDULER_VARIABLE

# One thread, as under `dsse run`, which stored the outputs that nbval compares. This is the one way
# in which the tests differ from a user's run, and tests/project/test_user_settings.py undoes it.
os.environ.update(ONE_THREAD)
# The tests see the defaults, whatever a developer has chosen for their own work.
for _setting in (JOBS_VARIABLE, SCHEDULER_VARIABLE, "MPLBACKEND"):
    os.environ.pop(_setting, None)

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_OFFLINE = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def pytest_collection_finish(session):
    if any(item.path.suffix == ".ipynb" for item in session.items):
        # On a new machine this prints a notice, which nbval would take for a cell's output.
        import matplotlib.font_manager  # noqa: F401


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Keep a file with one worker, as a notebook's cells share a kernel, but for the second runs.

    Files with the most tests start first. So these come last, one at a time to whichever worker
    is free, and the workers end together.
    """
    from xdist.scheduler import LoadFileScheduling

    class ByFile(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return nodeid if "::test_a_second_run" in nodeid else super()._split_scope(nodeid)

    return ByFile(config, log) if config.getvalue("dist") == "loadfile" else None


@pytest.fixture
def open_page():
    """Give `open_page(path or loopback URL)`, which returns a Playwright page in Chromium.

    The test fails if a page asks for anything beyond this machine and, unless `strict` is false,
    if a request fails or a script raises. Set CHROMIUM if the browser is not on the PATH.
    """
    program = next(filter(None, map(shutil.which, [os.getenv("CHROMIUM", ""), *_BROWSERS])), None)
    if program is None:
        pytest.skip("no browser: install Chromium, or set CHROMIUM to its path")
    from playwright.sync_api import sync_playwright

    problems = []

    def note_if_outside(request):
        if urlsplit(request.url).hostname not in (None, "127.0.0.1"):
            problems.append(f"asked for {request.url}")

    def visit(target, *, strict=True, width=1200, height=900):
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(180_000)
        page.on("request", note_if_outside)
        if strict:
            page.on("requestfailed", lambda request: problems.append(f"failed: {request.url}"))
            page.on("response", lambda r: r.status < 400 or problems.append(f"failed: {r.url}"))
            page.on("pageerror", lambda error: problems.append(f"script error: {error}"))
        page.goto(str(target) if "://" in str(target) else Path(target).resolve().as_uri())
        return page

    # Not kept between tests: Playwright's event loop would be in the way of Jupyter's and Dask's.
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        yield visit
        browser.close()
    assert problems == []
