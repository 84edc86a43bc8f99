"""A plant from the user's own forms, against closed forms."""

from concurrent.futures import ProcessPoolExecutor

import meshio
import numpy as np
import pytest
import skfem
from known import DATA
from pytest import approx
from scipy import special
from skfem.helpers import ddot, div, dot, grad, mul
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass

import femctrl as fc

SQUARE = skfem.MeshTri().refined(2)
LINE = skfem.MeshLine(np.linspace(0, 1, 9))
COLD = {"others": "u = 0"}
BUMP = "sin(pi*x)*sin(pi*y)"
TAYLOR_HOOD = {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()}
VECTOR_MASS = skfem.BilinearForm(lambda u, z, w: dot(u, z))


def heat(element=None, **arguments):
    return fc.FormPlant(element or skfem.ElementTriP3(), **{"mass": mass, "stiffness": laplace} | arguments)


def linear(function):
    return skfem.LinearForm(function)


@skfem.BilinearForm
def flow_mass(u, p, z, q, w):
    return dot(u, z)


@skfem.LinearForm
def navier_stokes(z, q, w):
    return w.p * div(z) + div(w.u) * q - w.nu * ddot(grad(w.u), grad(z)) - dot(mul(grad(w.u), w.u), z)


def flow(boundaries, element=TAYLOR_HOOD, nu=1, **arguments):
    return fc.FormPlant(
        element, mass=flow_mass, load=navier_stokes, boundaries=boundaries, parameters={"nu": nu}, **arguments
    )


@pytest.mark.parametrize(
    ("element", "mesh", "initial", "dimension"),
    [
        (skfem.ElementLineP2(), LINE, "sin(pi*x)", 1),
        (skfem.ElementLinePp(4), LINE, "sin(pi*x)", 1),
        (skfem.ElementLineMini(), LINE, "sin(pi*x)", 1),
        (skfem.ElementTriP2(), SQUARE, BUMP, 2),
        (skfem.ElementTriCCR(), SQUARE, BUMP, 2),
        (skfem.ElementQuadS2(), skfem.MeshQuad().refined(2), BUMP, 2),
        (skfem.ElementQuadP(3), skfem.MeshQuad().refined(1), BUMP, 2),
    ],
)
def test_heat_decays_to_the_tolerance_on_the_users_element(element, mesh, initial, dimension):
    run = fc.simulate(heat(element, boundaries=COLD), initial, 0.02, mesh=mesh, tolerance=1e-3, frames=2)
    size = np.exp(-0.02 * dimension * np.pi**2)
    basis, u = run.state()
    assert run.resolved and type(basis.elem) is type(element)
    assert mass.assemble(basis) @ u @ u == approx(size**2 / 2**dimension, rel=1e-3)
    assert run([0.3] * dimension) == approx(size * np.sin(0.3 * np.pi) ** dimension, rel=1e-3)


@pytest.mark.parametrize(
    ("element", "mesh"),
    [
        (skfem.ElementTriMini(), SQUARE),
        (skfem.ElementTetMini(), skfem.MeshTet().refined(1)),
        (skfem.ElementTetCCR(), skfem.MeshTet().refined(1)),
        (skfem.ElementHexS2(), skfem.MeshHex().refined(1)),
        (skfem.ElementHex2(), skfem.MeshHex().refined(1)),
    ],
)
def test_a_steady_state_on_a_fixed_mesh_is_that_of_scikit_fem(element, mesh):
    load = linear(lambda z, w: (1 + w.x[0]) * z)
    basis, u = fc.steady(heat(element, load=load, boundaries=COLD), mesh=mesh, adapt=False).state()
    own = skfem.solve(*skfem.condense(laplace.assemble(basis), load.assemble(basis), D=basis.get_dofs()))
    assert u == approx(own, abs=1e-9)


def by_loop(z, w):
    """Python's own branch on an array's entries cannot be traced."""
    return np.array([[3.0 * u if u > -9 else 0.0 for u in row] for row in w.u]) * z


