"""Tables of measured data: their files, their functions, and runs that use them."""

import pickle
import shutil

import numpy as np
import pytest
from known import at
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import femctrl as fc
from femctrl.cli import main
from femctrl.expressions.features import features
from femctrl.expressions.lookup import BETWEEN, Lookup
from femctrl.expressions.tables.declared import loaded
from femctrl.expressions.tree import variable

ROWS, VALUES = np.array([0, 0.3, 0.45, 0.8, 1.0]), np.array([1, 2.5, -1, 0.25, 3])
HOURS = [0, 3600, 7200], [283.0, 284.5, 281.25]
INDEPENDENT = {
    "linear": lambda x: np.interp(x, ROWS, VALUES),
    "hold": lambda x: VALUES[np.searchsorted(ROWS, x, side="right") - 1],
    "cubic": CubicSpline(ROWS, VALUES),
}
CASE = """[tables]
air = "air.csv"
[plant]
diffusion = 1
reaction = "air(t) - u"
left = "u_x = 0"
right = "u_x = 0"
initial = 0
[solve]
t_end = 0.5
"""


def read(tmp_path, text, **keys):
    (tmp_path / "air.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    table = loaded("air", {"file": tmp_path / "air.csv"} | keys)
    return table["x"], table["values"]


@pytest.mark.parametrize(
    "text",
    [
        "0,283\n3600,284.5\n7200,281.25",
        "Logger 7, north wall\r\n\r\ntime;air [K]\r\n0;283,0\r\n3600;284,5\r\n7200;281,25\r\n",
        "t\tair\n7200\t281.25\n3600\t284.5\n0\t283\n".encode("utf-16"),
        "when,air\n2024-02-28 23:00,283\n2024-02-29 00:00,284.5\n2024-02-29 1:00,281.25",
        '"when","air"\n"2024-03-31T01:00:00+01:00",283\n"2024-03-31T03:00:00+02:00",284.5\n"2024-03-31T02:00Z",281.25',
        "Saved 2024-05-01 09:00\ndate;time;air\n2024-01-01;23:00;283\n2024-01-02;00:00;284,5\n2024-01-02;01:00;281,25",
        "2024-01-01 23:00:00 283\n2024-01-02 00:00:00 284.5\n2024-01-02 01:00:00 281.25",
        "23:30:00,283\n00:30:00,284.5\n01:30:00,281.25",
        "01:30,281.25\n00:30,284.5\n23:30,283",
        "air,t\n283,0\n284.5,3600\n281.25,7200",
        ",t,wind,air\n0,0,5,283\n1,3600,6,284.5\n2,7200,7,281.25",
        "t [s] wind [m/s] Air [K]\n0 5 283\n3600 6 284.5\n7200 7 281.25",
        "t,wind,air\ns,m/s,K\n0,5,283\n3600,6,284.5\n7200,7,281.25",
    ],
)
def test_the_ways_in_which_people_save_a_table(text, tmp_path):
    assert read(tmp_path, text) == HOURS


@pytest.mark.parametrize("column", ["Outside", "outside (K)", 3])
def test_a_column_is_chosen_by_its_heading_or_its_number(column, tmp_path):
    assert read(tmp_path, "t,inside,outside (K)\n0,1,283\n3600,1,284.5\n7200,1,281.25", column=column) == HOURS


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("t,a,b\n0,1,2\n1,1,2", {}, "several columns.*'a', 'b'"),
        ("t,a,b\n0,1,2\n1,1,2", {"column": "c"}, "no one column 'c'"),
        ("t,air\n0,283,5\n1,284,5", {}, "decimal commas"),
        ("01/02/2024 10:00,1\n01/02/2024 11:00,2", {}, "ambiguous"),
        ("01.02.2024 10:00 1\n03.02.2024 11:00 2", {}, "ambiguous"),
        ("2024-01-01,1\n2024-02-30,2", {}, "line 2.*not a date"),
        ("2024-01-01T00:00Z,1\n2024-01-01T01:00,2", {}, "time zone"),
        ("10:00,1\n12:00,2\n11:00,3\n13:00,1", {}, "line 3.*out of order"),
        ("0,1\n0,2\n2,3", {}, "lines 1 and 2"),
        ("0,1\n1,2", {"between": "spline"}, "tables.air.between"),
    ],
)
def test_what_is_ambiguous_is_refused(text, keys, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text, **keys)


