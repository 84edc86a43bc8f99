import numpy as np
import pytest
from known import at

import femctrl as fc

HEAT = fc.Plant(1)


def test_blow_up_is_located():
    # With little diffusion the peak follows u' = u², and reaches 1000 at t = 1 − 1/1000.
    run = fc.simulate(fc.Plant(1e-9, 0, "u^2"), "exp(-20*(x - 0.4)^2)", 50, blow_up=1000)
    assert (run.outcome, run.growth) == ("blow_up", "finite_time")
    assert run.t_final == pytest.approx(0.999, rel=1e-5)
    assert run.history["max_abs_u"][-1] == pytest.approx(1000, rel=1e-3)
    assert "x = 0.4" in run.message and len(run.times) > 20


def test_exponential_growth_is_told_apart():
    run = fc.simulate(fc.Plant(1, 0, "30*u"), "sin(pi*x)", 5)
    assert (run.outcome, run.growth) == ("blow_up", "exponential")
    assert run.t_final == pytest.approx(np.log(1e6) / (30 - np.pi**2), rel=1e-6)
    assert "exponential, at the rate 20.1" in run.message


def test_blow_up_that_outruns_floating_point_time():
    run = fc.simulate(fc.Plant(1e-6, 0, "exp(u) - 1"), "sin(pi*x)", 5)
    assert (run.outcome, run.growth) == ("blow_up", "finite_time")
    assert run.t_final == pytest.approx(-np.log(1 - 1 / np.e), rel=1e-4)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(
    ("convection", "diffusion", "reaction", "initial", "edge"),
    [("-u^2", 0.2, "0.5*u^3", "-5*(1 - x)", 4 / 3), ("u^2/2", 0.025, "10*sin(u)", "3.03*cos(pi*x/2)", 2 / 3)],
)
@pytest.mark.slow
def test_a_cubic_loop_ends_on_its_fold(convection, diffusion, reaction, initial, edge, tolerance):
    plant = fc.Plant(diffusion, convection, reaction)
    run = fc.simulate(plant, initial, 2, fc.UniversalLaw(plant), tolerance=tolerance, frames=2)
    v, V, phi = (run.history[name][-1] for name in ("v", "V", "Phi"))
    assert run.outcome == "no_solution" and "sampled" in run.message
    assert edge * abs(v) ** 3 == pytest.approx(V + abs(phi), rel=1e-3)


@pytest.mark.parametrize("settings", [{"solve.tolerance": 1e-10}, {"solve.step": 0.01}, {"mesh.degree": 2}])
def test_a_quadratic_loop_ends_under_any_settings(settings):
    run = fc.Case.read("counter-continuous").set(settings).run()
    assert run.outcome == "no_solution" and run.t_final == pytest.approx(0.099588, rel=2e-3)


@pytest.mark.parametrize("convection", ["u", "u^2", "u^3", "u + u^3"])
@pytest.mark.parametrize("initial", ["sin(pi*x)", "1", "x < 0.4"])
def test_no_start(convection, initial):
    plant = fc.Plant(1, convection)
    run = fc.simulate(plant, initial, 1, fc.UniversalLaw(plant))
    assert (run.outcome, run.t_final, len(run.history["t"])) == ("no_solution", 0, 1)


def test_newton_failing_is_not_no_solution():
    plant = fc.Plant(0.25, "u", lambda u, t: np.where(t < 0.5, 2 * u, np.nan))
    run = fc.simulate(plant, "exp(-2*x)*sin(sqrt(6)*(1 - x))", 1, fc.UniversalLaw(plant))
    assert run.outcome == "solver_failed" and run.t_final == pytest.approx(0.5)


def test_the_step_budget():
    run = fc.simulate(HEAT, 1, 1, max_steps=20)
    assert run.outcome == "solver_failed" and "max_steps" in run.message and 0 < run.steps <= 20


def test_a_controller_that_returns_nonsense():
    run = fc.simulate(HEAT, 0, 1, fc.Sampled(lambda m: np.nan if m.t > 0.25 else 0, 0.1))
    assert (run.outcome, run.t_final) == ("solver_failed", pytest.approx(0.3))
    assert all(np.isfinite(column).all() for column in run.history.values())
    with pytest.raises(ValueError, match="one real number"):
        fc.simulate(HEAT, 0, 1, lambda m: None)


@pytest.mark.parametrize(("rate", "held"), [(19.7, True), (19.8, False)])
def test_decay_is_judged_against_alpha(rate, held):
    assert fc.simulate(HEAT, "sin(pi*x)", 0.2, alpha=f"{rate}*V").decay_held == held  # 2π² = 19.74


@pytest.mark.parametrize(
    ("plant", "initial", "t_end", "energy"),
    [
        (
            HEAT,
            "sin(pi*x) + 20*sin(2*pi*x)",
            0.15,
            lambda t: np.exp(-2 * np.pi**2 * t) + 400 * np.exp(-8 * np.pi**2 * t),
        ),
        (fc.Plant(1, reaction="(pi^2 - 1/(1 + t))*u"), "sin(pi*x)", 4, lambda t: (1 + t) ** -2),
    ],
)
def test_the_fitted_rate_follows_a_curved_log_V_between_long_steps(plant, initial, t_end, energy):
    t = np.linspace(t_end / 2, t_end, 201)
    run = fc.simulate(plant, initial, t_end, frames=2)
    assert run.decay_rate == pytest.approx(-np.polyfit(t, np.log(energy(t)), 1)[0], rel=3e-4)


def test_a_law_too_weak_for_its_promise_is_reported():
    plant = fc.Plant(0.25, "u", "2*u")
    weak = fc.UniversalLaw(plant, "0.9*V")
    run = fc.simulate(plant, "exp(-2*x)*sin(sqrt(6)*(1 - x))", 0.5, weak, alpha="V")
    assert not run.decay_held and "did not hold" in str(run)
    assert run.balance_error < 1e-6


def test_the_balance_opens_when_the_steps_are_too_long():
    # One backward Euler step multiplies the mode by r, and loses V of the increment.
    run, r = fc.simulate(HEAT, "sin(pi*x)", 0.1, step=0.1, stages=1), 1 / (1 + 0.1 * np.pi**2)
    assert run.balance_error == pytest.approx((1 - r) ** 2, rel=1e-6)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_carries_the_run_so_far(error):
    def law(measurement):
        if measurement.t > 0.25:
            raise error
        return 0

    with pytest.raises(error) as caught:
        fc.simulate(HEAT, "sin(pi*x)", 1, fc.Sampled(law, 0.1))
    run = caught.value.run
    assert not run.complete and run.outcome == "solver_failed" and "Incomplete" in run.message
    assert at(run, 0.3, "V") == pytest.approx(np.exp(-0.6 * np.pi**2) / 4, rel=1e-6)
