"""The integrator alone, on dense problems that have nothing to do with meshes."""

import math

import numpy as np
import pytest
from known import order
from scipy.integrate import solve_ivp

from femctrl.timestep.control import StepError, StepSizeController, allowed_estimate
from femctrl.timestep.radau import Radau, euler_step, tableau


class Dense:
    def __init__(self, mass, load):
        self.mass, self.load = np.diag(np.array(mass, float)), load

    def residual(self, times, states, rates):
        return np.array([self.load(t, y) for t, y in zip(times, states, strict=True)]) - rates @ self.mass

    def factorise(self, t, y, rate, shifts):
        J = np.transpose([np.subtract(self.load(t, y + h), self.load(t, y - h)) / 2e-7 for h in 1e-7 * np.eye(len(y))])
        return Inverses(np.linalg.inv(shifts[:, None, None] * self.mass - J))


class Inverses:
    def __init__(self, inverses):
        self.inverses = inverses

    def solve(self, right):
        return np.einsum("kij,kj->ki", self.inverses[: len(right)], right)


class Weighted:
    """A multiplier counts for less, since its rounding error grows as the step shrinks."""

    rows = ()

    def weights(self, y):
        return np.array([1, 1, 0.01][: len(y)])

    def size(self, change, residual, weights):
        return abs(change * weights).max()


class Relative(Weighted):
    def weights(self, y):
        return 1 / (1 + abs(y))


def fixed_steps(problem, y, stages, count, first_rate):
    radau, dt = Radau(tableau(stages), problem), 1 / count
    guess = np.outer(radau.tableau.c * dt, first_rate)
    for k in range(count):
        step = radau.attempt((k + radau.tableau.points) * dt, y, dt, guess, Weighted(), 1e-12)
        y, guess = step.states[-1], step.increments
    return y


@pytest.mark.parametrize("stages", [3, 5])
def test_van_der_pol_with_error_control(stages):
    def load(t, y):
        return [y[1], 1e4 * ((1 - y[0] ** 2) * y[1] - y[0])]

    problem, steps, t, y = Dense([1, 1], load), StepSizeController(), 0.0, np.array([2.0, 0.0])
    radau, attempts = Radau(tableau(stages), problem), 0
    while t < 1 - 1e-14:
        dt, attempts, weights = steps.toward(1 - t), attempts + 1, 1 / (1 + abs(y))
        guess = steps.guide and steps.guide.increments(radau.tableau, dt)
        guess = np.zeros((stages, 2)) if guess is None else guess
        step = radau.attempt(t + dt * radau.tableau.points, y, dt, guess, Relative(), 1e-9)
        if step is None:
            steps.diverged(dt)
            continue
        defect = problem.residual(step.times[:1], step.states[:1], step.rates[:1])[0]
        if (ratio := abs(step.error(defect) * weights).max() / allowed_estimate(stages, 1e-7)) > 1:
            steps.rejected(step, StepError(ratio))
        else:
            steps.accepted(step, StepError(ratio))
            t, y = t + dt, step.states[-1]
    expected = solve_ivp(load, (0, 1), [2.0, 0.0], "LSODA", rtol=1e-12, atol=1e-12).y[:, -1]
    assert y == pytest.approx(expected, rel=1e-6) and attempts < 1000


@pytest.mark.parametrize("stages", [1, 3])
def test_index_1_has_the_full_order_in_both_unknowns(stages):
    # y′ = 1 + t y, from 1
    problem, counts = Dense([1, 0], lambda t, y: [y[0] * y[1], y[1] - 1 / y[0] - t]), [8, 16, 32]
    end = np.exp(0.5) * (1 + np.sqrt(np.pi / 2) * math.erf(0.5**0.5))
    errors = [abs(fixed_steps(problem, np.ones(2), stages, n, [1, 0]) - [end, 1 / end + 1]) for n in counts]
    assert -order(counts, errors) == pytest.approx([2 * stages - 1] * 2, abs=0.2)


def test_index_2_has_the_stages_order_in_the_multiplier():
    # y = (exp(t), exp(-2t)) on the constraint y0² y1 = 1, and z = exp(2t)
    def load(t, y):
        return [y[0] * y[1] ** 2 * y[2] ** 2, y[0] ** 2 * y[1] ** 2 - 3 * y[1] ** 2 * y[2], y[0] ** 2 * y[1] - 1]

    counts = [20, 28, 40]
    errors = [
        abs(fixed_steps(Dense([1, 1, 0], load), np.ones(3), 3, n, [1, -2, 2]) - np.exp([1, -2, 2])) for n in counts
    ]
    assert -order(counts, errors) == pytest.approx([5, 5, 3], abs=0.25)


def test_backward_euler_crosses_a_kink():
    problem = Dense([1, 0], lambda t, y: [y[1], min(1000 * (1 - y[0]), 1) - y[1]])
    step = euler_step(problem, np.array([0.0, 2.0]), np.array([0.0, 1.0]), 2.0, Weighted(), 1e-12)
    assert step.states[-1] == pytest.approx([2000 / 2001, 1000 / 2001])


def test_backward_euler_does_not_cycle_between_two_limits():
    class Watching(Weighted):
        rows = (1,)

    problem = Dense([1, 0], lambda t, y: [y[1], np.clip(-1000 * y[0], -1, 1) - y[1]])
    step = euler_step(problem, np.array([0.0, 2.0]), np.array([0.5, -1.0]), 2.0, Watching(), 1e-12)
    assert step.states[-1] == pytest.approx([0.5 / 2001, -500 / 2001])
