import numpy as np
import pytest
import skfem
from known import mode, order

import femctrl as fc

MESHES = {
    "sorted": skfem.MeshLine(np.linspace(0, 1, 5)),
    "reversed": skfem.MeshLine(np.linspace(1, 0, 5)),
    "refined": skfem.MeshLine(np.linspace(0, 1, 5)).refined(np.array([0, 2])),
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("element", [skfem.ElementLineP2, lambda: skfem.ElementLinePp(4)])
@pytest.mark.parametrize(("actuator", "slope"), [("left", 0), ("right", -2)])
def test_a_users_basis(mesh, element, actuator, slope):
    basis = skfem.Basis(MESHES[mesh], element())
    u = basis.project(lambda x: 1 - x[0] ** 2)
    measured = fc.measure(fc.Plant(0.5, "u", "3*u", actuator), basis, u)
    assert (measured.V, measured.phi, measured.slope) == pytest.approx((4 / 15, 8 / 5 - 2 / 3, slope), abs=1e-11)
    assert measured(0.3) == pytest.approx(0.91)
    assert measured.basis is basis


def test_the_multiplier_doubles_the_slopes_order():
    plant, errors = fc.Plant(0.25, "u", "2*u"), []
    exact = -2 * np.sin(6**0.5) - 6**0.5 * np.cos(6**0.5)
    for n in (8, 16, 32):
        basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, n + 1)), skfem.ElementLineP1())
        u = mode(basis.doflocs[0], 0)
        errors.append([abs(fc.measure(plant, basis, u, rate=rate).slope - exact) for rate in (None, -u / 2)])
    assert order([4, 2, 1], errors) == pytest.approx([1, 2], abs=0.2)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (skfem.ElementDG(skfem.ElementLineP1()), "continuous element"),
        (skfem.ElementLineP0(), "continuous element"),
        (skfem.ElementVector(skfem.ElementLineP1(), 2), "scalar element"),
        (skfem.ElementVector(skfem.ElementLineP1()), "scalar element"),
        (skfem.ElementLineP1() * skfem.ElementLineP2(), "scalar element"),
    ],
)
def test_other_elements_are_refused_with_the_reason(element, cause):
    basis = skfem.Basis(MESHES["sorted"], element)
    with pytest.raises(ValueError, match=cause):
        fc.measure(fc.Plant(1), basis, np.ones(basis.N))


def test_a_system_on_a_users_basis():
    basis, plant = skfem.Basis(MESHES["refined"], skfem.ElementLineP2()), fc.Case.read("chemotaxis").parts().plant
    x = basis.doflocs[0]
    measured = fc.measure(plant, basis, {"u": x, "w": x**2})
    assert (measured.V, measured(0.5, "w"), measured["cells"], measured.at("w_x", 1)) == pytest.approx(
        (4 / 15, 0.25, 0.5, 2)
    )


def test_refusals():
    plant, basis = fc.Plant(1), skfem.Basis(MESHES["sorted"], skfem.ElementLineP2())
    with pytest.raises(ValueError, match="9 finite"):
        fc.measure(plant, basis, np.zeros(3))
    with pytest.raises(ValueError, match="actuator must be"):
        fc.measure(plant, skfem.Basis(skfem.MeshTri(), skfem.ElementTriP1()), np.zeros(4))
    with pytest.raises(ValueError, match="overlapping"):
        fc.measure(plant, skfem.Basis(skfem.MeshLine(np.array([0, 1, 0.5])), skfem.ElementLineP1()), np.zeros(3))
