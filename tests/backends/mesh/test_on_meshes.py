"""Runs on meshes in two and three dimensions, against closed forms and against the line."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from known import DATA, at, heat, mode
from numpy import pi
from PIL import Image
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros
from skfem.helpers import dot, grad

import femctrl as fc
from femctrl.backends.mesh.backend import MeshBackend

SQUARE, COLD = [[0, 1], [0, 1]], {"others": "u = 0"}
#: With these, a plant on a strip is one on a line.
STRIP, INSULATED = [[0, 1], [0, 0.5]], {"top": "u_n = 0", "bottom": "u_n = 0"}


def worst_error(run, exact):
    """In the mean square over the frames after the first, relative to the field's size and the tolerance."""
    errors = [
        np.average((values - exact(*points, frame.t)) ** 2, weights=weights) ** 0.5 / abs(frame.field.u).max()
        for frame in run.record.frames[1:]
        for points, weights, values, _ in [frame.field.samples()]
    ]
    return max(errors) / run.case["solve"]["tolerance"]


def bar(x, t):
    k = pi * np.arange(1, 60, 2)
    return np.sin(x[..., None] * k) @ (4 / k * np.exp(-(k**2) * t))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_data_that_miss_the_boundary(tolerance):
    run = fc.simulate(fc.Plant(1, domain=SQUARE, boundaries=COLD), 1, 0.02, tolerance=tolerance, frames=5)
    assert worst_error(run, lambda x, y, t: bar(x, t) * bar(y, t)) < 1
    assert run.resolved and run.balance_error < tolerance


def test_the_mesh_follows_a_carried_spot():
    def spot(x, y, t):
        return np.exp(-((x - 0.25 - 0.5 * t) ** 2 + (y - 0.3 - 0.3 * t) ** 2) / (0.003 + 0.008 * t)) / (1 + t / 0.375)

    plant = fc.Plant(0.002, ["-0.5*u", "-0.3*u"], domain=SQUARE, boundaries=COLD)
    run = fc.simulate(plant, lambda x, y: spot(x, y, 0), 0.8, tolerance=1e-3, frames=5, degree=4, reduce=False)
    assert worst_error(run, spot) < 1
    last = run.record.frames[-1].field.space
    behind, ahead = last.sizes[last.locate(np.array([[0.2, 0.65], [0.25, 0.54]]))[0]]
    assert behind >= ahead and run.history["dofs"][-1] < run.history["dofs"].max()


def test_a_source_between_the_quadrature_points_is_seen():
    plant = fc.Plant(
        1,
        reaction="exp(-((x - 0.5)^2 + (y - 0.5)^2)/1e-6)/(pi*1e-6)",
        domain=SQUARE,
        boundaries={"others": "u_n = 0"},
        outputs={"heat": "integral(u)"},
    )
    assert fc.simulate(plant, 0, 0.1, tolerance=1e-3, frames=2).history["heat"][-1] == pytest.approx(0.1, rel=2e-3)


def test_a_curved_disc_decays_as_a_bessel_mode():
    zero = jn_zeros(0, 1)[0]
    mesh = skfem.MeshTri2.init_circle(2)
    run = fc.simulate(fc.Plant(1, boundaries=COLD), lambda x, y: j0(zero * np.hypot(x, y)), 0.2, mesh=mesh, frames=2)
    assert run([0, 0]) == pytest.approx(np.exp(-0.2 * zero**2), rel=3e-4)


def test_subdomains_and_the_flux_through_a_boundary():
    mesh = skfem.MeshTri().refined(1).with_defaults().with_subdomains({"copper": lambda x: x[0] > 0.5})
    outputs = {"flux": "integral(u_n, left)", "warm": "integral(u, copper)"}
    plant = fc.Plant("1 + 3*copper", boundaries={"left": "u = 1", "right": "u = 0"} | INSULATED, outputs=outputs)
    run = fc.simulate(plant, "1 - x", 2, mesh=mesh, frames=2)
    assert (run.history["flux"][-1], run.history["warm"][-1]) == pytest.approx((1.6, 0.05), rel=1e-4)
    assert run.behaviour == "settles"


