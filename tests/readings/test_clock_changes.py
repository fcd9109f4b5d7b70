"""Local times through both changes of the clocks, against times made in UTC by pandas."""

import numpy as np
import pandas as pd
import pytest

from dsse_lib.errors import InputError

CHANGES = [
    ("Europe/Brussels", "2023-10-29 01:00"),
    ("Europe/Brussels", "2024-03-31 01:00"),
    ("Europe/Dublin", "2023-10-29 01:00"),
    ("America/Los_Angeles", "2018-11-04 09:00"),
    ("America/Los_Angeles", "2019-03-10 10:00"),
    ("America/Santiago", "2024-04-07 03:00"),  # at midnight
]
STAMP = "%Y-%m-%d %H:%M"


def _layouts(starts, ends, step):
    """Return the ways in which exports write intervals; the ends are on the clock of the start."""
    on_clock = starts.tz_localize(None) + step
    return {
        "start": {"Start": starts.strftime(STAMP)},
        "end": {"End": ends.strftime(STAMP)},
        "end by the old clock": {"End": on_clock.strftime(STAMP)},
        "both": {"From": starts.strftime(STAMP), "Until": ends.strftime(STAMP)},
        "inclusive": {
            "Date": starts.strftime("%Y-%m-%d"),
            "Start time": starts.strftime("%H:%M"),
            "End time": (on_clock - pd.Timedelta("1min")).strftime("%H:%M"),
        },
        "abbreviation": {"End": ends.strftime(STAMP + " %Z")},
    }


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize(
    ("order", "minutes"),
    [("oldest first", 60), ("newest first", 15), ("by clock", 15), ("twice", 60)],
)
def test_every_interval_lands_on_its_own_time(read, zone, change, minutes, order):
    step = pd.Timedelta(minutes=minutes)
    ends = pd.Timestamp(change, tz="UTC") + step * pd.RangeIndex(-8, 10)
    values = 1.5 + np.arange(len(ends)) * 7 % 19
    for name, times in _layouts(
        (ends - step).tz_convert(zone), ends.tz_convert(zone), step
    ).items():
        rows = pd.DataFrame({**times, "kWh": values * minutes / 60})
        rows = {
            "oldest first": rows,
            "newest first": rows[::-1],
            "by clock": rows.sort_values(list(times)[: 1 + (name == "inclusive")], kind="stable"),
            "twice": pd.concat([rows, rows]),
        }[order]
        table, _ = read(rows.to_csv(index=False), element="load.a", tz=zone)
        assert table["time"].tolist() == ends.tolist(), name
        assert table["value"].tolist() == values.tolist(), name
        assert set(table["minutes"]) == {minutes}, name


def test_equal_values_in_the_repeated_hour_are_two_readings(read):
    rows = "".join(f"2023-10-29 {hour}:00,0.5\n" for hour in ("01", "02", "02", "03"))
    table, _ = read("time,kW\n" + rows, element="load.a", tz="Europe/Brussels")
    assert table["time"].dt.hour.tolist() == [23, 0, 1, 2]


def test_meters_polled_in_turn_follow_the_order_of_the_file(read):
    times = pd.date_range("2023-10-28 23:00", periods=24, freq="10min", tz="UTC")
    local = times.tz_convert("Europe/Brussels").strftime(STAMP)
    rows = "".join(f"{time},load.{k % 11},p_kw,{k}\n" for k, time in enumerate(local))
    table, _ = read("time,element,quantity,value\n" + rows, tz="europe/brussels")
    assert table["time"].tolist() == times.tolist()
    assert table["value"].tolist() == list(range(24))


def test_a_repeated_hour_that_appears_once_is_skipped_and_named(read):
    rows = "".join(f"2023-10-29 0{hour}:00,{hour}\n" for hour in (1, 2, 3))
    table, account = read("time,kW\n" + rows, element="load.a", tz="Europe/Brussels")
    assert table["value"].tolist() == [1, 3]
    assert "2023-10-29 02:00:00 (row 3) are ambiguous" in account.cautions()[0]


def test_a_reading_in_the_skipped_hour_names_the_offset_that_reads_it(read):
    text = "time,kW\n2024-03-31 01:30,1\n2024-03-31 02:30,2\n"
    with pytest.raises(
        InputError, match=r"row 3: 2024-03-31 02:30:00 does not exist.*--tz UTC\+01:00"
    ):
        read(text, element="load.a", tz="Europe/Brussels")
    assert read(text, element="load.a", tz="UTC+01:00")[0]["time"].dt.hour.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2023-10-29", range(1, 26)),
        ("2024-03-31", range(1, 24)),
        ("2024-03-31", [1, 2, *range(4, 25)]),
    ],
)
def test_numbered_hours_on_long_and_short_days(read, day, hours):
    rows = "".join(f"{day};{hour};0,5\n" for hour in hours)
    table, _ = read("Fecha;Hora;Consumo_kWh\n" + rows, element="load.a", tz="Europe/Madrid")
    ends = pd.date_range(day, periods=len(hours) + 1, freq="h", tz="Europe/Madrid")[1:]
    assert table["time"].tolist() == ends.tolist()


def test_a_day_in_a_row_may_leave_the_skipped_hour_empty_or_zero(read):
    for filler in ("", "0"):
        text = f"Day,00:00,01:00,02:00,03:00\n2024-03-31,1,2,{filler},3\n"
        table, _ = read(text, element="load.a", quantity="e_kwh", tz="Europe/Brussels")
        assert table["time"].dt.hour.tolist() == [0, 1, 2]
        assert table["value"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "time,kW\n2024-05-16T12:00:00+02:00,1",
        "time,kW\n2024-05-16 05:00-05:00,1",
        "time,kW\n16.05.2024 12:00 MESZ,1",
        "time,kW\n20240516T100000Z,1",
        "Time (UTC),kW\n2024-05-16 10:00,1",
        "Time (UTC+1),kW\n2024-05-16 11:00,1",
        "Local time,Time UTC,kW\n2024-05-16 12:00,2024-05-16 10:00,1",
        "time,UTC offset,kW\n2024-05-16 12:00,+02:00,1",
        "time,Time zone,kW\n2024-05-16 12:00,Europe/Brussels,1",
        "timestamp,kW\n1715853600,1",
        "timestamp,kW\n1715853600000,1",
    ],
)
@pytest.mark.parametrize("tz", [None, "Asia/Tokyo"])
def test_a_zone_that_the_file_states_wins(read, text, tz):
    table, _ = read(text, element="load.a", tz=tz)
    assert table["time"].tolist() == [pd.Timestamp("2024-05-16 10:00", tz="UTC")]
