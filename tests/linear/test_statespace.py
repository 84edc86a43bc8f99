"""Small linear systems."""

import numpy as np
import pytest

from femctrl.linear.statespace import Model, held


@pytest.mark.parametrize("rounding", [0, 1e-18, -3e-17, 2e-16, 1e-13])
def test_an_integrator_is_held_whatever_the_rounding_of_its_eigenvalue(rounding):
    A = np.diag([-100.0, rounding])
    flow, of_input = held(Model(A, np.ones((2, 1)), np.eye(2), np.zeros((2, 1))), 2.0)
    assert flow == pytest.approx(np.diag([0, 1]), abs=1e-12)
    assert of_input[:, 0] == pytest.approx([0.01, 2], rel=1e-12)
