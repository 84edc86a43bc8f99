import numpy as np
import pytest
from known import X, at
from scipy import linalg, special

import femctrl as fc


@pytest.mark.parametrize("actuator", ["left", "right"])
@pytest.mark.parametrize(("eps", "drift", "growth", "decay"), [(1, 0, 15, 0), (0.5, 1.5, 20, 3), (1, -2, -9, 0)])
def test_kernel_against_bessel(actuator, eps, drift, growth, decay):
    plant = fc.Plant(eps, f"{drift}*u + u^2", f"{growth}*u + u^3", actuator, (1, 3))
    y, b = 2 * X[:-1], drift if actuator == "right" else -drift
    mu = (growth - drift**2 / (4 * eps) + decay) / eps
    z = np.sqrt(mu * (4 - y**2) + 0j)
    expected = (-mu * y * special.iv(1, z) / z).real * np.exp(b * (y - 2) / (2 * eps))
    gain = fc.Backstepping(plant, decay=decay).gain(1 + y if actuator == "right" else 3 - y)
    assert gain == pytest.approx(expected, abs=1e-8 * abs(expected).max())


def test_extra_decay_with_drift_and_varying_growth():
    plant = fc.Plant(1, "2*u", "(15 + 10*x)*u")
    run = fc.simulate(plant, "sin(pi*x)", 1, fc.Backstepping(plant, decay=4))
    assert run.decay_rate == pytest.approx(2 * (np.pi**2 + 4), rel=1e-4)


def test_pdecontrolgym_benchmark():
    case = fc.Case.read("gym-parabolic")
    assert case.set({"controller.law": "none"}).run().decay_rate < -1
    assert case.run().decay_rate == pytest.approx(2 * np.pi**2, rel=1e-3)
    sampled = case.set({"controller.sample_period": 1e-3, "solve.t_end": 0.5, "solve.tolerance": 1e-4}).run()
    assert sampled.decay_rate == pytest.approx(2 * np.pi**2, rel=0.03)


def sine_series_lqr(count, weight):
    """The first gains and the slowest pole, for u_t = u_xx + 15 u."""
    k = np.pi * np.arange(1, count + 1)
    A, B = np.diag(15 - k**2), 2**0.5 * k
    # The modes left out follow v at once, and add their share of ∫u² to its weight.
    total = weight + 1 / 3 - np.sum(2 / k**2)
    K = B @ linalg.solve_continuous_are(A, B[:, None], np.eye(count), [[total]]) / total
    return np.append(-K[:3], np.linalg.eigvals(A - np.outer(B, K)).real.max())


@pytest.mark.parametrize("actuator", ["left", "right"])
def test_lqr_against_a_sine_series(actuator):
    *gains, slowest = 2 * sine_series_lqr(120, 0.5) - sine_series_lqr(60, 0.5)  # it converges at first order
    plant = fc.Plant(1, 0, "15*u", actuator)
    law = fc.LQR(plant, input_weight=0.5)
    y = X if actuator == "left" else 1 - X
    moments = [np.trapezoid(law.gain(X) * 2**0.5 * np.sin(n * np.pi * y), X) for n in (1, 2, 3)]
    assert moments == pytest.approx(gains, rel=2e-4)
    assert fc.simulate(plant, "sin(pi*x)", 1, law).decay_rate == pytest.approx(-2 * slowest, rel=1e-3)
    assert fc.simulate(plant, "sin(pi*x)", 1, fc.Sampled(law, 0.02), tolerance=1e-3).decay_rate > 5


def test_lqr_of_the_heat_equation_has_the_lifting_as_its_gain():
    # For an expensive input P = (−2A)⁻¹, and B*P is half the harmonic function 1 − x.
    assert 1e4 * fc.LQR(fc.Plant(1), input_weight=1e4).gain(X) == pytest.approx(-(1 - X) / 2, abs=1e-3)


@pytest.mark.parametrize("bound", [None, 2.0])
def test_sontag_lowers_its_lyapunov_function(bound):
    plant = fc.Plant(1, "u", "12*u")
    law = fc.ModalSontag(plant, bound=bound)
    run = fc.simulate(plant, "sin(pi*x)", 1, law, frames=21)
    W = [law.lyapunov(fc.measure(plant, *run.state(t))) for t in run.times]
    assert (np.diff(W) < 0).all()
    assert at(run, 1, "V") < 1e-3
    assert run.peak_input <= (bound or np.inf)


@pytest.mark.parametrize("law", [fc.Backstepping, fc.LQR, fc.ModalSontag])
@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (fc.Plant(1, 0, "abs(u)"), "reaction has no derivative"),
        (fc.Plant(1, 0, "sign(u)*sqrt(abs(u))"), "reaction has no derivative"),
        (fc.Plant(1, "abs(u)"), "convection has no derivative"),
        (fc.Plant(1, 0, "t*u"), "changes with time"),
        (fc.Plant(1e-3, 0, "50*u"), "kernel|gain|Riccati|unstable modes"),
    ],
)
def test_refusals(law, plant, cause):
    with pytest.raises(ValueError, match=cause):
        law(plant)


@pytest.mark.parametrize("law", [fc.LQR, fc.ModalSontag])
def test_a_regulator_needs_an_equilibrium(law):
    with pytest.raises(ValueError, match="no equilibrium"):
        law(fc.Plant(1, 0, "1 + u"))


@pytest.mark.parametrize("reaction", ["15*(exp(u) - 1)", "15*sin(u) + u*abs(u)"])
def test_linearisation_survives_rounding(reaction):
    assert fc.Backstepping(fc.Plant(1, 0, reaction)).gain(0.0) == pytest.approx(-7.5, rel=1e-6)


def test_a_gain_refuses_another_domain():
    with pytest.raises(ValueError, match="designed on"):
        fc.simulate(fc.Plant(1), 1, 1, fc.Backstepping(fc.Plant(1)), mesh=[0, 1, 2])
