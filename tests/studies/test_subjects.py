"""Every study takes a plant or a case, and every setting is known wherever a run starts."""

import numpy as np
import pytest

import femctrl as fc

HEATED = {"left": "u_x = -v", "right": "u = 0"}


def test_a_case_is_linearised_like_its_plant():
    case = fc.Case.of(fc.Plant(1, **HEATED), 0, 1)
    model = fc.linearize(case, {"near": "at(u, 0)"})
    assert (model.D - model.C @ np.linalg.solve(model.A, model.B)).item() == pytest.approx(1, rel=1e-3)


def test_a_stepper_takes_frames():
    stepper = fc.Stepper(fc.Plant(1), "sin(pi*x)", frames=3)
    stepper.advance(0, 0.1)
    assert stepper.measure()(0.5) == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-4)


def test_a_steady_state_takes_a_controller():
    plant = fc.Plant(1, **HEATED, outputs={"y": "at(u, 0)"})
    assert fc.steady(plant, controller=fc.Formula("3*(1 - y)")).outputs["y"] == pytest.approx(0.75)
