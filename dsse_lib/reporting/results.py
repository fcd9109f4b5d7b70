"""Saves what a notebook produces: figures, CSV tables and its verdicts on claims."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from dsse_lib.errors import InputError
from dsse_lib.reporting import verdicts
from dsse_lib.resources import KEEP_EARLIER
from dsse_lib.writing.drafts import drafting, turn_in
from dsse_lib.writing.ownership import digest
from dsse_lib.writing.staging import publish

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLAIM_COLUMNS = ["paper", "item", "published", "ours", "verdict", "reason"]
VERDICTS = (
    *verdicts.OF_A_PAPER,
    verdicts.NOT_COMPARABLE,
    *verdicts.OF_A_TARGET,
    *verdicts.OF_AN_EXTENSION,
    verdicts.NOT_TESTED,
)
_OURS = "This work"
# Without a date or a version, the same figure gives the same file. `ownership` knows these forms.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": None},
    "pdf": {"Creator": "dsse-compendium", "Producer": None, "CreationDate": None},
    "svg": {"Creator": "dsse-compendium", "Date": None},
}
_SAVED: dict[Path, dict[str, str]] = {}  # digests by folder and name, where files keep no stamp


class Results:
    """The folder `out_dir/notebook`, and what one run of that notebook puts in it.

    Each file is saved whole. One that would replace a file of the user's is left out, with a
    warning.

    Args:
        out_dir: The folder that holds the results of all notebooks.
        notebook: The name of this notebook's own folder, which is made if it is missing.
        anew: Withdraw the verdicts of an earlier run, so that a run which stops halfway does not
            leave them beside its new tables.
    """

    def __init__(self, out_dir: str | Path, notebook: str, *, anew: bool = False) -> None:
        self.folder = Path(out_dir) / notebook
        self.folder.mkdir(parents=True, exist_ok=True)
        self._claims: dict[tuple[str, str], dict[str, Any]] = {}
        if anew and (self.folder / "claims.csv").is_file():
            self.claims([])

    def keep_earlier(self, reason: str) -> None:
        """Have `dsse run` keep this notebook's earlier results, if there are any.

        Args:
            reason: Why this run cannot replace them, as a sentence for the user.
        """
        self._save(KEEP_EARLIER, lambda path: path.write_text(reason, "utf-8"))

    def figure(self, name: str, figure: "Figure", formats: Sequence[str] = ("png",)) -> None:
        """Save a figure. A notebook still shows it at the end of the cell.

        Args:
            name: The file's name, without a suffix.
            figure: A matplotlib figure.
            formats: Any of "png", "pdf" and "svg".
        """
        from matplotlib import rc_context

        formats = [formats] if isinstance(formats, str) else formats
        for unknown in set(formats) - _METADATA.keys():
            raise InputError(f"A figure is saved as {', '.join(_METADATA)}, not as {unknown!r}.")
        for form in formats:
            save = partial(figure.savefig, dpi=150, bbox_inches="tight", metadata=_METADATA[form])
            with rc_context({"svg.hashsalt": name, "pdf.fonttype": 42}):  # journals refuse type 3
                self._save(f"{name}.{form}", save)

    def table(self, name: str, table: pd.DataFrame | pd.Series, digits: int = 3) -> "Shown":
        """Save a table as CSV, to six significant digits.

        Args:
            name: The file's name, without a suffix.
            table: The table. Its index is saved unless it only numbers the rows.
            digits: The significant digits to display.

        Returns:
            The table, for display at the end of a cell.
        """
        frame = pd.DataFrame(table)
        index = _index_has_meaning(frame)
        self._save(
            f"{name}.csv",
            lambda path: frame.to_csv(path, index=index, float_format="%.6g", lineterminator="\n"),
        )
        return Shown(frame, digits)

    def claim(
        self,
        paper: str,
        item: str,
        published: str,
        ours: object,
        cases: ArrayLike | None,
        reason: str = "",
    ) -> None:
        """Judge what a paper itself claims, and save the verdict.

        A mean score of 0.9 or more is "reproduced", and one of 0.5 or more "partly reproduced".

        Args:
            paper: The authors, as "Dobbe et al.".
            item: The figure, table or sentence.
            published: What the paper reports.
            ours: What this run measured, as a number or a text.
            cases: A truth value or a score from `agreement` for each case, in any shape. An empty
                list means that this run did not test the claim, and None that it cannot be
                compared.
            reason: What a reader needs to know to weigh the verdict.
        """
        if cases is None:
            self.claims([(paper, item, published, ours, verdicts.NOT_COMPARABLE, reason)])
        else:
            verdict, count = verdicts.judge(cases, verdicts.OF_A_PAPER)
            self.claims([(paper, item, published, ours, verdict, f"{count} {reason}".strip())])

    def extension(
        self, item: str, expected: str, ours: object, cases: ArrayLike, reason: str = ""
    ) -> None:
        """Judge a claim of our own, which no paper makes, by the same rule as `claim`.

        Args:
            item: What is claimed.
            expected: What we expected to measure.
            ours: What this run measured, as a number or a text.
            cases: A truth value or a score from `agreement` for each case, in any shape.
            reason: What a reader needs to know to weigh the verdict.
        """
        verdict, count = verdicts.judge(cases, verdicts.OF_AN_EXTENSION)
        self.claims([(_OURS, item, expected, ours, verdict, f"{count} {reason}".strip())])

    def target(
        self, item: str, target: str, ours: object, is_met: bool | None, reason: str = ""
    ) -> None:
        """Save whether a target of this work is met.

        Args:
            item: What is measured.
            target: The target in words, as "at most 1.15".
            ours: What this run measured, as a number or a text.
            is_met: Whether the target is met, or None if this run did not test it.
            reason: What a reader needs to know to weigh the verdict.
        """
        verdict = verdicts.NOT_TESTED if is_met is None else verdicts.OF_A_TARGET[not is_met]
        self.claims([(_OURS, item, f"target: {target}", ours, verdict, reason)])

    def verdicts(self) -> "Shown":
        """Return every verdict of this run, for display."""
        return Shown(pd.DataFrame(list(self._claims.values()), columns=CLAIM_COLUMNS))

    def claims(self, rows: Iterable[Mapping[str, Any] | Sequence[Any]] | pd.DataFrame) -> "Shown":
        """Add rows that are already judged to claims.csv, which `dsse run` merges.

        Prefer `claim`, `extension` and `target`, which judge by the one rule.

        Args:
            rows: Mappings or sequences of paper, item, published, ours, verdict and reason. A
                verdict is one of `VERDICTS`, or a truth value for "reproduced" and "not
                reproduced".

        Returns:
            These rows, for display.
        """
        listed = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
        claims = [_as_claim(row) for row in listed]
        self._claims.update({(claim["paper"], claim["item"]): claim for claim in claims})
        self.table("claims", pd.DataFrame(list(self._claims.values()), columns=CLAIM_COLUMNS))
        return Shown(pd.DataFrame(claims, columns=CLAIM_COLUMNS))

    def _save(self, name: str, write: Callable[[Path], object]) -> None:
        path = self.folder / name
        saved = _SAVED.setdefault(path.parent.absolute(), {})
        with drafting(path.parent) as draft, turn_in(path.parent):
            write(draft / path.name)
            try:
                publish(draft, path.parent, recorded=saved, by_header=True)
            except InputError as error:
                warnings.warn(f"Not saved: {error}", stacklevel=3)
            else:
                saved[path.name] = digest(path)


class Shown:
    """A table as a notebook displays it: whole, and rounded.

    Args:
        table: The table.
        digits: The significant digits to which its floats are rounded.
    """

    def __init__(self, table: pd.DataFrame, digits: int = 3) -> None:
        self._text = table.astype(object).map(lambda value: _rounded(value, digits))
        self._index = _index_has_meaning(table)

    def __repr__(self) -> str:
        return self._text.to_string(index=self._index)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return self._text.to_html(index=self._index, border=0)


def _rounded(value: Any, digits: int) -> str:
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if pd.api.types.is_float(value):
        return f"{float(f'{value:.{digits}g}') + 0.0:g}"  # adding zero turns -0 into 0
    return str(value)


def _index_has_meaning(table: pd.DataFrame) -> bool:
    named = any(name is not None for name in table.index.names)
    return named or not pd.api.types.is_integer_dtype(table.index)


def _as_claim(row: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    given = row if isinstance(row, Mapping) else dict(zip(CLAIM_COLUMNS, row, strict=True))
    claim = {"reason": "", **given}
    if set(claim) != set(CLAIM_COLUMNS):
        raise ValueError(f"A claim has the fields {CLAIM_COLUMNS}, not {list(given)}.")
    if pd.api.types.is_bool(claim["verdict"]):
        claim["verdict"] = "reproduced" if claim["verdict"] else "not reproduced"
    if claim["verdict"] not in VERDICTS:
        raise ValueError(f"The verdict {claim['verdict']!r} is not one of {VERDICTS}.")
    return claim | {"ours": _rounded(claim["ours"], 3)}
