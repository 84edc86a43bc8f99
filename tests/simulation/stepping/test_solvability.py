"""The loop's equation u(0) = law, for the flux, on a state whose u(0) is given."""

import numpy as np
import pytest

import femctrl as fc
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.meshes import design_system
from femctrl.control.wiring import wired
from femctrl.simulation.solvability import FluxEquation, margin, nearest_flux, saturation
from femctrl.system.system import State


def equation(law, value, flux=0.0):
    system = design_system(wired(fc.Plant(1), fc.Formula(law.replace("s", "at(u_x, 0)"))).equations, 4)
    u = LineField(system.space, value * (1 - system.space.x))
    return FluxEquation(system, State(system, 0.0, system.vector({"u": u}, {"v": value, "u_x@0": flux})))


@pytest.mark.parametrize(
    ("law", "flux", "root"),
    [("s^2 - 3", 1, 2), ("s^2 - 3", -1, -2), ("s^2 + 2", 1, None), ("max(0, min(1, s - 5))", 0, 6)],
)
def test_the_nearest_root(law, flux, root):
    assert nearest_flux(equation(law, 1.0, flux)) == (root and pytest.approx(root))


def test_a_law_that_saturates_short_of_the_state():
    found = equation("max(-1, min(1, s))", 2.0)
    assert nearest_flux(found) is None and saturation(found) >= 1


def test_the_margin_to_a_fold():
    assert margin(equation("s^2 - 3", 1.0, 2.0), turns_only=True) == pytest.approx(4)
    assert margin(equation("s", 1.0, 1.0), turns_only=True) == np.inf
