"""Elliptic fields, fields that only react, rates, point sources and integrals between limits, against closed forms."""

import numpy as np
import pytest
from known import X, at, heat
from scipy.linalg import expm
from scipy.optimize import brentq

import femctrl as fc

PI = np.pi
SQUARE, HELD, FREE = [[0, 1], [0, 1]], {"others": "u = 0"}, {"others": "u_n = 0"}
INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}
POTENTIAL = {"capacity": 0, "diffusion": 1, "reaction": "u", "left": "w = 0", "right": "w = 0"}
TRAP = {"diffusion": 0, "reaction": "2*u - q", "initial": 0}


def growth_rate(plant, law=None):
    return fc.stability(fc.Case.of(plant, 0, 1, law)).growth_rate


def gain(model, s):
    return (model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D).item()


def test_an_elliptic_field_is_consistent_from_the_first_row():
    plant, rate = fc.Plant(1, reaction="50*w", fields={"w": POTENTIAL}), 50 / PI**2 - PI**2
    run = fc.simulate(plant, "sin(pi*x)", 0.5)
    for t in (0, 0.5):
        assert run(X, t, "w") == pytest.approx(np.exp(rate * t) * np.sin(PI * X) / PI**2, abs=1e-7 * np.exp(rate * t))
    assert run.history["dVdt"] == pytest.approx(2 * rate * run.history["V"], rel=1e-4)
    assert growth_rate(plant) == pytest.approx(rate, rel=1e-6) and run.behaviour == "decays" and not run.notes


def test_a_nonlinear_elliptic_layer_is_resolved_at_the_start():
    field = {"capacity": 0, "diffusion": 1e-4, "reaction": "-sinh(w)", "left": "w = 3*at(u, 0)", "right": "w = 0"}
    run = fc.simulate(fc.Plant(1, fields={"w": field}, **INSULATED), 1, 0.1)
    assert run(X, 0, "w") == pytest.approx(4 * np.arctanh(np.tanh(0.75) * np.exp(-100 * X)), abs=3e-6)


@pytest.mark.parametrize("law", [fc.Formula("-s"), lambda measured: -measured["s"]])
def test_u_itself_may_be_elliptic(law):
    plant = fc.Plant(1, capacity=0, states={"s": {"rate": "at(u, 0.25)", "initial": 1}})
    run = fc.simulate(plant, None, 2, law)
    assert run(0.5, [0, 2]) == pytest.approx(-0.5 * np.exp([0, -1.5]), rel=1e-6)


def test_an_elliptic_field_follows_each_sample_at_once():
    plant = fc.Plant(1, capacity=0, states={"s": {"rate": "at(u, 0.5)", "initial": 1}})
    run = fc.simulate(plant, None, 1, fc.Sampled(fc.Formula("-s"), 0.25))
    assert at(run, 1, "s") == pytest.approx((1 - 0.125) ** 4, rel=1e-7)


@pytest.mark.parametrize("ends", [("w_x = 0", "w_x = 0"), ("w = at(w, 1)", "w_x = at(w_x, 0)")])
@pytest.mark.parametrize("initial", ["cos(2*pi*x)", "1"])
def test_an_elliptic_field_that_is_not_determined_is_refused(ends, initial):
    field = POTENTIAL | dict(zip(("left", "right"), ends, strict=True))
    with pytest.raises(ValueError, match="do not determine w"):
        fc.simulate(fc.Plant(1, fields={"w": field}), initial, 1)


def test_its_mean_determines_it():
    field = POTENTIAL | {"reaction": "u - integral(w)", "left": "w_x = 0", "right": "w_x = 0"}
    run = fc.simulate(fc.Plant(1, fields={"w": field}, **INSULATED), "cos(pi*x)", 0.1)
    assert run(0, field="w") == pytest.approx(np.exp(-0.1 * PI**2) / PI**2, rel=1e-6)


def test_a_field_that_only_reacts_and_its_rate():
    plant = fc.Plant(1, reaction="-q_t", fields={"q": TRAP}, outputs={"slope": "at(q_x, 0)"})
    run, (u, q) = fc.simulate(plant, "sin(pi*x)", 1), expm([[-(PI**2) - 2, 1], [2, -1]])[:, 0]
    assert [run(0.5), run(0.5, field="q"), at(run, 1, "slope")] == pytest.approx([u, q, PI * q], rel=2e-6)
    assert growth_rate(plant) == pytest.approx(np.linalg.eigvals([[-(PI**2) - 2, 1], [2, -1]]).max(), rel=1e-6)


def test_it_keeps_the_kinks_of_its_data():
    run = fc.simulate(fc.Plant(0, reaction="-u"), "abs(x - 0.3001)", 1)
    assert run(X) == pytest.approx(abs(X - 0.3001) / np.e, abs=1e-6) and run.behaviour == "decays"


