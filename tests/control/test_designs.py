"""Ready-made controllers on general plants."""

import numpy as np
import pytest
from known import X, at
from scipy import linalg, optimize, signal

import femctrl as fc

TANK = fc.Plant(1, left="u_x = 0", right="u_x = v", outputs={"mean": "integral(u)"})  # mean′ = v


def rate_of(plant, law, **options):
    return fc.stability(fc.Case.of(plant, 0, 1, law, **options)).growth_rate


def test_pid_is_the_typed_law():
    case = fc.Case.read("set-point").set({"controller.states.q": {"rate": None, "initial": None}, "solve.t_end": 2})
    run = case.set({"controller": {"law": "pid", "output": "far", "set_point": 1, "kp": 2, "ki": 3}}).run()
    assert at(run, 2, "v") == pytest.approx(1.78171218, rel=1e-6)  # spectral collocation


def test_pid_differentiates_through_its_filter():
    run = fc.simulate(TANK, 1, 1, fc.PID("mean", 0, kp=2, ki=3, kd=0.5, filter_time=0.1), frames=2)
    A = np.array([[-2 - 5, 1, 5], [-3, 0, 0], [10, 0, -10]])
    assert run.history["mean"][-1] == pytest.approx((linalg.expm(A) @ [1, 0, 1])[0], rel=2e-6)


@pytest.mark.parametrize("period", [None, 0.1])
def test_pid_does_not_wind_up(period):
    def peak(law):
        run = fc.simulate(TANK, 0, 30, law if period is None else fc.Sampled(law, period, limit=0.1), tolerance=1e-4)
        assert run.peak_input == pytest.approx(0.1, rel=1e-4)
        return run.history["mean"].max()

    wound = fc.Formula("max(-0.1, min(0.1, 2*(1 - mean) + q))", states={"q": {"rate": "1 - mean", "initial": 0}})
    assert peak(fc.PID("mean", 1, kp=2, ki=1, limit=None if period else 0.1)) < 1.06 < 1.7 < peak(wound)


@pytest.mark.slow
def test_the_observer_is_the_typed_one():
    plant = fc.Plant(1, 0, "6*u", left="u_x = 0", right="u = v", outputs={"error": "sqrt(integral((u - u_hat)^2))"})
    for law in (design := fc.Backstepping(plant), lambda m: m.integral(lambda u, x: design.gain(x) * u)):
        run = fc.simulate(plant, "cos(pi*x/2)", 0.2, fc.Observer(plant, law, sensor="left"), frames=2, tolerance=1e-5)
        assert [at(run, 0.2, name) for name in ("V", "v", "error")] == pytest.approx(
            [0.598841135, -1.39605664, 0.399090977], rel=2e-5
        )


ENDS = {"Dirichlet": "u = {}", "Neumann": "u_x = {}", "Robin": "2*u_x - 3*u = -{}"}
LENGTH = 2 * (2**0.5 - 1)  # ∫dx/√(1 + x)


def target_rate(one, other):
    flux_ends = sum(name != "Dirichlet" for name in (one, other))
    k = (np.pi, np.pi / 2, optimize.brentq(lambda k: k * np.tan(k) - 1, 0.1, 1.5))[flux_ends]
    return -((k / LENGTH) ** 2)


@pytest.mark.parametrize("actuator", ["left", "right"])
@pytest.mark.parametrize("near", ENDS)
@pytest.mark.parametrize("far", ENDS)
def test_backstepping_and_its_observer_reach_their_targets(actuator, near, far):
    other = "left" if actuator == "right" else "right"
    plant = fc.Plant(
        "1 + x", "x*u + u^2", "(12 + 5*x)*u + u_x/2", **{actuator: ENDS[near].format("v"), other: ENDS[far].format(0)}
    )
    law, target = fc.Backstepping(plant, decay=2), target_rate(near, far)
    assert rate_of(plant, law) == pytest.approx(target - 2, rel=1e-5)
    for sensor in ("left", "right"):
        assert rate_of(plant, fc.Observer(plant, law, sensor=sensor, decay=1)) == pytest.approx(target - 1, rel=1e-4)