@pytest.mark.parametrize(
    ("mesh", "degree", "levels"),
    [
        (skfem.MeshTri().refined(1), 1, 4),
        (skfem.MeshTri().refined(1), 2, 3),
        (skfem.MeshTri(), 4, 4),
        (skfem.MeshQuad().refined(1), 2, 3),
        (skfem.MeshTet.init_tensor(*[[0, 1]] * 3), 2, 3),
        (skfem.MeshTet.init_tensor(*[[0, 1]] * 3), 3, 3),
    ],
)
def test_the_order_is_one_more_than_the_degree(mesh, degree, levels):
    plant = fc.Plant(1, boundaries={"others": "u = exp(-2*t)*sin(x + y)"})
    options = {"exact": "exp(-2*t)*sin(x + y)", "mesh": mesh, "degree": degree, "tolerance": 1e-9}
    study = fc.converge(fc.Case.of(plant, "sin(x + y)", 0.01, **options), levels=levels)
    assert study.rows[-1]["order_u"] == pytest.approx(degree + 1, abs=0.35) and study.status == "converging"


@pytest.mark.slow
@pytest.mark.parametrize("by", ["time", "tolerance"])
def test_the_other_studies_converge(by):
    plant = fc.Plant(1, domain=SQUARE, boundaries={"others": "u_n = 0"}, reaction="-u^2")
    assert fc.converge(fc.Case.of(plant, "1 + 0.1*cos(pi*x)", 0.5, tolerance=1e-3), by, 3).status == "converging"


SLOW = (
    "counter-sampled counter-continuous rescue-open radiating thermostat sliding reactor short-pulse two-ends saturated"
)


@pytest.mark.parametrize(
    "name", ["exact-mode", "heater", "cooler", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW.split())]
)
@pytest.mark.slow
def test_on_a_line_it_agrees_with_the_band(name):
    def as_boundaries(table, field):
        slopes = {"left": f"(-{field}_n)", "right": f"{field}_n"}
        return {end: table[end].replace(f"{field}_x", slope) for end, slope in slopes.items()}

    case = fc.Case.read(name).set({"solve.tolerance": 1e-5, "solve.times": None, "solve.frames": 3})
    plant = case.parts().plant
    moved = {"plant.domain": list(plant.interval)}
    for field, (key, table) in plant.equations.tables.items():
        moved |= {f"{key}.left": None, f"{key}.right": None, f"{key}.boundaries": as_boundaries(table, field)}
    if isinstance(law := case.get("controller.value"), str):
        moved["controller.value"] = law.replace("at(u_x, 0)", "integral(-u_n, left)")
    band, sparse = case.run(), case.set(moved).run()
    assert isinstance(sparse.record.backend, MeshBackend) and (sparse.outcome, sparse.events) == (
        band.outcome,
        band.events,
    )
    assert sparse.t_final == pytest.approx(band.t_final, rel=1e-4)
    if band.outcome == "completed":
        x = np.linspace(*plant.interval, 41)
        assert abs(sparse(x) - band(x)).max() < 1e-4 * abs(band(x)).max()


def strip_and_line(law_of, left="u = v", **keys):
    line = fc.Plant(1, left=left.replace("u_n", "(-u_x)"), **keys)
    strip = fc.Plant(1, domain=[[0, 1], [0, 1]], boundaries={"left": left, "right": "u = 0"} | INSULATED, **keys)
    return [
        fc.simulate(plant, "sin(pi*x)", 0.1, law_of(plant), tolerance=tolerance, frames=2)
        for plant, tolerance in ((strip, 1e-3), (line, 1e-6))
    ]


@pytest.mark.parametrize(
    "law_of",
    [
        lambda _: lambda measured: -2 * measured.integral("u"),
        lambda plant: fc.Formula("-3*integral(u) + 0.1*" + ("at(u_x, 0)" if plant.is_line else "integral(-u_n, left)")),
        lambda _: fc.Prescribed("t > 0.04"),
        lambda _: fc.PID(output="integral(u)", set_point=0.2, kp=1, ki=5),
        lambda plant: fc.LQR(plant),
        lambda plant: fc.Sampled(fc.LQR(plant), 0.05),
        lambda plant: fc.Sampled(fc.UniversalLaw(plant), 0.05),
    ],
    ids=["python", "flux", "step", "pid", "lqr", "sampled-lqr", "cardano"],
)
def test_a_law_acts_on_a_strip_as_on_a_line(law_of):
    strip, line = strip_and_line(law_of, convection="-u^2", reaction="12*u")
    assert strip.history["V"][-1] == pytest.approx(line.history["V"][-1], rel=3e-3)
    assert strip.effort == pytest.approx(line.effort, rel=5e-3)


