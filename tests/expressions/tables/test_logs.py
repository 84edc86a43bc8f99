"""Logs as loggers, spreadsheets and pandas write them. In each, air goes from 10 to 12 in ten minutes."""

import numpy as np
import pytest

import femctrl as fc
from femctrl.expressions.tables.declared import loaded


def read(tmp_path, text, **keys):
    (tmp_path / "log.csv").write_text(text, "utf-8")
    table = loaded("air", {"file": tmp_path / "log.csv"} | keys)
    return table["x"], table["values"]


@pytest.mark.parametrize(
    "text",
    [
        "date time air wind\n2024-01-31 22:00 10 3.5\n2024-01-31 22:10 12 2.5",
        "time air wind\n2024-01-31 22:00 10 3.5\n2024-01-31 22:10 12 2.5",
        "t     wind   air   rain\n0      3.5    10    0.1\n600           12    0.2",
        "time (s)   wind speed   air\n0   3.5   10\n600   2.5   12",
        "sample,time,air\n0,0,10\n1,600,12",
        "#,Time [s],air\n1,0,10\n2,600,12",
        ",wind,air\n0.0,15.0,10\n600.0,700.0,12",
        "time,date,air\n23:55,2024-01-29,10\n00:05,2024-01-30,12",
        "date,day,time,air\n2024-01-29,Mon,23:55,10\n2024-01-30,Tue,00:05,12",
        "time (mm:ss),air\n00:00,10\n10:00,12",
        "t,air\n00:00.0,10\n10:00.0,12",
        "t,air\n0 days 00:00:00,10\n0 days 00:10:00,12",
        "time,air\n2024-03-31 01:50:00 UTC,10\n2024-03-31 02:00:00 UTC,12",
        "time air\n2024-03-31 01:55 CET 10\n2024-03-31 03:05 CEST 12",
        "time,air\n2024-03-31 01:50 UTC+1,10\n2024-03-31 01:00 UTC,12",
        "Zeit;air\n31.01.2024 23:55;10,0\n01.02.2024 00:05;12,0",
        "time,air\n1/31/2024 11:55 PM,10\n2/1/2024 12:05 AM,12",
        "time,air\n31-Jan-2024 23:55:00,10\n01-Feb-2024 00:05:00,12",
        "t,Sensor #1,air # in the shade\n0,1,10 #1\n600,2,12",
        "t,air\n0,10\n6×10²,12",
    ],
)
def test_what_loggers_write(text, tmp_path):
    assert read(tmp_path, text) == ([0, 600], [10, 12])


@pytest.mark.parametrize(
    ("text", "keys", "x"),
    [
        ("t,size µm,b\n0,10,1\n600,12,1", {"column": "size µm"}, [0, 600]),
        ("t,Sensor #1,Sensor #2\n0,1,10\n600,1,12", {"column": "Sensor #2"}, [0, 600]),
        ("depth,T,air\n0,5,10\n1,7,12", {"argument": "depth"}, [0, 1]),
        ("t,T,air\n0,5,10\n1,7,12", {"argument": "T"}, [5, 7]),
        ("t,air\n1,10\n10³,12", {}, [1, 1000]),
        ("elapsed,air\n0:05:00,10\n0:10:00,12", {}, [300, 600]),
        ("t,air\n31.01.2024 22:00,10\n31.01.2024 22:10,12", {"start": "2024-01-31 21:00"}, [3600, 4200]),
        ("t,air\n22:00,10\n22:10,12", {"start": "21:00"}, [3600, 4200]),
    ],
)
def test_columns_and_their_zero(text, keys, x, tmp_path):
    assert read(tmp_path, text, **keys) == (x, [10, 12])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t wind air\n0 3 10\n600 12", "line 3: a value is missing"),
        ("t wind speed air rain\n0 3 10 0\n600 2 12 0", "cannot be matched"),
        ("t;wind;air\n0;3,5;950\n600;2,5;1.200", "decimal or a thousands"),
        ("t,air\n0,10\n600,2³", "not a number"),
        ("t,air\n00:00,10\n30:00,12", "mm:ss or hh:mm"),
        ("t,air\n31.01.24 10:00,10\n31.01.24 10:10,12", "ambiguous"),
        ("t,air\n31.01.2024,10\n01.31.2024,12", "line 3.*not a date"),
    ],
)
def test_what_cannot_be_told_is_refused(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


def test_arrays_of_durations_dates_and_masked_values():
    minutes = np.array([5, 10], "timedelta64[m]")
    assert loaded("air", (minutes, [1, 2]))["x"] == [300, 600]
    dated = {"x": np.datetime64("2024-01-31T01:00") + minutes, "values": [1, 2], "start": "2024-01-31"}
    assert loaded("air", dated)["x"] == [3900, 4200]
    with pytest.raises(ValueError, match="masked in row 2"):
        loaded("air", ([0, 1], np.ma.masked_equal([1, -999], -999)))


@pytest.mark.parametrize("start", [None, "2024-01-31 10:00"])
def test_two_dated_files_that_start_apart_get_a_note(start, tmp_path):
    tables = {}
    for name, hour in (("air", 9), ("sun", 10)):
        (tmp_path / name).write_text(f"2024-01-31 {hour}:00,1\n2024-01-31 12:00,2")
        tables[name] = {"file": tmp_path / name, "start": start}
    fc.simulate(fc.Plant(1, reaction="air(t) + sun(t)", tables=tables), 0, 0.1).export(tmp_path / "run", figures=None)
    notes = fc.load(tmp_path / "run").resume(0.2).notes
    assert any("air from 2024-01-31 09:00:00, sun from" in note for note in notes) == (start is None)