@pytest.mark.parametrize(
    "reaction",
    [
        lambda z, w: np.where(w.u > -9, 3 * w.u, 0) * z,
        lambda z, w: np.interp(w.u, [-10, 10], [-30, 30]) * z,
        lambda z, w: 3 * special.logit(special.expit(w.u)) * z,
        lambda z, w: (3.0 if w.t < 5 else 0.0) * w.u * z,
        by_loop,
    ],
)
def test_a_form_runs_whether_or_not_it_can_be_traced(reaction):
    plant = heat(skfem.ElementLineP2(), load=linear(reaction), boundaries=COLD)
    run = fc.simulate(plant, "sin(pi*x)", 0.1, mesh=LINE, tolerance=1e-4, frames=2)
    assert run(0.5) == approx(np.exp(0.1 * (3 - np.pi**2)), rel=1e-4)


def test_a_bilinear_form_that_cannot_be_traced_gives_its_spectrum():
    def stiffness(u, z, w):
        conductivity = np.zeros(w.x[0].shape)
        conductivity[:] = 2 + 0 * w.x[0]
        return conductivity * dot(grad(u), grad(z))

    plant = heat(stiffness=skfem.BilinearForm(stiffness), boundaries=COLD)
    assert fc.stability(fc.Case.of(plant, BUMP, 1, mesh=SQUARE)).growth_rate == approx(-4 * np.pi**2, rel=1e-4)


def test_forms_on_boundaries_and_subdomains_and_data_for_each_cell():
    """A wall of two layers, with k = 1 and 4, is held at 0 and meets air at 1 with a coefficient of 2."""
    mesh = SQUARE.with_subdomains({"copper": lambda x: x[0] > 0.5})
    cells = skfem.Basis(mesh, skfem.ElementTriP0())
    k = np.where(mesh.p[0, mesh.t].mean(axis=0) > 0.5, 4.0, 1.0)
    air = {"right": linear(lambda z, w: 2 * (1 - w.u) * w.n[0] * z)}
    common = {
        "load": air,
        "boundaries": {"left": "u = 0"},
        "outputs": {"lost": "-flux(u, left)", "slope": "integral(u_n, left)"},
    }
    by_data = heat(
        stiffness=skfem.BilinearForm(lambda u, z, w: w.k * dot(grad(u), grad(z))), data={"k": (cells, k)}, **common
    )
    by_names = heat(
        stiffness={"domain": laplace, "copper": skfem.BilinearForm(lambda u, z, w: 3 * dot(grad(u), grad(z)))}, **common
    )
    heat_flow = 1 / (0.5 + 0.5 / 4 + 0.5)
    for plant in (by_data, by_names):
        assert fc.steady(plant, mesh=mesh).outputs == approx({"lost": heat_flow, "slope": -heat_flow})


def test_a_wind_and_the_cells_size_reach_a_form_as_in_scikit_fem():
    vectors = skfem.Basis(SQUARE, skfem.ElementVector(skfem.ElementTriP1()))
    wind = vectors.project(lambda x: np.array([x[1], -x[0]]))

    @skfem.BilinearForm
    def upwinded(u, z, w):
        return 0.1 * dot(grad(u), grad(z)) + dot(w.wind, grad(u)) * (z + w.h * dot(w.wind, grad(z)))

    nitsche = skfem.BilinearForm(lambda u, z, w: 5 / w.h * u * z - 0.1 * dot(grad(z), w.n) * u)
    load = linear(lambda z, w: z)
    plant = heat(
        skfem.ElementTriP1(), stiffness={"domain": upwinded, "left": nitsche}, load=load, data={"wind": (vectors, wind)}
    )
    basis, u = fc.steady(plant, mesh=SQUARE, adapt=False).state()
    left = basis.boundary(lambda x: x[0] == 0)
    own_wind = basis.with_element(vectors.elem)
    blowing = own_wind.interpolate(own_wind.project(lambda x: np.array([x[1], -x[0]])))
    matrix = upwinded.assemble(basis, wind=blowing) + nitsche.assemble(left)
    assert u == approx(skfem.solve(matrix, load.assemble(basis)), rel=1e-8)


