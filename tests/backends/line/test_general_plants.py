from functools import cache

import numpy as np
import pytest
from known import X, at, order
from scipy import optimize, special
from scipy.integrate import solve_ivp

import femctrl as fc
from femctrl.expressions.function import Function

K = 0.8603335890193797  # k tan k = 1


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("right", "law"), [("u_x = -u", None), ("u_x = v", fc.Formula(f"-{K**2}*integral(u)"))], ids=["Robin", "flux"]
)
def test_the_ends_converge_at_order_2p(right, law, degree):
    plant, counts = fc.Plant(1, left="u_x = 0", right=right, outputs={"near": "at(u, 1)"}, actuator="right"), [2, 4, 8]
    runs = [
        fc.simulate(plant, f"cos({K}*x)", 1, law, mesh=n, degree=degree, adapt=False, tolerance=1e-12, frames=2)
        for n in counts
    ]
    exact = np.exp(-(K**2)) * np.cos(K)
    for errors in ([r.history["near"][-1] - exact for r in runs], [r.history["ux"][-1] + exact for r in runs]):
        assert -order(counts, np.abs(errors)) == pytest.approx(2 * degree, abs=0.2)


@pytest.mark.parametrize(
    ("geometry", "rate", "shape", "V"),
    [
        ("cylinder", (j := special.jn_zeros(0, 1)[0]) ** 2, f"besselj(0, {j}*x)", special.j1(j) ** 2 / 4),
        ("sphere", np.pi**2, lambda x: np.sinc(x), 1 / (4 * np.pi**2)),
    ],
)
def test_the_first_mode_of_a_round_body(geometry, rate, shape, V):
    run = fc.simulate(fc.Plant(1, geometry=geometry), shape, 0.2, frames=2)
    assert run(0.0) == pytest.approx(np.exp(-0.2 * rate), rel=1e-6)
    assert run.history["V"][-1] == pytest.approx(V * np.exp(-0.4 * rate), rel=1e-6) and run.balance_error < 1e-6


def test_periodic_ends_conserve_data_that_miss_them():
    run = fc.simulate(fc.Plant(0.1, left="u = at(u, 1)", right="u_x = at(u_x, 0)"), "x", 0.1, frames=2)
    k = 2 * np.pi * np.arange(1, 200)
    assert run(X) == pytest.approx(0.5 - np.sin(np.outer(X, k)) @ (2 / k * np.exp(-0.01 * k**2)), abs=2e-6)


def test_an_end_that_is_an_integral():
    run = fc.simulate(fc.Plant(1, left="integral(u) = exp(t)*sinh(1)", right="u_x = 0"), "cosh(1 - x)", 0.5, frames=2)
    assert run(X) == pytest.approx(np.exp(0.5) * np.cosh(1 - X), rel=1e-6)


def test_a_sensor_that_moves_and_integrands_that_are_not_smooth():
    outputs = {
        "y": "at(u, t)",
        "hot": "integral(u > 0.3)",
        "root": "integral(u/sqrt(x))",
        "part": "integral((x < 0.3)*u)",
    }
    run = fc.simulate(fc.Plant(0.1, outputs=outputs), "sin(pi*x)", 0.7, frames=2)
    size = np.exp(-0.07 * np.pi**2)
    shape = [np.sin(0.7 * np.pi), 2**0.5 * special.fresnel(2**0.5)[0], (1 - np.cos(0.3 * np.pi)) / np.pi]
    assert [run.history[name][-1] / size for name in ("y", "root", "part")] == pytest.approx(shape, rel=1e-6)
    assert run.history["hot"][-1] == pytest.approx(1 - 2 * np.arcsin(0.3 / size) / np.pi, rel=1e-6)


def test_a_jump_that_moves_inside_an_integral_of_the_equations_is_reported():
    run = fc.simulate(fc.Plant(0.1, 0, "-0.1*u*integral(u > 0.3)"), "sin(pi*x)", 0.2, tolerance=1e-5, frames=5)
    assert not run.resolved and "kink or a jump that moves" in run.notes[0]


@pytest.mark.parametrize(
    ("keys", "initial", "t"),
    [
        ({"diffusion": "1 - t"}, "sin(pi*x)", 1),
        ({"diffusion": "2 - u", "reaction": "1", "left": "u_x = 0", "right": "u_x = 0"}, 0.5, 1.5),
        ({"diffusion": 1, "capacity": "1 - u", "reaction": "1", "left": "u_x = 0", "right": "u_x = 0"}, 0, 0.5),
    ],
)
def test_a_coefficient_that_stops_being_positive_ends_the_run(keys, initial, t):
    run = fc.simulate(fc.Plant(**keys), initial, 2)
    assert (run.outcome, run.t_final) == ("no_solution", pytest.approx(t, rel=1e-4))
    assert f"plant.{'capacity' if 'capacity' in keys else 'diffusion'} stops being positive" in run.message
    assert len(run.history["t"]) > 10


