"""Runs notebook 12 on a summary, and renders it as one page that needs no network."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nbformat import NotebookNode

from dsse_lib import resources
from dsse_lib.pipeline.execute import NotebookError, execute
from dsse_lib.pipeline.notebook_files import tagged
from dsse_lib.reporting.report.html_page import HtmlPage
from dsse_lib.reporting.report.summary import RunSummary
from dsse_lib.writing.drafts import scratch

_NOTEBOOK = "12_your_feeder.ipynb"
_TIMEOUT_S = 1800


def render_report(run: RunSummary) -> str:
    """Return the page: the notebook's text and outputs, less its cells tagged `notebook-only`."""
    page, left_out = HtmlPage(), ["notebook-only"] + ["outlook"] * (run.ahead is None)
    for cell in _executed(run).cells:
        if any(tagged(cell, tag) for tag in left_out):
            continue
        if cell.cell_type == "markdown":
            page.markdown(cell.source)
        for output in cell.get("outputs", []):
            if output.output_type == "display_data":
                page.display(output.data, metadata=output.metadata)
    return page.render(run.feeder.name, "State estimate")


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
