"""The loop alone, on a few ordinary differential equations."""

from typing import NamedTuple

import numpy as np
import pytest

from femctrl.timestep.control import StepError
from femctrl.timestep.protocols import Crossing, Ended, Repeat, Shorten
from femctrl.timestep.radau import StageProblem, Step, tableau
from femctrl.timestep.timeloop import TimeLoop, first_rise

A = np.array([[0.0, 1, 0], [-1, 0, 0], [1e4, 0, -1e4]])  # an oscillator, and a stiff follower


class Attempt(NamedTuple):
    step: Step
    error: StepError


class Done(NamedTuple):
    t: float
    y: np.ndarray
    restarts: bool = False


class Linear:
    """y′ = A y as a discretisation, with its own problem, solver and norm."""

    def __init__(self):
        self.t, self.y, self.changes = 0.0, np.array([1, 0, 1 / (1 + 1e-8)]), []

    def residual(self, times, states, rates):
        return states @ A.T - rates

    def factorise(self, t, y, rate, shifts):
        return Inverses(np.linalg.inv(shifts[:, None, None] * np.eye(3) - A))

    def weights(self, y):
        return np.ones(3)

    def size(self, change, residual, weights):
        return abs(change).max()

    def restart(self, horizon, earliest):
        return None

    def stage_problem(self, timing, guide):
        return StageProblem(self, self.y, tableau(3), np.zeros((3, 3)), self, 1e-12)

    def examine(self, step, timing):
        defect = self.residual(step.times[:1], step.states[:1], step.rates[:1])[0]
        return Attempt(step, StepError(abs(step.error(defect)).max() / 1e-7))

    def retry(self, attempt, decision):
        self.changes.append(decision)

    def cut_short(self, attempt, fraction):
        return attempt._replace(step=attempt.step.until(fraction))

    def accept(self, attempt, t):
        self.t, self.y = t, attempt.step.states[-1]
        return Done(self.t, self.y)


class Inverses(NamedTuple):
    inverses: np.ndarray

    def solve(self, right):
        return np.einsum("kij,kj->ki", self.inverses[: len(right)], right)


def within_tolerance(attempt):
    return None if attempt.error.ratio <= 1 else Shorten(error=attempt.error)


class Below(NamedTuple):
    level: float

    def locate(self, attempt):
        found = first_rise(lambda at: self.level - attempt.step.states_at(at)[:, :1], np.array([False]))
        return found and Crossing(found[0], self)


def steps(target, reviews=(), events=(), guard=lambda timing: None, fixed=None, ode=None):
    return list(TimeLoop(ode or Linear(), [within_tolerance, *reviews], events, guard, fixed).advance(target))


def test_it_lands_on_the_stop_within_the_tolerance():
    last, crossing = steps(7.3)[-1]
    assert (last.t, crossing) == (7.3, None) and last.y[:2] == pytest.approx([np.cos(7.3), -np.sin(7.3)], abs=1e-7)


def test_it_ends_at_the_first_of_two_events():
    last, crossing = steps(7, events=[Below(-0.5001), Below(-0.5)])[-1]
    assert crossing.event.level == -0.5 and last.t == pytest.approx(2 * np.pi / 3, rel=1e-8)
    assert last.y[0] == pytest.approx(-0.5, abs=1e-14)


def test_a_review_shortens_a_step():
    done = steps(1, [lambda attempt: Shorten(fraction=0.5) if attempt.step.dt > 0.01 else None])
    assert np.diff([0, *(each.t for each, _ in done)]).max() <= 0.01


def test_a_review_has_a_step_repeated_after_a_change():
    ode = Linear()
    steps(0.01, [lambda attempt: None if Repeat("finer") in ode.changes else Repeat("finer")], ode=ode)
    assert ode.changes.count(Repeat("finer")) == 1 and ode.y[0] == pytest.approx(np.cos(0.01))


def test_a_review_or_the_guard_ends_the_run():
    ode = Linear()
    with pytest.raises(Ended, match="degenerate"):
        steps(3, [lambda attempt: Ended("degenerate", ode.t) if attempt.step.states[-1, 0] < 0 else None], ode=ode)
    assert 1.4 < ode.t < np.pi / 2
    with pytest.raises(Ended, match="out_of_steps"):
        steps(3, guard=lambda timing: Ended("out_of_steps", timing.t) if timing.t > 1 else None)


@pytest.mark.parametrize(
    ("function", "is_positive", "expected"),
    [
        (lambda s: s - 0.3, False, 0.3),
        (lambda s: 1e-4 - (s - 0.45) ** 2, False, 0.44),  # between two Chebyshev points
        (lambda s: np.sin(900 * s) - 0.99, False, np.arcsin(0.99) / 900),
        (lambda s: (s - 0.2) * (s - 0.7), True, 0.7),  # it must fall first
        (lambda s: 1 + s, False, 0.0),
        (lambda s: 1 + s, True, None),
        (lambda s: -abs(s - 0.5) - 1e-3, False, None),
    ],
)
def test_the_locator(function, is_positive, expected):
    found = first_rise(lambda at: np.column_stack([at - 2, function(at)]), np.array([False, is_positive]))
    assert (found and (found[0], found[1].tolist())) == (
        None if expected is None else (pytest.approx(expected, abs=1e-13), [False, True])
    )


def test_the_locator_finds_a_narrow_window_wherever_it_lies():
    for centre in np.random.default_rng(3).uniform(0.001, 0.999, 200):
        found = first_rise(lambda at, c=centre: 1e-7 - abs(at[:, None] - c), np.array([False]))
        assert found[0] == pytest.approx(centre - 1e-7, abs=1e-13)


def test_rounding_on_the_way_down_is_no_second_rise():
    def falling(fractions):
        return (4e-16 * np.cos(1e8 * fractions) - 1e-10 * fractions)[:, None]

    assert first_rise(falling, np.array([True])) is not None
    assert first_rise(falling, np.array([True]), np.array([1e-13])) is None
