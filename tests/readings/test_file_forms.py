"""Forms that were once misread, each with its right value, and what the command prints."""

import datetime as dt
from io import BytesIO

import pandas as pd
import pytest
from openpyxl import Workbook
from typer.testing import CliRunner

from dsse_lib.cli import app
from dsse_lib.errors import InputError
from dsse_lib.readings.files.cells.lists import read_rows
from dsse_lib.readings.reader import read_readings
from dsse_lib.readings.table import as_table

ONE = {"element": "load.a"}
MAP = "meter,element\n007,load.a\nm2,load.b\n"


def test_the_clean_table_keeps_its_end_stamps_when_split_into_date_and_time(read):
    rows = "".join(f"2024-05-16,{hour:02}:00,load.a,p_kw,1,60\n" for hour in range(24))
    table, _ = read("date,time,element,quantity,value,minutes\n" + rows)
    assert table["time"].dt.hour.tolist() == list(range(24))


def test_an_interval_that_ends_on_the_next_day_takes_each_date_from_its_own_column(read):
    text = "a;b;c;d;kWh\n16/05/2024;23:30;16/05/2024;23:45;1\n16/05/2024;23:45;17/05/2024;00:00;2\n"
    times = read(text, **ONE)[0]["time"]
    assert times.astype(str).tolist() == ["2024-05-16 23:45:00", "2024-05-17 00:00:00"]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,AM/PM,kW\n2024-05-16,01:00,PM,2\n",
        "Date,Hour,Minute,kW\n2024-05-16,13,0,2\n",
        "id,local_15min,kW\n661,2024-05-16 13:00,2\n",
        "Date,1 am kW,1 pm kW\n2024-05-16,,2\n",
    ],
)
def test_one_in_the_afternoon(read, text):
    table, _ = read(text, **ONE, minutes=60, stamp="end")
    assert table[["time", "value"]].to_numpy().tolist() == [[pd.Timestamp("2024-05-16 13:00"), 2]]


def test_received_may_be_a_spreadsheets_number(read):
    table, _ = read("time,element,quantity,value,received\n45428.25,load.a,p_kw,1,45428.5\n")
    assert table["received"].tolist() == [pd.Timestamp("2024-05-16 12:00")]


def test_received_alone_may_make_the_dates_ambiguous(read):
    text = "time,kW,value,received\n05/05/2024 10:00,1,,05/06/2024 00:00\n"
    with pytest.raises(ValueError, match=r"'05/06/2024 00:00' is ambiguous"):
        read(text, **ONE)


def test_nem12_keeps_standard_time_in_summer(read):
    text = f"200,007,E1,1,E1,N1,1,kWh,30,\n300,20240116,{'1,' * 48}A,,,,\n"
    table, _ = read(text, meters=MAP, tz="Australia/Sydney")
    assert table["time"][0] == pd.Timestamp("2024-01-16 00:30+10:00")


def test_power_without_a_unit_is_not_dropped_beside_a_voltage(read):
    table, _ = read("time,a_act_power,a_voltage\n2024-05-16,100,230\n", **ONE, quantity="p_w")
    assert table.iloc[:, 2:5].to_numpy().tolist() == [["a", "p_kw", 0.1], ["a", "vm_v", 230]]


@pytest.mark.parametrize(("title", "sign"), [("Injection (kW)", -1), ("Export\nUnit: kW", 1)])
def test_a_title_may_say_that_all_values_are_exports(read, title, sign):
    assert read(f"{title}\ntime,value\n2024-05-16,2\n", **ONE)[0]["value"].tolist() == [2 * sign]


def test_each_status_is_for_the_column_before_it(read):
    text = "time,007,Status 1,m2,Status 2\n2024-05-16,1.5,Invalid,2.5,No error\n"
    assert read(text, meters=MAP, quantity="p_kw")[0]["value"].tolist() == [2.5]


def test_a_status_for_each_interval_of_a_day(read):
    text = "Date,00:30,Flag,01:00,Flag\n2024-05-16,1,Invalid,2,A\n"
    assert read(text, **ONE, quantity="e_kwh")[0]["value"].tolist() == [4]


