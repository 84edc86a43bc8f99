"""Delays, against the method of steps in closed form and against the roots of characteristic equations."""

from math import factorial

import numpy as np
import pytest
from known import at
from scipy.optimize import newton
from scipy.special import erf, lambertw

import femctrl as fc
from femctrl.linear.statespace import delay_approximant, reach
from femctrl.simulation.past import Past

INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}
SQUARE = {"domain": [[0, 1], [0, 1]], "boundaries": {"others": "u_n = 0"}}


def stepped(t, gain=1.0, lag=1.0):
    """y′ = −gain y(t − lag) from y(0) = 1, with nothing before."""
    return sum((-gain * (t - k * lag)) ** k / factorial(k) for k in range(int(t / lag) + 1))


def lumped(gain=1, lag=1, plant=INSULATED, **changes):
    reaction = f"-{gain}*delayed(integral(u), {lag}, 0)"
    return fc.Case(
        {"plant": {"diffusion": 1, "reaction": reaction, "initial": 1} | plant, "solve.t_end": 7.3} | changes
    )


@pytest.mark.parametrize("order", [2, 16, 64])
def test_the_approximant_is_the_exponential_within_its_reach(order):
    s = reach(order) / 0.7 * np.array([0.1j, 1j])
    response = delay_approximant(0.7, order, 1.5).response(1 / (1.5 - s))
    assert response.ravel() == pytest.approx(np.exp(-0.7 * s), abs=2e-11)


def test_the_past_holds_a_kink_and_forgets_what_has_acted():
    past = Past(1.0)
    for start in np.arange(0, 50, 0.25):
        past.add(start, 0.25, lambda share, start=start: abs(np.sin(start + 0.25 * share)), 1e-8)
        past.forget_before(start)
    times = np.linspace(49.75, 51, 200)
    assert past(times) == pytest.approx(abs(np.sin(times - 1)), abs=1e-8) and past.starts[0] > 45


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_a_delayed_reaction(tolerance):
    run = lumped(**{"solve.tolerance": tolerance, "solve.frames": 2}).run()
    assert run(0.3, [2.6, 7.3]) == pytest.approx([stepped(2.6), stepped(7.3)], abs=0.3 * tolerance)


def test_a_delayed_rate_with_a_history_and_two_lags():
    rate = "-delayed(s, 0.4, exp(0.4 - t))/exp(0.4)/2 - delayed(s, sqrt(0.5), exp(sqrt(0.5) - t))/exp(sqrt(0.5))/2"
    run = fc.simulate(fc.Plant(1, states={"s": {"rate": rate, "initial": 1}}), 0, 3, frames=2)
    assert at(run, 3, "s") == pytest.approx(np.exp(-3), rel=1e-6)


@pytest.mark.parametrize("law", [fc.Formula("1 + 0*V"), fc.Prescribed(1), fc.Sampled(fc.Formula(1), 0.07)])
def test_a_delayed_input_at_an_end(law):
    run = fc.simulate(fc.Plant(1, left="u = delayed(v, 0.2)"), 0, 0.21, law, frames=2)
    assert run([0.05, 0.2]) == pytest.approx(1 - erf(np.array([0.05, 0.2]) / 0.2), abs=1e-6)


def test_jumps_come_back_for_ever_in_a_neutral_loop():
    plant = fc.Plant(1, reaction="v", **INSULATED)
    run = fc.simulate(plant, 0, 2.05, fc.Formula("1 - delayed(v, 0.1)"), frames=2)
    assert run(0.5) == pytest.approx(1.05, rel=1e-9)
    found = fc.stability(fc.Case.of(fc.Plant(1), 0, 1, fc.Formula("-1.1*delayed(v, 0.1)")))
    assert found.stable is False and found.growth_rate == pytest.approx(np.log(1.1) / 0.1)


def test_a_brief_pulse_of_the_past_is_not_stepped_over():
    states = {
        "s": {"rate": "-2e6*(t - 1)*exp(-1e6*(t - 1)^2)", "initial": 0},
        "q": {"rate": "delayed(s, 5)", "initial": 1},
    }
    run = fc.simulate(fc.Plant(1, states=states), 0, 9.7, frames=2, absolute_tolerance=1e-9)
    assert at(run, 9.7, "q") == pytest.approx(1 + np.sqrt(np.pi) / 1000, abs=1e-6)


def test_a_late_relay_swings_with_four_lags():
    plant = fc.Plant(1, reaction="v", outputs={"y": "integral(u)"}, **INSULATED)
    run = fc.simulate(plant, 0.25, 12.3, fc.Formula("-sign(delayed(y, 0.5, 1))"), absolute_tolerance=1e-9)
    assert at(run, 12.3, "y") == pytest.approx(-0.05, abs=1e-7) and "period 2" in run.behaviour_message


