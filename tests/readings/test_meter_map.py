import numpy as np
import pytest

from dsse_lib.errors import InputError

TWO_ON_ONE = "meter,element\nm1,load.a\nm2,load.a\n"


def _long(*rows, header="time,meter,quantity,value"):
    return "\n".join([header, *(f"2024-05-16 {row}" for row in rows)])


@pytest.mark.parametrize("wide", [False, True])
def test_identifiers_stay_text(read, wide):
    names = ["007", "7", "NA", '="123"', "1e3", "1000", "nan", "1.10", "1.1", "total", "12:30"]
    meters = "meter,element\n" + "".join(f"{n},load.{k:02}\n" for k, n in enumerate(names))
    text = _long(*(f"10:00,{name},p_kw,{k}" for k, name in enumerate(names)))
    if wide:
        text = _long("10:00," + ",".join(map(str, range(11))), header="time," + ",".join(names))
    table, _ = read(text, meters=meters.replace('="123"', "123"), quantity="p_kw")
    assert table["element"].tolist() == [f"load.{k:02}" for k in range(11)]
    assert table["value"].tolist() == list(range(11))


def test_meters_on_one_load_are_summed_only_when_all_report(read):
    rows = [
        "10:00,m1,p_kw,1,0.3",
        "10:00,m2,p_w,2000,400",
        "10:15,m1,p_kw,5,0.3",
        "10:30,m2,p_kw,5,",
    ]
    rows += ["10:00,m1,vm_v,230,", "10:00,m2,vm_v,232,"]
    table, account = read(_long(*rows, header="time,meter,quantity,value,sigma"), meters=TWO_ON_ONE)
    np.testing.assert_allclose(table[["value", "sigma"]], [[3, 0.5], [231, np.nan]])
    assert "only some of the meters" in account.lines("skipped")[0]


def test_meters_in_separate_files_and_of_different_intervals_are_summed(read):
    quarters = _long(*(f"10:{m},m1,e_kwh,{e}" for m, e in (("15", 1), ("30", 2), ("45", 3))))
    halves = _long("10:30,m2,e_kwh,5", "11:00,m2,e_kwh,6")
    table, _ = read(quarters, halves, meters=TWO_ON_ONE)
    assert table[["value", "minutes"]].to_numpy().tolist() == [[16, 30]]


def test_a_replaced_meter_continues_the_series(read):
    rows = ["10:00,m1,p_kw,1", "10:15,m1,p_kw,2", "10:30,m2,p_kw,3", "10:45,m2,p_kw,4"]
    assert read(_long(*rows), meters=TWO_ON_ONE)[0]["value"].tolist() == [1, 2, 3, 4]


def test_a_sum_that_lacks_a_whole_meter_is_named(read):
    _, account = read(_long("10:00,m1,p_kw,1"), meters=TWO_ON_ONE)
    assert "'m2' have no readings" in account.lines("warning")[0]


def test_the_map_gives_the_phase(read):
    meters = "Meter;Element;Phase\nM1;Load.A;B\nm2;load.a;L3\nm3;source;\n"
    table, _ = read(_long(*(f"10:00,m{k},p_kw,{k}" for k in (1, 2, 3))), meters=meters)
    assert table[["phase", "value"]].to_numpy().tolist() == [["b", 1], ["c", 2], ["", 3]]


def test_unknown_meters_are_skipped_counted_and_listed(read):
    rows = ["10:00,m1,p_kw,1", "10:00,x9,p_kw,2", "10:15,x9,p_kw,2", "10:00,source,p_kw,3"]
    table, account = read(_long(*rows), meters="meter,element\nm1,load.a\n")
    assert table["element"].tolist() == ["load.a", "source"]
    (entry,) = (entry for entry in account.entries if entry.kind == "skipped")
    assert entry.readings == 2
    assert "'x9'" in entry.detail


def test_the_map_finds_its_column_whatever_the_header(read):
    text = "Ügyfél;Eszköz;Idő;kW\n11;0042;2024-05-16 10:00;1,5\n11;0043;2024-05-16 10:00;2,5\n"
    table, _ = read(text, meters="meter,element\n0042,load.a\n0043,load.b\n")
    assert table["value"].tolist() == [1.5, 2.5]


def test_a_file_may_be_named_after_its_meter(read):
    text = "time,kW\n2024-05-16 10:00,1\n"
    table, _ = read(text, text, meters="meter,element\nexport,load.a\nexport1,load.b\n")
    assert table["element"].tolist() == ["load.a", "load.b"]


@pytest.mark.parametrize(
    ("meters", "message"),
    [
        ("meter,element\n7,load.a\n", r"none of its meters \('007'\).*leading zeros"),
        ("meter,element\n007,load.a\n007,load.b\n", "map.csv, row 3: meter '007' is on load.b"),
        ("meter,element,phase\n007,load.a,x\n", "map.csv, row 2: 'x' is no phase"),
        ("meter,where\n007,671\n", "map.csv: .*meter and element"),
        ("meter,element\n5.41449E+17,load.a\n", "spreadsheet has rounded"),
    ],
)
def test_mistakes_in_the_map(read, meters, message):
    with pytest.raises(InputError, match=message):
        read(_long("10:00,007,p_kw,1"), meters=meters)