def test_intervals_named_without_a_colon(read):
    header = ",".join(f"kwh_{hour:02}00" for hour in range(1, 25))
    table, _ = read(f"date,{header}\n2024-05-16{',2' * 24}\n", **ONE)
    assert table["time"].dt.hour.tolist() == [*range(1, 24), 0]


@pytest.mark.parametrize("names", [range(1, 31), ["tz", "std", "length", "status", "day"]])
def test_meters_may_be_named_like_intervals_or_other_columns(read, names):
    meters = "meter,element\n" + "".join(f"{name},load.{name}\n" for name in names)
    text = f"time,{','.join(map(str, names))}\n2024-05-16{',15' * len(names)}\n"
    table, _ = read(text, meters=meters, quantity="p_kw")
    assert set(table["element"]) == {f"load.{name}" for name in names}


def test_british_register_codes(read):
    rows = "".join(f"16/05/2024,{code},{k}\n" for k, code in enumerate(["AE", "RE", "RI", "AI"]))
    table, _ = read("Date,Type,Value\n" + rows, **ONE, quantity="e_kwh", minutes=60)
    assert table[["quantity", "value"]].to_numpy().tolist() == [["p_kw", 3], ["q_kvar", 1]]


def test_an_empty_length_is_an_instant_under_start_stamps_too(read):
    text = "start,kW,minutes\n2024-05-16 10:00,1,15\n2024-05-16 10:30,2,\n"
    assert read(text, **ONE)[0]["time"].dt.minute.tolist() == [15, 30]


def test_a_row_of_dashes_for_units(read):
    table, _ = read("time,007,m2\n-,-,-\n2024-05-16,1,2\n", meters=MAP, quantity="p_kw")
    assert table["element"].tolist() == ["load.a", "load.b"]


def test_sigma_in_another_language(read):
    text = "heure;élément;grandeur;valeur;écart-type\n16/05/2024 10:00;load.a;p_kw;1,5;0,1\n"
    assert read(text)[0]["sigma"].tolist() == [0.1]


@pytest.mark.parametrize(
    ("text", "meters", "caution"),
    [
        ("time,007,m2\n2024-05-16,1,2\n2024-05-17,2\n", MAP, "row 3 have fewer cells"),
        ("time,meter,kW,Multiplier\n2024-05-16,007,1,40\n", MAP, "not multiplied"),
        ("time,meter,kW,szórás\n2024-05-16,007,1,0.5\n", MAP, "numbers in column 'szórás'"),
        ("time,007\n2024-05-16,1\n", "meter,element,scale\n007,load.a,40\n", "does not scale"),
    ],
)
def test_what_may_change_a_value_is_not_ignored_in_silence(read, text, meters, caution):
    _, account = read(text, meters=meters, quantity="p_kw")
    assert caution in " ".join(account.cautions())


def test_a_workbook_with_dates_padded_numbers_and_a_hidden_sheet(read):
    book = Workbook()
    book.active.append(["Meter", "Time", "kW"])
    book.active.append([7, pd.Timestamp("2024-05-16 09:59:59.997"), 1.234])
    book.active["A2"].number_format = "000"
    book.create_sheet("old").sheet_state = "hidden"
    book.save(raw := BytesIO())
    table, account = read(raw.getvalue(), meters=MAP)
    assert table.iloc[0, [0, 1, 4]].tolist() == [pd.Timestamp("2024-05-16 10:00"), "load.a", 1.234]
    assert "hidden sheets 'old'" in account.cautions()[0]


def test_python_users_get_cautions_as_warnings(tmp_path):
    path = tmp_path / "twice.csv"
    path.write_text("time,kW\n" + "2024-05-16,1\n" * 2)
    with pytest.warns(UserWarning, match="exact duplicates"):
        assert len(read_readings(path, **ONE)) == 1


def test_the_command_prints_the_table_and_no_formula(tmp_path):
    path = tmp_path / "export.csv"
    path.write_text("time;element;W\n16.05.2024 12:00;=1+1;-1500\n")
    result = CliRunner().invoke(app, ["readings", str(path), "--tz", "Europe/Berlin"])
    assert result.stdout.splitlines() == [
        "time,element,phase,quantity,value,sigma,minutes,received",
        "2024-05-16T10:00:00+00:00,'=1+1,,p_kw,-1.5,,0.0,",
    ]
    assert "p_w to p_kw" in result.stderr


