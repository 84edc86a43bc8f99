"""The loop that runs is the one that the user wrote, and stays so in a study and in a stored run."""

import json
import shutil
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
import skfem
from pytest import approx
from scipy import signal, special
from skfem.helpers import ddot, div, dot, grad, sym_grad
from skfem.models.poisson import laplace, mass

import femctrl as fc

INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}
#: Its mean obeys m′ = lam m + v.
MEAN = fc.Plant(1, reaction="lam*u + v", parameters={"lam": 0}, outputs={"m": "integral(u)"}, **INSULATED)
FLOW = {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()}
SQUARE = skfem.MeshTri().refined(2)


def test_a_sampled_filter_is_the_discrete_system_that_it_gives(tmp_path):
    law = fc.Sampled(signal.StateSpace(-8, 1, -20, 0), 0.1)
    held = np.exp(-0.8)
    step = np.array([[1, -2], [(1 - held) / 8, held]])
    assert (law.system.A.item(), law.system.B.item()) == approx((held, (1 - held) / 8))
    for controller in (law, law.system):
        assert fc.stability(MEAN, controller=controller).eigenvalues[0].real == approx(
            np.log(abs(np.linalg.eigvals(step)).max()) / 0.1
        )
    run = fc.load(fc.simulate(MEAN, 1, 0.45, law).export(tmp_path, figures=None)).resume(1)
    assert run.history["m"][-1] == approx(np.linalg.matrix_power(step, 10)[0, 0], rel=1e-5)


def test_a_sampled_pid_differentiates_a_ramp():
    plant = fc.Plant(1, reaction="1 + 0*v", outputs={"m": "integral(u)"}, left="u_x = 0", right="u_x = 1e-12*v")
    run = fc.simulate(plant, 0, 1, fc.Sampled(fc.PID("m", kp=1, kd=0.1), 0.1))
    assert run.history["v"][-1] == approx(-1.1, rel=1e-4)


def test_a_law_for_another_model_stays_that_law(tmp_path):
    model = fc.Plant(1, reaction="v", **INSULATED)
    run = fc.simulate(fc.Plant(1, reaction="3*u + v", **INSULATED), 1, 0.5, fc.LQR(model))
    assert fc.load(run.export(tmp_path, figures=None)).resume(1)(0.5) == approx(np.exp(2), rel=1e-4)
    swept = fc.sweep(
        MEAN, {"parameters.lam": [3], "controller.input_weight": [1, 0.25]}, by="stability", controller=fc.LQR(MEAN)
    )
    assert swept["growth_rate"] == approx([2, 1], rel=1e-5)


def test_a_continuous_law_that_remembers_is_refused():
    calls = []

    def law(measured):
        calls.append(measured.t)
        return -max(calls)

    with pytest.raises(ValueError, match="Wrap it in Sampled"):
        fc.simulate(MEAN, 1, 1, law)


def test_a_prescribed_input_sees_parameters():
    assert fc.simulate(MEAN, 0, 1, fc.Prescribed("(lam + 4)*t"))(0.5) == approx(2)


def test_a_kernel_has_its_limit_at_zero():
    outputs = {"k": "integral(besseli(1, sqrt(t*x))/sqrt(t*x))"}
    run = fc.simulate(fc.Plant(1, outputs=outputs), 0, 1)
    assert run.history["k"][[0, -1]] == approx([0.5, 2 * (special.i0(1) - 1)])


def test_a_slow_zero_is_kept():
    law = fc.LinearController(signal.ZerosPolesGain([-1e-5], [-1e-4, -1e-3], 1e-15))
    A, B, C, _ = law.matrices
    assert -(C @ np.linalg.solve(A, B)).item() == approx(1e-13, rel=1e-9, abs=0)


def test_a_form_reads_the_present_value_of_a_variable():
    rate = 1.0
    plant = fc.FormPlant(
        skfem.ElementTriP1(), mass=mass, stiffness=laplace, load=skfem.LinearForm(lambda z, w: rate * w.u * z)
    )
    case = fc.Case.of(plant, mesh=SQUARE)
    assert fc.stability(case).growth_rate == approx(1)
    rate = 2.0
    assert fc.stability(case).growth_rate == approx(2)


def into_a_buffer(z, w):
    buffer = 0 * w.x[0]
    np.add(w.x[0], w.x[0], out=buffer)
    return buffer * z


