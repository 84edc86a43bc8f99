import numpy as np
import pytest
import skfem
from known import dense

import femctrl as fc
from femctrl.fem import forms
from femctrl.fem.field import Field
from femctrl.fem.operator import Operator
from femctrl.fem.space import Space

NODES = np.array([-1, -0.9, -0.2, 0.1, 2.0])
TERM = skfem.LinearForm(lambda z, w: w.x[0] * w.t * w.u.grad[0] * z - w.u**2 * w.u.grad[0] * z.grad[0])
PLANT = fc.Plant(0.3, "sin(u)", "u^3 + x*t", terms=[TERM])


def load(operator, u):
    return operator.residual_at(u[None], 0 * u[None], np.array([0.7]))[0]


@pytest.mark.parametrize("degree", [1, 2, 3, 6, 12])
@pytest.mark.parametrize("plant", [PLANT, fc.Plant(0.3, "u - u^3")])
def test_tables_agree_with_scikit_fem(plant, degree):
    space = Space(NODES, degree)
    operator, u, order = Operator(plant, space), np.cos(2 * space.x), space.skfem_order
    assert space.basis.doflocs[0] == pytest.approx(space.x[order])
    assert load(operator, u)[order] == pytest.approx(
        forms.load(plant).assemble(space.basis, u=u[order], t=0.7), abs=1e-11
    )
    assert dense(space.mass_band)[order][:, order] == pytest.approx(forms.mass.assemble(space.basis).toarray())


@pytest.mark.parametrize("degree", [1, 4])
def test_jacobian_is_the_derivative(degree):
    space = Space(NODES, degree)
    operator, u = Operator(PLANT, space, np.linspace(0, 1, 5)), np.cos(2 * space.x)
    columns = [(load(operator, u + step) - load(operator, u - step)) / 2e-6 for step in 1e-6 * np.eye(space.dofs)]
    assert dense(operator.jacobian(u, 0.7)) == pytest.approx(np.transpose(columns), abs=1e-3)


def test_the_element_can_be_reused_at_other_points():
    space = Space(NODES, 3)
    interpolate = space.basis.interpolator((space.x**3)[space.skfem_order])
    for x in (0.3, 1.7):
        assert interpolate(np.array([[x]])) == pytest.approx([x**3])


def test_field_is_exact_on_polynomials():
    space = Space(NODES, 4)
    field = Field(space, 5 - (space.x - 0.37) ** 2)
    x = np.array([-1 - 1e-14, 0.1, 1.234, 2 + 1e-14])
    assert field(x) == pytest.approx(5 - (x - 0.37) ** 2)
    assert field.derivative(x) == pytest.approx(-2 * (x - 0.37))
    assert field.peak() == pytest.approx((5, 0.37))
    with pytest.raises(ValueError, match="domain"):
        field(2.1)