@pytest.mark.parametrize(
    ("given", "quantity", "value"),
    [
        ("p_w", "p_kw", 0.003),
        ("e_wh", "p_kw", 0.012),
        ("e_mwh", "p_kw", 12_000),
        ("e_kvarh", "q_kvar", 12),
        ("i_ka", "i_a", 3000),
        ("va_rad", "va_deg", 171.887339),
    ],
)
def test_a_dataframe_takes_the_units_that_a_file_does(read, given, quantity, value):
    row = {"time": "2024-05-16", "element": "load.a", "quantity": given, "value": 3, "minutes": 15}
    frame = pd.DataFrame([row])
    for table in (as_table(frame), read(frame.to_csv(index=False))[0]):
        assert (table["quantity"][0], table["value"][0]) == (quantity, pytest.approx(value))


def test_the_rows_of_a_list_keep_their_lines(save):
    path = save("list.csv", "Fleet\nName;Date order\n\nSüd;dmy\nNord;".encode("cp1252"))
    with pytest.warns(UserWarning, match=r"read as code page cp1252\.$"):
        rows = read_rows(path, ["name", "date_order"], {"name"}, "it needs a name.")
    assert rows == [
        (4, {"name": "Süd", "date_order": "dmy"}),
        (5, {"name": "Nord", "date_order": ""}),
    ]


@pytest.mark.parametrize(
    ("text", "options", "values_kw"),
    [
        ("time,kW\n2024-05-16,(1.5)\n2024-05-17,2.5-", {}, [-1.5, -2.5]),
        ("sep=;\ntime;kW\n2024-05-16;1,5", {}, [1.5]),
        ("time,Duration,kWh\n2024-05-16 10:00,900,1", {}, [4]),
        ("time,Duration (h),kWh\n2024-05-16 10:00,0.5,1", {}, [2]),
        ("time,Duration,kWh\n2024-05-16 10:00,00:20,1", {}, [3]),
        ("a,b,kW\n2024-05-16,2024-05-17,1", {"columns": "a=time,b=ignore"}, [1]),
        ('time,"Power, total",x\n2024-05-16,1500,2.5', {"columns": "Power, total=p_w"}, [1.5]),
    ],
)
def test_rarer_forms_of_numbers_and_lengths(read, text, options, values_kw):
    assert read(text, **ONE, **options)[0]["value"].tolist() == values_kw


@pytest.mark.parametrize(
    ("files", "first"),
    [
        (["time,kW\n05/06/2024 23:30,1\n05/07/2024 00:00,2"], "2024-05-06"),
        (["time,kW\n05/06/2024 23:30,1\n06/06/2024 00:00,2"], "2024-06-05"),
        (["time,kW\n05.06.2024 10:00,1"], "2024-06-05"),
        (["time,kW\n05/06/2024 10:00,1", "time,kW\n05/16/2024 10:00,2"], "2024-05-06"),
    ],
)
def test_midnight_dots_or_another_file_settle_the_order_of_dates(read, files, first):
    assert read(*files, **ONE)[0]["time"][0].normalize() == pd.Timestamp(first)


def test_one_sheet_of_a_workbook_with_clock_times_and_an_unsaved_formula(read):
    book = Workbook()
    for sheet, value in ((book.active, "=1+1"), (book.create_sheet("May"), 2.5)):
        sheet.append(["Date", "Time", "kW"])
        sheet.append([dt.date(2024, 5, 16), dt.time(13, 15), value])
    book.save(raw := BytesIO())
    table, _ = read(raw.getvalue(), **ONE, sheet="may")
    assert table[["time", "value"]].iloc[0].tolist() == [pd.Timestamp("2024-05-16 13:15"), 2.5]
    with pytest.raises(InputError, match="the formula's result"):
        read(raw.getvalue(), **ONE)
    with pytest.raises(InputError, match="no sheet 'Mai'"):
        read(raw.getvalue(), **ONE, sheet="Mai")