@pytest.mark.parametrize(
    "element",
    [
        TAYLOR_HOOD,
        {"u": skfem.ElementVector(skfem.ElementTriCCR()), "p": skfem.ElementDG(skfem.ElementTriP1())},
    ],
)
@pytest.mark.slow
def test_poiseuilles_flow_has_a_pressure_of_mean_zero_and_its_drag(element, tmp_path):
    profile = ["u[0] = 4*v*y*(1 - y)", "u[1] = 0"]
    outputs = {"inlet": "at(p, 0, 0.4)", "drag": "flux(u[0], top)", "shear": "at(u_y[0], 0.4, 0)"}
    plant = flow({"left": profile, "right": profile, "others": "u = 0"}, element, outputs=outputs)
    found = fc.steady(plant, v=2, mesh=SQUARE)
    assert found.resolved and found.outputs == approx({"inlet": 8, "drag": -8, "shear": 8})
    assert found([0.3, 0.5]) == approx([2, 0], abs=1e-9)
    frame = meshio.read(found.export(tmp_path) / "steady.vtu")
    x, y, _ = frame.points.T
    assert frame.point_data["u"] == approx(np.column_stack([8 * y * (1 - y), 0 * y, 0 * y]), abs=1e-8)
    assert frame.point_data["p"] == approx(8 - 16 * x, abs=1e-7)


def test_a_vortex_decays_between_smooth_walls_and_its_folder_opens(tmp_path):
    """Taylor and Green's, from data that are not free of divergence: a gradient is added, which the start removes."""
    plant = flow({"left": "u[0] = 0", "right": "u[0] = 0", "others": "u[1] = 0"}, nu=0.05)
    data = ["(1 + 0.5)*sin(pi*x)*cos(pi*y)", "(-1 + 0.5)*cos(pi*x)*sin(pi*y)"]
    run = fc.simulate(plant, data, 0.2, mesh=SQUARE, tolerance=3e-3, frames=3)
    loaded = fc.load(run.export(tmp_path))
    size = np.exp(-0.1 * np.pi**2 * 0.2)
    assert run.history["V"][[0, -1]] == approx([0.25, 0.25 * size**2], rel=3e-3)
    assert loaded([0.5, 0.0]) == approx([size, 0], abs=3e-3)
    assert loaded([0.0, 0.0], field="p") == approx(size**2 / 2, rel=0.1)  # no output reads it
    assert loaded.state(field="p")[1] == approx(run.state(field="p")[1])
    with pytest.raises(ValueError, match="forms was a Python object"):
        loaded.resume(0.3)
    assert loaded.resume(0.3, plant=plant).history["V"][-1] == approx(0.25 * size**3, rel=3e-3)


def test_format_4_opens_with_a_velocity_and_a_pressure():
    """It holds that vortex at t = 0.2."""
    run = fc.load(DATA / "format-4")
    size = np.exp(-0.1 * np.pi**2 * 0.2)
    assert run([0.5, 0.0]) == approx([size, 0], abs=3e-3)
    assert run([0.0, 0.0], field="p") == approx(size**2 / 2, rel=0.1)


def test_the_slowest_mode_of_stokes_flow_in_a_square(tmp_path):
    found = fc.stability(fc.Case.of(flow({"others": "u = 0"}), 0, 1, mesh=SQUARE, tolerance=1e-3))
    assert found.growth_rate == approx(
        -52.344691, rel=1e-4
    )  # the buckling load of a clamped plate (Bjørstad, Tjøstheim)
    assert meshio.read(found.export(tmp_path) / "stability.vtu").point_data["mode_u"].shape[1] == 3


def test_a_closed_box_into_which_fluid_is_pumped_is_said_to_have_no_solution():
    plant = flow({"left": ["u[0] = t*y*(1 - y)", "u[1] = 0"], "others": "u = 0"})
    run = fc.simulate(plant, 0, 0.1, mesh=SQUARE, adapt=False, tolerance=1e-3, frames=2)
    assert any("has no solution" in note for note in run.notes)


def string(**arguments):
    return fc.FormPlant(skfem.ElementLinePp(4), **{"order": 2, "mass": mass, "stiffness": laplace} | arguments)


def test_a_string_keeps_its_energy_and_its_phase():
    plant = string(boundaries=COLD, initial_rate="pi*sin(pi*x)")
    run = fc.simulate(plant, 0, 2.25, mesh=LINE, tolerance=1e-5, frames=2)
    assert run.history["V"] == approx(np.pi**2 / 4, rel=1e-4)
    assert [run(0.5), run(0.5, field="u_t") / np.pi] == approx([0.5**0.5] * 2, rel=1e-4)