@pytest.mark.parametrize(
    "source", [lambda z, w: w.get("q", 1.0) * z, lambda z, w: ((w.x[0] < 0.5) ^ (w.x[1] < 0.5)) * 2 * z, into_a_buffer]
)
def test_a_form_that_is_hard_to_trace(source):
    plant = fc.FormPlant(
        skfem.ElementTriP1(),
        mass=mass,
        stiffness=laplace,
        load=skfem.LinearForm(source),
        outputs={"heat": "integral(u)"},
    )
    assert fc.simulate(plant, 0, 1, mesh=SQUARE, adapt=False).history["heat"][-1] == approx(1)


def test_a_term_on_a_few_cells_is_kept():
    def sink(u, z, w):
        return np.array(w.x[0] < 1e-4, float) * 1e4 * u * z

    mesh = skfem.MeshLine(np.array([0, 1e-4, 0.5, 1]))
    plant = fc.FormPlant(
        skfem.ElementLineP1(),
        mass=mass,
        stiffness=skfem.BilinearForm(sink),
        load=skfem.LinearForm(lambda z, w: -1e3 * dot(grad(w.u), grad(z))),
    )
    assert fc.simulate(plant, 1, 1, mesh=mesh, adapt=False)(0.5) == approx(np.exp(-1), rel=1e-2)


@pytest.mark.parametrize(
    ("forms", "cause"),
    [
        ({"mass": skfem.BilinearForm(lambda u, z, w: -u * z)}, "plant.mass is negative"),
        ({"mass": mass, "load": skfem.LinearForm(lambda z, w: None)}, "plant.load returns nothing"),
        ({"mass": mass, "load": skfem.LinearForm(lambda z, w: w.x[2] * z)}, "plant.load reads a component"),
    ],
)
def test_a_faulty_form_is_named(forms, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(fc.FormPlant(skfem.ElementTriP1(), stiffness=laplace, **forms), 1, 1, mesh=SQUARE)


def test_a_load_at_the_start_is_carried_by_the_pore_water():
    soil = fc.FormPlant(
        FLOW,
        mass=skfem.BilinearForm(lambda u, p, z, q, w: (p + div(u)) * q),
        stiffness=skfem.BilinearForm(
            lambda u, p, z, q, w: ddot(sym_grad(u), sym_grad(z)) - p * div(z) + dot(grad(p), grad(q))
        ),
        load={"top": skfem.LinearForm(lambda z, q, w: -z[1])},
        boundaries={"bottom": "u[1] = 0", "left": "u[0] = 0", "right": "u[0] = 0"},
    )
    assert fc.simulate(soil, 0, 0.1, mesh=SQUARE)([0.5, 0.5], field="p") == approx(0.5)


@pytest.mark.parametrize("angle", [0.5, np.pi / 2])
def test_a_fluid_slips_along_a_wall_in_any_direction(angle):
    c, s = np.cos(angle), np.sin(angle)
    mesh = SQUARE.with_defaults().morphed(lambda x: c * x[0] - s * x[1], lambda x: s * x[0] + c * x[1])
    wall = "u[0]*n_x + u[1]*n_y = 0"
    flow = fc.FormPlant(
        FLOW,
        mass=skfem.BilinearForm(lambda u, p, z, q, w: dot(u, z)),
        stiffness=skfem.BilinearForm(lambda u, p, z, q, w: ddot(grad(u), grad(z)) - p * div(z) - q * div(u)),
        boundaries={"left": [f"u[0] = {c}", f"u[1] = {s}"], "bottom": wall, "top": wall},
    )
    assert fc.steady(flow, mesh=mesh)([0.7 * c - 0.9 * s, 0.7 * s + 0.9 * c]) == approx([c, s], abs=1e-8)


def test_the_measures_of_a_sphere():
    outputs = {"mean": "average(u)", "heat": "total(u)", "wall": "flux(u, right)"}
    ball = fc.Plant(1, reaction=6, geometry="sphere", right="u = 0", outputs=outputs)
    assert fc.steady(ball).outputs == approx({"mean": 0.4, "heat": 0.4 * 4 * np.pi / 3, "wall": -8 * np.pi})
    with pytest.raises(ValueError, match=r"total.*average"):
        fc.Plant(1, geometry="sphere", right="u = 0", outputs={"y": "integral(u)"})


def test_a_run_of_format_4_keeps_its_old_defaults(tmp_path):
    """It has a sphere, integral and flux without their weight, delayed from zero, and an analogue filter."""
    folder = Path(__file__).parents[1] / "data" / "format-4-defaults"
    expected = json.loads((folder / "later.json").read_text())
    later = fc.load(shutil.copytree(folder, tmp_path / "run")).resume(expected.pop("t"))
    assert {name: later.history[name][-1] for name in expected} == approx(expected, rel=1e-5)


def test_a_boundary_may_have_a_dot_in_its_name():
    mesh = SQUARE.with_boundaries({"Part-1.hot": lambda x: x[0] == 0})
    assert fc.steady(fc.Plant(1, boundaries={"Part-1.hot": "u = 2", "others": "u_n = 0"}), mesh=mesh)([1, 1]) == approx(
        2
    )


def table_at(tmp_path, text, t, **keys):
    (tmp_path / "log.csv").write_text(text)
    plant = fc.Plant(1, tables={"y": {"file": tmp_path / "log.csv", **keys}}, outputs={"read": "y(t)"})
    return fc.simulate(plant, 0, t).history["read"][-1]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("No,Run Time (s),y\n0,0,1\n1,4,5\n", {}),
        ("time,y,remark\n0,1,\n2,,paused\n4,5,\n", {}),
        ("when,y\n01/02/24 10:00:00,1\n01/02/24 10:00:04,5\n", {"date_format": "%d/%m/%y %H:%M:%S"}),
        ("Gain,2,2\n\nX,y,z\n0,1,0\n4,5,0\n", {"argument": "X"}),
        ("time,y\n10:00:00+01:00,1\n09:00:04Z,5\n", {}),
    ],
)
def test_a_log_as_it_was_saved(tmp_path, text, keys):
    assert table_at(tmp_path, text, 3, **keys) == approx(4)