def test_an_event_is_timed():
    plant = fc.Plant(
        1, domain=SQUARE, boundaries=COLD, events={"cool": {"when": "at(u, 0.5, 0.5) < 0.5", "stop": True}}
    )
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 1)
    assert run.outcome == "stopped" and run.t_final == pytest.approx(np.log(2) / (2 * pi**2), rel=3e-4)


def test_two_fields_two_inputs_and_a_state():
    plant = fc.Plant(
        1,
        reaction="w",
        domain=SQUARE,
        inputs=["a", "b"],
        boundaries={"left": "u_n = a", "others": "u_n = 0"},
        fields={"w": {"diffusion": 1, "reaction": "-u + b", "initial": 0, "boundaries": {"others": "w_n = 0"}}},
        states={"z": {"initial": 0, "rate": "integral(w)"}},
    )
    run = fc.simulate(plant, 1, 1, fc.Prescribed({"a": 0.5, "b": 0.25}), tolerance=1e-3, frames=2)
    # The mean of u is b + (1 − b) cos t + a sin t, and z is what w has added to it.
    assert run.history["z"][-1] == pytest.approx(0.25 + 0.75 * np.cos(1) + 0.5 * np.sin(1) - 1 - 0.5, rel=1e-3)


def test_a_users_own_term_and_basis():
    term = skfem.LinearForm(lambda v, w: -0.5 * dot(grad(w.u), grad(v)))
    mesh = skfem.MeshTri().refined(3)
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    start = basis.project(lambda x: np.sin(pi * x[0]) * np.sin(pi * x[1]))
    run = fc.simulate(fc.Plant(0.5, terms=[term], boundaries=COLD), (basis, start), 0.05, mesh=mesh, frames=2)
    basis, u = run.state()
    assert skfem.Functional(lambda w: w.u).assemble(basis, u=u) == pytest.approx(
        4 / pi**2 * np.exp(-0.1 * pi**2), rel=1e-4
    )


@pytest.mark.slow
def test_a_uniform_blow_up_is_timed():
    plant = fc.Plant(1, reaction="u^2", domain=SQUARE, boundaries={"others": "u_n = 0"})
    run = fc.simulate(plant, 2, 1, mesh=1, degree=2, tolerance=1e-3)
    assert run.outcome == "blow_up" and run.t_final == pytest.approx(0.5, rel=1e-3)


def test_the_limit_on_unknowns_is_reported():
    plant = fc.Plant(1e-3, reaction="-u", domain=SQUARE, boundaries={"others": "u = 1"})
    run = fc.simulate(plant, 1, 3, max_unknowns=500, frames=3)
    assert run.outcome == "completed" and not run.resolved and run.max_dofs <= 500
    assert "mesh.max_unknowns" in run.notes[0]


def test_a_corner_between_two_values_is_noted():
    run = fc.simulate(
        fc.Plant(1, domain=SQUARE, boundaries={"left": "u = 1"} | COLD), 0, 1, tolerance=1e-2, frames=2, reduce=False
    )
    assert run([0.5, 0.5]) == pytest.approx(0.25, abs=1e-3)  # a quarter of the solution with all four sides at 1
    assert run.point_error > 0.02 and "at a point" in str(run)


def test_a_stepper_a_folder_and_a_continued_run(tmp_path):
    plant = fc.Plant(1, domain=STRIP, boundaries={"left": "u = v", "right": "u = 0"} | INSULATED)
    stepper = fc.Stepper(plant, 0, mesh=2, tolerance=1e-3)
    exact = (1 - 0.3 - heat(lambda k: 2 / k, [0.3], 0.05))[0]
    assert stepper.advance(1, 0.05).at("u", 0.3, 0.1) == pytest.approx(exact, abs=1e-3)

    run = fc.simulate(plant, 0, 0.02, fc.Prescribed(1), mesh=2, tolerance=1e-3, frames=2)
    loaded = fc.load(run.export(tmp_path, figures=None))
    assert loaded([0.3, 0.1]) == run([0.3, 0.1])
    later = loaded.resume(0.1)
    assert later([0.3, 0.1], 0.05) == pytest.approx(exact, abs=1e-3)  # between two stored times
    assert at(later, 0.02, "V") == run.history["V"][-1]


