"""The parts of the model for many runs, each against a closed form or SciPy."""

import numpy as np
import pytest
from scipy import integrate, interpolate, linalg

import femctrl as fc
from femctrl.backends.line.batch import FixedModel, Splitting, graded_steps, phi_functions, projected, split
from femctrl.backends.line.meshes import design_system
from femctrl.expressions.tree import apply, variable
from femctrl.system.system import State


def test_phi_functions_of_a_stiff_matrix_that_has_no_inverse():
    matrix = np.array([[-1e4, 30, 0], [0, -1, 2], [0, 0, 0]])
    wide = np.eye(12, k=3)
    wide[:3, :3] = matrix
    assert np.hstack(phi_functions(matrix)) == pytest.approx(linalg.expm(wide)[:3], abs=1e-11)


def test_the_steps_fill_the_period():
    assert [step.dt for step in graded_steps(np.eye(1), 8, 2, 2)] == [1, 1, 2, 4]


def test_the_steps_are_of_fourth_order():
    def remainder(times, states):
        return np.cos(times)[:, None] * states**2

    exact, errors = 1 / (1.6 * np.exp(2) + (2 * np.cos(1) - np.sin(1)) / 5), []
    for count in (16, 32):
        t, y = np.zeros(1), np.full((1, 1), 0.5)
        for step in graded_steps(np.array([[-2.0]]), 1, count, 0):
            t, y = t + step.dt, step(remainder, t, y)
        errors.append(abs(y.item() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_only_nonlinear_and_timed_terms_are_left_to_evaluate():
    u, x, t = map(variable, "uxt")
    assert split(x * (u + u**2) - apply("sin", t)) == (x * u, x * u**2 - apply("sin", t))


@pytest.mark.parametrize(
    ("changes", "rate"),
    [
        ({"reaction": "v - u^3"}, lambda t, u: 0.7 - u**3),
        ({"reaction": "v*cos(3*t) - integral(u^2)"}, lambda t, u: 0.7 * np.cos(3 * t) - u**2),
        ({"reaction": "v", "capacity": "1 + u^2/20"}, lambda t, u: 0.7 / (1 + u**2 / 20)),
    ],
)
def test_a_flat_state_follows_its_ordinary_equation(changes, rate):
    plant = fc.Plant(1, left="u_x = 0", right="u_x = 0", **changes)
    system = design_system(plant.equations.under(), 2, 4)
    start = projected(system, lambda x, name: np.ones_like(x), {})
    splitting, times = Splitting(State(system, 0.0, start)), np.zeros(1)
    later = FixedModel(splitting, 0.5, 16).advance(times, splitting.coordinates(start[None]), np.array([[0.7]]))
    expected = integrate.solve_ivp(rate, (0, 0.5), [1], rtol=1e-10).y[0, -1]
    assert system.field(splitting.unknowns(times + 0.5, later)[0])(0.3) == pytest.approx(expected, rel=1e-6)


def test_the_predictive_law_needs_a_function_only_as_far_as_it_looks_ahead():
    ramp, runs = interpolate.interp1d([0, 0.11], [0, 0.11]), []
    for source in (lambda u, t: ramp(t), "t"):
        plant = fc.Plant(1, reaction=source, left="u_x = v", right="u_x = 0")
        runs.append(fc.simulate(plant, 1, 0.02, fc.Predictive(plant, 0.02), tolerance=1e-3, frames=2))
    assert runs[0].history["v"][0] == pytest.approx(runs[1].history["v"][0], rel=1e-6)
