"""Rewrites the numbers and tables that README.md and docs/ quote from the CSV files in figures/.

    python docs/update_figures.py [--check] [--figures DIR] [PAGE ...]

A number is a link to its file, whose title picks the cell. A table follows a comment that picks
its columns and rows. "Quoting a result" in docs/architecture.md gives the grammar.
"""

import argparse
import csv
import re
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_SOURCE = r'(?:\.\./)*figures/(?P<file>[^\s"]+\.csv) "(?P<query>[^"]*)"'
_NUMBER = re.compile(rf"\[[^\[\]]*\](?P<link>\({_SOURCE}\))")
_TABLE = re.compile(rf"^(?P<comment><!-- table {_SOURCE} -->\n)(?:.+\n)*", re.MULTILINE)
_FENCED = re.compile(r"(^```.*?^```$)", re.MULTILINE | re.DOTALL)
_COLUMN = re.compile(r"(?P<name>.+?)(?: (?P<form>\{.*?\}[^{}]*?))?(?: -> (?P<heading>.+))?")
_SUMMARIES: dict[str, Callable[[list[float]], float]] = {
    "min": min,
    "max": max,
    "mean": statistics.fmean,
    "median": statistics.median,
}

Row = dict[str, str]


class QuoteError(Exception):
    """A quotation names a file, a column or a row that figures/ does not have."""


def pages() -> list[Path]:
    """Return every page of the manual."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def updated(text: str, figures: Path) -> tuple[str, list[str]]:
    """Return the page with its quotations renewed, and why any could not be."""
    problems = []

    def renew(match: re.Match[str]) -> str:
        try:
            columns, rows = _select(figures / match["file"], match["query"])
            if match.re is _TABLE:
                return match["comment"] + _table(columns, rows)
            return f"[{_number(columns, rows)}]{match['link']}"
        except QuoteError as error:
            problems.append(f'{match["file"]} "{match["query"]}": {error}')
            return match[0]

    parts = _FENCED.split(text)
    parts[::2] = [_TABLE.sub(renew, _NUMBER.sub(renew, prose)) for prose in parts[::2]]
    return "".join(parts), problems


def _select(path: Path, query: str) -> tuple[list[str], list[Row]]:
    """Return the columns that `query` lists, and the rows that meet its conditions."""
    if not path.is_file():
        raise QuoteError("there is no such file; run `make figures`")
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    if not rows:
        raise QuoteError("the file has no rows")
    listed, _, conditions = " ".join(query.split()).partition(" where ")
    columns = list(rows[0]) if listed == "*" else listed.split("; ")
    for condition in filter(None, conditions.split("; ")):
        name, _, pattern = condition.partition("=")
        name = _column_named(name, rows[0])
        held = sorted({row[name] for row in rows})
        wanted = _matching(pattern, held)
        rows = [row for row in rows if row[name] in wanted]
        if not rows and listed == "count":
            break
        if not rows:
            raise QuoteError(f"no row has {condition}; there are {held}")
    return columns, rows


def _matching(pattern: str, texts: list[str]) -> list[str]:
    """Return the texts that match. A star is a wildcard unless, as in PM*, it is part of a name."""
    if pattern in texts:
        return [pattern]
    expression = ".*".join(map(re.escape, pattern.split("*")))
    return [text for text in texts if re.fullmatch(expression, text)]


def _column_named(pattern: str, row: Row) -> str:
    names = _matching(pattern, list(row))
    if len(names) != 1:
        raise QuoteError(f"{pattern!r} is not exactly one of the columns {list(row)}")
    return names[0]


def _parsed(column: str) -> tuple[str, str | None, str | None]:
    match = _COLUMN.fullmatch(column)
    if match is None:
        raise QuoteError("no column is named")
    return match["name"], match["form"], match["heading"]


def _number(columns: list[str], rows: list[Row]) -> str:
    if len(columns) != 1:
        raise QuoteError("a number comes from one column")
    if columns == ["count"]:
        return str(len(rows))
    name, form, _ = _parsed(columns[0])
    summary = re.fullmatch(rf"({'|'.join(_SUMMARIES)})\((.+)\)", name)
    name = _column_named(summary[2] if summary else name, rows[0])
    if summary:
        try:
            values = [float(row[name]) for row in rows if row[name]]
            return _shown(repr(_SUMMARIES[summary[1]](values)), form)
        except ValueError as error:
            raise QuoteError(f"{name!r} does not hold numbers") from error
    if len(rows) != 1 or not rows[0][name]:
        raise QuoteError(f"{len(rows)} rows match, or the cell is empty; one value is needed")
    return _shown(rows[0][name], form)


def _table(columns: list[str], rows: list[Row]) -> str:
    parsed = [_parsed(column) for column in columns]
    chosen = [(_column_named(name, rows[0]), form, heading) for name, form, heading in parsed]
    lines = [[_escaped(heading or name) for name, _, heading in chosen], ["---"] * len(chosen)]
    lines += [[_shown(row[name], form) for name, form, _ in chosen] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _shown(cell: str, form: str | None) -> str:
    """Return a number in `form`, by default whole or to three significant digits; text as it is."""
    try:
        value = float(cell)
    except ValueError:
        return _escaped(cell)
    if form:
        text = form.format(value).replace("%", " %").replace("  %", " %")
    elif cell.isdigit():
        text = cell
    else:
        text = f"{value:.2e}" if 0 < abs(value) < 0.01 else f"{float(f'{value:.3g}'):g}"
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text)


def _escaped(text: str) -> str:
    plain = " ".join(text.split()).replace("[", "(").replace("]", ")")
    return re.sub(r"([|*<])", r"\\\1", plain)


def main(arguments: list[str] | None = None) -> int:
    """Rewrite the pages, or only compare them. Return 1 if any is left out of step."""
    parser = argparse.ArgumentParser(description="Renew the numbers quoted from figures/.")
    parser.add_argument("pages", nargs="*", type=Path, help="by default README.md and docs/")
    parser.add_argument("--check", action="store_true", help="print new lines, and write nothing")
    parser.add_argument("--figures", type=Path, default=ROOT / "figures", metavar="DIR")
    options = parser.parse_args(arguments)
    out_of_step = False
    for page in options.pages or pages():
        old = page.read_text(encoding="utf-8")
        new, problems = updated(old, options.figures)
        if new != old and options.check:
            lines = [line for line in new.splitlines() if line not in old.splitlines()]
            problems.append("\n    ".join(["is out of date; its new lines are", *lines]))
        elif new != old:
            page.write_text(new, encoding="utf-8", newline="\n")
            print(f"Updated {page.name}")
        for problem in problems:
            print(f"{page.name}: {problem}", file=sys.stderr)
        out_of_step |= bool(problems)
    return int(out_of_step)


if __name__ == "__main__":
    sys.exit(main())
