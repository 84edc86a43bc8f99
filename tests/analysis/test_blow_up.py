"""Large units and bounded growth are no blow-up."""

import numpy as np
import pytest
from known import X, at, unit_step

import femctrl as fc
from femctrl.simulation.blowup import Decades

INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}


@pytest.mark.parametrize("size", [2e6, 1e22, 1e45])
def test_a_large_end_value(size):
    run = fc.simulate(fc.Plant(1, left=f"u = {size}"), 0, 0.3)
    assert (run.outcome, run.behaviour) == ("completed", "settles")
    assert run(X) / size == pytest.approx(unit_step(X, 0.3), abs=2e-6)


def step_at_one(measured):
    return 1e12 * (measured.t >= 1)


@pytest.mark.parametrize(
    ("keys", "law", "expected"),
    [
        ({"left": "-u_x = 1e12"}, None, 0.5e12),
        ({"reaction": "8e12"}, None, 1e12),
        ({"reaction": "8e12*(t > 2)"}, None, 1e12),
        ({"reaction": "4e12*(1 + tanh(8*(t - 5)))"}, None, 1e12),
        ({"reaction": "s", "states": {"s": {"rate": 0, "initial": 8e12}}}, None, 1e12),
        ({}, fc.Formula("3e12 - 4*at(u, 0.5)"), 0.5e12),
        ({}, fc.Sampled(fc.Formula("3e12 - at(u, 0.5)"), 0.1), 1e12),
        ({}, fc.PID("at(u, 0.5)", 1e12, kp=1, ki=8), 1e12),
        ({}, fc.Sampled(fc.PID("at(u, 0.5)", 1e12, kp=0.5, ki=6), 0.05), 1e12),
        ({}, fc.Sampled(step_at_one, 0.5), 0.5e12),
        ({}, fc.Sampled(lambda m: 1e12 * min(m.t, 2) ** 3 / 8, 0.02), 0.5e12),
        ({}, lambda m: 1e12, 0.5e12),
    ],
)
def test_whatever_drives_the_state_counts_as_data(keys, law, expected):
    run = fc.simulate(fc.Plant(1, **keys), 0, 10, law, tolerance=1e-4)
    assert run.outcome == "completed" and run(0.5) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (INSULATED | {"reaction": "10*u*(1 - u/1e9)"}, 1e9),
        (INSULATED | {"reaction": "u^2*(1 - u/1e8)"}, 1e8),
        (INSULATED | {"reaction": "10*u*c", "states": {"c": {"rate": "-1e-8*integral(u)*c", "initial": 1}}}, 1e9 + 1),
    ],
)
def test_growth_that_a_nonlinear_term_bounds(keys, expected):
    run = fc.simulate(fc.Plant(1, **keys), 1, 8)
    assert run.outcome == "completed" and run(0.5) == pytest.approx(expected, rel=1e-4)


def test_growth_that_a_radiating_end_bounds():
    # The steady state is A cos x, with A sin 1 = 1e-27 (A cos 1)⁴.
    run = fc.simulate(fc.Plant(1, 0, "u", left="u_x = 0", right="u_x = -1e-27*u^4"), 1, 60)
    assert run(0) == pytest.approx((1e27 * np.sin(1) / np.cos(1) ** 4) ** (1 / 3), rel=1e-5)


@pytest.mark.parametrize(
    "law", [fc.Formula("min(4*integral(u), 1e9)"), fc.Sampled(lambda m: 4 * m.integral("u"), 0.2, limit=1e9)]
)
def test_positive_feedback_that_its_limit_bounds(law):
    run = fc.simulate(fc.Plant(1), "1 - x", 10, law, tolerance=1e-4)
    assert run.outcome == "completed" and run(0.5) == pytest.approx(0.5e9, rel=1e-3)


def test_an_unstable_loop_still_blows_up_in_large_units():
    run = fc.simulate(fc.Plant(1, 0, "30*u + 1e12"), 0, 5)
    assert (run.outcome, run.growth) == ("blow_up", "exponential") and "rate 20.1" in run.message
    run = fc.simulate(fc.Plant(1), "1 - x", 10, fc.Sampled(lambda m: 8 * m.integral("u"), 0.2))
    assert (run.outcome, run.growth) == ("blow_up", "input")


def test_a_threshold_that_the_user_sets_is_final():
    run = fc.simulate(fc.Plant(1, 0, "1e9", **INSULATED), 0, 1, blow_up=1e6)
    assert run.outcome == "blow_up" and run.t_final == pytest.approx(1e-3)


def test_a_stored_run_and_a_stepper_raise_their_thresholds_too(tmp_path):
    run = fc.load(fc.simulate(fc.Plant(1, 0, "1e9*(t > 1)", **INSULATED), 0, 1).export(tmp_path, figures=None))
    assert at(run.resume(2), 2, "max_abs_u") == pytest.approx(1e9)
    assert fc.Stepper(fc.Plant(1), 0).advance(1e15, 3)(0.5) == pytest.approx(0.5e15)


def test_data_beyond_the_floats_are_no_blow_up():
    run = fc.simulate(fc.Plant(1, left="u = 1e71"), 0, 1)
    assert run.outcome == "solver_failed" and "larger units" in run.message


@pytest.mark.parametrize(
    ("size", "keeps_pace"),
    [
        (np.exp, True),
        (lambda t: 1 / (20.001 - t) ** 2, True),
        (lambda t: t**5, False),
        (lambda t: 1e9 * (t > 3), False),
    ],
)
def test_the_pace_of_growth(size, keeps_pace):
    decades = Decades()
    for t in 20 - 20 * np.linspace(1, 0, 2000) ** 2:
        decades.add(t, size(t))
    assert decades.keeps_pace(20) == keeps_pace
