"""Tensors, fluxes, normals, bodies of revolution, periodic and interior boundaries, and extremes."""

import numpy as np
import pytest
import skfem
from scipy.special import j0, jn_zeros

import femctrl as fc

SQUARE = [[0, 1], [0, 1]]
INSULATED = {"others": "flux(u) = 0"}


def rate(plant, **options):
    return fc.stability(fc.Case.of(plant, 1, 1, **options)).growth_rate


def outputs(plant, initial, **options):
    return fc.Stepper(plant, initial, **options).measure().outputs


def with_seam(kind=skfem.MeshTri):
    mesh = kind().refined(2).with_boundaries({"seam": lambda x: x[0] == 0.5}, boundaries_only=False)
    return mesh.with_boundaries({"ends": lambda x: x[0] % 1 == 0}).with_subdomains({"west": lambda x: x[0] < 0.5})


def test_a_diagonal_tensor():
    plant = fc.Plant([1, "2*k"], domain=SQUARE, parameters={"k": 2}, boundaries={"others": "u = 0"})
    assert rate(plant) == pytest.approx(-5 * np.pi**2, rel=1e-4)


@pytest.mark.parametrize("tensor", [[[2, 1], [1, 3]], [["2 + x", 1], [0.5, "3 + y"]]])
def test_a_full_tensor_with_the_flux_of_a_known_solution(tensor):
    (a, b), (c, d) = tensor
    flux = f"flux(u) = (({a}) + 2*({b}))*n_x + (({c}) + 2*({d}))*n_y"
    reaction = -3 if isinstance(a, str) else 0
    sides = {"left": "u = 2*y", "others": flux}
    plant = fc.Plant(tensor, reaction=reaction, domain=SQUARE, boundaries=sides, outputs={"q": "flux(u, left)"})
    run = fc.simulate(plant, "x + 2*y + sin(pi*x)", 8, frames=2)
    assert run([0.9, 0.3]) == pytest.approx(1.5, rel=1e-4)
    assert run.history["q"][-1] == pytest.approx(-4, rel=1e-3) and run.resolved and run.balance_error < 1e-3


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [([1, 0], "positive definite"), ([[1, 2], [2, 1]], "positive definite"), ([1, 2, 3], "2 entries")],
)
def test_an_unsound_tensor(tensor, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(fc.Plant(tensor, domain=SQUARE, boundaries=INSULATED), 0, 1)


@pytest.mark.parametrize(
    "walls", [{"left": "flux(u) = 0", "right": "flux(u) = 0"}, {"domain": SQUARE, "boundaries": INSULATED}]
)
def test_no_flux_keeps_the_amount_under_convection(walls):
    plant = fc.Plant("1 + x", "-2*u + 1", outputs={"amount": "integral(u)"}, **walls)
    assert fc.simulate(plant, "1 + x", 1, frames=2).history["amount"] == pytest.approx(1.5, rel=1e-6)


def test_fluxes_and_normals_on_a_line():
    ends = {"left": "u_x*n_x = -1", "right": "flux(u) = 3"}
    plant = fc.Plant(3, outputs={"flux": "flux(u, left)", "other": "at(3*u_x*n_x, 1)"}, **ends)
    history = fc.simulate(plant, "x", 0.1).history
    assert [history["flux"][-1], history["other"][-1]] == pytest.approx([-3, 3])
    with pytest.raises(ValueError, match=r"flux\(u\), which has a value on the boundary only"):
        fc.Plant(1, reaction="flux(u)")


def test_a_users_own_names_keep_their_meaning():
    parameters = {"n_x": 2, "flux": 3, "left": 5, "u_tt": 7}
    with pytest.raises(ValueError, match="both your name and a function's"):
        fc.Plant(1, parameters=parameters, outputs={"y": "integral(flux(u))"})
    plant = fc.Plant(1, parameters=parameters, outputs={"y": "n_x*left*u_tt*integral(flux*u)"})
    assert outputs(plant, "x*(1 - x)")["y"] == pytest.approx(35)


def test_a_body_of_revolution_takes_no_condition_on_its_axis():
    root = jn_zeros(0, 1)[0]
    plant = fc.Plant(1, domain=SQUARE, geometry="cylinder", boundaries={"others": "u = 0"})
    run = fc.simulate(plant, f"besselj(0, {root}*x)*sin(pi*y)", 0.1, frames=2)
    decay = np.exp(-0.1 * (root**2 + np.pi**2))
    assert run([[0, 0.6], [0.5, 0.5]]) == pytest.approx(decay * j0([0, 0.6 * root]), rel=1e-4)
    assert run.balance_error < 1e-4 and not run.notes
    with pytest.raises(ValueError, match="lies on the axis"):
        rate(fc.Plant(1, domain=SQUARE, geometry="cylinder", boundaries={"left": "u = 1", "others": "u = 0"}))


def test_a_tube_conducts_as_the_logarithm():
    sides = {"left": "flux(u) = 1", "right": "u = 0", "others": "u_n = 0"}
    plant = fc.Plant(1, domain=[[1, 2], [0, 1]], geometry="cylinder", boundaries=sides, outputs={"q": "flux(u, right)"})
    run = fc.simulate(plant, 0, 10, frames=2)
    assert [run([1.5, 0.3]), run.history["q"][-1]] == pytest.approx([np.log(2 / 1.5), -2 * np.pi], rel=2e-4)


def test_a_peak_crosses_two_pairs_of_periodic_sides(tmp_path):
    def exact(x, y, t):
        waves = np.arange(-12, 13)[:, None]
        damping = np.exp(-((2 * np.pi * waves) ** 2) * 0.01 * (t + 0.5))
        along = [(damping * np.cos(2 * np.pi * waves * s)).sum(axis=0) for s in (x - 0.8 - t, y - 0.7 - t)]
        return along[0] * along[1]

    plant = fc.Plant(0.01, ["-u", "-u"], domain=SQUARE, boundaries={"others": "periodic"}, outputs={"m": "integral(u)"})
    images = "+".join(f"exp(-((x - {0.8 - i})^2 + (y - {0.7 - j})^2)/0.02)" for i in (0, 1) for j in (0, 1))
    fc.simulate(plant, f"({images})/(0.02*pi)", 0.2, tolerance=1e-3, frames=2, degree=4).export(tmp_path, figures=None)
    run = fc.load(tmp_path).resume(0.4)
    x, y = np.random.default_rng(0).uniform(size=(2, 300))
    assert run([x, y]) == pytest.approx(exact(x, y, 0.4), abs=1e-3 * 9)
    assert run.remeshings and run.history["m"] == pytest.approx(1, rel=1e-4)


def test_periodic_sides_of_a_box():
    sides = {"front": "periodic", "back": "periodic", "others": "u_n = 0"}
    run = fc.simulate(
        fc.Plant(0.1, domain=[[0, 1]] * 3, boundaries=sides), "sin(2*pi*z)", 0.1, tolerance=1e-2, frames=2
    )
    assert run([0.3, 0.4, 0.1]) == pytest.approx(np.sin(0.2 * np.pi) * np.exp(-0.04 * np.pi**2), abs=5e-3)


def test_a_periodic_side_without_a_translate_is_refused():
    with pytest.raises(ValueError, match="has no translate"):
        rate(fc.Plant(1, domain=SQUARE, boundaries={"left": "periodic", "top": "periodic", "others": "u = 0"}))


@pytest.mark.parametrize(
    ("keys", "exponent"),
    [
        ({"diffusion": 0.1, "convection": "-u"}, -0.1 - 1j),
        ({"diffusion": 0, "convection": "u"}, 1j),
        ({"diffusion": 0, "hyperdiffusion": 0.5}, -0.5),
        ({"diffusion": 0.1, "dispersion": 1}, -0.1 + 1j),
    ],
)
def test_periodic_ends(keys, exponent):
    plant = fc.Plant(**keys, domain=(0, 2 * np.pi), left="periodic", right="periodic")
    assert fc.simulate(plant, "sin(x)", 1, frames=2)(0.5) == pytest.approx(np.exp(exponent + 0.5j).imag, abs=1e-5)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
@pytest.mark.parametrize("equation", ["flux(u) = 6", "u = 1", "flux(u) = 6*(2 - u)"])
def test_an_interior_boundary_as_a_heater(equation, kind):
    sides = {"ends": "u = 0", "seam": equation, "others": "u_n = 0"}
    plant = fc.Plant("1 + west", boundaries=sides, outputs={"q": "flux(u, seam)", "mean": "integral(u, seam)"})
    run = fc.simulate(plant, "1 - abs(2*x - 1) + 0.1*sin(2*pi*x)", 1, mesh=with_seam(kind), tolerance=1e-3, frames=2)
    assert [run.history["q"][-1], run.history["mean"][-1], run([0.75, 0.2])] == pytest.approx([6, 1, 0.5], rel=1e-3)
    assert run.resolved and run.history["dofs"][-1] < 1200 and run.balance_error < 1e-3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"boundaries": {"seam": "u_n = 1", "others": "u = 0"}}, "no outward direction"),
        ({"boundaries": INSULATED, "outputs": {"q": "flux(u, seam)"}}, "seam has none"),
    ],
)
def test_what_an_interior_boundary_cannot_do(keys, cause):
    with pytest.raises(ValueError, match=cause):
        outputs(fc.Plant(1, **keys), 0, mesh=with_seam())