def test_ctrl_c_keeps_the_run():
    def interrupt(row):
        if row["t"] > 0.02:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        fc.simulate(fc.Plant(1, domain=SQUARE, boundaries=COLD), 1, 1, tolerance=1e-2, progress=interrupt)
    assert not caught.value.run.complete and 0.02 < caught.value.run.t_final < 1


def stability(plant, law=None, **options):
    return fc.stability(fc.Case.of(plant, 0, 1, law, **options))


def test_the_spectrum_of_a_re_entrant_corner():
    found = stability(fc.Plant(1, boundaries=COLD), mesh=skfem.MeshTri.init_lshaped())
    assert found.growth_rate == pytest.approx(-9.6397238440219, rel=1e-4)  # Fox, Henrici and Moler's membrane
    assert abs(found.mode([-0.5, -0.5])) > 0.5 and len(found.plot()) == 2


@pytest.mark.parametrize("period", [None, 0.05])
@pytest.mark.parametrize("left", ["u = v", "u_n = v"])
def test_a_loop_s_spectrum_on_a_strip_is_that_on_a_line(left, period):
    def law(width):
        formula = fc.Formula(f"-9*integral(x*u)/{width}")
        return fc.Sampled(formula, period) if period else formula

    boundaries = {"left": left, "right": "u = 0"} | INSULATED
    strip = stability(fc.Plant(1, reaction="11*u", domain=STRIP, boundaries=boundaries), law(0.5), mesh=2)
    line = stability(fc.Plant(1, reaction="11*u", left=left.replace("u_n", "-u_x")), law(1))
    assert strip.eigenvalues[0] == pytest.approx(line.eigenvalues[0], rel=1e-4)


def test_a_mode_that_grows_far_faster_than_the_others_decay():
    plant = fc.Plant(1, domain=[0, 1], boundaries={"left": "u_n = 100*u", "right": "u = 0"})
    assert stability(plant).growth_rate == pytest.approx(brentq(lambda k: k - 100 * np.tanh(k), 1, 200) ** 2, rel=1e-5)


def test_an_insulated_plate_is_marginal_and_settles():
    plant = fc.Plant(1, domain=SQUARE, boundaries={"others": "u_n = 0"})
    assert stability(plant).message.startswith("marginal")
    assert fc.simulate(plant, "1 + cos(pi*x)", 1, tolerance=1e-3).behaviour == "settles"


@pytest.mark.slow
def test_a_threshold_and_a_sweep():
    plant = fc.Plant(1, reaction="k*u", parameters={"k": 1}, domain=SQUARE, boundaries=COLD)
    case = fc.Case.of(plant, "sin(pi*x)*sin(pi*y)", 1, tolerance=1e-3, mesh=2)
    assert fc.threshold(case, 10, 30, of="parameters.k", by="stability").value == pytest.approx(2 * pi**2, rel=1e-2)
    assert [row["behaviour"] for row in fc.sweep(case, {"parameters.k": [10, 30]}).rows] == ["decays", "grows"]


