"""The tolerance holds for what is read off a mesh, on plants that are stepped."""

import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, div, dot, grad

import femctrl as fc

SQUARE = [[0, 1], [0, 1]]


def assert_within_tolerance(run, exact, outputs, tolerance):
    points, weights, values, _ = run.record.frames[-1].field.components()[0].samples()
    assert np.average((values - exact(*points)) ** 2, weights=weights) ** 0.5 < tolerance * abs(values).max()
    assert {name: run.history[name][-1] for name in outputs} == pytest.approx(outputs, rel=1.5 * tolerance)
    assert run.resolved


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_at_a_corner(tolerance):
    def exact(x, y):
        return np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * ((np.arctan2(y, x) - np.pi / 2 + 1e-12) % (2 * np.pi)))

    given = "(x^2 + y^2)^(1/3)*sin(pi/2 + 4/3*atan((x - y)/(sqrt(2*(x^2 + y^2)) - x - y + 1e-300)))"
    plant = fc.Plant(1, boundaries={"others": f"u = {given}"}, outputs={"probe": "at(u, -0.2, -0.1)"})
    run = fc.simulate(
        plant, 0, 20, mesh=skfem.MeshTri.init_lshaped().refined(), tolerance=tolerance, frames=2, reduce=False
    )
    assert_within_tolerance(run, exact, {"probe": exact(-0.2, -0.1)}, tolerance)
    assert run.point_error > tolerance  # which the corner is allowed


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_a_slope_at_a_wall_under_convection(tolerance):
    rate = 10 + np.hypot(10, np.pi)

    def exact(x, y):
        return np.exp(rate * (x - 1)) * np.sin(np.pi * y)

    boundaries = {"others": f"u = exp({rate}*(x - 1))*sin(pi*y)"}
    outputs = {"slope": "at(u_x, 1, 0.43)", "heat": "integral(u)"}
    plant = fc.Plant(0.05, ["-u", 0], domain=SQUARE, boundaries=boundaries, outputs=outputs)
    run = fc.simulate(plant, 0, 20, tolerance=tolerance, frames=2, reduce=False)
    assert_within_tolerance(run, exact, {"slope": rate * np.sin(0.43 * np.pi), "heat": 2 / np.pi / rate}, tolerance)


def test_the_pressure_of_a_flow():
    load = skfem.LinearForm(lambda z, q, w: w.p * div(z) + div(w.u) * q - ddot(grad(w.u), grad(z)))
    velocity = ["u[0] = exp(x)*(sin(y) + y*cos(y))", "u[1] = -exp(x)*y*sin(y)"]  # with p = −2 exp(x) sin(y)
    plant = fc.FormPlant(
        {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()},
        mass=skfem.BilinearForm(lambda u, p, z, q, w: dot(u, z)),
        load=load,
        boundaries={"others": velocity},
        outputs={"drop": "at(p, 0.1, 0.2) - at(p, 0.83, 0.71)"},
    )
    run = fc.simulate(plant, 0, 2, mesh=skfem.MeshTri().refined(), tolerance=1e-3, frames=2, reduce=False)
    drop = 2 * (np.exp(0.83) * np.sin(0.71) - np.exp(0.1) * np.sin(0.2))
    assert_within_tolerance(run, lambda x, y: np.exp(x) * (np.sin(y) + y * np.cos(y)), {"drop": drop}, 1e-3)


def test_a_peak_that_blows_up_is_followed_at_the_point():
    on_line = fc.simulate(fc.Plant(1, reaction="u^3", left="u_x = 0"), "8*exp(-30*x^2)", 1, blow_up=100)
    strip = fc.Plant(1, reaction="u^3", domain=[[0, 1], [0, 0.1]], boundaries={"right": "u = 0", "others": "u_n = 0"})
    assert fc.simulate(strip, "8*exp(-30*x^2)", 1, blow_up=100).t_final == pytest.approx(on_line.t_final, rel=3e-4)
