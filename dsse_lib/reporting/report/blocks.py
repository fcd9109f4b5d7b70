"""Shows the report's parts in a notebook. Whatever came from a user's file is escaped here."""

import html
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython.display import display
from jinja2 import Environment
from matplotlib.figure import Figure

from dsse_lib.readings.safe_csv import escape
from dsse_lib.reporting.report.rounding import Limits, rounded
from dsse_lib.reporting.results import Results

_LONGEST_UNBROKEN, _UNFOLDED_ROWS = 34, 10
_CODE = re.compile(r"`([a-z][a-z_ -]*)`")  # our messages quote tables and commands so
_HTML = Environment(autoescape=True)
_HTML.filters["escaped"] = lambda text: _CODE.sub(r"<code>\1</code>", html.escape(str(text)))
# Colours are inline, and have their own background: Jupyter has no style sheet of ours, and may
# be dark. Each tone also has a mark, so that none depends on colour.
_HTML.globals["tones"] = {
    "fine": ("#2e7d32", "#eef6ee", "✓"),
    "caution": ("#b87a00", "#fdf5e3", "?"),
    "alarm": ("#b3261e", "#fbe9e7", "!"),
}
# These classes keep Jupyter from typesetting a name with dollar signs.
_BLOCK = '<div class="mathjax_ignore tex2jax_ignore {}">{}</div>'
_NOTE = _HTML.from_string(_BLOCK.format("note", "<p>{{ text | escaped | safe }}</p>"))
_BOX = _HTML.from_string(
    _BLOCK.format(
        "{{ tone }}",
        "{% set edge, fill, mark = tones[tone] %}"
        '<p style="margin: 0.4em 0; padding: 0.5em 0.8em; border-left: 4px solid {{ edge }}; '
        'background-color: {{ fill }}; color: #1d1d1f">'
        '{% if marked %}<b style="display: inline-block; width: 1.1em; color: {{ edge }}">'
        "{{ mark }}</b>{% endif %}<b>{{ title }}.</b> {{ text | escaped | safe }}</p>",
    )
)
_CARDS = _HTML.from_string(
    _BLOCK.format(
        "cards",
        "{% for row in rows %}{% set red = tones.alarm[0] if row.alarming %}"
        '<p class="card{{ " alarm" if red }}" style="display: inline-block; vertical-align: top; '
        "min-width: 11em; margin: 0.2em; padding: 0.6em 0.8em; background-color: #fff; "
        "color: #555; border: 1px solid {{ red or '#ddd' }}; border-radius: 6px; "
        'white-space: pre-line"><span>{{ row.what }}</span> <b style="display: block; '
        "font-size: 1.7em; color: {{ red or '#1d1d1f' }}\">{{ row.value }}{{ ' !' if red }}</b> "
        "<span>{{ row.where }}</span></p>{% endfor %}",
    )
)
_TABLE = _HTML.from_string(
    "{% macro cell(tag, k, text) %}"
    '<{{ tag }} class="{{ kinds[k] }}" data-name="{{ names[k] }}" style="text-align: '
    "{{ 'right' if kinds[k] == 'number' else 'left' }}\">{{ text | escaped | safe }}</{{ tag }}>"
    "{% endmacro %}{% macro table(rows) %}<table><thead><tr>"
    "{% for name in names %}{{ cell('th', loop.index0, name) }}{% endfor %}</tr></thead><tbody>"
    "{% for row in rows %}<tr>{% for text in row %}{{ cell('td', loop.index0, text) }}{% endfor %}"
    "</tr>{% endfor %}</tbody></table>{% endmacro %}"
    + _BLOCK.format(
        "table{{ ' list' if title }}",
        "{% if title %}<p><b>{{ title }}</b><br>{{ key }}</p>{% endif %}{{ table(rows[:shown]) }}"
        "{% if rows | length > shown %}<details><summary>{{ rows | length - shown }} more</summary>"
        "{{ table(rows[shown:]) }}</details>{% endif %}",
    )
)