def test_a_python_law_reads_a_delayed_output():
    plant = fc.Plant(1, reaction="v", outputs={"late": "delayed(integral(u), 1, 0)"}, **INSULATED)
    assert fc.simulate(plant, 1, 3.5, lambda m: -m["late"], frames=2)(0.5) == pytest.approx(stepped(3.5), abs=1e-6)
    with pytest.raises(ValueError, match="declare it as an output"):
        fc.simulate(plant, 1, 1, lambda m: m["delayed(V, 2)"])


def test_a_stored_run_resumes_with_its_past(tmp_path):
    lumped(**{"solve.t_end": 2.4}).run().export(tmp_path, figures=None)
    stored = fc.load(tmp_path)
    assert stored.resume(5.5)(0.5) == pytest.approx(stepped(5.5), abs=1e-6)
    with pytest.raises(ValueError, match="has not kept the past"):
        stored.resume(5.5, plant=lumped(lag=2).parts().plant)


@pytest.mark.parametrize(
    ("gain", "lag", "plant"), [(1, 1, INSULATED), (2, 1, INSULATED), (3, 40, INSULATED), (1, 1, SQUARE)]
)
def test_the_leading_root_is_lamberts(gain, lag, plant):
    found, root = fc.stability(lumped(gain, lag, plant)), lambertw(-gain * lag) / lag
    assert (found.growth_rate, found.frequency) == pytest.approx((root.real, root.imag), rel=1e-6)


def test_a_fast_resonance_behind_a_long_lag_is_found():
    states = {"p": {"rate": "60*q", "initial": 1}, "q": {"rate": "-60*p - q + 3*delayed(p, 1)", "initial": 0}}
    found = fc.stability(fc.Case.of(fc.Plant(1, states=states), 0, 1))
    roots = newton(lambda s: s * s + s + 3600 - 180 * np.exp(-s), 0.3 + 1j * np.linspace(57, 63, 7))
    assert found.growth_rate == pytest.approx(roots.real.max(), rel=1e-6) and not found.stable


def test_the_verdicts():
    assert lumped().run().behaviour == "decays"
    growing = lumped(20, 0.5, **{"solve.t_end": 20, "solve.tolerance": 1e-4, "solve.frames": 2}).run()
    assert growing.outcome == "blow_up" and growing.growth != "finite_time"


def test_a_sampled_law_with_a_delay_has_the_roots_of_its_map():
    """The mean obeys m[k + 1] = m[k] − 0.1 (m[k − 1] + m[k − 2]) / 2."""
    law = fc.Sampled(fc.Formula("-delayed(integral(u), 0.15, 1)"), 0.1)
    case = fc.Case.of(fc.Plant(1, reaction="v", **INSULATED), 1, 0.3, law)
    assert case.run()(0.5) == pytest.approx(0.8 - 0.1 * 0.95)
    multiplier = abs(np.roots([1, -1, 0.05, 0.05])).max()
    assert fc.stability(case).growth_rate == pytest.approx(np.log(multiplier) / 0.1, rel=1e-4)


def test_a_delay_in_the_plane():
    run = lumped(plant=SQUARE, **{"solve.t_end": 3.5, "solve.frames": 2}).run()
    assert run([0.3, 0.6]) == pytest.approx(stepped(3.5), abs=1e-4)


def test_linearize_has_the_delay_and_lqr_refuses_it():
    plant = fc.Plant(1, left="u = delayed(v, 0.3)", outputs={"middle": "at(u, 0.5)"})
    model, s = fc.linearize(plant, bandwidth=20), 15j
    gain = model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D
    assert gain.item() == pytest.approx(np.exp(-0.3 * s) / (2 * np.cosh(np.sqrt(s) / 2)), rel=1e-6)
    with pytest.raises(ValueError, match="includes the past"):
        fc.LQR(plant)


@pytest.mark.parametrize(
    ("reaction", "cause"),
    [
        ("delayed(u, 1)", "one number"),
        ("delayed(V, t)", "constant"),
        ("delayed(V, -1)", "not negative"),
        ("delayed(V, 1, V)", "function of t"),
        ("delayed(V, 1e-9)", "limit is 1,000,000"),
        ("v(t - 0.5)", r"delayed\(v, lag\)"),
    ],
)
def test_refusals(reaction, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(fc.Plant(1, reaction=reaction), 1, 1)


def test_before_its_lag_a_signal_has_its_first_value_with_the_inputs_at_zero(tmp_path):
    outputs = {"late": "delayed(integral(u) + 5*v, 1)"}
    plant = fc.Plant(1, reaction="v", outputs=outputs, **INSULATED)
    for law in (fc.Prescribed(2), fc.Sampled(fc.Formula("2 + 0*V"), 0.1)):
        run = fc.load(fc.simulate(plant, 300, 0.5, law).export(tmp_path, figures=None)).resume(1.25)
        assert run.history["late"][run.history["t"] < 1] == pytest.approx(300)
        assert run.history["late"][-1] == pytest.approx(310.5)