@pytest.mark.parametrize("between", BETWEEN)
def test_values_bounds_and_kinks(between):
    table, x = Lookup.through("f", ROWS, VALUES, between), np.linspace(0, 1, 2001)
    assert table(x) == pytest.approx(INDEPENDENT[between](x), abs=1e-12)
    for first, last in np.sort(np.random.default_rng(1).integers(0, 2001, (50, 2))):
        values = table(x[first : last + 1])
        assert table.bounds(x[first], x[last]) == pytest.approx((values.min(), values.max()), abs=1e-4)
    breaks = features([table.of(variable("t") / 10, "t")], "t", (0, 9.9)).breaks
    assert breaks[:, 1] == pytest.approx(10 * ROWS[1:-1], rel=1e-14)


@pytest.mark.parametrize("between", BETWEEN)
def test_a_table_of_time_drives_a_plant(between):
    table = {"x": ROWS, "values": VALUES, "between": between}
    plant = fc.Plant(1, reaction="v - u", left="u_x = 0", right="u_x = 0", tables={"air": table})
    run = pickle.loads(pickle.dumps(fc.simulate(plant, 0, 1, fc.Prescribed("air(t)"), frames=2)))
    exact = quad(lambda s: np.exp(s - 1) * INDEPENDENT[between](s), 0, 1, points=ROWS[1:-1])[0]
    assert run(0.4) == pytest.approx(exact, rel=1e-6)


def test_a_table_of_x_is_a_coefficient_and_initial_data():
    plant = fc.Plant("k(x)", left="u = 1", tables={"k": (ROWS, VALUES + 2)})
    run, resistance = (
        fc.simulate(plant, "k(x)/3", 20),
        lambda a: quad(lambda x: 1 / (INDEPENDENT["linear"](x) + 2), a, 1, points=ROWS[a < ROWS])[0],
    )
    assert run(0.3, 0) == pytest.approx(1.5) and run(0.4) == pytest.approx(resistance(0.4) / resistance(0), rel=1e-6)


def test_a_table_of_u_may_end_just_where_the_data_do():
    run = fc.simulate(fc.Plant("k(u)", left="u = 1", tables={"k": ([0, 0.5, 1], [1, 1, 3])}), 0, 10, tolerance=1e-5)
    # Kirchhoff's integral of k is linear in x, and is 0.5 of its 1.5 where u = 0.5.
    assert run([2 / 3, 0.9]) == pytest.approx([0.5, 0.15], abs=2e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reaction": "f(t)"}, "table f has no value at 2: its rows run from 0 to 1"),
        ({"reaction": "f(2*x)"}, "table f has no value at 2"),
        ({"reaction": "f(x - t)"}, "table f has no value at -2"),
        ({"reaction": "f(3)"}, "table f has no value at 3"),
        ({"reaction": "f(u - 1)"}, "table f has no value at -1"),
        ({"reaction": "20 + f(u)"}, r"at t = .*the table f has no value at 1\.\d"),
        ({"outputs": {"y": "f(t + at(u, 0.5))"}}, "table f has no value at 1"),
        ({"parameters": {"f": 1}}, "name f is taken"),
    ],
)
def test_a_value_outside_a_table_is_an_error(changes, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(fc.Plant(1, tables={"f": (ROWS, VALUES)}, **changes), 0, 2)


def test_where_keeps_a_table_within_its_rows():
    plant = fc.Plant(1, reaction="where(t < 1, f(t), 0)", left="u_x = 0", right="u_x = 0", tables={"f": (ROWS, VALUES)})
    assert fc.simulate(plant, 0, 2)(0.5) == pytest.approx(np.trapezoid(VALUES, ROWS), rel=1e-6)


def test_no_spectrum_is_taken_outside_a_table():
    case = {"tables.k": ([1, 2], [1, 3]), "plant.diffusion": "k(u)", "plant.initial": 1.5, "solve.t_end": 1}
    with pytest.raises(ValueError, match="table k has no value at 0"):
        fc.stability(fc.Case(case))


def test_a_run_keeps_its_table_and_a_sweep_notices_a_new_one(tmp_path):
    folder = tmp_path / "case"
    folder.mkdir()
    (folder / "case.toml").write_text(CASE)
    (folder / "air.csv").write_text("t,air\n0,0\n1,1\n")
    assert main(["run", str(folder / "case.toml"), "--out", str(tmp_path / "out"), "--no-pictures"]) == 0

    def reused():
        return fc.sweep(folder / "case.toml", {"plant.diffusion": [1]}, out=tmp_path / "sweep", figures=None).reused

    assert [reused(), reused()] == [0, 1]
    (folder / "air.csv").write_text("t,air\n0,0\n1,2\n")
    assert reused() == 0
    shutil.rmtree(folder)
    run = fc.load(tmp_path / "out")
    assert at(run.resume(1), 1, "max_abs_u") == pytest.approx(np.exp(-1), rel=1e-6)
    with pytest.raises(ValueError, match=r"air has no value at 1\.5"):
        run.resume(1.5)