class Blocks:
    """Displays the sentences, tables and figures of a report in a notebook.

    Args:
        results: Where to save the tables and figures as well. By default they are not saved.
        show: A function to call in place of IPython's `display`.
    """

    def __init__(
        self, results: Results | None = None, show: Callable[..., object] | None = None
    ) -> None:
        self._results, self._show = results, partial(show or display, raw=True)

    def _display(self, markup: str, text: str) -> None:
        self._show({"text/html": markup.replace(" %", "\xa0%"), "text/plain": text})

    def show(self, name: str, part: Figure | pd.DataFrame | str | None) -> None:
        """Display one part.

        Args:
            name: The name of the file that it is saved in, without a suffix.
            part: A figure, a table or a sentence. None and "" display nothing.
        """
        if isinstance(part, Figure):
            self._figure(name, part)
        elif isinstance(part, pd.DataFrame):
            self._table(name, part)
        elif part:
            self._display(_NOTE.render(text=part), part)

    def cautions(self, lines: list[str], *, grave: str = "") -> None:
        """Display warnings, each in a box.

        Args:
            lines: The notes.
            grave: A warning to put first, in a louder box.
        """
        boxes = [("Warning", "alarm", grave), *(("Note", "caution", line) for line in lines)]
        for title, tone, line in boxes:
            if line:
                self._display(_BOX.render(title=title, tone=tone, text=line), line)

    def points(self, name: str, points: Sequence[tuple[str, str, str]]) -> None:
        """Display the report's opening, with a marked box for each line.

        Args:
            name: The name of the file that it is saved in, without a suffix.
            points: The title, tone and text of each line, as `actions.points` gives them.
        """
        self._save(name, pd.DataFrame(points, columns=["what", "tone", "text"]))
        boxes = (_BOX.render(title=a, tone=b, text=c, marked=True) for a, b, c in points)
        self._display("".join(boxes), "\n".join(f"{title}. {text}" for title, _, text in points))

    def listing(
        self, name: str, part: pd.DataFrame | str | None, title: str, key: str = ""
    ) -> None:
        """Display a table under a title, with its later rows folded.

        Args:
            name: The name of the file that it is saved in, without a suffix.
            part: The table. Anything else is displayed as by `show`.
            title: Its title.
            key: A sentence that explains its columns.
        """
        if isinstance(part, pd.DataFrame):
            self._table(name, part, title, key)
        else:
            self.show(name, part)

    def cards(self, name: str, figures: pd.DataFrame) -> None:
        """Display key figures as cards.

        Args:
            name: The name of the file that it is saved in, without a suffix.
            figures: The columns what, value, where and alarming. An alarming card is marked.
        """
        self._save(name, figures.replace("\n", " ", regex=True))
        text = "\n".join(f"{row.what}: {row.value}" for row in figures.itertuples())
        self._display(_CARDS.render(rows=figures.itertuples()), text)

    def _figure(self, name: str, figure: Figure) -> None:
        png = BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such a name
            figure.savefig(png, format="png", dpi=90 if self._results else 130)
            if self._results:
                self._results.figure(name, figure)
        plt.close(figure)
        titles = filter(None, (ax.get_title("left") for ax in figure.axes))
        alt = "; ".join([name.replace("_", " ").capitalize(), *titles]).replace(r"\$", "$")
        bundle = {"image/png": png.getvalue(), "text/plain": f"<Figure: {name}>"}
        self._show(bundle, metadata={"image/png": {"alt": alt}})

    def _table(self, name: str, table: pd.DataFrame, title: str = "", key: str = "") -> None:
        self._save(name, table)
        judged = table.attrs.get("judged", {})
        cells = pd.DataFrame({name: _as_text(table[name], judged.get(name)) for name in table})
        kinds = [_kind(table[name], cells[name]) for name in table]
        rows, shown = cells.to_numpy(), _UNFOLDED_ROWS if title else len(table)
        markup = _TABLE.render(
            names=list(table), kinds=kinds, rows=rows, shown=shown, title=title, key=key
        )
        self._display(markup, cells.to_string(index=False))

    def _save(self, name: str, table: pd.DataFrame) -> None:
        if self._results:
            self._results.table(name, table.map(lambda x: escape(x) if isinstance(x, str) else x))


def _kind(column: pd.Series, texts: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return "number"
    return "short" if all(len(text) <= _LONGEST_UNBROKEN for text in texts) else "text"


def _as_text(column: pd.Series, judged: tuple[int, Limits] | None) -> list[str]:
    """Numbers under one unit share their decimals; the others have significant digits."""
    name = str(column.name)
    written: Callable[[Any], str] = str
    if judged:
        column = column.map(lambda value: rounded(value, *judged), na_action="ignore")
        written = f"{{:z,.{judged[0]}f}}".format
    elif pd.api.types.is_integer_dtype(column):
        written = "{:,}".format
    elif pd.api.types.is_float_dtype(column) and name.endswith(")"):
        most = np.fmax.reduce(column.abs().to_numpy(), initial=0.0) or 1.0
        fewest = int(column.abs().between(0, 10, "neither").any())
        decimals = int(np.clip(2 - np.floor(np.log10(most)), fewest, 6))
        written = f"{{:z,.{decimals}f}}".format
    elif pd.api.types.is_float_dtype(column):
        digits = 4 if name in ("last value", "expected") else 3  # 229.4 V against 231.0 V
        written = partial(np.format_float_positional, precision=digits, fractional=False, trim="-")
    return ["" if pd.isna(value) else written(value) for value in column]
