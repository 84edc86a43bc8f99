"""No answer depends on the units of length, time, a field, an input or an equation, nor on the zero of a field."""

from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from pytest import approx
from scipy import optimize
from skfem.helpers import dot, grad

import femctrl as fc


def units(seed):
    random = np.random.default_rng(seed)
    ranges = {"L": (-5, 2), "T": (-5, 5), "U": (-6, 3), "W": (-3, 6), "C": (-3, 7)}
    drawn = SimpleNamespace(**{name: 10 ** random.uniform(*ends) for name, ends in ranges.items()})
    drawn.zero = 300 * drawn.U * (seed % 2)
    return drawn


def rod(kind, s):
    """u_t = u_xx − u, heated at x = 0 and read at x = 1, so that its gain is 1 / (k sinh k) with k² = s + 1"""
    a, loss = s.C * s.L**2 / s.T, s.C / s.T
    heat = a * s.U / s.L / s.W
    outputs = {"far": f"at(u, {s.L}{f', {s.L / 2}' * (kind != 'line')})"}
    typed = {"capacity": s.C, "reaction": f"{loss}*({s.zero} - u)", "outputs": outputs}
    if kind == "line":
        return fc.Plant(a, **typed, domain=[0, s.L], left=f"flux(u) = {heat}*v", right="u_x = 0"), {}
    if kind == "mesh":
        walls = {"left": f"flux(u) = {heat}*v", "others": "flux(u) = 0"}
        return fc.Plant(a, **typed, domain=[[0, s.L]] * 2, boundaries=walls), {}
    plant = fc.FormPlant(
        skfem.ElementQuad2(),
        mass=skfem.BilinearForm(lambda u, z, w: s.C * u * z),
        stiffness=skfem.BilinearForm(lambda u, z, w: a * dot(grad(u), grad(z))),
        load={
            "domain": skfem.LinearForm(lambda z, w: loss * (s.zero - w.u) * z),
            "left": skfem.LinearForm(lambda z, w: heat * w.v * z),
        },
        outputs=outputs,
    )
    return plant, {"mesh": skfem.MeshQuad.init_tensor(np.linspace(0, s.L, 9), [0, s.L])}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["line", "mesh", "forms"])
def test_a_heated_rod(kind, seed):
    s = units(seed)
    plant, options = rod(kind, s)
    rest = fc.steady(plant, s.zero, v=s.W, **options)
    assert rest.resolved and (rest.outputs["far"] - s.zero) / s.U == approx(1 / np.sinh(1), rel=1e-4)

    run = fc.simulate(plant, s.zero, 0.3 * s.T, fc.Prescribed(s.W), **options)
    n = np.arange(1, 9)
    transient = np.exp(-0.3) + (2 * (-1.0) ** n * np.exp(-0.3 * (1 + (n * np.pi) ** 2)) / (1 + (n * np.pi) ** 2)).sum()
    assert (run.history["far"][-1] - s.zero) / s.U == approx(1 / np.sinh(1) - transient, abs=1e-4)
    assert run.behaviour == "settles"

    case = fc.Case.of(plant, s.zero, s.T, fc.Formula(f"{2 * s.W / s.U}*({s.zero} - far)"), **options)
    root = optimize.brentq(lambda k: k * np.sin(k) - 1.5, 0.1, 2)
    found = fc.stability(case.changed({"controller": fc.Formula(f"{1.5 * s.W / s.U}*({s.zero} - far)")}))
    assert found.stable and found.growth_rate * s.T == approx(-1 - root**2, rel=1e-3)

    def gain(frequency):
        k = np.sqrt(1j * frequency + 1)
        return 2 / (k * np.sinh(k))

    critical = optimize.brentq(lambda frequency: gain(frequency).imag, 5, 20)
    assert fc.margins(case).greatest_gain == approx(-1 / gain(critical).real, rel=2e-3)

    model = fc.linearize(plant, about=rest)
    response = model.D + model.C @ np.linalg.solve(3j / s.T * np.eye(len(model.A)) - model.A, model.B)
    assert response.item() * s.W / s.U == approx(gain(3) / 2, rel=1e-3)


@pytest.mark.parametrize("seed", range(0, 8, 2))
def test_a_regulator(seed):
    """The mean obeys m′ = m + v, with the cost m² + v²."""
    s = units(seed)
    insulated = {"left": "u_x = 0", "right": "u_x = 0", "domain": [0, s.L]}
    plant = fc.Plant(s.C * s.L**2 / s.T, reaction=f"{s.C / s.T}*(u + {s.U / s.W}*v)", capacity=s.C, **insulated)
    law = fc.LQR(plant, input_weight=s.L * (s.U / s.W) ** 2)
    assert fc.stability(plant, controller=law).growth_rate * s.T == approx(-(2**0.5), rel=1e-6)