def test_a_dynamic_end():
    k = brentq(lambda k: k * np.tan(k) - 2, 0.1, 1.5)  # the mode sin(k (1 − x)) of 0.5 u_t = u_x
    plant = fc.Plant(1, left="0.5*u_t = u_x + v", outputs={"rate": "at(u_t, 0.4)", "loss": "integral(u_t^2)"})
    run, decay = fc.simulate(plant, f"sin({k}*(1 - x))", 1), np.exp(-(k**2))
    assert run.history["rate"][[0, -1]] == pytest.approx(-(k**2) * np.sin(0.6 * k) * np.array([1, decay]), rel=1e-5)
    assert at(run, 1, "loss") == pytest.approx(2 * k**4 * at(run, 1, "V"), rel=1e-5)
    assert growth_rate(plant) == pytest.approx(-(k**2), rel=1e-6)
    s = 2j
    expected = 1 / (0.5 * s + np.sqrt(s) / np.tanh(np.sqrt(s)))
    assert gain(fc.linearize(plant, {"tank": "at(u, 0)"}), s) == pytest.approx(expected, rel=1e-6)


def test_an_end_whose_rate_alone_is_given_does_not_jump():
    run = fc.simulate(fc.Plant(1, left="u_t = v - u"), "1 - x", 1, fc.Sampled(fc.Formula(3), 0.5))
    assert run(0) == pytest.approx(3 - 2 / np.e, rel=1e-6)


@pytest.mark.parametrize("period", [None, 0.25])
def test_a_law_reads_a_rate(period):
    law, plant = fc.Formula("-0.5*integral(u_t)"), fc.Plant(1, reaction="v - u", **INSULATED)
    run, u, v = fc.simulate(plant, 1, 1, fc.Sampled(law, period) if period else law), 1.0, 0.0
    for _ in range(4):
        v = -0.5 * (v - u)
        u = v + (u - v) * np.exp(-0.25)
    assert run(0.5) == pytest.approx(u if period else np.exp(-2 / 3), rel=1e-6)


def test_a_rate_after_a_jump_is_accurate():
    run = fc.simulate(fc.Plant(1, left="u = 1", outputs={"rate": "at(u_t, 0.1)"}), 0, 0.1, frames=11)
    for t in (0.01, 0.1):
        assert at(run, t, "rate") == pytest.approx(heat(lambda k: 2 * k, [0.1], t)[0], rel=1e-5)


@pytest.mark.parametrize(("geometry", "source"), [("slab", "delta(0.6 - 2*x)*2"), ("sphere", "delta(x - 0.3)")])
def test_a_point_source_gives_greens_function(geometry, source):
    run = fc.simulate(fc.Plant(1, reaction=source, geometry=geometry, right="u = 0", actuator="right"), 0, 5)
    exact = np.minimum(0.7 * X, 0.3 * (1 - X)) if geometry == "slab" else 0.09 * (1 / np.maximum(X, 0.3) - 1)
    assert run(X) == pytest.approx(exact, abs=2e-7) and run.balance_error < 1e-6 and run.behaviour == "settles"


def test_a_point_sink_in_the_spectrum_and_in_an_integral():
    k = brentq(lambda k: 2 * k / np.tan(k / 2) + 5, PI, 2 * PI - 0.1)
    assert growth_rate(fc.Plant(1, reaction="-5*u*delta(x - 0.5)")) == pytest.approx(-(k**2), rel=1e-6)
    run = fc.simulate(fc.Plant(1, outputs={"y": "integral(u*delta(x - 0.25))"}), "sin(2*pi*x)", 0.01)
    assert at(run, 0, "y") == pytest.approx(1)


def test_the_released_meaning_of_the_new_names_stays():
    plant = fc.Plant(
        1, reaction="delta*(1 - 2) + u_t + delayed", parameters={"delta": 1, "u_t": 3, "delayed": 1}, **INSULATED
    )
    assert fc.simulate(plant, 0, 1)(0.5) == pytest.approx(3)


def test_integrals_between_numbers_states_and_x():
    outputs = {
        "fixed": "integral(u, 0.7, 0.2)",
        "moving": "integral(exp(-80*x)*u, s/40, s)",
        "twice": "integral(integral(u, x, 1))",
    }
    plant = fc.Plant(1, states={"s": {"rate": 1, "initial": 0.2}}, outputs=outputs)
    run, size = fc.simulate(plant, "sin(pi*x)", 0.2), np.exp(-0.2 * PI**2)
    moving = (np.diff(np.exp((1j * PI - 80) * np.array([0.01, 0.4]))) / (1j * PI - 80)).imag[0]
    expected = np.array([(np.cos(0.7 * PI) - np.cos(0.2 * PI)) / PI, moving, 1 / PI]) * size
    assert [at(run, 0.2, name) for name in outputs] == pytest.approx(expected, rel=2e-6)
    assert at(run, 0, "twice") == pytest.approx(1 / PI, rel=1e-6)


