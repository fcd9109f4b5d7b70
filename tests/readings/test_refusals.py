"""A file that is wrong or ambiguous gets a message with the place, the cause and the remedy."""

import zipfile
from io import BytesIO
from typing import get_type_hints

import pandas as pd
import pytest

from dsse_lib.errors import InputError
from dsse_lib.readings.files.cells import grid
from dsse_lib.readings.options import ReadKeywords, ReadOptions
from dsse_lib.readings.reader import read_readings

HEAD = "time,element,phase,quantity,value,sigma\n"
GOOD = "2024-05-16 10:00,load.a,,p_kw,1.5,0.1\n"
ONE = {"element": "load.a"}
LATER = "2024-05-16 10:15,load.a,,p_kw,2.5,0.1\n"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-05-16 11:00,load.a,,p_kw,about 2,", "'about 2' in column 'value' is not a finite"),
        ("2024-05-16 11:00,load.a,,p_kw,inf,", "'inf' .* not a finite"),
        ("2024-05-16 11:00,load.a,,p_kw,1e999,", "not a finite"),
        ("2024-05-16 11:00,load.a,,p_kw,#DIV/0!,", "not a finite"),
        ("2024-05-16 11:00,load.a,,p_kw,2,-0.1", "sigma is negative"),
        ("2024-05-16 11:00,load.a,,p_kww,2,", "'p_kww' is unknown. Did you mean 'p_kw'"),
        ("2024-05-16 11:00,load.a,,s_kva,2,", "'s_kva' is unknown"),
        ("2024-05-16 11:00,load.a,,,2,", "quantity '' is unknown"),
        ("2024-05-16 11:00,load.a,d,p_kw,2,", "'d' is no phase"),
        ("2024-05-16 11:00,,,p_kw,2,", "no element"),
        (",load.a,,p_kw,2,", "the time is missing"),
        ("yesterday,load.a,,p_kw,2,", "'yesterday' is no date"),
        ("2024-02-30 11:00,load.a,,p_kw,2,", "is no date"),
        ("2024-05-16 25:00,load.a,,p_kw,2,", "is no date"),
        ("2024-05-16 11:00,load.a,,p_kw,2,5,", "more cells than the header"),
        ("2024-05-16 11:00,load.a,,p_kw,2,5,0,1", "more cells than the header"),
        ('2024-05-16 11:00,"load.a,,p_kw,2,', "quotation mark"),
        ("2024-05-16 11:00,load.a,,e_kwh,2,", "how long its interval is.*--minutes"),
    ],
)
@pytest.mark.parametrize("above", [0, 1, 30])
def test_a_bad_row_is_named_wherever_it_is(read, row, message, above):
    with pytest.raises(InputError, match=rf"export.csv, row {above + 2}: .*{message}"):
        read(HEAD + GOOD * above + row + "\n" + LATER * 40)