def test_the_overshoot_of_a_jump_is_not_taken_for_a_negative_diffusion():
    run = fc.simulate(fc.Plant("u", right="u = 1"), 1, 3, fc.Prescribed(20), frames=2)
    assert run(X) == pytest.approx(np.sqrt(400 - 399 * X), rel=1e-5)


@pytest.mark.slow
def test_the_universal_law_keeps_its_promise_with_any_diffusion_and_far_end():
    plant = fc.Plant("0.25*(1 + x + u^2)", "u", "2*u", right="u_x = -u")
    run = fc.simulate(plant, "1 - x/2", 0.02, fc.UniversalLaw(plant))
    h = run.history
    assert run.outcome == "completed" and run.decay_held and run.balance_error < 1e-6
    sigma = 0.25 * (1 + h["v"] ** 2) * h["ux"]
    assert h["v"] == pytest.approx(np.sqrt(sigma**2 + 2 * (h["V"] + abs(h["Phi"]))) - sigma, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"left": "u_x = v^2"}, "u = v at the actuated end"),
        ({"reaction": "v*x"}, "plant.reaction has it too"),
        ({"right": "u = v"}, "plant.right has it too"),
        ({"capacity": "2 + x"}, "a constant plant.capacity"),
        ({"convection": "x*u^2"}, "polynomial in u"),
    ],
)
def test_the_universal_law_says_why_it_does_not_apply(keys, cause):
    with pytest.raises(ValueError, match=cause):
        fc.UniversalLaw(fc.Plant(**{"diffusion": 1, "convection": "u^2"} | keys))


def test_a_python_law_has_what_a_formula_has():
    plant = fc.Case.read("robin").parts().plant

    def law(m):
        assert (m.Phi, m.ux, m.outputs["far"]) == (m.phi, m.slope, pytest.approx(m(0.0)))
        return -12 * m.integral("u") - 3 * m.at(lambda u: u, 1)

    run = fc.simulate(plant, "1 + cos(pi*x)", 0.1, law, frames=2)
    assert at(run, 0.1, "V") == pytest.approx(0.580945809, rel=1e-6)  # spectral collocation


@pytest.mark.parametrize("black_box", [False, True])
def test_a_saturated_law_runs_through_its_kinks(black_box):
    law = (lambda m: np.clip(-1.5 * m(0.5) + 0.05 * m.slope, -1, 1)) if black_box else None
    case = fc.Case.read("saturated").set(
        {"solve.frames": 2, "solve.tolerance": 1e-6} | ({"controller.law": law} if law else {})
    )
    assert at(case.run(), 0.5, "v") == pytest.approx(-0.0139629524, rel=1e-4)  # spectral collocation


@pytest.mark.parametrize(
    "kink", ["max(-0.2, min(0.2, {0}))", "{0} - max(-0.1, min(0.1, {0}))", "0.2*tanh(50*{0})", "max({0}, 0)"]
)
@pytest.mark.parametrize("in_law", [True, False])
@pytest.mark.slow
def test_monotone_kinks_of_the_slope(kink, in_law):
    plant = fc.Plant(
        1, 0, "3*sin(4*t)", left="u = v" if in_law else f"u = {kink.format('u_x')}", outputs={"near": "at(u, 0)"}
    )
    run = fc.simulate(plant, 0, 2, fc.Formula(kink.format("at(u_x, 0)")) if in_law else None, frames=11)
    assert run.outcome == "completed"
    assert run(0.5) == pytest.approx(_kinked_by_differences(kink), abs=2e-5)


@cache
def _kinked_by_differences(kink, n=200):
    g, h = Function(kink.format("s"), ("s",), "g"), 1 / n

    def rates(t, u):
        end = optimize.brentq(lambda e: e - g(np.float64((4 * u[0] - u[1] - 3 * e) / (2 * h))), -9, 9, xtol=1e-13)
        return np.diff(np.concatenate([[end], u, [0]]), 2) / h**2 + 3 * np.sin(4 * t)

    return solve_ivp(rates, (0, 2), np.zeros(n - 1), "LSODA", lband=1, uband=1, rtol=1e-7, atol=1e-9).y[n // 2 - 1, -1]


def test_data_beyond_a_laws_limit_jump_to_it():
    run = fc.simulate(fc.Plant(1), "5*(1 - x)", 3, fc.Formula("max(-1, min(1, 9 + 0.1*at(u_x, 0)))"), frames=2)
    assert run.history["v"][0] == 1 and run(X) == pytest.approx(1 - X, abs=1e-6)
