"""The HTML pages read offline in a real browser: links, figures, equations and solutions."""

import re
from pathlib import Path

import nbformat
import pandas as pd
from nbformat.v4 import new_code_cell, new_notebook, new_output

from dsse_lib.pipeline.notebook_files import read_notebook
from dsse_lib.pipeline.pages import write_pages
from dsse_lib.reporting.results import Shown
from dsse_lib.resources import NOTEBOOK_DIR

PHONE_PX = 360
TOO_WIDE = """[...document.querySelectorAll("html, main, div.table, .output_subarea")]
    .filter(e => e.scrollWidth > e.clientWidth).map(e => e.tagName + e.innerText.slice(0, 60))"""


def typeset(page):
    """Wait for MathJax, and return how many equations it drew and those that it could not."""
    page.evaluate("new Promise(done => MathJax.Hub.Register.StartupHook('End', done))")
    faults = page.locator(".MathJax:has(.merror, [style*='color: red']), .MathJax_Error")
    source = "all => all.map(e => (e.closest('.MathJax_Display') ?? e).nextSibling.text)"
    return page.locator("span.MathJax").count(), faults.evaluate_all(source)


def test_run_writes_linked_pages_with_equations_and_folded_solutions(lesson, dsse, open_page):
    text = r"""# First
$\mathcal N_1^*$ and $\mathbb E_2^*$
$$\hat x = \begin{bmatrix} p \\ q \end{bmatrix}$$ $\nosuch$ $$a^b^c$$
See [the second](02_b.ipynb#Part) and [the manual](../docs/methods.md#notation),
not [this](none.md)."""
    folded = "bookkeeping:print('verdict', 5 + 8)"
    lesson("01_a", "seed = 0", text, "print('seed is', seed)", folded, "solution:print(6 * 7)")
    lesson("02_b", "", "# Second\n## Part")
    assert dsse("run", "--html", "-p", "seed", "5").status == 0
    Path("results/html").rename("passed on")

    page = open_page(Path("passed on/index.html"))
    assert page.locator("a").all_inner_texts() == ["01 First", "02 Second"]
    page.get_by_text("01 First").click()
    page.wait_for_load_state()
    assert typeset(page) == (5, [r"\nosuch", "a^b^c"])
    assert page.get_by_text("seed is 5").is_visible()
    assert not page.get_by_text("42").is_visible()
    page.locator("summary", has_text="Solution").click()
    assert page.get_by_text("42").is_visible()
    assert page.get_by_text("verdict 13").is_visible()
    assert not page.get_by_text("'verdict'").is_visible()
    page.locator("summary", has_text="Code").click()
    assert page.get_by_text("'verdict'").is_visible()
    assert page.get_by_role("link", name="this").count() == 0
    page.get_by_role("link", name="the manual").click()
    page.wait_for_url("**/manual-docs-methods.html#Notation")
    assert typeset(page)[0] > 10
    assert page.locator("h2:target").inner_text() == "Notation"
    page.go_back()
    typeset(page)
    page.get_by_role("link", name="the second").click()
    page.wait_for_url("**/02_b.html#Part")
    assert typeset(page) == (0, [])
    assert page.locator("h2#Part").is_visible()


def test_a_table_too_wide_for_a_phone_becomes_blocks_of_labelled_cells(tmp_path, open_page):
    rows = pd.MultiIndex.from_product([["ieee13"], ["wls", "ekf"]], names=["feeder", "method"])
    columns = pd.MultiIndex.from_product([["magnitude", "angle"], ["mean", "spread", "largest"]])
    wide = pd.DataFrame([[f"0.000{k}{j}" for j in range(6)] for k in range(2)], rows, columns)
    tables = [wide, pd.DataFrame({"reason": ["a few words " * 30], "rmse_pu": [0.5]})]
    outputs = [new_output("display_data", {"text/html": Shown(t)._repr_html_()}) for t in tables]
    nbformat.write(new_notebook(cells=[new_code_cell(outputs=outputs)]), tmp_path / "a.ipynb")
    page = open_page(write_pages(tmp_path, tmp_path / "site").with_name("a.html"), width=PHONE_PX)
    typeset(page)
    assert page.evaluate(TOO_WIDE) == []
    assert page.locator(".blocks").count() == 1
    read = "all => all.map(e => [getComputedStyle(e, '::before').content, e.innerText])"
    last_row = page.locator(".blocks tbody tr:last-child > :visible").evaluate_all(read)
    labels = ["feeder", "method", *map(" ".join, columns)]
    texts = ["ieee13", "ekf", *wide.iloc[1]]
    assert last_row == [[f'"{label}"', text] for label, text in zip(labels, texts, strict=True)]

    page.set_viewport_size({"width": 1200, "height": 900})
    page.locator(".blocks").wait_for(state="detached")
    assert page.locator("tbody").first.inner_text().count("ieee13") == 1


def test_every_real_page_fits_a_phone_with_its_equations_figures_and_links(tmp_path, open_page):
    page = open_page(write_pages(NOTEBOOK_DIR, tmp_path), width=PHONE_PX)
    listed = page.locator("a").evaluate_all("all => all.map(a => a.getAttribute('href'))")
    assert [int(name[:2]) for name in listed] == [0, 1, 14, *range(2, 14), 15, 16]
    for notebook in NOTEBOOK_DIR.glob("*.ipynb"):
        page.goto((tmp_path / f"{notebook.stem}.html").as_uri())
        equations, faults = typeset(page)
        assert faults == [], notebook.name
        cells = read_notebook(notebook).cells
        assert equations >= sum(cell.source.count("$$") for cell in cells) // 2, notebook.name
        outputs = [output for cell in cells for output in cell.get("outputs", [])]
        figures = sum("image/png" in output.get("data", {}) for output in outputs)
        widths = page.locator("img").evaluate_all("all => all.map(image => image.naturalWidth)")
        assert all(widths), notebook.name
        assert len(widths) >= figures, notebook.name
        assert page.evaluate(TOO_WIDE) == [], notebook.name
        links = sum(cell.source.count("](../") for cell in cells if cell.cell_type == "markdown")
        assert page.locator("main :is([href^=manual], [src^=manual])").count() == links

    for name in ("README", "docs-tracker", "docs-reproduction", "figures-reproduction.csv"):
        page.goto((tmp_path / f"manual-{name}.html").as_uri())
        assert typeset(page)[1] == [], name
        assert page.evaluate(TOO_WIDE) == [], name
    texts = {path.name: path.read_text("utf-8") for path in tmp_path.glob("*.html")}
    for name, text in texts.items():
        for file, anchor in re.findall(r'(?:href|src)="([\w./-]*)(?:#([^"]+))?"', text):
            assert (tmp_path / file).exists(), name
            assert not anchor or f'id="{anchor}"' in texts[file or name], name
