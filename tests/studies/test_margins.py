"""Margins, against those of transfer functions in closed form."""

import json

import control
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import femctrl as fc
from femctrl.cli import main

HEATED = {"left": "-u_x = v", "right": "u_x = 0"}
ROD = fc.Plant(1, reaction="u", **HEATED)
NAMES = "least_gain", "greatest_gain", "phase", "delay", "peak_sensitivity"


def far(s):
    k = np.sqrt(s - 1 + 0j)
    return 1 / (k * np.sinh(k))


def expected(L, highest=200):
    """The margins of a loop gain, by a dense search."""
    w = np.geomspace(1e-3, highest, 200_000)
    values = L(1j * w)

    def roots(part):
        return [
            brentq(lambda x: part(L(1j * x)), *w[k : k + 2]) for k in np.flatnonzero(np.diff(np.sign(part(values))))
        ]

    at_rest = [1e-9] * bool(abs(L(1e-9j)) < 1e6)  # where an integrator has no gain margin
    factors = np.array([-1 / L(1j * x).real for x in (*at_rest, *roots(np.imag))])
    crossovers = np.array(roots(lambda value: abs(value) - 1))
    lags = np.angle(-L(1j * crossovers)) % (2 * np.pi)
    phase = np.degrees(np.minimum(lags, 2 * np.pi - lags)).min(initial=np.inf)
    gains = factors[factors < 1].max(initial=0), factors[factors > 1].min(initial=np.inf)
    return [*gains, phase, (lags / crossovers).min(initial=np.inf), max(abs(1 / (1 + values)).max(), 1)]


def found(plant, law, **options):
    margins = fc.margins(fc.Case.of(plant, 0, 1, law, **options))
    return [getattr(margins, name) for name in NAMES]


@pytest.mark.parametrize(
    ("law", "L"),
    [
        (fc.Formula("-4*at(u, 1)"), lambda s: 4 * far(s)),
        (lambda measured: -4 * measured.at("u", 1), lambda s: 4 * far(s)),
        (fc.Formula("-3*delayed(at(u, 1), 0.1)"), lambda s: 3 * far(s) * np.exp(-0.1 * s)),
        (fc.PID("at(u, 1)", kp=3, ki=1), lambda s: (3 + 1 / s) * far(s)),
        (fc.Formula("-5*at(u, 0)"), lambda s: 5 * far(s) * np.cosh(np.sqrt(s - 1 + 0j))),
    ],
)
def test_a_rods_margins(law, L):
    assert found(ROD, law) == approx(expected(L), rel=1e-4, abs=1e-8)


def test_a_plates_margins_are_those_of_the_rod_that_it_reduces_to():
    plate = fc.Plant(1, reaction="u", domain=[[0, 1], [0, 0.25]], boundaries={"left": "u_n = v", "others": "u_n = 0"})
    assert found(plate, fc.Formula("-4*at(u, 1, 0.1)")) == approx(expected(lambda s: 4 * far(s)), rel=1e-3)


def test_a_sampled_integrator_has_the_margins_of_its_map():
    """The mean obeys m′ = v, so L(z) = k T / (z − 1), and one sample of delay adds 1/z."""
    plant = fc.Plant(1, **HEATED)
    assert found(plant, fc.Sampled(fc.Formula("-2*integral(u)"), 0.1))[:2] == approx([0, 10])
    late = found(plant, fc.Sampled(fc.Formula("-2*integral(u)"), 0.1, delay=1))
    exact = expected(lambda s: 0.2 / (np.exp(0.1 * s) - 1) / np.exp(0.1 * s), 31)

    def growth(fraction):
        """With six samples and a fraction of one more on the way"""
        return abs(np.roots([1, -1, *[0] * 6, 0.2 * (1 - fraction), 0.2 * fraction])).max() - 1

    exact[3] = 0.1 * (6 + brentq(growth, 0, 1))
    assert late == approx(exact, rel=1e-4, abs=1e-8)


def test_a_pipe_under_integral_action():
    pipe = fc.Plant(0, "-u", left="u = v")
    assert found(pipe, fc.PID("at(u, 1)", ki=0.5))[1:] == approx(expected(lambda s: 0.5 * np.exp(-s) / s)[1:], rel=1e-3)


def test_a_damped_string_bears_no_delay():
    """That is the result of Datko, Lagnese and Polis."""
    string = fc.Plant(1, inertia=1, left="u = 0", right="u_x = v")
    assert found(string, fc.Formula("-0.5*at(u_t, 1)"))[3] == 0


def test_several_inputs_are_broken_one_at_a_time():
    plant = fc.Plant(1, left="-u_x = a", right="u_x = b", inputs=["a", "b"])
    margins = fc.margins(fc.Case.of(plant, 0, 1, fc.Formula({"a": "-3*integral(u)", "b": "-integral(u)"})))
    s = 1j * margins.frequencies
    assert margins.response == approx(np.array([3 / (s + 1), 1 / (s + 3)]), rel=1e-6)


def test_python_control_takes_the_response():
    margins = fc.margins(fc.Case.of(ROD, 0, 1, fc.Formula("-4*at(u, 1)")))
    assert control.stability_margins(control.frd(margins.response, margins.frequencies))[1] == approx(
        margins.phase, rel=1e-2
    )


def test_an_observer_does_not_see_a_change_of_the_actuator():
    """With m′ = m + g v, the estimate e′ = e + v + 4 (m − e) and v = −3 e, the loop is s² + 5 s + 12 g − 6."""
    estimate = {"m": {"rate": "m + v + 4*(integral(u) - m)", "initial": 0}}
    plant = fc.Plant(1, reaction="u + v", left="u_x = 0", right="u_x = 0")
    assert found(plant, fc.Formula("-3*m", states=estimate))[:2] == approx([0.5, np.inf])


def test_an_unstable_loop_gets_none_and_an_open_one_is_refused():
    margins = fc.margins(fc.Case.of(ROD, 0, 1, fc.Formula("-20*at(u, 1)")))
    assert not margins.stable and margins.phase is None and "unstable" in str(margins)
    with pytest.raises(ValueError, match="gives no feedback"):
        fc.margins(fc.Case.of(ROD, 0, 1))


@pytest.mark.parametrize("gain", [4, 20])
def test_the_command_writes_them(tmp_path, gain):
    plant = 'diffusion = 1\nreaction = "u"\nleft = "-u_x = v"\nright = "u_x = 0"\ninitial = 1'
    law = f'law = "formula"\nvalue = "-{gain}*at(u, 1)"'
    (tmp_path / "c.toml").write_text(f"[plant]\n{plant}\n[controller]\n{law}\n[solve]\nt_end = 1")
    assert main(["margins", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]) == 0
    written = json.loads((tmp_path / "out/margins.json").read_text())
    assert written["least_gain"] == (approx(np.sin(1) / 4) if gain == 4 else None)


def test_a_gain_that_only_touches_one_has_no_crossover():
    plant = fc.Plant(1, domain=[[0, 1], [0, 0.5]], boundaries={"left": "u = v", "others": "u_n = 0"})
    found = fc.margins(plant, controller=fc.Formula("-at(u, 1, 0.3)"), tolerance=1e-3)
    assert found.greatest_gain == pytest.approx(np.cosh(np.pi), rel=3e-3)
    assert found.phase == np.inf
