"""An insulated rod with a heater for each of its first cosines. Each amplitude obeys a′ = (r − k²π²) a + its input."""

import numpy as np
import pytest
from known import X, at
from scipy import signal

import femctrl as fc
from femctrl.gym.single import BoundaryControlEnv

RATES = 12 - (np.pi * np.arange(2)) ** 2
OUTPUTS = {"a0": "integral(u)", "a1": "2*integral(u*cos(pi*x))"}
INSULATED = {"left": "u_x = 0", "right": "u_x = 0"}
PLANT = fc.Plant(1, 0, "12*u + p + q*cos(pi*x)", **INSULATED, inputs=["p", "q"], outputs=OUTPUTS)
GAINS, START = np.array([14, 5]), "1 + cos(pi*x)"
LAWS = {
    "formulas": fc.Formula({"q": "-5*a1", "p": lambda a0: -14 * a0}),
    "mapping": lambda m: {"q": -5 * m["a1"], "p": -14 * m["a0"]},
    "sequence": lambda m: -GAINS * [m["a0"], m["a1"]],
    "StateSpace": signal.StateSpace(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), -np.diag(GAINS)),
}


def amplitudes(run):
    return [run.history[name][-1] for name in OUTPUTS]


@pytest.mark.parametrize("name", LAWS)
def test_a_continuous_loop(name):
    case = fc.Case.of(PLANT, START, 1, LAWS[name])
    run, expected = case.run(), np.exp(RATES - GAINS)
    assert amplitudes(run) == pytest.approx(expected, rel=1e-5) and run.behaviour == "decays"
    assert [run.history[name][-1] for name in "pq"] == pytest.approx(-GAINS * expected, rel=1e-5)
    assert run.effort == pytest.approx(sum(GAINS**2 * (expected**2 - 1) / 2 / (RATES - GAINS)), rel=1e-5)
    assert fc.stability(case).eigenvalues[:2] == pytest.approx(RATES - GAINS, rel=1e-6) and "v" not in run.history


@pytest.mark.parametrize("name", LAWS)
def test_a_sampled_loop(name):
    case = fc.Case.of(PLANT, START, 0.2, fc.Sampled(LAWS[name], 0.02))
    multipliers = np.exp(0.02 * RATES) - GAINS * np.expm1(0.02 * RATES) / RATES
    assert amplitudes(case.run().resume(0.4)) == pytest.approx(multipliers**20, rel=1e-5)
    assert fc.stability(case).eigenvalues[:2] == pytest.approx(np.log(multipliers) / 0.02, rel=1e-6)


def test_limits_by_name_and_a_delay(tmp_path):
    law = fc.Sampled(fc.Formula({"p": "-14*a0", "q": "-5*a1"}), 0.02, limit={"p": 13, "q": 1}, delay=1)
    run = fc.load(fc.simulate(PLANT, START, 0.03, law).export(tmp_path)).resume(0.06)
    assert [[at(run, t, name) for name in "pq"] for t in (0, 0.02, 0.04)] == [[0, 0], [-13, -1], [-13, -1]]
    growth = np.exp(0.05 * RATES) - [13, 1] * np.expm1(0.03 * RATES) / RATES
    assert run(X, 0.0501) == pytest.approx(growth[0] + growth[1] * np.cos(np.pi * X), abs=5e-3)


def test_lqr_has_each_modes_own_riccati_gain():
    weights = {"p": 0.5, "q": 2.0}
    law = fc.LQR(PLANT, input_weight=weights)
    closed = -np.sqrt(RATES**2 + np.array([1, 0.5]) / list(weights.values()))
    assert np.sort(fc.stability(fc.Case.of(PLANT, START, 1, law)).eigenvalues[:2].real) == pytest.approx(closed)
    assert law.gain(X, input="q") == pytest.approx(2 * (closed[1] - RATES[1]) * np.cos(np.pi * X), abs=1e-5)


def test_linearize_has_a_column_for_each_input():
    plant = fc.Plant(1, left="u = v", right="u = w", inputs=["v", "w"], outputs={"y": "at(u, 0.25)"})
    model, s = fc.linearize(plant), 2 + 5j
    gains = model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D
    assert gains[0] == pytest.approx(np.sinh(np.sqrt(s) * np.array([0.75, 0.25])) / np.sinh(np.sqrt(s)), rel=1e-6)


def test_laws_that_read_the_flux_at_two_dirichlet_ends():
    # u(0) = u_x(0)/k and u(1) = −u_x(1)/k have the mode cos(π(x − ½)/2) for k = π/2.
    plant = fc.Plant(1, left="u = v", right="u = w", inputs=["v", "w"])
    law = fc.Formula({"v": "2/pi*at(u_x, 0)", "w": "-2/pi*at(u_x, 1)"})
    run = fc.simulate(plant, "cos(pi*(x - 0.5)/2)", 1, law)
    assert run(X) == pytest.approx(np.exp(-(np.pi**2) / 4) * np.cos(np.pi * (X - 0.5) / 2), rel=1e-6)


def test_prescribed_inputs_a_stepper_and_the_environment():
    expected = np.array([1, -2]) * np.expm1(0.1 * RATES) / RATES
    assert amplitudes(fc.Case.of(PLANT, 0, 0.1, fc.Prescribed({"p": 1, "q": "-2 + 0*t"})).run()) == pytest.approx(
        expected
    )
    for inputs in ([1, -2], {"q": -2, "p": 1}):
        assert list(fc.Stepper(PLANT, 0).advance(inputs, 0.1).outputs.values()) == pytest.approx(expected)
    env = BoundaryControlEnv(PLANT, 0, 1, 0.1, limit={"p": 1, "q": 4}, input_weight={"p": 1, "q": 0.5})
    env.reset()
    _, reward, _, _, info = env.step(np.array([1, -0.5]))
    assert env.action_space.shape == (2,) and reward == pytest.approx(-0.1 * (2 * info["V"] + 3))
    assert list(info["outputs"].values()) == pytest.approx(expected)


def test_sixty_four_inputs():
    names = [f"v{k}" for k in range(64)]
    source = " + ".join(f"{name}*({k} <= 64*x < {k + 1})" for k, name in enumerate(names))
    plant = fc.Plant(1, 0, source, **INSULATED, inputs=names)
    law = fc.Formula({name: f"-at(u, {(k + 0.5) / 64})" for k, name in enumerate(names)})
    assert fc.simulate(plant, 1, 1, law, frames=2)(0.3) == pytest.approx(np.exp(-1))
    with pytest.raises(ValueError, match="the limit is 128"):
        fc.Plant(1, inputs=[f"v{k}" for k in range(129)])


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda: fc.PID("a0", kp=1), "PID law drives one input"),
        (lambda: fc.UniversalLaw(PLANT), "universal law drives one input"),
        (lambda: fc.ModalSontag(PLANT), "drives one input"),
        (lambda: lambda m: 1.0, "a real number for each of p, q"),
        (lambda: lambda m: {"p": 1.0}, "q is missing"),
        (lambda: signal.StateSpace(0, [[1, 1]], 1, [[0, 0]]), "an output for each of p, q"),
    ],
)
def test_what_cannot_drive_several_says_so(law, cause):
    with pytest.raises(ValueError, match=cause):
        fc.simulate(PLANT, 0, 1, law())


def test_a_python_law_with_its_own_state_cannot_stand_in_a_table():
    law = fc.Formula(lambda z: -z, states={"z": {"rate": "at(u, 1)", "initial": 0}})
    with pytest.raises(ValueError, match="z is renamed to z_a"):
        fc.Sampled({"a": law, "b": "0"}, 0.1)