def test_extremes_over_the_mesh_and_its_names():
    wanted = {
        "maximum(u)": 1,
        "minimum(u - 2*t)": 1 - 0.7**2 - 0.6**2,
        "maximum(u, west)": 1 - 0.2**2,
        "maximum(u, ends)": 1 - 0.3**2,
        "maximum(-u_y, seam)": 1.2,
        "maximum(u - integral(1))": 0,
        "integral(maximum(0.5, west))": 0.75,
    }
    plant = fc.Plant(1, boundaries=INSULATED, outputs={f"o{k}": text for k, text in enumerate(wanted)})
    found = outputs(plant, "1 - (x - 0.7)^2 - (y - 0.4)^2", mesh=with_seam())
    assert list(found.values()) == pytest.approx(list(wanted.values()), abs=1e-7)
    basis = skfem.Basis(with_seam(), skfem.ElementTriP2())
    measured = fc.measure(fc.Plant(1, boundaries=INSULATED), basis, basis.project(lambda x: -((x[0] - 0.7) ** 2)))
    assert measured["minimum(u, ends)"] == pytest.approx(-0.49)


@pytest.mark.parametrize("where", [{}, {"domain": SQUARE, "boundaries": {"others": "u = 0"}}])
@pytest.mark.slow
def test_an_event_on_the_hottest_point(where):
    plant = fc.Plant(1, events={"cool": {"when": "maximum(u) < 0.5", "stop": True}}, **where)
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)" if where else "sin(pi*x)", 1, frames=2)
    assert run.t_final == pytest.approx(np.log(2) / np.pi**2 / (1 + bool(where)), rel=1e-4)


