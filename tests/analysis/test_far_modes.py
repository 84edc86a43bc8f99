"""Eigenvalues that lie far from the slow ones, or on a finer scale than the steady state."""

import mpmath
import numpy as np
import pytest
from pytest import approx

import femctrl as fc
from femctrl.backends.mesh.meshes import RefinedMeshes
from femctrl.linear.dispersion import coarse_cells

SQUARE = [[0, 1], [0, 1]]
STRIP = [[0, 1], [0, 0.25]]
INSULATED = {"others": "u_n = 0"}
STRING = fc.Plant(1, inertia=1, left="u = 0", right="u_x = v", outputs={"energy": "integral(u_t^2 + u_x^2)"})


def stability(plant, law=None, initial=1, **settings):
    return fc.stability(fc.Case.of(plant, initial, 0.1, law, **settings))


def activator_and_inhibitor(gain, domain):
    inhibitor = {"diffusion": 10, "reaction": f"{gain}*(-1.8*u - w)", "initial": 0, "boundaries": {"others": "w_n = 0"}}
    return fc.Plant(1, reaction=f"{gain}*(0.8*u + w)", domain=domain, boundaries=INSULATED, fields={"w": inhibitor})


def turing_rate(gain, squares):
    reaction = gain * np.array([[0.8, 1], [-1.8, -1]])
    return max(np.linalg.eigvals(reaction - square * np.diag([1, 10])).real.max() for square in squares)


def test_a_turing_mode_is_found():
    squares = np.pi**2 * (np.arange(6)[:, None] ** 2 + np.arange(6) ** 2).ravel()
    assert stability(activator_and_inhibitor(200, SQUARE)).growth_rate == approx(turing_rate(200, squares), rel=1e-4)


def test_a_turing_mode_that_the_first_meshes_cannot_hold():
    expected = turing_rate(1e5, (np.pi * np.arange(200)) ** 2)
    assert stability(activator_and_inhibitor(1e5, [0, 1])).growth_rate == approx(expected, rel=1e-4)


def test_the_dispersion_relation_marks_only_cells_that_are_too_large():
    loops = [fc.Case.of(activator_and_inhibitor(gain, SQUARE), 0, 1, degree=4).loop() for gain in (200, 1e5)]
    mild, fine = (coarse_cells(loop.zero(0), 0.0) for loop in loops)
    assert not mild.any()
    assert fine.all()


def test_a_fast_unstable_state():
    states = {"q": {"rate": "1e5*q + integral(u)", "initial": 0}}
    assert stability(fc.Plant(1, domain=SQUARE, boundaries={"others": "u = 0"}, states=states)).growth_rate == approx(
        1e5
    )


def test_a_fast_oscillator_that_grows_slowly():
    states = {"q": {"rate": "q + 4e4*r + integral(u)", "initial": 0}, "r": {"rate": "r - 4e4*q", "initial": 0}}
    found = stability(fc.Plant(1, domain=SQUARE, boundaries={"others": "u = 0"}, states=states))
    assert (found.growth_rate, found.frequency) == approx((1, 4e4))


HEATED = fc.Plant(1, domain=STRIP, boundaries={"left": "u_n = v"} | INSULATED)


def test_a_high_gain():
    root = mpmath.findroot(lambda k: k * mpmath.sinh(k) / mpmath.cosh(0.9 * k) + 1500, 35 + 25j)
    found = stability(HEATED, fc.Formula("-1500*at(u, 0.1, 0.125)"))
    assert (found.growth_rate, found.frequency) == approx((float((root**2).real), float((root**2).imag)), rel=1e-3)


def test_the_models_gain_is_that_of_the_transfer_function():
    loop = fc.Case.of(HEATED, 0, 1, fc.Formula("-15*at(u, 0.1, 0.125)")).loop()
    points = np.array([2 + 1j, 30j])
    k = points**0.5
    gain = loop.roots(loop.zero(0), 1e-6).feedback.gain(points).ravel()
    assert gain == approx(-15 * np.cosh(0.9 * k) / (k * np.sinh(k)), rel=1e-3)


def test_a_search_that_runs_out_of_unknowns_says_so(monkeypatch):
    monkeypatch.setattr(RefinedMeshes, "most_unknowns", lambda *_: 1500)
    plant = fc.Plant(1, domain=SQUARE, boundaries={"left": "u_n = v"} | INSULATED)
    found = stability(plant, fc.Formula("-1e5*at(u, 0.004, 0.5)"), degree=4)
    assert found.stable is None and found.message.startswith("undecided")