@pytest.mark.parametrize(
    ("text", "cause"), [("No,X,y\n0,0,1\n1,4,5\n", "'No', 'X', 'y'"), ("t;y\n0;1\n1.200;5\n", "thousands")]
)
def test_an_unclear_log_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        table_at(tmp_path, text, 1)


def test_dates_in_python_keep_their_zones():
    dates = [datetime(2024, 1, 1, 9, tzinfo=UTC), datetime(2024, 1, 1, 10, 0, 4, tzinfo=timezone(timedelta(hours=1)))]
    plant = fc.Plant(1, tables={"y": {"x": dates, "values": [1, 5]}}, outputs={"read": "y(t)"})
    assert fc.simulate(plant, 0, 3).history["read"][-1] == approx(4)


def test_raw_arrays_of_one_size_are_not_swapped(tmp_path):
    points = np.pad(SQUARE.p.T, ((0, 0), (0, 1)))
    arrays = [("Points", "Float64", points), ("connectivity", "Int64", SQUARE.t.T.astype(np.int64))]
    arrays += [("offsets", "Int64", 3 * np.arange(1, 33)), ("types", "UInt8", np.full(32, 5, np.uint8))]
    arrays += [(name, "Float64", np.full(25, k + 1.0)) for k, name in enumerate("abucd")]
    tags, raw = [], b""
    for name, kind, values in arrays:
        width = ' NumberOfComponents="3"' * (name == "Points")
        tags.append(f'<DataArray type="{kind}" Name="{name}"{width} format="appended" offset="{len(raw)}"/>')
        raw += np.uint32(values.nbytes).tobytes() + values.tobytes()
    head = (
        '<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="25" NumberOfCells="32"><Points>{tags[0]}</Points><Cells>{"".join(tags[1:4])}</Cells>'
        f'<PointData>{"".join(tags[4:])}</PointData></Piece></UnstructuredGrid><AppendedData encoding="raw">_'
    )
    (tmp_path / "raw.vtu").write_bytes(head.encode() + raw + b"\n</AppendedData></VTKFile>")
    plant = fc.Plant(1, boundaries={"others": "u_n = 0"})
    assert fc.simulate(plant, tmp_path / "raw.vtu", 1, mesh=tmp_path / "raw.vtu")([0.5, 0.5]) == approx(3)


def test_a_failed_export_leaves_the_earlier_run(tmp_path, monkeypatch):
    first = fc.simulate(fc.Plant(1), "sin(pi*x)", 0.1, frames=3)
    first.export(tmp_path)
    (tmp_path / "view.py").write_text("# mine")
    first.export(tmp_path)
    assert (tmp_path / "view.py").read_text() == "# mine"

    def full_disk(*_, **__):
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="no space"):
        first.resume(0.2).export(tmp_path)
    assert fc.load(tmp_path).t_final == 0.1


def test_an_interrupted_search_keeps_its_best():
    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        fc.tune(MEAN, {"parameters.lam": (-1, 1)}, final_cost="m", initial=1, t_end=1, progress=stop)
    assert stopped.value.result.cost == approx(np.exp(-1), rel=1e-4)
