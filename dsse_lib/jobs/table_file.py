"""Writes a result table a chunk at a time, as CSV or parquet."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from dsse_lib.readings.safe_csv import escape

_TEXT_COLUMNS = ("bus", "element", "phase", "quantity", "reason", "verdict", "side")
_COUNT_COLUMNS = ("readings", "flagged")
_OFTEN_EQUAL = {"vm_ln_pu": "vm_pu", "vm_ln_std_pu": "vm_std_pu"}  # where there is no neutral
_BATCH_ROWS = 32_768
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


class TableFile:
    """A file of one table, in the format that its suffix names. It may have no rows.

    CSV has times in ISO 8601, every digit of each number, and text that a spreadsheet cannot take
    for a formula. Arrow writes it, about ten times as fast as pandas would.
    """

    def __init__(self, path: Path) -> None:
        self._is_csv = path.suffix == ".csv"
        self._file = path.open("wb")
        self._parquet: parquet.ParquetWriter | None = None

    def __enter__(self) -> "TableFile":
        return self

    def __exit__(self, *_error: object) -> None:
        with self._file:
            if self._parquet:
                self._parquet.close()

    def append(self, table: pd.DataFrame, n_times: int = 1) -> None:
        """Add rows. Each call gives the same columns, and `time` has a datetime type.

        If the same names repeat at each of `n_times` times, they are only converted once.
        """
        arrays = {name: self._array(table[name], n_times) for name in table}
        if self._is_csv:
            self._append_csv(arrays)
            return
        arrow = pa.table(arrays)
        if self._parquet is None:
            repeating = [name for name in table if name in ("time", *_TEXT_COLUMNS)]
            self._parquet = parquet.ParquetWriter(
                self._file, arrow.schema, use_dictionary=repeating, write_statistics=["time"]
            )
        if len(table):
            self._parquet.write_table(arrow)

    def _array(self, column: pd.Series, n_times: int) -> pa.Array:
        """Return a column as Arrow's. For CSV, text and times are dictionaries of their texts."""
        if column.name in _COUNT_COLUMNS:
            return pa.array(column.to_numpy(int))
        if column.name in _TEXT_COLUMNS:
            once = column.iloc[: len(column) // n_times]
            codes, distinct = pd.factorize(once, use_na_sentinel=False)
            texts = [escape(str(text)) if self._is_csv else text for text in distinct]
            codes = np.tile(codes, n_times)
        elif column.name != "time":
            return pa.array(column.to_numpy(float), from_pandas=True)
        elif self._is_csv:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            texts = [time.isoformat() for time in distinct]
        else:  # `column.dt` would keep the column in a cycle, until the garbage collector came
            return pa.array(pd.DatetimeIndex(column).as_unit("ns"))
        array = pa.DictionaryArray.from_arrays(codes, pa.array(texts, pa.string()))
        return array if self._is_csv else array.dictionary_decode()

    def _append_csv(self, arrays: dict[str, pa.Array]) -> None:
        if not self._file.tell():
            self._file.write(f"{','.join(arrays)}\n".encode())
        coded = [name for name, array in arrays.items() if pa.types.is_dictionary(array.type)]
        texts = (text for name in coded for text in arrays[name].dictionary.to_pylist())
        quoting = "needed" if any(map(_NEEDS_QUOTES.search, texts)) else "none"  # all text, or none
        options = csv.WriteOptions(include_header=False, quoting_style=quoting)
        # Finding a number's digits takes most of the time, so equal columns share theirs.
        twins = {
            name: first
            for name, first in _OFTEN_EQUAL.items()
            if quoting == "none" and name in arrays and arrays[name].equals(arrays[first])
        }
        for batch in pa.table(arrays).to_batches(_BATCH_ROWS):
            columns = dict(zip(arrays, batch.columns, strict=True))
            for name in (*coded, *twins.values()):
                columns[name] = columns[name].cast(pa.string())
            columns |= {name: columns[first] for name, first in twins.items()}
            csv.write_csv(pa.table(columns), self._file, options)
