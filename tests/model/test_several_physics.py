"""Fields on subdomains, a mass that reads the state, two orders in time, and loads at points."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.linalg import solve_continuous_are
from skfem import BilinearForm, LinearForm
from skfem.helpers import ddot, div, dot, grad
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass

import femctrl as fc

P2 = skfem.ElementTriP2()
SQUARE = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"metal": lambda x: x[1] < 0.5})
LINE = skfem.MeshLine(np.linspace(0, 1, 5))


def joule(**outputs):
    return fc.FormPlant(
        {"T": P2, "phi": P2},
        domains={"phi": "metal"},
        mass=BilinearForm(lambda T, phi, s, q, w: T * s),
        stiffness=BilinearForm(lambda T, phi, s, q, w: dot(grad(T), grad(s)) + dot(grad(phi), grad(q))),
        load=LinearForm(lambda s, q, w: dot(grad(w.phi), grad(w.phi)) * s),
        boundaries={"left": "phi = -1", "right": "phi = v", "top": ["T = 0", "phi = 7"], "bottom": "T = 0"},
        outputs=outputs,
    )


def test_a_field_acts_and_is_read_on_its_subdomain_alone():
    plant = joule(
        middle="at(T, 0.5, 0.5)",
        current="flux(phi, right)",
        amount="integral(phi)",
        mean="average(phi)",
        top="maximum(phi)",
    )
    found = fc.steady(plant, v=-3, mesh=SQUARE).outputs
    assert found == pytest.approx({"middle": 0.25, "current": -1, "amount": -1, "mean": -2, "top": -1}, rel=1e-5)


def test_a_field_has_no_value_outside_its_subdomain():
    assert fc.steady(joule(edge="at(phi, 0.5, 0.5)"), v=3, mesh=SQUARE).outputs["edge"] == pytest.approx(1)
    with pytest.raises(ValueError, match=r"outputs.far reads phi outside metal"):
        fc.steady(joule(far="at(phi, 0.5, 0.9)"), v=3, mesh=SQUARE)


def test_a_value_on_an_interface():
    mesh = SQUARE.with_boundaries({"seam": lambda x: x[1] == 0.5}, boundaries_only=False)
    outputs = {"middle": "at(u, 0.5, 0.25)", "heat": "flux(u, seam)"}
    plant = fc.FormPlant(
        P2,
        domains={"u": "metal"},
        mass=mass,
        stiffness=laplace,
        boundaries={"seam": "u = v", "bottom": "u = 0"},
        outputs=outputs,
    )
    history = fc.simulate(plant, "2*y + sin(2*pi*y)", 0.02, fc.Prescribed(1), mesh=mesh).history
    left = np.exp(-4 * np.pi**2 * 0.02)
    assert [history["middle"][-1], history["heat"][-1]] == pytest.approx([0.5 + left, 2 - 2 * np.pi * left], rel=2e-3)


def test_a_mass_that_reads_the_state():
    capacity = BilinearForm(lambda u, z, w: (1 + w.u) * u * z)
    plant = fc.FormPlant(P2, mass=capacity, stiffness=laplace, load=LinearForm(lambda z, w: 1.0 * z))
    assert fc.simulate(plant, 0, 1, mesh=SQUARE)([0.5, 0.5]) == pytest.approx(3**0.5 - 1, rel=1e-4)


def test_a_load_at_a_point():
    load = {(0.5,): LinearForm(lambda z, w: w.v * z)}
    plant = fc.FormPlant(
        skfem.ElementLineP2(),
        mass=mass,
        stiffness=laplace,
        load=load,
        boundaries={"others": "u = 0"},
        outputs={"near": "at(u, 0.25)"},
    )
    assert fc.steady(plant, v=8, mesh=LINE).outputs["near"] == pytest.approx(1)


def test_an_accelerometer():
    options = {"boundaries": {"others": "u = 0"}, "outputs": {"shaken": "at(u_tt, 0.5)"}}
    plant = fc.FormPlant(skfem.ElementLineP2(), order=2, mass=mass, stiffness=laplace, **options)
    shaken = fc.simulate(plant, "sin(pi*x)", 0.2, mesh=LINE).history["shaken"][-1]
    assert shaken == pytest.approx(-(np.pi**2) * np.cos(0.2 * np.pi), rel=2e-3)


def test_a_solids_frames_carry_its_stress():
    inertia = BilinearForm(lambda u, z, w: dot(u, z))
    plant = fc.FormPlant(skfem.ElementVector(P2), order=2, mass=inertia, stiffness=linear_elasticity(2.0, 3.0))
    run = fc.simulate(plant, ["x/100", 0], 1e-3, mesh=SQUARE, adapt=False)
    stress = run.fluxes_in(run.record.frames[0])
    assert stress["stress_u_x"][0].u == pytest.approx(0.08)
    assert stress["stress_u_y"][1].u == pytest.approx(0.02)


def test_a_field_has_no_values_outside_its_subdomain(tmp_path):
    mesh = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"metal": lambda x: x[0] < 0.5})
    load = skfem.LinearForm(lambda z, q, w: z - dot(grad(w.u), grad(z)) + q - dot(grad(w.phi), grad(q)))
    plant = fc.FormPlant(
        dict.fromkeys(("u", "phi"), skfem.ElementTriP2()),
        mass=skfem.BilinearForm(lambda u, phi, z, q, w: u * z + phi * q),
        load=load,
        domains={"phi": "metal"},
    )
    stored = fc.load(fc.simulate(plant, 0, 1, mesh=mesh, frames=2).export(tmp_path))
    assert stored([[0.2, 0.5, 0.7], [0.3, 0.3, 0.3]], field="phi") == pytest.approx([1, 1, np.nan], nan_ok=True)
    frame = meshio.read(tmp_path / "frames/u_00001.vtu")
    assert (np.isnan(frame.point_data["phi"]) == (frame.points[:, 0] > 0.5)).all()


def test_the_modes_of_a_solid_carry_their_stress(tmp_path):
    inertia = skfem.BilinearForm(lambda u, z, w: dot(u, z))
    element, stiffness = skfem.ElementVector(skfem.ElementTriP2()), linear_elasticity(0.0, 0.5)
    plant = fc.FormPlant(
        element, order=2, mass=inertia, stiffness=stiffness, boundaries={"left": "u = 0", "others": "u[1] = 0"}
    )
    reports = []
    found = fc.modes(
        plant, 1, mesh=skfem.MeshTri().refined(2).with_defaults(), progress=lambda *each: reports.append(each)
    )
    shapes = meshio.read(found.export(tmp_path) / "modes.vtu")
    stress = np.pi / 2 * np.cos(np.pi / 2 * shapes.points[:, 0])  # of sin(πx/2), with Young's modulus 1
    assert shapes.point_data["stress_u_x_0"][:, 0] == pytest.approx(stress, abs=0.01)
    assert reports


@pytest.mark.slow
def test_a_step_of_force_on_an_undamped_bar_is_not_called_resolved():
    inertia, force = skfem.BilinearForm(lambda u, z, w: dot(u, z)), skfem.LinearForm(lambda z, w: w.v * z[0])
    plant = fc.FormPlant(
        skfem.ElementVector(skfem.ElementTriP2()),
        order=2,
        mass=inertia,
        stiffness=linear_elasticity(0.0, 0.5),
        load={"right": force},
        boundaries={"left": "u = 0", "others": "u[1] = 0"},
        outputs={"speed": "at(u_t[0], 0.6, 0.05)", "end": "at(u[0], 1, 0.05)"},
    )
    strip = skfem.MeshTri.init_tensor(np.linspace(0, 1, 11), [0, 0.1]).with_defaults()
    run = fc.simulate(plant, 0, 0.8, fc.Prescribed(1), mesh=strip)
    assert run.history["end"][-1] == pytest.approx(0.8, rel=5e-3)
    assert not run.resolved and "Ramp the load" in run.notes[-1]


def test_the_spectrum_of_a_field_on_a_subdomain_is_that_of_the_subdomain():
    mesh = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"metal": lambda x: x[0] < 0.25})
    heating = BilinearForm(lambda u, z, w: dot(grad(u), grad(z)) - 39 * u * z)
    own = {"domains": {"u": "metal"}, "boundaries": {"left": "u = 0"}, "outputs": {"edge": "at(u, 0.25, 0.5)"}}
    plant = fc.FormPlant(P2, mass=mass, stiffness=heating, **own)
    rate = 39 - 4 * np.pi**2
    for reduce in (True, False):
        run = fc.simulate(plant, "sin(2*pi*x)", 2, mesh=mesh, frames=2, tolerance=1e-3, reduce=reduce)
        assert run.history["edge"][-1] == pytest.approx(np.exp(2 * rate), rel=3e-3)
        assert run.history["max_abs_u"][-1] == pytest.approx(np.exp(2 * rate), rel=3e-3)
    found = fc.stability(plant, mesh=mesh)
    assert found.stable
    assert found.eigenvalues[:2].real == pytest.approx([rate, rate - np.pi**2], rel=1e-3)


def test_a_wave_on_a_subdomain():
    mesh = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"metal": lambda x: x[0] < 0.5})
    own = {"domains": {"u": "metal"}, "boundaries": {"left": "u = 0"}, "outputs": {"edge": "at(u, 0.5, 0.5)"}}
    stiffness = BilinearForm(lambda u, z, w: dot(grad(u), grad(z)))
    plant = fc.FormPlant(P2, order=2, mass=mass, stiffness=stiffness, **own)
    run = fc.simulate(plant, "sin(pi*x)", 1.3, mesh=mesh, tolerance=1e-3)
    assert run.history["edge"][-1] == pytest.approx(np.cos(1.3 * np.pi), abs=2e-3)
    assert fc.modes(plant, 2, mesh=mesh).frequencies == pytest.approx(np.pi * np.sqrt([1, 2]), rel=1e-4)


MEMBRANE = {"order": 2, "mass": mass, "stiffness": BilinearForm(lambda u, z, w: dot(grad(u), grad(z)))}


@pytest.mark.parametrize("cells", [3, 4, 5, 7])
def test_a_free_membrane_is_marginal(cells):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    found = fc.stability(fc.FormPlant(P2, **MEMBRANE), mesh=mesh, tolerance=1e-3)
    assert found.message.startswith("marginal")
    assert abs(found.growth_rate) <= found.error


def test_a_free_membrane_that_buckles_is_unstable():
    stiffness = BilinearForm(lambda u, z, w: dot(grad(u), grad(z)) - 0.04 * u * z)
    found = fc.stability(fc.FormPlant(P2, **MEMBRANE | {"stiffness": stiffness}), mesh=skfem.MeshTri().refined(3))
    assert found.growth_rate == pytest.approx(0.2, rel=1e-6)


def test_a_smooth_standing_wave_needs_a_small_model():
    plant = fc.FormPlant(P2, **MEMBRANE, boundaries={"others": "u = 0"}, outputs={"middle": "at(u, 0.5, 0.5)"})
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 2, mesh=SQUARE, tolerance=1e-3)
    assert run.history["middle"] == pytest.approx(np.cos(2**0.5 * np.pi * run.history["t"]), abs=1e-3)
    assert run.resolved
    assert run.record.totals.reduced["order"] < 40


def test_a_regulator_of_a_field_on_a_subdomain_is_that_of_the_subdomain():
    mesh = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"metal": lambda x: x[0] < 0.5})
    forms = {
        "mass": BilinearForm(lambda u, c, z, q, w: u * z + c * q),
        "stiffness": BilinearForm(lambda u, c, z, q, w: dot(grad(u), grad(z)) + dot(grad(c), grad(q)) + u * z),
        "load": LinearForm(lambda z, q, w: w.v * (z + q)),
    }
    plant = fc.FormPlant({"u": P2, "c": P2}, **forms, domains={"c": "metal"})
    P = solve_continuous_are(np.diag([-1.0, 0.0]), np.ones((2, 1)), np.diag([1, 0.5]), np.eye(1))  # of the two levels
    run = fc.simulate(plant, {"u": 1, "c": 2}, 0.1, fc.LQR(plant, mesh=mesh), mesh=mesh, tolerance=1e-2)
    assert run.history["v"][0] == pytest.approx(-P.sum(axis=0) @ [1, 2], rel=1e-3)


def test_a_rate_is_read_on_its_subdomain_alone():
    own = {"domains": {"u": "metal"}, "boundaries": {"bottom": "u = 0"}, "outputs": {"loss": "integral(u_t)"}}
    plant = fc.FormPlant(P2, mass=mass, stiffness=MEMBRANE["stiffness"], **own)
    run = fc.simulate(plant, "sin(pi*y)", 0.2, mesh=SQUARE, tolerance=1e-3)
    assert run.history["loss"][-1] == pytest.approx(-np.pi * np.exp(-0.2 * np.pi**2), rel=2e-3)
    assert run.resolved


def test_an_accelerometer_that_the_mesh_does_not_hold_is_not_called_resolved():
    own = {"boundaries": {"left": "u = cos(t)*cos(1)"}, "outputs": {"tip": "at(u_tt, 1, 0.3)"}}
    run = fc.simulate(fc.FormPlant(P2, **MEMBRANE, **own), "cos(x - 1)", 1, mesh=SQUARE, tolerance=1e-3, reduce=False)
    error = abs(run.history["tip"] + np.cos(run.history["t"])).max()
    assert not run.resolved
    assert "The output tip reads a rate" in run.notes[0]
    assert error / 3 < run.record.totals.doubts["rough_rate"][0] < 3 * error


def test_a_fluid_at_rest_under_gravity_in_part_of_the_mesh():
    mesh = SQUARE.with_boundaries({"lid": lambda x: np.isclose(x[1], 0.5)}, boundaries_only=False)
    plant = fc.FormPlant(
        {"u": skfem.ElementVector(P2), "p": skfem.ElementTriP1()},
        mass=BilinearForm(lambda u, p, z, q, w: dot(u, z)),
        load=LinearForm(lambda z, q, w: w.p * div(z) + div(w.u) * q - ddot(grad(w.u), grad(z)) - 9.81 * z[1]),
        domains={"u": "metal", "p": "metal"},
        boundaries={"lid": "u = 0", "others": "u = 0"},
        outputs={"depth": "at(p, 0.3, 0)"},
    )
    assert fc.steady(plant, mesh=mesh).outputs["depth"] == pytest.approx(9.81 / 4)
    assert fc.simulate(plant, 0, 1, mesh=mesh).history["depth"] == pytest.approx(9.81 / 4)


COPPER_BAR = skfem.MeshTri.init_tensor(np.linspace(0, 0.1, 5), np.linspace(0, 0.02, 2)).with_defaults()
LORENZ = 2.44e-8


def copper(conductivity, **outputs):
    def load(s, q, w):
        current = conductivity(w.T) * grad(w.phi)
        return dot(current, grad(w.phi)) * s - dot(current, grad(q)) - 400 * dot(grad(w.T), grad(s))

    return fc.FormPlant(
        {"T": P2, "phi": P2},
        mass=BilinearForm(lambda T, phi, s, q, w: 3.4e6 * T * s),
        load=LinearForm(load),
        boundaries={"left": ["T = 300", "phi = 0"], "right": ["T = 300", "phi = v"]},
        outputs={"hot": "at(T, 0.05, 0)", **outputs},
    )


def test_a_copper_bar_meets_the_relation_of_kohlrausch():
    plant = copper(lambda T: 400 / (LORENZ * T), current="flux(phi, right)")
    found = fc.steady(plant, {"T": 300}, v=0.05, mesh=COPPER_BAR).outputs
    hottest = np.sqrt(300**2 + 0.05**2 / (4 * LORENZ))
    assert found["hot"] == pytest.approx(hottest, abs=4e-3)
    assert found["current"] == pytest.approx(0.2 * 800 / np.sqrt(LORENZ) * np.arccos(300 / hottest), rel=1e-4)


def test_a_set_point_is_found_for_an_input_that_has_no_gain_at_zero():
    plant = copper(lambda T: 6e7)
    law = fc.LQR(plant, output="hot", set_point=300 + 6e7 * 0.05**2 / 3200, input_weight=1e9, mesh=COPPER_BAR)
    assert abs(fc.simulate(plant, {"T": 300}, 150, law, mesh=COPPER_BAR).history["v"][-1]) == pytest.approx(0.05, 1e-4)


LAYERS = SQUARE.with_subdomains({"air": lambda x: x[1] > 0.5}).with_boundaries(
    {"interface": lambda x: np.isclose(x[1], 0.5), "beyond": lambda x: np.isclose(x[1], 0.75)}, boundaries_only=False
)


def test_two_fields_meet_through_a_contact_resistance():
    plant = fc.FormPlant(
        {"a": P2, "b": P2},
        domains={"a": "metal", "b": "air"},
        mass=BilinearForm(lambda a, b, y, z, w: a * y + b * z),
        stiffness=BilinearForm(lambda a, b, y, z, w: dot(grad(a), grad(y)) + dot(grad(b), grad(z))),
        load={"interface": LinearForm(lambda y, z, w: 5 * (w.b - w.a) * (y - z))},
        boundaries={"bottom": "a = 1", "top": "b = 0"},
        outputs={"heat": "flux(b, interface)", "jump": "integral(a - b, interface)"},
    )
    assert fc.steady(plant, mesh=LAYERS).outputs == pytest.approx({"heat": 1 / 1.2, "jump": 0.2 / 1.2})


def test_a_form_acts_only_on_the_facets_that_its_field_reaches():
    plant = fc.FormPlant(
        P2,
        domains={"u": "metal"},
        mass=mass,
        stiffness={"domain": laplace, "interface": mass, "beyond": mass},
        load={"beyond": LinearForm(lambda z, w: z)},
        boundaries={"bottom": "u = 1"},
        outputs={"on": "integral(u, interface)", "off": "integral(u, beyond)"},
    )
    assert fc.steady(plant, mesh=LAYERS).outputs == pytest.approx({"on": 2 / 3, "off": 0})


def test_a_heating_sheet_inside_one_field():
    sheet = LinearForm(lambda z, w: np.cos(np.pi * w.x[0]) * z)
    plant = fc.FormPlant(P2, mass=mass, stiffness=laplace, load={"interface": sheet}, outputs={"end": "at(u, 0, 0.5)"})
    assert fc.steady(plant, mesh=LAYERS).outputs["end"] == pytest.approx(0.5 / (np.pi * np.tanh(np.pi / 2)), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stiffness": {"domain": laplace, "interface": laplace}}, "have two sides"),
        ({"load": {"interface": LinearForm(lambda z, w: w.n[1] * z)}}, "have two sides"),
        ({"stiffness": laplace, "outputs": {"heat": "integral(u_y, interface)"}}, "on one side only"),
    ],
)
def test_what_has_two_sides_is_refused_on_an_interface(arguments, message):
    with pytest.raises(ValueError, match=message):
        fc.steady(fc.FormPlant(P2, mass=mass, domains={"u": "metal"}, **arguments), mesh=LAYERS)
