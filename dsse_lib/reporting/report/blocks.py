"""Shows the report's parts in a notebook. Whatever came from a user's file is escaped here."""

import warnings
from collections.abc import Callable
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
from dsse_lib.reporting.results import Results

_LONGEST_UNBROKEN = 34
_HTML = Environment(autoescape=True)
# These classes keep Jupyter from typesetting a name with dollar signs.
_BLOCK = '<div class="mathjax_ignore tex2jax_ignore {}">{}</div>'
_NOTE = _HTML.from_string(_BLOCK.format("note", "<p>{{ text }}</p>"))
_CAUTION = _HTML.from_string(_BLOCK.format("caution", "<p><b>Note.</b> {{ text }}</p>"))
_ALARM = _HTML.from_string(_BLOCK.format("caution alarm", "<p><b>Warning.</b> {{ text }}</p>"))
_CARDS = _HTML.from_string(
    _BLOCK.format(
        "cards",
        '{% for row in rows %}<p class="card{{ " alarm" if row.alarming }}">'
        "<span>{{ row.what }}</span> <b>{{ row.value }}</b> <span>{{ row.where }}</span></p>"
        "{% endfor %}",
    )
)
_TABLE = _HTML.from_string(
    _BLOCK.format(
        "table",
        "<table><thead><tr>{% for name in names %}"
        '<th class="{{ kinds[loop.index0] }}">{{ name }}</th>{% endfor %}</tr></thead><tbody>'
        "{% for row in rows %}<tr>{% for cell in row %}"
        '<td class="{{ kinds[loop.index0] }}">{{ cell }}</td>{% endfor %}</tr>{% endfor %}'
        "</tbody></table>",
    )
)


class Blocks:
    """Displays sentences, tables and figures, and also saves the last two if given `results`."""

    def __init__(self, results: Results | None = None) -> None:
        self._results = results

    def show(self, name: str, part: Figure | pd.DataFrame | str | None) -> None:
        """Display a part under the name of its file. None and "" display nothing."""
        if isinstance(part, Figure):
            self._figure(name, part)
        elif isinstance(part, pd.DataFrame):
            self._table(name, part)
        elif part:
            _display(_NOTE.render(text=part), part)

    def cautions(self, lines: list[str], *, grave: str = "") -> None:
        """Display each line in a box, after the `grave` one in a louder box."""
        for template, line in [(_ALARM, grave), *((_CAUTION, line) for line in lines)]:
            if line:
                _display(template.render(text=line), line)

    def cards(self, name: str, figures: pd.DataFrame) -> None:
        """Display the columns what, value and where as cards, marked if `alarming`."""
        self._save(name, figures.replace("\n", " ", regex=True))
        text = "\n".join(f"{row.what}: {row.value}" for row in figures.itertuples())
        _display(_CARDS.render(rows=figures.itertuples()), text)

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
        display(bundle, raw=True, metadata={"image/png": {"alt": alt}})

    def _table(self, name: str, table: pd.DataFrame) -> None:
        self._save(name, table)
        cells = pd.DataFrame({name: _as_text(table[name]) for name in table})
        kinds = [_kind(table[name], cells[name]) for name in table]
        html = _TABLE.render(names=table.columns, kinds=kinds, rows=cells.to_numpy())
        _display(html, cells.to_string(index=False))

    def _save(self, name: str, table: pd.DataFrame) -> None:
        if self._results:
            self._results.table(name, table.map(lambda x: escape(x) if isinstance(x, str) else x))


def _kind(column: pd.Series, texts: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return "number"
    return "short" if all(len(text) <= _LONGEST_UNBROKEN for text in texts) else "text"


def _as_text(column: pd.Series) -> list[str]:
    """Numbers under one unit share their decimals; the others have significant digits."""
    name = str(column.name)
    written: Callable[[Any], str] = str
    if pd.api.types.is_integer_dtype(column):
        written = "{:,}".format
    elif pd.api.types.is_float_dtype(column) and name.endswith(")"):
        most = np.fmax.reduce(column.abs().to_numpy(), initial=0.0) or 1.0
        digits = 4 if name.endswith("(p.u.)") and most >= 1 else 3
        fewest = int(column.abs().between(0, 10, "neither").any())
        decimals = int(np.clip(digits - 1 - np.floor(np.log10(most)), fewest, 6))
        written = f"{{:z,.{decimals}f}}".format
    elif pd.api.types.is_float_dtype(column):
        digits = 4 if name in ("last value", "expected") else 3  # 229.4 V against 231.0 V
        written = partial(np.format_float_positional, precision=digits, fractional=False, trim="-")
    return ["" if pd.isna(value) else written(value) for value in column]


def _display(html: str, text: str) -> None:
    display({"text/html": html.replace(" %", "\xa0%"), "text/plain": text}, raw=True)