def bar(s, damping):
    E = s.C * (s.L / s.T) ** 2
    return fc.FormPlant(
        skfem.ElementLineP2(),
        order=2,
        mass=skfem.BilinearForm(lambda u, z, w: s.C * u * z),
        stiffness=skfem.BilinearForm(lambda u, z, w: E * dot(grad(u), grad(z))),
        damping=skfem.BilinearForm(lambda u, z, w: damping * s.T * E * dot(grad(u), grad(z))),
        load={"right": skfem.LinearForm(lambda z, w: E * s.U / s.L / s.W * w.v * z)},
        boundaries={"left": "u = 0"},
        outputs={"tip": f"at(u, {s.L})"},
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_bar(seed):
    s = units(seed)
    mesh = skfem.MeshLine(np.linspace(0, s.L, 9))
    assert fc.steady(bar(s, 1e-3), v=s.W, mesh=mesh).outputs["tip"] == approx(s.U, rel=1e-6)
    found = fc.modes(bar(s, 0), 4, mesh=mesh, tolerance=1e-4)
    assert found.frequencies * s.T == approx((np.arange(4) + 0.5) * np.pi, rel=1e-4)
    assert found.damping == approx(np.zeros(4), abs=1e-7)

    place = 0.9 + 0.02 * seed
    w = (np.arange(200) + 0.5) * np.pi
    friction = np.diag(1e-4 * w**2) + 0.2 * np.outer(2 * np.sin(w), np.sin(place * w))
    exact = np.linalg.eigvals(np.block([[np.zeros((200, 200)), np.diag(w)], [-np.diag(w), -friction]])).real.max()
    law = fc.Formula(f"{-0.2 * s.W * s.T / s.U}*at(u_t, {place * s.L})")
    found = fc.stability(bar(s, 1e-4), controller=law, mesh=mesh, tolerance=1e-4)
    assert found.stable == (exact < 0) and found.growth_rate * s.T == approx(exact, rel=2e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_closed_flow(seed):
    s = units(seed)
    diffusion, place = 10 ** (-2 - seed / 3), 0.2 + 0.2 * seed
    q = 2 * np.pi * np.arange(-60, 61)
    coupling = np.outer(np.exp(-((0.05 * q) ** 2) / 4 - 0.5j * q), np.exp(1j * place * q))
    exact = np.linalg.eigvals(np.diag(-diffusion * q**2 - 1j * q - 0.01) - 0.3 * coupling).real.max()
    source = f"({s.U / s.W}*v*exp(-((x/{s.L} - 0.5)/0.05)^2)/(0.05*sqrt(pi)) - 0.01*u)/{s.T}"
    ring = fc.Plant(
        diffusion * s.L**2 / s.T, f"-{s.L / s.T}*u", source, domain=[0, s.L], left="periodic", right="periodic"
    )
    found = fc.stability(ring, controller=fc.Formula(f"{-0.3 * s.W / s.U}*at(u, {place * s.L})"))
    assert found.stable == (exact < 0) and found.growth_rate * s.T == approx(exact, rel=1e-3)


def test_a_python_function_has_no_scale_of_its_own():
    monod = fc.Plant(1, reaction=lambda u: 9.8e-9 * u / (1e-9 + u), left="u = 0", right="u = 0")
    assert fc.stability(monod).growth_rate == approx(9.8 - np.pi**2, rel=1e-4)


def test_a_steady_state_comes_after_the_last_switch():
    wall = fc.Plant(1e-5, left="u = 20 + 80*(t > 3600)", right="u_x = 0", domain=[0, 0.1])
    assert fc.steady(wall, 20)(0.1) == approx(100)


def test_a_fluid_at_rest_is_resolved():
    def forces(z, q, w):
        return w.p * skfem.helpers.div(z) + q * skfem.helpers.div(w.u) - np.exp(w.x[1]) * z[1]

    plant = fc.FormPlant(
        {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()},
        mass=skfem.BilinearForm(lambda u, p, z, q, w: dot(u, z)),
        stiffness=skfem.BilinearForm(lambda u, p, z, q, w: skfem.helpers.ddot(grad(u), grad(z))),
        load=skfem.LinearForm(forces),
        boundaries={"others": "u = 0"},
    )
    assert fc.steady(plant, mesh=skfem.MeshTri().refined(2), tolerance=1e-2).resolved


def test_two_pipes_of_nearly_one_speed():
    mix = "0.6*(at(u, 1) + at(w, 1))"
    other = {"diffusion": 0, "convection": "-1.01*w", "left": f"w = -{mix}", "initial": 0}
    found = fc.stability(fc.Plant(0, "-u", left=f"u = {mix}", fields={"w": other}))
    assert found.stable is False and found.growth_rate == approx(np.log(1.2), rel=2e-2)


def test_a_model_of_a_given_order_says_its_error():
    model = fc.linearize(fc.Plant(1, reaction="-u", left="-u_x = v", right="u_x = 0"), {"far": "at(u, 1)"}, order=8)
    s = 1j * np.geomspace(1e-2, 1, 30) * model.bandwidth
    k = np.sqrt(s + 1)
    response = [(model.D + model.C @ np.linalg.solve(each * np.eye(8) - model.A, model.B)).item() for each in s]
    exact = 1 / (k * np.sinh(k))
    error = (abs(response - exact) / np.maximum(abs(exact), 1e-3 * abs(exact).max())).max()
    assert model.error / 3 < error < 1.5 * model.error


def test_an_output_without_a_derivative_is_refused():
    with pytest.raises(ValueError, match=r"outputs\.size has no derivative"):
        fc.linearize(fc.Plant(1), {"size": "sqrt(integral(u^2))"})