def test_backstepping_with_a_capacity_in_a_shell():
    plant = fc.Plant(1, 0, "30*u", "right", (1, 2), capacity=4, geometry="sphere")
    assert rate_of(plant, fc.Backstepping(plant)) == pytest.approx(-(np.pi**2) / 4, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"reaction": "v"}, "v in an end only"),
        ({"diffusion": "1 + (x > 0.4)"}, "smooth"),
        ({"geometry": "sphere", "actuator": "right"}, "centre"),
    ],
)
def test_backstepping_says_why_it_does_not_apply(keys, cause):
    with pytest.raises(ValueError, match=cause):
        fc.Backstepping(fc.Plant(**{"diffusion": 1} | keys))


def test_lqr_of_one_mode_inside_the_domain():
    # a′ = λ a + v for u = a sin πx, with the cost a²/2 + 0.1 v²
    plant, growth = fc.Plant(1, 0, "12*u + v*sin(pi*x)", left="u = 0"), 12 - np.pi**2
    law, closed = fc.LQR(plant, input_weight=0.1), np.sqrt(growth**2 + 5)
    assert law.gain(X) == pytest.approx(-2 * (growth + closed) * np.sin(np.pi * X), abs=1e-5)
    assert rate_of(plant, law) == pytest.approx(-closed, rel=1e-6)


@pytest.mark.parametrize("design", [fc.LQR, fc.ModalSontag])
def test_designs_on_a_flux_through_a_lag_and_about_a_set_point(design):
    lagging = fc.Plant(1, 0, "2*u", left="u_x = 0", right="u_x = s", states={"s": {"rate": "5*(v - s)", "initial": 0}})
    assert fc.simulate(lagging, 1, 6, design(lagging), tolerance=1e-4).history["V"][-1] < 1e-6
    plant = fc.Plant(1, 0, "u^2", left="u_x = 0", right="u_x = v", outputs={"far": "at(u, 0)"})
    run = fc.simulate(plant, 1.02, 8, design(plant, set_point=1, output="far"), frames=2)
    assert run.history["far"][-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_lqr_calms_the_reactor_about_its_steady_state():
    case = fc.Case.read("reactor").set({"controller": {"law": "lqr", "set_point": 0}, "plant.initial": "1 + 0.15*x"})
    assert fc.stability(case).stable


@pytest.mark.parametrize("design", [fc.LQR, fc.ModalSontag])
def test_a_mode_that_v_cannot_reach_is_named(design):
    with pytest.raises(ValueError, match=r"cannot reach mode 2, whose eigenvalue is 10\.52"):
        design(fc.Plant(1, 0, "50*u + v*x*(1 - x)", left="u = 0"))


def test_a_state_space_as_a_controller():
    lead = signal.StateSpace([[-4.0]], [[1.0]], [[3.0]], [[-2.0]])
    expected = linalg.expm([[-2, 3], [1, -4]])[0, 0]
    for law in (lead, fc.LinearController(lead, "integral(u)")):
        assert fc.simulate(TANK, 1, 1, law, frames=2).history["mean"][-1] == pytest.approx(expected, rel=2e-6)
    discrete = signal.StateSpace([[0.5]], [[1.0]], [[1.0]], [[-3.0]], dt=0.1)
    run = fc.simulate(TANK, 1, 0.5, discrete, frames=2).resume(1)
    assert run.history["mean"][-1] == pytest.approx(np.linalg.matrix_power([[0.7, 0.1], [1, 0.5]], 10)[0, 0], rel=2e-6)
    with pytest.raises(ValueError, match="has 1 inputs, but is to read 0"):
        fc.simulate(fc.Plant(1), 1, 1, lead)


@pytest.mark.parametrize(("name", "scale"), [("basin", 2.15), ("rescue", 1.10)])
@pytest.mark.slow
def test_the_predictive_law_saves_what_the_universal_law_cannot(name, scale):
    case = fc.Case.read(name).set({"plant.initial_scale": scale, "solve.tolerance": 1e-4})
    assert case.run().behaviour == "grows"
    assert case.set({"controller.law": "predictive", "controller.on_demand": False}).run().behaviour == "decays"


def test_the_predictive_law_plans_with_its_limit():
    run = fc.simulate(TANK, 1, 1.5, fc.Predictive(TANK, 0.5, horizon=3, limit=1.5), tolerance=1e-4)
    assert [at(run, t, "v") for t in (0, 0.5)] == pytest.approx([-1.5, -0.5], abs=0.02)