@pytest.mark.parametrize(("given", "signal"), [("u = v", "sin(1)*sin(t)"), ("u_t = v", "sin(1)*cos(t)")])
def test_a_strings_end_is_moved_by_its_place_or_its_velocity(given, signal):
    plant = string(
        boundaries={"left": "u = 0", "right": given}, initial_rate="sin(x)", outputs={"force": "flux(u, right)"}
    )
    run = fc.simulate(plant, 0, 1, fc.Prescribed(signal), mesh=LINE, tolerance=1e-5, frames=2)
    assert [run(0.5), run.history["force"][-1]] == approx([np.sin(0.5) * np.sin(1), np.cos(1) * np.sin(1)], rel=1e-4)
    assert run.history["force"] == approx(np.cos(1) * np.sin(run.history["t"]), abs=1e-4)


def test_a_damped_solid_has_its_slowest_mode():
    plant = fc.FormPlant(
        skfem.ElementVector(skfem.ElementTriP2()),
        order=2,
        mass=VECTOR_MASS,
        damping=linear_elasticity(0.2, 0.1),
        stiffness=linear_elasticity(2.0, 1.0),
        boundaries={"left": "u = 0", "bottom": "u[1] = 0", "top": "u[1] = 0"},
    )
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 9), [0, 0.1])
    found = fc.stability(fc.Case.of(plant, 0, 1, mesh=mesh))
    assert found.eigenvalues[0] == approx(np.roots([1, 0.1 * np.pi**2, np.pi**2])[0], rel=1e-4)
    assert found.stable


def test_a_design_on_a_solid_has_no_false_modes():
    """A string of 64 elements is too large for the dense model."""
    push = {"right": linear(lambda z, w: w.v * z)}
    plant = string(
        damping=skfem.BilinearForm(lambda u, z, w: 0.1 * dot(grad(u), grad(z))), load=push, boundaries={"left": "u = 0"}
    )
    system = fc.linearize(plant, {"tip": "at(u, 1)"}, mesh=LINE.refined(3))
    poles = np.linalg.eigvals(system.A)
    assert poles.real.max() == approx(-0.05 * np.pi**2 / 4, rel=1e-3)


def test_a_weight_that_vanishes_on_an_axis():
    weighted_mass = skfem.BilinearForm(lambda u, z, w: w.x[0] * u * z)
    stiffness = skfem.BilinearForm(lambda u, z, w: w.x[0] * dot(grad(u), grad(z)))
    plant = heat(skfem.ElementLineP2(), mass=weighted_mass, stiffness=stiffness, boundaries={"right": "u = 0"})
    assert fc.stability(fc.Case.of(plant, 0, 1, mesh=LINE)).growth_rate == approx(
        -(special.jn_zeros(0, 1)[0] ** 2), rel=1e-6
    )


def test_the_universal_law_takes_G_from_the_user():
    """The mode exp(−2x) sin(√6 (1 − x)) keeps its shape under the quadratic law, and decays at the rate ½."""
    load = linear(lambda z, w: -0.25 * w.u.grad[0] * z.grad[0] + (w.u.grad[0] + 2 * w.u) * z)
    plant = fc.FormPlant(skfem.ElementLinePp(5), mass=mass, load=load, boundaries={"left": "u = v", "right": "u = 0"})
    run = fc.simulate(
        plant, "exp(-2*x)*sin(sqrt(6)*(1 - x))", 1, fc.UniversalLaw(plant, G="-v^2/2"), mesh=LINE, tolerance=1e-5
    )
    assert run.history["v"][-1] == approx(np.sin(6**0.5) * np.exp(-0.5), rel=1e-4)
    with pytest.raises(ValueError, match="cannot see in a form the polynomial G"):
        fc.simulate(plant, 0, 1, fc.UniversalLaw(plant), mesh=LINE)
    with pytest.raises(ValueError, match="unhelpful"):
        fc.UniversalLaw(plant, G="v^2")


def rod(**arguments):
    """u_t = u_xx + lam u, heated at the left end and insulated at the right."""
    load = {"domain": linear(lambda z, w: w.lam * w.u * z), "left": linear(lambda z, w: w.v * z)}
    own = {"load": load, "parameters": {"lam": 1}, "outputs": {"far": "at(u, 1)"}}
    return heat(skfem.ElementLinePp(4), **own | arguments)