@pytest.mark.slow
def test_a_sampled_law_holds_the_hottest_point_with_a_heater_that_cannot_cool(tmp_path):
    plant = fc.Plant(1, reaction="v*sin(pi*x)", left="u = 0")
    law = fc.PID("maximum(u)", set_point=1, kp=5, ki=50, limit=[0, np.inf])
    fc.simulate(plant, "3*sin(pi*x)", 1, fc.Sampled(law, 0.02), tolerance=1e-4).export(tmp_path, figures=None)
    run = fc.load(tmp_path).resume(3)
    assert run.history["v"].min() == 0 and run.history["v"][-1] == pytest.approx(np.pi**2, rel=1e-3)
    with pytest.raises(ValueError, match="must be sampled"):
        fc.simulate(plant, 0, 1, law)
    with pytest.raises(ValueError, match="maximum"):
        fc.stability(fc.Case.of(plant, 0, 1, fc.Sampled(law, 0.02)))


@pytest.mark.parametrize("own", ["u_tt", "u_xt"])
def test_second_derivatives_of_a_string(own):
    plant = fc.Plant(1, inertia=1, outputs={"own": f"at({own}, 0.25)"})
    history = fc.simulate(plant, "sin(pi*x)", 0.25, tolerance=1e-5).history
    assert history["own"][-1] == pytest.approx(-(np.pi**2) / 2, rel=1e-4)
