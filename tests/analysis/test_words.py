"""The figures and the words of a verdict, where they are easy to get wrong."""

import re

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.interpolate import interp1d

import femctrl as fc
from femctrl.analysis.spectrum import confirmed

INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}


def rate_in(run):
    return float(re.search(r"exp\((\S+) t\)", run.behaviour_message)[1])


@pytest.mark.parametrize("slow", [1e-3, 1e-10, 1e-15])
def test_a_slow_field_in_the_potential_of_a_fast_one(slow):
    # u = 2x − x², and c = exp(−u) keeps its mass of 1. The rate is that of a Galerkin solution in cosines.
    c = {"diffusion": slow, "convection": f"{slow}*c*u_x", "left": "c_x + c*u_x = 0", "right": "c_x = 0", "initial": 1}
    plant = fc.Plant(1, 0, 2, left="u = 0", right="u_x = 0", fields={"c": c}, outputs={"wall": "at(c, 0)"})
    case = fc.Case.of(plant, 0, 3 / slow)
    run, found = case.run(), fc.stability(case)
    wall = 1 / integrate.quad(lambda x: np.exp(x * x - 2 * x), 0, 1)[0]
    assert run.behaviour == "settles" and rate_in(run) == pytest.approx(-9.151 * slow, rel=1e-6, abs=0)
    assert f"wall = {wall:.6g}" in run.behaviour_message and f"wall = {wall:.6g}" in found.message
    assert found.eigenvalues[1] == pytest.approx(-9.15116 * slow, rel=1e-5, abs=0)


def test_a_very_slow_state_is_not_taken_for_a_conserved_one():
    plant = fc.Plant(1, 0, "s", states={"s": {"rate": "1e-14*(2 - s)", "initial": 1}}, outputs={"y": "s"})
    run = fc.simulate(plant, 0, 5)
    assert "y = 2," in run.behaviour_message and rate_in(run) == pytest.approx(-1e-14, abs=0)


def test_a_conserved_amount_in_a_thin_layer():
    # c = exp(−200 x) has the mass 1, so its value at the wall is 200.
    plant = fc.Plant(1, "200*u", left="u_x + 200*u = 0", right="u_x + 200*u = 0", outputs={"wall": "at(u, 0)"})
    assert "wall = 200," in fc.simulate(plant, 1, 1, degree=2, tolerance=1e-6).behaviour_message


def test_a_steady_value_has_no_more_digits_than_are_right():
    # The heat ∫(u + u²/2) is conserved, which Newton's method does not know.
    plant = fc.Plant(1, capacity="1 + u", **INSULATED, outputs={"far": "at(u, 1)"})
    run = fc.simulate(plant, "1 + cos(pi*x)/2", 0.3)
    shown, error = re.search(r"far = ([\d.]+)(?: ± ([\d.]+))?", run.behaviour_message).groups()
    assert abs(float(shown) - (np.sqrt(4.125) - 1)) <= float(error or 10.0 ** -len(shown.partition(".")[2]))


@pytest.mark.parametrize("eps", [0.03, 0.01])
@pytest.mark.parametrize("gain", [0.01, 0.5])
def test_the_verdict_and_stability_agree_on_a_nearly_hyperbolic_loop(eps, gain):
    w = {"diffusion": 1e4, "left": "w = 0", "right": "w = 0", "initial": 0}
    plant = fc.Plant(eps, "-u", left="u = v", right="u_x = 0", fields={"w": w})
    case = fc.Case.of(plant, "sin(pi*x)^2", 3, fc.Formula(f"{gain}*at(u, 1)"), tolerance=1e-4)

    def characteristic(s):
        slow, fast = np.roots([eps, -1, -s])[::-1]
        return (fast - slow * np.exp(slow - fast) - gain * (fast - slow) * np.exp(slow)).real

    expected = optimize.brentq(characteristic, -0.99 / (4 * eps), 0)
    assert fc.stability(case).growth_rate == pytest.approx(expected, rel=1e-4)
    assert rate_in(case.run()) == pytest.approx(2 * expected, rel=1e-3)


@pytest.mark.parametrize(
    ("reaction", "mean"),
    [("u^2", 1e-5), ("u^3", 1e-5), ("u^3", 1e-9), ("u^5", 1e-3), ("(u - 1)^2", 1 + 1e-7), (1e-12, 1)],
)
def test_a_zero_eigenvalue_is_no_rest(reaction, mean):
    run = fc.simulate(fc.Plant(1, 0, reaction, **INSULATED), f"{mean} + 1e-3*cos(pi*x)", 10)
    assert run.behaviour in ("undecided", "grows"), str(run)


@pytest.mark.parametrize("keys", [{"diffusion": "1 + u^2"}, {"diffusion": 1, "geometry": "sphere", "left": None}])
def test_what_is_conserved_rests(keys):
    assert fc.simulate(fc.Plant(**INSULATED | keys), "1 + cos(pi*x)", 2).behaviour == "settles"