def test_the_studies_take_forms():
    case = fc.Case.of(rod(), 1, 0.5, mesh=LINE)
    with ProcessPoolExecutor(1) as pool:
        swept = fc.sweep(case, {"parameters.lam": [-1, 2]}, executor=pool)
    assert swept["far"] == approx(np.exp([-0.5, 1]), rel=1e-5)
    held = fc.Case.of(rod(), 1, 1, fc.Formula("-2*integral(u)"), mesh=LINE)
    assert fc.threshold(held, 0, 5, of="parameters.lam", by="stability").value == approx(2, rel=1e-3)
    exact = fc.Case.of(
        heat(skfem.ElementLineP2(), boundaries=COLD), "sin(pi*x)", 0.1, mesh=LINE, exact="exp(-pi^2*t)*sin(pi*x)"
    )
    assert fc.converge(exact, levels=3)["order_u"][-1] == approx(3, abs=0.1)


def test_the_designs_take_forms():
    system = fc.linearize(rod(), mesh=LINE)
    k = np.sqrt(2j - 1)
    gain = (system.C @ np.linalg.solve(2j * np.eye(len(system.A)) - system.A, system.B) + system.D).item()
    assert gain == approx(1 / (k * np.sinh(k)), rel=1e-3)
    typed = fc.Plant(1, reaction="u", left="-u_x = v", right="u_x = 0")
    assert fc.LQR(rod(), mesh=LINE).gain([0.2, 0.7]) == approx(fc.LQR(typed).gain([0.2, 0.7]), rel=1e-3)
    margins = fc.margins(fc.Case.of(rod(), 1, 1, fc.Formula("-4*far"), mesh=LINE))
    assert margins.least_gain == approx(np.sin(1) / 4, rel=1e-4)


def test_a_stepper_with_states_events_and_several_inputs():
    load = {"left": linear(lambda z, w: w.a * w.open * z), "right": linear(lambda z, w: w.b * z)}
    parts = {"states": {"open": {"initial": 1}}, "events": {"shut": {"when": "total > 0.3", "set": {"open": 0}}}}
    plant = heat(
        skfem.ElementLineP2(), load=load, inputs=["a", "b"], outputs={"total": skfem.Functional(lambda w: w.u)}, **parts
    )
    stepper = fc.Stepper(plant, 0, mesh=LINE, tolerance=1e-3)
    assert stepper.advance({"a": 2, "b": 1}, 0.3)["total"] == approx(0.3 + 0.2, rel=1e-3)


def test_an_environment_observes_each_component():
    from femctrl.gym.single import BoundaryControlEnv

    plant = flow({"left": "u[0] = 0", "right": "u[0] = 0", "others": "u[1] = 0"}, nu=0.05)
    vortex = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
    env = BoundaryControlEnv(plant, vortex, 1, 0.1, points=3, mesh=SQUARE, tolerance=1e-2)
    env.reset()
    x, y = np.pi * env.grid
    expected = np.exp(-0.01 * np.pi**2) * np.append(np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y))
    assert env.step(np.zeros(1))[0][:18] == approx(expected, abs=2e-2)


def test_a_rate_and_a_periodic_boundary():
    plant = heat(boundaries={"left": "periodic", "right": "periodic"}, outputs={"rate": "at(u_t, 0.25, 0.5)"})
    run = fc.simulate(plant, "sin(2*pi*x)", 0.01, mesh=SQUARE, tolerance=1e-3, frames=2)
    assert run.history["rate"][-1] == approx(-4 * np.pi**2 * np.exp(-0.04 * np.pi**2), rel=2e-2)


def test_a_field_of_a_mixed_form_follows_from_the_other():
    """c_t = Δμ with μ = −Δc is c_t = −Δ²c."""
    plant = fc.FormPlant(
        {"c": skfem.ElementLinePp(3), "mu": skfem.ElementLinePp(3)},
        mass=skfem.BilinearForm(lambda c, mu, z, q, w: c * z),
        stiffness=skfem.BilinearForm(lambda c, mu, z, q, w: dot(grad(mu), grad(z)) + mu * q - dot(grad(c), grad(q))),
    )
    run = fc.simulate(plant, "cos(pi*x)", 0.01, mesh=LINE, tolerance=1e-4, frames=2)
    size = np.exp(-0.01 * np.pi**4)
    assert run.resolved and [run(0.0), run(0.0, field="mu")] == approx([size, np.pi**2 * size], rel=2e-4)