@pytest.mark.parametrize(
    ("text", "message", "settled_by", "expected"),
    [
        (
            "time,kW\n01/02/2024 10:00,1",
            "row 2: .*ambiguous.*--date-order",
            {"date_order": "mdy"},
            1,
        ),
        (
            "time\tkW\n2024-05-16\t1,234",
            "row 2: .*ambiguous.*--decimal",
            {"decimal": "point"},
            1234,
        ),
        ("time;kW\n2024-05-16;1.234", "row 2: .*ambiguous.*--decimal", {"decimal": "comma"}, 1234),
        ('time,kW\n2024-05-16,"1,234"', "ambiguous.*--decimal", {"decimal": "comma"}, 1.234),
        ("time,Usage\n2024-05-16,1", "--quantity", {"quantity": "p_mw"}, 1000),
        ("time,kWh\n2024-05-16,1", "--minutes", {"minutes": 30}, 2),
        ("time,kW\n2024-05-16 10:00 CST,1", "several meanings.*--tz", {"tz": "Asia/Shanghai"}, 1),
        ("time,kW\n2024-05-16 10:00Z,1\n2024-05-16 11:00,1", "row 3: .*--tz", {"tz": "UTC"}, 1),
        ("time,x,y\n2024-05-16,1.5,2.5", "--columns", {"columns": "y=p_kw"}, 2.5),
        (
            "time,Register,kW\n2024-05-16,Import,3\n2024-05-16,Blue,1",
            "row 3: .*'Blue'.*--columns",
            {"columns": "Blue=export"},
            2,
        ),
        (
            "time,kWh\n2024-05-16 10:00,5000\n2024-05-16 10:30,5001\n2024-05-16 11:00,5003",
            "cumulative counter.*--energy",
            {"energy": "cumulative"},
            2,
        ),
        (
            "time,kWh\n"
            + "".join(
                f"2024-05-16 {t},1\n" for t in ("1:00", "2:00", "3:00", "4:00", "5:00", "5:15")
            ),
            "ambiguous: these readings are 60 minutes apart",
            {"minutes": 15},
            4,
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    read, text, message, settled_by, expected
):
    with pytest.raises(InputError, match=message):
        read(text, element="load.a")
    assert read(text, element="load.a", **settled_by)[0]["value"][0] == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        (HEAD, {}, "header but no readings"),
        (HEAD + "2024-05-16 10:00,load.a,,p_kw,,\n", {}, "every value is empty"),
        ("element,quantity,value\nload.a,p_kw,1\n", {}, "column `time`"),
        ("time,element,quantity,sigma\n2024-05-16,load.a,p_kw,1\n", {}, "column `value`"),
        ("time,element,value\n2024-05-16,load.a,1\n", {}, "--quantity"),
        ("time,kW\n2024-05-16,1\n", {}, "--element"),
        ("time,meter,kW\n2024-05-16,m1,1\n", {}, "--element.*--meters"),
        ("time,meter,kW\n2024-05-16,m1,1\n2024-05-17,m2,1\n", {"element": "load.a"}, "one meter"),
        ("time,m1 kW,m2 kW\n2024-05-16,1,2\n", {"element": "load.a"}, "--meters"),
        (HEAD + GOOD, {"element": "load.b"}, "already placed on 'load.a'"),
        (HEAD + GOOD + GOOD.replace("1.5", "1.6"), {}, "row 2: conflicting.*load.a.*1.6 in.*row 3"),
        (HEAD.replace("sigma", "simga") + GOOD, {}, "Did you mean 'sigma'"),
        (HEAD.replace("sigma", "value") + GOOD, {}, "two columns"),
        ("time,element,quantity,value,unit\n2024-05-16,load.a,p_kw,1,W\n", {}, "both p_kw and p_w"),
        ("time;kW\n2024-05-16;1,5\n2024-05-17;2.5\n", {"element": "load.a"}, "one decimal mark"),
        ("time,kW\n13/02/2024,1\n02/14/2024,1\n", {"element": "load.a"}, "row 3: .*one order"),
        ("time,kW\n2024-05-16,1,5\n2024-05-17,2,5\n", {"element": "load.a"}, "decimal commas"),
        ("time,kW\n2024-05-16,1\ntime,W\n2024-05-17,900\n", {"element": "load.a"}, "row 3"),
        ("time,kW,kvar\n2024-05-16,1,2\ntime,kvar,kW\n2024-05-17,2,1\n", ONE, "row 3"),
        (
            "Meter: 1\ntime,kW\n2024-05-16,1\nMeter: 2\n2024-05-17,2\n",
            ONE,
            "row 4: .*another meter",
        ),
        ("time,kW\n2024-05-16,1\nGeneration\ntime,kW\n2024-05-17,2\n", ONE, "row 3: .*register"),
        ("time,kW,sigma (%)\n2024-05-16,1,2\n", ONE, "not in the unit"),
        ("time,kW,V,sigma\n2024-05-16,1,230,2\n", ONE, "not in the unit"),
        ("time,kW,kvar,p std,q std\n2024-05-16,1,2,3,4\n", ONE, "several columns hold a sigma"),
        ("time,Energy (GWh)\n2024-05-16,1\n", ONE | {"quantity": "e_kwh"}, "no column holds"),
        ("time,grid,solar\n2024-05-16,1.5,2.5\n", ONE | {"quantity": "p_kw"}, "which of"),
        ("time,Home kW,Grid kW\n2024-05-16,1,2\n", ONE, "row 2: .*'Home kW', 'Grid kW'"),
        ("a,b,kW\n2024-05-16,2024-05-17,1\n2024-05-18,2024-05-19,1\n", ONE, "which of 'a', 'b'"),
        ("time,load.b kW\n2024-05-16,1\n", ONE, "already placed on 'load.b'"),
        ("time,Meter reading kWh\n2024-05-16,1\n2024-05-17,2\n", ONE, "--energy"),
        ("200,1,E1,1,E1,N1,1,kWh,30,\n300,20240516,1,2,A,,,,,\n", ONE, "row 2: .*NEM12"),
        (HEAD + GOOD, {"tz": "Brussels"}, "Did you mean 'Europe/Brussels'"),
        (HEAD + GOOD, {"tz": "../../etc/passwd"}, "unknown"),
        (HEAD + GOOD, {"quantity": "power"}, "--quantity 'power' is unknown"),
        (HEAD + GOOD, {"columns": "valeu=value"}, "Did you mean 'value'"),
        (HEAD + GOOD, {"timezone": "UTC"}, "no reading option"),
        ("<?xml version='1.0'?><feed/>", {}, "XML"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "Save it as xlsx"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        ("time,Register,kW\n2024-05-16,锦梗 Import,1".encode("gbk"), ONE, "row 2: .*--encoding"),
        (b"PAR1 cut short", {}, "damaged"),
        (bytes(range(256)) * 4, {}, "not a text file"),
    ],
)
def test_mistakes(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_files_with_and_without_offsets_need_a_zone(read):
    with pytest.raises(InputError, match=r"export1.csv: .*--tz"):
        read(HEAD + GOOD.replace("10:00", "10:00Z"), HEAD + LATER)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"absent.csv: cannot be read"):
        read_readings(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_readings(tmp_path)


@pytest.mark.parametrize(
    "limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_CELL_LENGTH"]
)
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(grid, limit, 5)
    with pytest.raises(InputError, match="the limit of 5"):
        read(HEAD + GOOD * 10)


def test_a_workbook_that_unpacks_past_the_limit_is_not_opened(read, monkeypatch):
    def packed(size):
        raw = BytesIO()
        with zipfile.ZipFile(raw, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/workbook.xml", bytes(size))
        return raw.getvalue()

    with pytest.raises(InputError, match=r"unpacks to 30,000,000 bytes.*limit"):
        read(packed(30_000_000))
    monkeypatch.setattr(grid, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="the limit of 1,000"):
        read(packed(2000))


def test_parquet_that_repeats_a_long_text_is_not_unpacked(read, monkeypatch):
    monkeypatch.setattr(grid, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="5,000,000 bytes are more than the limit"):
        read(pd.DataFrame({"element": ["x" * 5000] * 1000}).to_parquet())


def test_editors_see_exactly_the_options_that_are_taken():
    assert get_type_hints(ReadKeywords) == get_type_hints(ReadOptions)
    with pytest.raises(InputError, match=r"no reading option 'meter'\. Did you mean 'meters'"):
        read_readings("export.csv", meter="meters.csv")
