"""Runs notebook 12 on a summary, and renders it as one page that needs no network."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, FileSystemLoader
from mistune import html as markdown_to_html
from nbformat import NotebookNode

from dsse_lib import resources
from dsse_lib.pipeline.execute import NotebookError, execute
from dsse_lib.pipeline.notebook_files import tagged
from dsse_lib.reporting.report.summary import RunSummary
from dsse_lib.writing.drafts import scratch

_NOTEBOOK = "12_your_feeder.ipynb"
_TIMEOUT_S = 1800


def render_report(run: RunSummary) -> str:
    """Return the page: the notebook's text and outputs, less its cells tagged `notebook-only`."""
    left_out = ["notebook-only"] + ["outlook"] * (run.ahead is None)
    cells = [c for c in _executed(run).cells if not any(tagged(c, tag) for tag in left_out)]
    return as_page(cells, run.feeder.name, "State estimate")


def as_page(cells: list[NotebookNode], name: str, subject: str) -> str:
    """Return the text and the outputs of cells as a page on the feeder with this name."""
    headings = {
        k: heading[1]
        for k, cell in enumerate(cells)
        if cell.cell_type == "markdown" and (heading := re.match(r"## (.+)", cell.source))
    }
    environment = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["markdown"] = markdown_to_html
    return environment.get_template("page.html.j2").render(
        name=name,
        subject=subject,
        cells=cells,
        headings=headings,
        version=version("dsse-compendium"),
    )


def _executed(run: RunSummary) -> NotebookNode:
    stop = threading.Event()
    # In the main thread, papermill would take over Ctrl-C and SIGTERM and not hand them back.
    with scratch() as folder, ThreadPoolExecutor(1) as thread:
        run.save(Path(folder, "summary"))
        try:
            return thread.submit(
                execute,
                resources.NOTEBOOK_DIR / _NOTEBOOK,
                {"summary_file": "summary"},  # a fixed name: nothing of the user's becomes code
                cwd=Path(folder),
                timeout_s=_TIMEOUT_S,
                stop=stop,
            ).result()
        except NotebookError as error:
            error.add_note(
                "Nothing was written. For the tables alone, leave report out of --outputs."
            )
            raise
        finally:
            stop.set()