def test_a_running_integral_in_the_spectrum():
    """The two parts add up to the whole integral, so the constant mode has the rate 3."""
    plant = fc.Plant(1, reaction="3*(integral(u, 0, x) + integral(u, x, 1))", **INSULATED)
    assert growth_rate(plant) == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"reaction": "150*w", "fields": {"w": POTENTIAL}},
        {"reaction": "14*u - q_t", "fields": {"q": TRAP}},
        {"reaction": "5*u", "left": "0.5*u_t = u_x + v"},
        {"reaction": "12*u + v*delta(x - 0.3)", "left": "u = 0"},
        {"reaction": "40*integral(u, 0, x) + 4*u"},
    ],
)
def test_lqr_stabilises_each_kind(changes):
    plant = fc.Plant(1, **changes)
    assert growth_rate(plant) > 0 > growth_rate(plant, fc.LQR(plant))


@pytest.mark.parametrize("changes", [{"left": "u_t = u_x + v"}, {"reaction": "u*delta(x - 0.5)"}, {"capacity": 0}])
def test_backstepping_refuses_what_its_kernel_lacks(changes):
    with pytest.raises(ValueError, match="diffuses in time"):
        fc.Backstepping(fc.Plant(1, **changes))


def test_an_elliptic_field_in_the_plane():
    field = {"capacity": 0, "diffusion": 1, "reaction": "u", "boundaries": {"others": "w = 0"}}
    plant = fc.Plant(1, reaction="200*w", domain=SQUARE, boundaries=HELD, fields={"w": field})
    run, rate = fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.1, frames=2), 100 / PI**2 - 2 * PI**2
    assert run([0.5, 0.5], [0, 0.1], "w") == pytest.approx(np.exp([0, 0.1 * rate]) / (2 * PI**2), rel=1e-4)
    assert growth_rate(plant) == pytest.approx(rate, rel=1e-4)
    with pytest.raises(ValueError, match="do not determine w"):
        fc.simulate(
            fc.Plant(1, domain=SQUARE, boundaries=HELD, fields={"w": field | {"boundaries": {"others": "w_n = 0"}}}),
            1,
            1,
        )


def test_a_field_that_only_reacts_in_the_plane():
    plant = fc.Plant(1, reaction="-q_t", domain=SQUARE, boundaries=HELD, fields={"q": TRAP})
    run, (u, q) = (
        fc.simulate(plant, "sin(pi*x)*sin(pi*y)", 0.2, frames=2),
        expm(0.2 * np.array([[-2 * PI**2 - 2, 1], [2, -1]]))[:, 0],
    )
    assert [run([0.5, 0.5]), run([0.5, 0.5], field="q")] == pytest.approx([u, q], rel=1e-4)


def test_a_dynamic_boundary_in_the_plane():
    k = brentq(lambda k: k * np.tan(k) - 2, 0.1, 1.5)
    plant = fc.Plant(1, domain=SQUARE, boundaries={"left": "0.5*u_t = -u_n", "right": "u = 0"} | FREE)
    run = fc.simulate(plant, f"sin({k}*(1 - x))", 1, frames=2)
    assert run([0, 0.3]) == pytest.approx(np.sin(k) * np.exp(-(k**2)), rel=1e-4)
    assert growth_rate(plant) == pytest.approx(-(k**2), rel=1e-4)


def test_a_source_on_a_line_in_the_plane():
    plant = fc.Plant(1, reaction="delta(x - 0.5)", domain=SQUARE, boundaries={"left": "u = 0", "right": "u = 0"} | FREE)
    run = fc.simulate(plant, 0, 3, frames=2)
    assert run([[0.25, 0.5], 0.4]) == pytest.approx([0.125, 0.25], rel=1e-4) and run.resolved


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reaction": "u_t^2"}, "linear in u_t"),
        ({"reaction": "2*u_t"}, "no positive capacity"),
        ({"diffusion": "1 + u_t"}, "diffusion cannot use u_t"),
        ({"reaction": "w_t", "fields": {"w": POTENTIAL}}, "w_t cannot be used"),
        ({"fields": {"q": TRAP | {"left": "q = 0"}}}, "only reacts"),
        ({"fields": {"w": POTENTIAL | {"capacity": "1"}}}, "initial is missing"),
        ({"capacity": -1}, "capacity must be positive"),
        ({"reaction": "exp(delta(x - 0.5))"}, "factor"),
        ({"reaction": "delta(x - t)"}, "fixed point"),
        ({"reaction": "delta(x)"}, "inside the domain"),
        ({"reaction": "u_x*delta(x - 0.5)"}, "slope"),
        ({"diffusion": "1 + delta(x - 0.5)"}, "cannot use delta"),
        ({"reaction": "integral(u, 0, x/2)"}, "x itself"),
        ({"reaction": "integral(u, 0, 2)"}, "limit 2 lies outside"),
        ({"reaction": "delta(x - 0.5)*delta(y - 0.5)", "domain": SQUARE, "boundaries": HELD}, "infinite"),
        ({"reaction": "integral(u, 0, x)", "domain": SQUARE, "boundaries": HELD}, "on a line"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(fc.Plant(**{"diffusion": 1} | changes), 1, 1)
