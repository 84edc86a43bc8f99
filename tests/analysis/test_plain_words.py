"""Verdicts say what the history and the spectrum show, and no more."""

import re

import numpy as np
import pytest
from pytest import approx

import femctrl as fc
from femctrl.analysis.behaviour import _with_error

SQUARE = [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("plant", "initial", "t_end", "frames", "pace"),
    [
        (fc.Plant(0.1, left="0.1*u_x = 10", right="0.1*u_x = -10"), 100, 10, None, "20"),
        (fc.Plant(1, capacity=11, reaction=1, left="u_x = 0", right="u_x = 0"), 0, 1000, 2, "0.0909"),
    ],
)
def test_a_linear_drift_is_called_linear(plant, initial, t_end, frames, pace):
    message = fc.simulate(plant, initial, t_end, tolerance=1e-3, frames=frames).behaviour_message
    assert f"rises linearly: sqrt(2V) gains {pace} " in message


def test_poissons_equation_is_at_rest():
    plant = fc.Plant(1, reaction=1, capacity=0, domain=SQUARE, boundaries={"others": "u = 0"})
    assert fc.simulate(plant, 0, 1).behaviour == "settles"


def test_a_string_with_a_damped_tip_mass_decays():
    plant = fc.Plant(
        1, inertia=1, left="u = 0", right="u_t = q", states={"q": {"rate": "-at(u_x, 1) - q", "initial": 0}}
    )
    run = fc.simulate(plant, "sin(pi*x)^5", 30, tolerance=1e-3)
    assert run.behaviour == "decays"
    assert "not exponential" in run.behaviour_message


def test_a_passive_plant_with_a_noisy_input_does_not_oscillate():
    log = np.linspace(0, 30, 121), np.random.default_rng(1).normal(size=121)
    run = fc.simulate(fc.Plant(1, tables={"air": log}), 0, 30, fc.Prescribed("air(t)"), tolerance=1e-2)
    assert run.behaviour == "undecided"


def test_a_value_at_rest_has_no_more_digits_than_the_tolerance_gives():
    plant = fc.Plant(1, left="-u_x = v", right="u_x = 0", outputs={"mean": "integral(u)"})
    law = fc.Sampled(fc.Formula("353.15 - mean"), 0.5, trigger=1e-9)
    assert re.search(r"mean = 353\.[12] ± 0\.4,", fc.simulate(plant, 350, 8, law, tolerance=1e-3).behaviour_message)


def test_a_rough_value_is_given_with_its_error():
    assert _with_error("q", 0.2457, 0.06) == "q = 0.25 ± 0.06"
    assert _with_error("q", 0.2857, 1e-4) == "q = 0.286"


def test_an_unresolved_run_does_not_state_a_fact():
    plant = fc.Plant(0.1, "-u", "5*u", domain=SQUARE, boundaries={"others": "u = 0"})
    run = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.5, mesh=2, degree=2, adapt=False)
    assert "not certain" in run.behaviour_message
    assert ", y = " in run.notes[0]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("on_a_mesh", [False, True])
def test_verdicts_agree_with_the_history_and_the_known_spectrum(seed, on_a_mesh):
    """u_t = u_xx − b u_x + r u between held ends, and an oscillator that it drives."""
    random = np.random.default_rng(seed)
    b, r, damping = random.uniform([0, 0, -0.5], [6, 22, 2]).round(2)
    frequency = round(10 ** random.uniform(0, 1.3), 2)
    states = {
        "p": {"rate": f"{-damping}*p + {frequency}*q + integral(u)", "initial": 0},
        "q": {"rate": f"{-damping}*q - {frequency}*p", "initial": 0},
    }
    walls = {"domain": [[0, 1], [0, 0.5]], "boundaries": {"left": "u = 0", "right": "u = 0", "others": "u_n = 0"}}
    plant = fc.Plant(1, f"{-b}*u", f"{r}*u", states=states, **(walls if on_a_mesh else {}))
    run = fc.simulate(plant, "sin(pi*x)", random.uniform(0.2, 1.5), tolerance=1e-3, mesh=2)
    rate = max(r - b * b / 4 - np.pi**2, -damping)
    V = run.history["V"]
    assert run.behaviour in ("undecided", "grows" if rate > 0 else "decays")
    assert not (run.behaviour == "decays" and V[-1] == V.max())
    assert not (run.behaviour == "grows" and V[-1] == V.min())


@pytest.mark.parametrize("reaction", [lambda t: t, lambda x: x, lambda s, t: s * t])
def test_an_argument_whose_name_says_otherwise_is_refused(reaction):
    with pytest.raises(ValueError, match=r"plant\.reaction: the function's argument is named [tx], but"):
        fc.Plant(1, reaction=reaction)


def test_messages_show_plain_numbers():
    with pytest.raises(ValueError, match=r"not \[0\.5, 1, 2\]"):
        fc.Plant(1, domain=[np.float64(0.5), np.int32(1), 2])


class TestNoise:
    """The plant stays at zero, so all that a controller's state gathers is noise."""

    PLANT = fc.Plant(1, left="u = 0", right="u_x = 0*v")
    LAW = fc.Formula("at(u, 0.5)", states={"q": {"rate": "at(u, 0.5)", "initial": 0}})

    def run(self, t_end):
        return fc.simulate(self.PLANT, 0, t_end, fc.Sampled(self.LAW, 0.1, noise=1.0, seed=3))

    def test_a_state_sees_what_the_law_sees(self):
        history = self.run(1).history
        assert abs(history["v"]).max() > 0.5
        assert history["q"][-1] == approx(np.diff(history["t"]) @ history["v"][:-1], rel=1e-6)

    def test_a_run_that_is_resumed_between_samples_keeps_its_noise(self):
        assert self.run(0.55).resume(1).history["q"][-1] == approx(self.run(1).history["q"][-1], rel=1e-6)

    def test_an_observer_sees_it(self):
        rod = fc.Plant(1, reaction="10*u", left="u_x = 0", right="u = v")
        observer = fc.Observer(rod, fc.Backstepping(rod, decay=2), sensor="left", decay=5)
        assert fc.simulate(rod, 0, 0.1, fc.Sampled(observer, 0.01, noise=1), tolerance=1e-3).history["V"][-1] > 1e-4

    def test_a_field_that_reads_u_everywhere_is_refused(self):
        copy = {"diffusion": 1, "reaction": "u - w", "left": "w = 0", "right": "w = 0", "initial": 0}
        law = fc.Formula("integral(w)", fields={"w": copy})
        with pytest.raises(ValueError, match="reads u at every point"):
            fc.simulate(fc.Plant(1), 0, 1, fc.Sampled(law, 0.1, noise=1))
