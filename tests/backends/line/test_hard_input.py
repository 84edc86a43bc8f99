import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import X, mode
from scipy.optimize import brentq

import femctrl as fc

MODE = fc.Case.read("exact-mode").set({"solve.tolerance": 1e-6, "plant.exact": None})


@pytest.mark.parametrize("changes", [{}, {"controller.sample_period": 0.1}, {"controller.law": "none"}])
@pytest.mark.parametrize("convection", ["u", "-u^2", "u^3"])
def test_zero_stays_zero(changes, convection):
    run = MODE.set({"plant.initial": 0, "plant.convection": convection, "solve.frames": 3} | changes).run()
    assert run.outcome == "completed" and run.decay_held and not run.history["V"].any()


@pytest.mark.parametrize("scale", [1e-12, 1e8])
def test_amplitudes(scale):
    assert MODE.set({"plant.initial_scale": scale}).run()(X) / scale == pytest.approx(mode(X, 2), abs=1e-6)


def test_a_huge_state_blows_up_like_its_ode():
    run = fc.simulate(fc.Plant(1, "-u^2", "4*u^3"), "1e8*sin(pi*x)", 1)
    assert run.outcome == "blow_up" and run.t_final == pytest.approx(1 / 8e16, rel=1e-5, abs=0)


@pytest.mark.parametrize(("eps", "t"), [(1e-6, 1), (1e4, 1e-3)])
def test_diffusions(eps, t):
    V = fc.simulate(fc.Plant(eps), "sin(pi*x)", t).history["V"][-1]
    assert V / (np.exp(-2 * eps * np.pi**2 * t) / 4) == pytest.approx(1, rel=1e-5)


def test_a_thin_boundary_layer():
    run = fc.simulate(fc.Plant(1e-6, "-u^2/2"), "sin(pi*x)", 1)
    foot = brentq(lambda x: x + np.sin(np.pi * x) - 1, 0, 0.5)
    # A steady layer against u = 0 has ε u_x = −U²/2, and the outer flow follows its characteristics.
    assert run.resolved and run(1 - 1e-4) == pytest.approx(np.sin(np.pi * foot), rel=1e-3)


@pytest.mark.parametrize(("sign", "t"), [(1, 1), (-1, 1), pytest.param(-1, 3, marks=pytest.mark.slow)])
def test_a_reaction_that_is_not_smooth(sign, t):
    run = fc.simulate(fc.Plant(1e-3, 0, f"{sign}*sign(u)*sqrt(abs(u))"), 1, t, tolerance=1e-5)
    assert run.outcome == "completed"
    assert run(0.5) == pytest.approx(max(1 + sign * t / 2, 0) ** 2, abs=1e-4)


def test_a_root_as_alpha():
    run = MODE.set({"controller.alpha": "sqrt(V)"}).run()
    t, V = run.history["t"], run.history["V"]
    assert run.outcome == "no_solution" and run.decay_held
    assert (np.sqrt(V) <= np.sqrt(V[0]) - t / 2 + 1e-6).all()


@pytest.mark.parametrize("case", [MODE.set({"solve.t_end": 1000}), fc.Case.read("basin").set({"solve.t_end": 40})])
def test_V_underflows(case):
    run = case.run()
    assert run.outcome == "completed" and run.history["V"][-1] == 0 and "set to 0" in run.notes[-1]
    assert run.decay_rate == pytest.approx(1 if case.name == "exact-mode" else 2 * np.pi**2, rel=1e-4)


def test_a_washout_is_not_chased_and_is_reported():
    run = fc.simulate(fc.Plant(1e-4, "u"), "sin(pi*x)", 2, tolerance=1e-4)
    assert run.outcome == "completed" and abs(run(X)).max() < 1e-7
    assert any("too small to follow" in note for note in run.notes)


def test_functions_that_round_small_u_away():
    run = fc.simulate(fc.Plant(1, "exp(u) - u", "exp(u) - 1"), "1e-3*sin(pi*x)", 10, times=[1])
    assert run.outcome == "completed" and run.steps < 1000
    assert run(0.5, 1) == pytest.approx(1e-3 * np.exp(1 - np.pi**2), rel=1e-2)


def test_callables_for_scalars_and_constants():
    plant = fc.Plant(1, lambda u: 1, lambda u: 2.0 if u > -1 else 0.0)
    run = fc.simulate(plant, lambda x: math.sin(math.pi * x), 3, fc.Prescribed(lambda t: 0), frames=2)
    assert run(X) == pytest.approx(X * (1 - X), abs=1e-6)


@st.composite
def plants(draw):
    numbers = st.integers(-20, 20).map(lambda n: n / 10)
    a, b, c, d, e, f = (draw(numbers) for _ in range(6))
    eps = draw(st.sampled_from([0.05, 0.3, 2.0]))
    return eps, lambda u: a * u + b * u * u, lambda u: c * u - abs(d) * u**3, lambda x: np.sin(np.pi * x) + e + f * x


def quick(plant, initial, controller):
    run = fc.simulate(plant, initial, 0.2, controller, tolerance=1e-5, frames=2)
    assert all(np.isfinite(column).all() for column in run.history.values())
    assert run.outcome == "completed" and run.balance_error < 1e-5
    return run


def holding():
    return fc.Sampled(lambda m: -m(0.5), 0.1)


@settings(max_examples=15)
@given(plants())
@pytest.mark.slow
def test_mirror_symmetry(drawn):
    eps, C, R, initial = drawn
    left = quick(fc.Plant(eps, C, R), initial, holding())
    right = quick(fc.Plant(eps, lambda u: -C(u), R, "right"), lambda x: initial(1 - x), holding())
    assert right(1 - X) == pytest.approx(left(X), abs=1e-4 * abs(left(X)).max())


@settings(max_examples=15)
@given(plants(), st.sampled_from([-1e-9, 3.0, 1e7]))
@pytest.mark.slow
def test_scaling(drawn, k):
    eps, C, R, initial = drawn
    plain = quick(fc.Plant(eps, C, R), initial, holding())
    scaled = quick(fc.Plant(eps, lambda u: k * C(u / k), lambda u: k * R(u / k)), lambda x: k * initial(x), holding())
    assert scaled(X) / k == pytest.approx(plain(X), abs=1e-4 * abs(plain(X)).max())


@settings(max_examples=15)
@given(plants(), st.floats(0.1, 0.9))
def test_comparison_principle(drawn, place):
    eps, C, R, initial = drawn
    plant = fc.Plant(eps, C, R)
    lower, upper = quick(plant, initial, None), quick(plant, lambda x: initial(x) + 0.3 * (abs(x - place) < 0.1), None)
    assert (upper(X) - lower(X)).min() > -1e-4 * abs(upper(X)).max()