def test_the_linearisation_has_the_exact_gain():
    plant = fc.Plant(1, domain=SQUARE, boundaries={"left": "u = v*sin(pi*y)"} | COLD)
    model = fc.linearize(plant, {"middle": "at(u, 0.5, 0.5)"})
    for s in (0, 20j):
        k = np.sqrt(s + pi**2)
        gain = model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D
        assert gain.item() == pytest.approx(np.sinh(k / 2) / np.sinh(k), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant.boundaries.inlet": "u = 1"}, "plant.boundaries.inlet.*left, right, bottom, top"),
        ({"plant.boundaries.others": None, "plant.boundaries.left": "u = 0"}, "plant.boundaries.*no equation"),
        ({"outputs.far": "at(u, 2, 0)"}, "outputs.far.*outside the mesh"),
        ({"outputs.far": "at(u, 0.5)"}, "outputs.far"),
        ({"plant.convection": ["u", 0, 0]}, "plant.convection has 3 components"),
        ({"plant.dispersion": 1}, "on a line"),
        ({"plant.left": "u = 0"}, "plant.left is for a line"),
        ({"plant.diffusion": "x - 0.5"}, "plant.diffusion must be positive"),
        ({"plant.boundaries.others": "u = log(x - 2)"}, "plant.boundaries.others is not finite"),
        ({"plant.initial": "sqrt(y - 0.5)"}, "initial is not finite"),
        ({"mesh.degree": 13}, "mesh.degree.*between 1 and 12"),
        ({"mesh.elements": 200, "mesh.degree": 8}, "limit in 2D"),
        ({"controller.law": "backstepping"}, "on a line"),
        ({"controller.law": "universal"}, "u = v g"),
    ],
)
def test_bad_input_names_its_key(changes, words):
    plant = {"diffusion": 1, "domain": SQUARE, "initial": 1, "boundaries": COLD}
    with pytest.raises(ValueError, match=words):
        fc.Case({"plant": plant, "solve.t_end": 0.01}).set(changes).run()


@pytest.mark.parametrize("mesh", [skfem.MeshQuad(), skfem.MeshTet()], ids=["plane", "solid"])
def test_the_figures_show_the_field(mesh, tmp_path):
    run = fc.simulate(fc.Plant(1, boundaries={"others": "u = 1 + x"}), "1 + x", 0.01, mesh=mesh, frames=3)
    values = run.plot()[0].collections[0].get_array()
    assert (values.min(), values.max()) == pytest.approx((1, 2))
    assert run.plot_mesh().collections and Image.open(run.animate(tmp_path / "u.gif")).n_frames == 3
    plt.close("all")


def test_a_stored_run_opens_and_continues():
    run = fc.load(DATA / "format-3-mesh")
    for each in (run, run.resume(0.04)):
        assert each([0.5, 0.3]) == pytest.approx(np.sin(0.3 * pi) * np.exp(-2 * pi**2 * each.t_final), rel=1e-2)


@pytest.mark.parametrize(("middle", "half", "is_on_facets"), [(0.43, 0.01, False), (0.5, 0.25, True)])
def test_a_heated_patch_is_seen_and_its_edges_are_judged(middle, half, is_on_facets):
    boundaries = {"left": f"u_n = (abs(y - {middle}) < {half})", "others": "u_n = 0"}
    plant = fc.Plant(1, domain=SQUARE, boundaries=boundaries, outputs={"heat": "integral(u)"})
    run = fc.simulate(plant, 0, 0.1, tolerance=1e-3, frames=2, mesh=skfem.MeshTri().refined(2))
    assert run.history["heat"][-1] == pytest.approx(0.2 * half, rel=1e-6 if is_on_facets else 0.02)
    assert run.resolved == is_on_facets


def test_data_that_jump_just_beside_a_facet():
    plant = fc.Plant(1, domain=SQUARE, boundaries={"others": "u_n = 0"}, outputs={"heat": "integral(u)"})
    run = fc.simulate(plant, "x < 0.502", 0.1, tolerance=1e-3, frames=2, max_unknowns=15_000)
    assert run.history["heat"][-1] == pytest.approx(0.502, rel=1e-3) and "too rough" in run.notes[0]


@pytest.mark.slow
def test_a_continuous_universal_loop_follows_its_exact_mode():
    boundaries = {"left": "u = v", "right": "u = 0"} | INSULATED
    changes = {"plant.domain": SQUARE, "plant.boundaries": boundaries, "solve.tolerance": 1e-3, "solve.t_end": 0.2}
    run = fc.Case.read("exact-mode").set(changes | {"solve.frames": 2, "solve.times": None}).run()
    assert run.outcome == "completed" and run([0.2, 0.7]) == pytest.approx(mode(0.2, 0.2), rel=1e-3)


def test_converge_says_that_an_output_at_a_singular_corner_has_no_limit():
    plant = fc.Plant(1, reaction=1, boundaries=COLD, outputs={"slope": "maximum(abs(u_x))"})
    study = fc.converge(fc.Case.of(plant, 0, 1, mesh=skfem.MeshTri.init_lshaped().refined(), degree=2), levels=4)
    assert study.status == "not converging" and "in slope" in study.verdict