def test_strong_convection_is_within_its_error_bar():
    boundaries = {"left": "u = 0", "right": "u = 0"} | INSULATED
    found = stability(fc.Plant(1, ["-30*u", 0], "230*u", domain=STRIP, boundaries=boundaries))
    assert abs(found.growth_rate - (5 - np.pi**2)) <= 3 * found.error < 1e-3


def test_a_long_box_conserves_its_heat():
    found = stability(fc.Plant(1, domain=[[0, 1000], [0, 1]], boundaries=INSULATED), mesh=1)
    assert found.message.startswith("marginal")


def test_a_resonant_sensor_on_a_pipe():
    sensor = {"q": {"rate": "300*r", "initial": 0}, "r": {"rate": "300*(at(u, 1) - q - 0.1*r)", "initial": 0}}
    root = mpmath.findroot(lambda s: (s / 300) ** 2 + 0.1 * s / 300 + 1 - 0.3 * mpmath.exp(-s), 1 + 300j)
    found = stability(fc.Plant(0, "-u", left="u = v", states=sensor), fc.Formula("0.3*q"))
    assert found.growth_rate == approx(float(root.real), rel=1e-5)


@pytest.mark.parametrize(("gain", "lag", "guess"), [(-0.5, 0.1, 0.5 + 30j), (0.6, 2, -0.1 + 0.9j)])
def test_a_string_with_a_delay(gain, lag, guess):
    root = mpmath.findroot(lambda s: mpmath.cosh(s) - gain * mpmath.exp(-lag * s) * mpmath.sinh(s), guess)
    found = stability(STRING, fc.Formula(f"{gain}*delayed(at(u_t, 1), {lag})"), "x")
    assert found.growth_rate == approx(float(root.real), rel=1e-5)
    assert found.stable == (root.real < 0)


@pytest.mark.slow
def test_a_string_that_is_fed_back_one_round_trip_late_decays():
    run = fc.simulate(STRING, "sin(pi*x/2)^9", 24, fc.Formula("0.6*delayed(at(u_t, 1), 2)"), tolerance=1e-4)
    # By d'Alembert, the wave that leaves the right end in each round trip is a multiple of the first.
    leaving = -1.0
    velocity = 0.0
    for _ in range(12):
        arriving = -leaving
        leaving = arriving + 0.6 * velocity
        velocity = arriving + leaving
    assert run.behaviour == "decays"
    assert abs(run.history["v"]).max() < 2
    assert run.history["energy"][-1] / run.history["energy"][0] == approx(leaving**2, rel=1e-3)


def test_a_kernel_with_many_rows():
    x = np.linspace(0, 1, 401)
    kernel = np.sin(np.pi * x)
    plant = fc.Plant(
        1, reaction="30*sin(pi*x)*integral(k(x)*u)", left="u = 0", right="u = 0", tables={"k": (x, kernel)}
    )
    assert stability(plant).growth_rate == approx(15 - np.pi**2, rel=1e-4)


@pytest.mark.parametrize("power", ["u^4", "abs(u)^4.0001"])
@pytest.mark.slow
def test_radiation_has_a_derivative_on_a_fine_mesh(power):
    walls = {"left": "16*u_n = 1e4", "right": "u = 293.15", "others": f"16*u_n = -4.5e-8*({power} - 293.15^4)"}
    plant = fc.Plant(16, capacity=3.8e6, domain=[[0, 0.1], [0, 0.05]], boundaries=walls)
    assert fc.stability(fc.Case.of(plant, 293.15, 2e4, mesh=12)).stable


@pytest.mark.slow
def test_two_coarse_meshes_that_agree_by_chance_do_not_hide_a_high_gain():
    """The root is that of 1e4 cosh(0.98 √s) + √s sinh √s."""
    plant = fc.Plant(1, domain=[[0, 1], [0, 1]], boundaries={"left": "u_n = v", "others": "u_n = 0"})
    found = fc.stability(fc.Case.of(plant, 1, 0.1, fc.Formula("-1e4*at(u, 0.02, 0.5)")))
    assert found.growth_rate == pytest.approx(19503.5, rel=1e-2)
