import numpy as np
import pytest
import skfem

import femctrl as fc
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.system import LineSystem
from femctrl.control.wiring import wired
from femctrl.system.measurement import measurement
from femctrl.system.system import State

NODES = np.array([0.5, 0.6, 1.2, 1.4, 2.0])
TERM = skfem.LinearForm(lambda z, w: w.x[0] * w.t * w.u.grad[0] * z - w.u**2 * w.u.grad[0] * z.grad[0])
SIGNAL = {"diffusion": "1 + u^2", "reaction": "u_x - w*s", "left": "w_x = v*w", "right": "w = at(u, 0.5)", "initial": 0}
PLANTS = {
    "paper": {"diffusion": 0.3, "convection": "u - u^3"},
    "terms": {"diffusion": 0.3, "convection": "sin(u)", "reaction": "u^3 + x*t", "terms": [TERM]},
    "sphere": {
        "diffusion": "2 + x*u + u_x^2",
        "capacity": lambda x, u: 1 + x * u**2,
        "convection": "x*u*v",
        "reaction": "u*total(u*at(u, 1.3)) + at(u_x, 2) + V",
        "geometry": "sphere",
        "left": "u_x = u^4",
        "right": "total(u) = 1",
    },
    "system": {
        "diffusion": "1/s^2",
        "convection": "-u*w_x",
        "fields": {"w": SIGNAL},
        "states": {"s": {"rate": "at(w_x, s) - at(u_x, 2)*v", "initial": 1}},
    },
    "fourth": {
        "diffusion": -3,
        "hyperdiffusion": 0.1,
        "dispersion": 1,
        "left": ["u = v", "u_xx = u^2"],
        "right": ["u_xxx = 0", "u_x = 0"],
    },
    "third": {
        "diffusion": 0,
        "convection": "u^2",
        "dispersion": -1,
        "left": ["u = v", "u_x = 0"],
        "right": "u_x = u_xx",
    },
}


def state_of(name, degree, viscosity=None):
    plant = fc.Plant(**PLANTS[name], domain=(0.5, 2))
    equations = wired(plant, None if name == "paper" else fc.Formula("at(u, 0.9)^2 - integral(x*u_x)")).equations
    system = LineSystem(equations, space := LineSpace(NODES, degree), viscosity)
    fields = {field: LineField(space, np.cos((2 + k) * space.x)) for k, field in enumerate(system.dynamics.fields)}
    return State(system, 0.7, system.vector(fields, {"s": 1.1, "v": 0.4}))


def residual(state, y, rate):
    return state.system.residual(np.full(len(y), state.t), y, rate + 0 * y)


@pytest.mark.parametrize("degree", [1, 2, 3, 6, 12])
@pytest.mark.parametrize("name", PLANTS)
def test_tables_agree_with_the_public_forms(name, degree):
    state = state_of(name, degree)
    system, scalars = state.system, state.scalars()
    space, plant, order = system.space, fc.Plant(**PLANTS[name], domain=(0.5, 2)), system.space.skfem_order
    known = {field: state.field(field).u[order] for field in system.dynamics.fields} | {"t": 0.7, "v": 0.4, "s": 1.1}
    rate = np.sin(np.arange(len(state.y)))
    for field in system.equations.tables:
        form, own = fc.WeakForm(plant, field), system.layout.slices[field]
        known |= form.scalars(measurement(state))
        expected = (
            form.load.assemble(space.basis, **known) - form.mass.assemble(space.basis, **known) @ rate[own][order]
        )
        inner = (order > 0) & (order < space.dofs - 1)
        found = residual(state, state.y[None], rate)[0, own][order]
        assert found[inner] == pytest.approx(expected[inner], abs=1e-10)
        if name in ("paper", "terms", "sphere"):
            for side, x in enumerate(plant.interval):
                end = skfem.FacetBasis(space.basis.mesh, space.basis.elem, facets=[-side % len(NODES)])
                expected += form.boundary.assemble(end, **known, slope=scalars[f"u_x@{side}"])
                assert end.global_coordinates().item() == x
            assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize("name", PLANTS)
def test_the_bordered_matrices_are_the_derivatives(name, degree):
    state = state_of(name, degree, np.linspace(0, 1, 5)[None].repeat(1 + (name == "system"), axis=0))
    y, steps, size = state.y, 1e-6 * np.eye(len(state.y)), len(state.y) - (name == "paper")
    J = (residual(state, y + steps, 0) - residual(state, y - steps, 0)).T / 2e-6
    M = (residual(state, y + 0 * steps, 0) - residual(state, y + 0 * steps, np.eye(len(y)))).T
    found = state.system.pencil(state.t, state.y, state.system.equations.law.formulas).dense()
    assert found[0] == pytest.approx(M, abs=1e-9) and found[1][:size] == pytest.approx(J[:size], abs=1e-4)
    shifts, right = (
        np.array([2.0, 1 + 3j]),
        np.cos(np.outer([1, 2], np.arange(len(y)))) * (np.arange(len(y)) < size) + 0j,
    )
    solved = state.system.factorise(0.7, y, 0 * y, shifts).solve(right.copy())
    for shift, x, b in zip(shifts, solved, right, strict=True):
        assert (shift * M - J) @ x == pytest.approx(b, abs=1e-6 * abs(x).max() + 1e-4)


def test_the_public_jacobian_is_the_derivative_of_the_load():
    basis, form = LineSpace(NODES, 3).basis, fc.WeakForm(fc.Plant("1 + u^2", "sin(u)", "u*u_x"))
    u, change = np.cos(basis.doflocs[0]), 1e-6 * np.sin(3 * basis.doflocs[0])
    expected = form.load.assemble(basis, u=u + change) - form.load.assemble(basis, u=u - change)
    assert form.jacobian.assemble(basis, u=u) @ (2 * change) == pytest.approx(expected, abs=1e-13)


def test_the_element_can_be_reused_at_other_points():
    space = LineSpace(NODES, 3)
    interpolate = space.basis.interpolator((space.x**3)[space.skfem_order])
    for x in (0.7, 1.7):
        assert interpolate(np.array([[x]])) == pytest.approx([x**3])


def test_field_is_exact_on_polynomials():
    space = LineSpace(np.array([-1, -0.9, -0.2, 0.1, 2.0]), 4)
    field = LineField(space, 5 - (space.x - 0.37) ** 2)
    x = np.array([-1 - 1e-14, 0.1, 1.234, 2 + 1e-14])
    assert field(x) == pytest.approx(5 - (x - 0.37) ** 2)
    assert field.derivative(x) == pytest.approx(-2 * (x - 0.37))
    assert field.peak() == pytest.approx((5, 0.37))
    with pytest.raises(ValueError, match="domain"):
        field(2.1)
