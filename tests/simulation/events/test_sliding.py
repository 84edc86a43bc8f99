import numpy as np
import pytest
from known import X, at

import femctrl as fc

ROD = {"right": "u_x = 0", "outputs": {"m": "integral(u)"}}
RELAYS = ["-sign(m)", "sign(-2*m)", "1 - 2*(m > 0)", "where(m < 0, 1, -1)", "(m < 0) - (m > 0)"]


@pytest.mark.parametrize("relay", RELAYS)
def test_a_relay_slides_and_leaves_when_it_saturates(relay):
    # m′ = v + t/2 reaches zero at t = 1, is held there by v = −t/2, and leaves at t = 2.
    run = fc.simulate(fc.Plant(1, left="-u_x = v + t/2", **ROD), 0.75, 3, fc.Formula(relay), frames=7)
    assert [at(run, t, "v") for t in (0.5, 1.5, 2.5)] == pytest.approx([-1, -0.75, -1], abs=1e-6)
    assert [at(run, t, "m") for t in (0.5, 1.5, 3)] == pytest.approx([0.3125, 0, 0.25], abs=1e-7)
    assert not run.notes and run.balance_error < 1e-6


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-8])
def test_the_equivalent_control_meets_the_tolerance(tolerance):
    plant = fc.Plant(1, 0, "u", left="-u_x = v + 0.3*sin(5*t)", **ROD)
    run = fc.simulate(plant, 0.5, 3, fc.Formula("-sign(m)"), tolerance=tolerance, frames=2)
    t, v = run.history["t"], run.history["v"]
    assert v[t > 0.86] == pytest.approx(-0.3 * np.sin(5 * t[t > 0.86]), abs=2 * tolerance)


def test_a_disturbance_that_jumps_beyond_the_relay_ends_the_slide():
    run = fc.simulate(
        fc.Plant(1, left="-u_x = v + 0.5 - 2*(1 < t < 2)", **ROD), 0, 3, fc.Formula("-sign(m)"), frames=13
    )
    assert [at(run, t, "m") for t in (1, 2, 2.25, 3)] == pytest.approx([0, -0.5, -0.125, 0], abs=1e-7)
    assert [at(run, t, "v") for t in (0, 1.5, 3)] == pytest.approx([-0.5, 1, -0.5], abs=1e-6)


def test_a_relay_on_the_actuators_own_end_holds_it():
    run = fc.simulate(fc.Plant(1, left="-u_x = v"), 0, 3, fc.Formula("3*(at(u, 0) < 1)"))
    assert run(X) == pytest.approx(1 - X, abs=1e-6) and run.history["v"][-1] == pytest.approx(1, rel=1e-5)


def test_a_relay_that_sets_an_ends_value():
    run = fc.simulate(fc.Plant(1), 0, 2, fc.Formula("2*sign(0.25 - integral(u))"))
    assert run.outcome == "completed" and run(X) == pytest.approx((1 - X) / 2, abs=1e-6)


def test_a_relay_with_a_far_sensor_switches_and_does_not_slide():
    plant = fc.Plant(1, left="-u_x = v", **ROD)
    run = fc.simulate(plant, 0.1, 2, fc.Formula("-sign(at(u, 1))"), tolerance=1e-5)
    assert set(run.history["v"].round(9)) == {-1, 1} and run.behaviour == "oscillates"


def test_dry_friction_sticks():
    # Each half swing of the spring loses 2 × 0.3 of its amplitude, until that is within 0.3.
    states = {"s": {"rate": "q", "initial": 1}, "q": {"rate": "-s - 0.3*sign(q)", "initial": 0}}
    run = fc.simulate(fc.Plant(1, states=states), 0, 10)
    assert run.outcome == "completed" and run.history["s"][-1] == pytest.approx(-0.2, rel=1e-5)


def test_two_relays_slide_at_once_and_resume(tmp_path):
    plant = fc.Plant(1, 0, "x", left="-u_x = v", right="u_x = w", inputs=["v", "w"])
    law = fc.Formula({"v": "-sign(integral((1 - x)*u))", "w": "-sign(integral(x*u))"})
    run = fc.load(fc.simulate(plant, 0.1, 1, law).export(tmp_path, figures=None)).resume(3)
    # u = −x³/6 + a x + b, with both moments zero, has a = 3/20.
    assert [run.history[name][-1] for name in "vw"] == pytest.approx([-0.15, -0.35], rel=1e-5)


@pytest.mark.parametrize("law", [fc.Formula, None])
def test_a_law_that_starts_on_the_kink_of_one_limit_and_goes_to_the_other(law):
    def python(measured):
        return max(-0.5, min(0, -4 * measured.integral("u") + 0.08 * measured.ux))

    case = fc.Case.read("cooler").set({"solve.tolerance": 1e-5} | ({} if law else {"controller.law": python}))
    assert case.run().history["v"][-1] == pytest.approx(-0.0756504925, rel=1e-3)  # from spectral collocation
