"""Any table, written in any supported form, reads back equal."""

import csv
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dsse_lib.errors import InputError
from dsse_lib.readings.reader import read_with_account
from dsse_lib.readings.safe_csv import to_safe_csv
from dsse_lib.readings.table import as_table

quick = settings(
    max_examples=40, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
ORDER = ["time", "element", "phase", "quantity"]
NAMES = ["007", "7", "NA", "nan", "1e5", "café", "a,b", "a;b", 'say "x"', "-1", "=1+1", "@x", "<b>"]
UNITS = {
    "p_kw": [("p_kw", 1), ("P_W", 1e3), ("p_mw", 1e-3)],
    "q_kvar": [("q_kvar", 1), ("q_var", 1e3), ("Q_MVAR", 1e-3)],
    "vm_v": [("vm_v", 1), ("vm_kv", 1e-3)],
    **{name: [(name, 1)] for name in ("vm_pu", "va_deg", "i_a")},
}
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%Y/%m/%d", "%d %b %Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
numbers = st.integers(-(10**8), 10**8).map(lambda n: n / 1000) | st.floats(-1e6, 1e6, width=32)


@st.composite
def containers(draw):
    """Return a function that saves rows of cells, and the options that its file may need."""
    kind = draw(st.sampled_from(["csv", "csv", "csv", "xlsx", "parquet"]))
    delimiter, mark = draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    above = draw(st.sampled_from([[], [["Export"], []], [["From", "2024-01-01"], ["Rows", "12"]]]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    line_end, has_gap = draw(st.sampled_from(["\n", "\r\n", "\r"])), draw(st.booleans())

    def save(frame, path):
        if kind == "parquet":
            return frame.to_parquet(path)
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        rows = [*above, list(frame), *rows[:1], *[[]] * has_gap, *rows[1:]]
        if kind == "xlsx":
            from openpyxl import Workbook

            book = Workbook()
            for row in rows:
                book.active.append(row)
            for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
                cell.data_type = "s"
            return book.save(path)
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=line_end).writerows(
            [repr(c).replace(".", mark) if isinstance(c, float) else c for c in row] for row in rows
        )
        return path.write_bytes(text.getvalue().encode(encoding))

    return save, {"--decimal": {"decimal": "comma" if mark == "," and kind == "csv" else "point"}}


def read_back(frames, container, answers, **options):
    """Save and read; where the reader asks for an option, give the true answer and read again."""
    save, needs = container
    answers = {**needs, **answers}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"part{k}" for k in range(len(frames))]
        for frame, path in zip(frames, paths, strict=True):
            save(frame, path)
        if "meters" in options:
            (Path(folder) / "map").write_text(to_safe_csv(options["meters"]), encoding="utf-8")
            options["meters"] = Path(folder) / "map"
        while True:
            try:
                return read_with_account(paths, **options)[0]
            except InputError as error:
                asked = [
                    flag for flag in answers if flag in str(error) and "ambiguous" in str(error)
                ]
                if not asked:
                    raise
                options |= answers.pop(asked[0])


def assert_same(found, expected):
    expected = as_table(expected).sort_values(ORDER, ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, check_exact=False, rtol=1e-12, atol=0)


def date_answer(date):
    return {"--date-order": {"date_order": "mdy" if date.startswith("%m") else "dmy"}}


@st.composite
def tables(draw):
    keys = st.tuples(
        st.integers(0, 3000),
        st.sampled_from(["source", *(f"load.{name}" for name in NAMES)]).map(str.lower),
        st.sampled_from(["", "a", "b", "c", "ab", "bc", "ca"]),
        st.sampled_from(list(UNITS)),
    )
    table = pd.DataFrame(draw(st.lists(keys, min_size=1, max_size=8, unique=True)), columns=ORDER)

    def column(strategy):
        return np.array(draw(st.lists(strategy, min_size=len(table), max_size=len(table))), float)

    start = pd.Timestamp(
        draw(st.sampled_from(["2024-01-31", "2024-05-05", "2023-12-31"])), tz="UTC"
    )
    table["time"] = start + pd.to_timedelta(table["time"], unit="min")
    table["value"] = column(numbers)
    table["sigma"] = column(st.none() | numbers.map(abs))
    table["minutes"] = column(st.sampled_from([0, 0.5, 15, 60]))
    table["received"] = table["time"] + pd.to_timedelta(
        column(st.none() | st.integers(1, 2000)), "min"
    )
    return table


@quick
@given(tables())
def test_the_printed_table_reads_back_exactly(table):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "printed.csv"
        path.write_text(to_safe_csv(table), encoding="utf-8")
        expected = as_table(table).sort_values(ORDER, ignore_index=True)
        pd.testing.assert_frame_equal(read_with_account(path)[0], expected, check_exact=True)


@quick
@given(tables(), containers(), st.data())
def test_a_row_for_each_reading(table, container, data):
    def pick(choices):
        return data.draw(st.sampled_from(choices))

    frame, date, clock = table.copy(), pick(DATES), pick([*CLOCKS, "%H:%M:%S%z"])
    units = [pick(UNITS[name]) for name in table["quantity"]]
    frame["quantity"] = [name for name, _ in units]
    frame[["value", "sigma"]] *= np.array([[factor] for _, factor in units])
    local = {name: table[name].dt.tz_convert("America/New_York") for name in ("time", "received")}
    for name, times in local.items():
        frame[name] = times.dt.strftime(f"{date} {clock}")
    if pick([False, True]):
        frame["date"], frame["time"] = (local["time"].dt.strftime(part) for part in (date, clock))
    frame = frame[data.draw(st.permutations(list(frame)))].rename(columns=pick([str, str.upper]))
    frames = pick([[frame], [frame[::-1]], [frame, frame[:1]]])
    assert_same(read_back(frames, container, date_answer(date), tz="America/New_York"), table)


@quick
@given(containers(), st.data())
def test_interval_data_in_any_layout(container, data):
    def pick(choices):
        return data.draw(st.sampled_from(choices))

    meters = data.draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    minutes, date, clock = pick([120, 360]), pick(DATES), pick(CLOCKS)
    step, zone = pd.Timedelta(minutes=minutes), pick([None, "Asia/Kolkata"])
    first = pd.Timestamp(pick(["2024-01-31", "2024-05-05", "2024-12-12"]), tz=zone)
    starts = first + step * pd.RangeIndex(pick([1, 2]) * 1440 // minutes)
    power_kw = (
        np.random.default_rng(pick(range(9))).integers(-9999, 9999, (len(starts), len(meters)))
        / 500
    )
    unit, factor = pick(
        [("kW", 1), ("W", 1000), ("MW", 1e-3), ("kWh", minutes / 60), ("Wh", minutes / 0.06)]
    )
    wide = pd.DataFrame(power_kw * factor, columns=meters)
    sides = pick([["Start"], ["End"], ["Start", "End"]])
    times = {
        side: (starts + step * int(side == "End")).strftime(f"{date} {clock}") for side in sides
    }
    long = wide.assign(**times).melt(sides, var_name="Meter", value_name="Value")
    flows = {"Import": long["Value"].clip(lower=0), "Export": (-long["Value"]).clip(lower=0)}
    days = wide.set_index([starts.strftime(date), starts.strftime("%H:%M")]).rename_axis(
        ["Date", None]
    )
    layouts = {
        "long": long.assign(Unit=unit),
        "wide": wide.assign(**times),
        "wide with units": wide.rename(columns=lambda name: f"{name} ({unit})").assign(**times),
        "registers": pd.concat(
            long.assign(Value=v, Register=f"{k} [{unit}]") for k, v in flows.items()
        ),
        "register columns": long.drop(columns="Value").assign(
            **{f"{k} {unit}": v for k, v in flows.items()}
        ),
        "days": pd.concat({m: days[m].unstack() for m in meters}, names=["Meter"]).reset_index(),
    }
    layout = pick(list(layouts))
    elements = [f"load.{k}" for k in range(len(meters))]
    found = read_back(
        [layouts[layout][:: pick([1, -1])].reset_index(drop=True)],
        container,
        date_answer(date),
        meters=pd.DataFrame({"meter": meters, "element": elements}),
        quantity=unit if layout in ("wide", "days") else None,
        tz=zone,
    )
    expected = pd.DataFrame(power_kw, columns=elements).assign(time=starts + step)
    expected = expected.melt("time", var_name="element").assign(quantity="p_kw", minutes=minutes)
    assert_same(found, expected)
