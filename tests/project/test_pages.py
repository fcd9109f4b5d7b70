"""The HTML pages read offline in a real browser: links, figures, equations and solutions."""

from pathlib import Path

from dsse_lib.pipeline.notebook_files import read_notebook
from dsse_lib.pipeline.pages import write_pages
from dsse_lib.resources import NOTEBOOK_DIR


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
See [the second](02_b.ipynb#Part) and [the manual](../docs/methods.md)."""
    lesson("01_a", "seed = 0", text, "print('seed is', seed)", "solution:print(6 * 7)")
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
    page.locator("summary").click()
    assert page.get_by_text("42").is_visible()
    assert page.get_by_role("link", name="the manual").count() == 0
    page.get_by_role("link", name="the second").click()
    page.wait_for_url("**/02_b.html#Part")
    assert typeset(page) == (0, [])
    assert page.locator("h2#Part").is_visible()


def test_every_real_notebook_loads_with_its_equations_and_figures(tmp_path, open_page):
    page = open_page(write_pages(NOTEBOOK_DIR, tmp_path))
    notebooks = sorted(NOTEBOOK_DIR.glob("*.ipynb"))
    assert page.locator("a").count() == len(notebooks)
    for notebook in notebooks:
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
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), notebook.name