def test_a_series_has_vectors_as_vectors(tmp_path):
    vectors = skfem.Basis(SQUARE, TAYLOR_HOOD["u"])
    scalars = vectors.with_element(TAYLOR_HOOD["p"])
    fc.Series(tmp_path).write(0, vectors, vectors.project(lambda x: x), p=(scalars, scalars.project(lambda x: x[0])))
    frame = meshio.read(tmp_path / "frames/u_00000.vtu")
    assert frame.point_data["u"] == approx(frame.points) and frame.point_data["p"] == approx(frame.points[:, 0])


EQUAL_ORDER = {"u": skfem.ElementVector(skfem.ElementTriP1()), "p": skfem.ElementTriP1()}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: heat(load=linear(lambda u, z, w: z)), r"plant.load takes the 3 arguments .* must take 2"),
        (lambda: heat(load=mass), "plant.load must be a skfem.LinearForm"),
        (
            lambda: heat(load=linear(lambda z, w: w.lamda * z), parameters={"lambda_": 1}),
            "reads w.lamda, but w lacks it",
        ),
        (lambda: heat(load=linear(lambda z, w: w.n[0] * z)), "the normal is on a boundary"),
        (lambda: heat(load={"rigth": linear(lambda z, w: z)}), "plant.load.rigth must name a boundary"),
        (lambda: heat(boundaries={"inlet": "u = 0"}), "plant.boundaries.inlet: there is no such boundary"),
        (lambda: heat(boundaries={"left": "u_n = 1"}), "must give a value"),
        (
            lambda: heat(stiffness=skfem.BilinearForm(lambda u, z, w: w.u * u * z)),
            "stiffness cannot depend on the state",
        ),
        (lambda: heat(load=linear(lambda z, w: z * z)), "plant.load does not give the same numbers"),
        (lambda: heat(load=linear(lambda z, w: np.mean(w.u) * z)), "plant.load does not give the same numbers"),
        (lambda: heat(load=linear(lambda z, w: np.ones((32, 1)) * z)), "must come through data"),
        (lambda: heat(skfem.ElementTriN1()), "ElementTriN1 is not supported.*H.curl"),
        (lambda: heat(skfem.ElementTriMorley()), "ElementTriMorley is not supported"),
        (lambda: heat(skfem.ElementTriCR()), "ElementTriCR is not supported"),
        (lambda: heat(skfem.ElementQuad1()), "ElementQuad1 does not fit the mesh"),
        (lambda: heat(skfem.ElementDG(skfem.ElementTriP1())), "would need terms on the facets"),
        (lambda: heat(damping=mass), "damping is for order = 2"),
        (lambda: flow({"others": "u = 0"}, EQUAL_ORDER), "do not determine p"),
        (lambda: flow({"others": "u[2] = 0"}), r"there is no u\[2\]"),
        (lambda: flow({"others": "u = 0"}, outputs={"a": "at(u, 0, 0)"}), "u is a vector"),
    ],
)
def test_bad_input_names_the_form_and_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        fc.simulate(make(), 0, 0.01, mesh=SQUARE)


def test_feedback_cannot_give_a_displacement():
    with pytest.raises(ValueError, match="give the velocity"):
        fc.simulate(string(boundaries={"left": "u = v"}), 0, 1, fc.Formula("at(u, 1)"), mesh=LINE)


def test_an_exception_in_a_form_keeps_its_traceback_and_the_run():
    def fails_later(z, w):
        if np.size(w.u) and 2.2 < np.min(w.u) < 3:
            raise ZeroDivisionError("mine")
        return z

    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        fc.simulate(heat(skfem.ElementLineP2(), load=linear(fails_later)), 2, 0.5, mesh=LINE, tolerance=1e-3)
    assert caught.traceback[-1].name == "fails_later" and 0 < caught.value.run.t_final <= 0.2


@pytest.mark.slow
def test_a_lid_that_starts_at_once_drives_the_flow_towards_its_steady_state():
    """The corners grade the mesh, and the jump's pressure is an impulse. Stokes flow has u = −0.2052 at the centre."""
    plant = flow({"others": "u = 0", "top": ["u[0] = 1", "u[1] = 0"]}, nu=20, outputs={"probe": "at(u[0], 0.5, 0.5)"})
    result = fc.simulate(plant, 0, 0.02, mesh=SQUARE.refined(), tolerance=2e-2)
    assert result.outcome == "completed"
    assert result.history["probe"][-1] == pytest.approx(-0.2052, abs=0.005)