def test_a_line_of_steady_states_rests():
    law = fc.Formula("-k*integral(u)", states={"k": {"rate": "integral(u)^2", "initial": 2}})
    assert fc.simulate(fc.Plant(1, left="-u_x = v", right="u_x = 0"), 1, 8, law).behaviour == "decays"


def test_a_constant_flux_gives_linear_growth():
    run = fc.simulate(fc.Plant(1, left="-u_x = 1", right="u_x = 0"), 0, 3)
    assert run.behaviour == "grows" and "linearly" in run.behaviour_message and "exp(" not in str(run)
    assert float(re.search(r"gains (\S+)", run.behaviour_message)[1]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("left", "initial", "t_end"), [("-u_x = 1", 0, 0.7), ("u_x = 0", 0.1, 1)])
def test_growth_under_a_bounded_reaction_is_undecided(left, initial, t_end):
    plant = fc.Plant(1, 0, "2*sin(u)", left=left, right="u_x = 0")
    run = fc.simulate(plant, initial, t_end)
    assert run.behaviour == "undecided" and "still rising" in run.behaviour_message and "Run on" in str(run)
    assert run.resume(20).behaviour == "settles"


def test_a_threshold_beside_a_fast_field_meets_its_precision():
    w = {"diffusion": 1e6, "left": "w = 0", "right": "w = 0", "initial": 0}
    plant = fc.Plant(1, "8*u", "k*u", parameters={"k": 1}, fields={"w": w})
    found = fc.threshold(
        fc.Case.of(plant, 0, 1, tolerance=1e-3), 1, 40, of="parameters.k", by="stability", precision=1e-7
    )
    assert found.low <= 16 + np.pi**2 <= found.high


def test_an_observer_of_a_plant_at_zero():
    plant = fc.Plant(1, reaction="12*u", left="u_x = 0", right="u = v")
    law = fc.Observer(plant, fc.Backstepping(plant), sensor="left", initial=0.5)
    coarse, fine = (fc.simulate(plant, 0, 0.3, law, tolerance=tolerance) for tolerance in (1e-5, 1e-8))
    assert not coarse.notes and coarse.history["V"][-1] == pytest.approx(fine.history["V"][-1], rel=1e-3)


@pytest.mark.parametrize(
    "wrap", [fc.Prescribed, lambda f: lambda m: f(m.t), lambda f: fc.Sampled(fc.Prescribed(f), 0.1)]
)
def test_an_input_that_is_undefined_after_the_run(wrap, tmp_path):
    run = fc.simulate(fc.Plant(1), 0, 3, wrap(interp1d([0, 1, 3], [0, 2, 2])))
    assert str(run).startswith("settles") and "v = 2," in run.behaviour_message
    assert fc.load(run.export(tmp_path, figures=None)).behaviour == "settles"


def test_a_swinging_input_that_is_undefined_after_the_run():
    t = np.linspace(0, 10, 200)
    assert fc.simulate(fc.Plant(1), 0, 10, fc.Prescribed(interp1d(t, np.sin(6 * t), 3))).behaviour == "oscillates"


@pytest.mark.parametrize("key", ["diffusion", "capacity", "reaction", "convection"])
def test_a_coefficient_that_is_undefined_away_from_the_run(key):
    def run(function):
        keys = {"diffusion": 1, "left": "u = 300", "right": "u = 400", key: function}
        return fc.simulate(fc.Plant(**keys), "300 + 100*x^2", 2)

    table = interp1d([299, 401], [1.299, 1.401])
    tabled = run(lambda u: table(u))
    assert tabled(0.5) == pytest.approx(run("1 + u/1000")(0.5), rel=1e-6) and tabled.behaviour == "settles"


def test_a_stepper_needs_its_functions_only_where_it_goes():
    source = interp1d([0, 0.2], [0, 0.2])
    plant = fc.Plant(1, 0, lambda u, t: source(t), **INSULATED)
    assert fc.Stepper(plant, 0).advance(0, 0.2)(0.5) == pytest.approx(0.02)


def test_eigenvalues_of_very_different_sizes():
    states = {"a": {"rate": "-1e-17*a", "initial": 0}, "b": {"rate": "1e-9*(a - b)", "initial": 0}}
    found = fc.stability(fc.Plant(1, states=states))
    assert found.eigenvalues[:3].real == pytest.approx([-1e-17, -1e-9, -(np.pi**2)], rel=1e-6, abs=0)


@pytest.mark.parametrize(("error", "text"), [(0, "1.23457"), (1e-3, "1.23"), (0.5, "1"), (2, "0")])
def test_confirmed_digits(error, text):
    assert confirmed(1.2345678, error) == text
