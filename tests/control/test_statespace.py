import control
import numpy as np
import pytest
from scipy import signal

import femctrl as fc

#: The mean obeys m′ = v.
PLANT = fc.Plant(1, left="u_x = 0", right="u_x = v", outputs={"mean": "integral(u)"})


@pytest.mark.parametrize("make", [control.ss, lambda *m: signal.StateSpace(*m[:4], dt=m[4])])
@pytest.mark.parametrize("dt", [1, 1.0])
def test_a_period_of_one_is_a_period(make, dt):
    system = make(0, 0, 0, -0.5, dt)
    assert fc.simulate(PLANT, 1, 3, system).history["mean"][-1] == pytest.approx(0.125)
    with pytest.raises(ValueError, match="made for a period of 1"):
        fc.Sampled(system, 0.1)


@pytest.mark.parametrize(
    "system", [control.tf([-2], [1, 3]), signal.TransferFunction([-2], [1, 3]), signal.ZerosPolesGain([], [-3], -2)]
)
def test_transfer_functions(system):
    # m″ + 3 m′ + 2 m = 0
    expected = 2 * np.exp(-1) - np.exp(-2)
    assert fc.simulate(PLANT, 1, 1, system).history["mean"][-1] == pytest.approx(expected, rel=1e-6)
    assert fc.stability(fc.Case.of(PLANT, 1, 1, system)).growth_rate == pytest.approx(-1)


def test_a_transfer_matrix_with_a_constant_entry():
    law = fc.LinearController(control.tf([[[-1], [-1]]], [[[1], [1, 4]]]), ["mean", "2*mean"])  # s² + 5s + 6
    assert fc.stability(fc.Case.of(PLANT, 1, 1, law)).eigenvalues[:2] == pytest.approx([-2, -3])


@pytest.mark.parametrize("system", [control.tf([-1], [1, 0], 0.5), signal.TransferFunction([-1], [1, 0], dt=0.5)])
def test_a_discrete_transfer_function(system):
    assert fc.simulate(PLANT, 1, 1.5, system).history["mean"][-1] == pytest.approx(0, abs=1e-7)  # 1, 1, 0.5, 0


def test_an_improper_transfer_function_is_refused():
    with pytest.raises(ValueError, match="more zeros than poles"):
        fc.simulate(PLANT, 1, 1, control.tf([1, 0], [1]))


def test_a_slow_transfer_function_keeps_its_zero():
    day = 86_400.0
    system = control.tf([day, 1], np.poly([-1 / day / 2] * 4) * (2 * day) ** 4)
    plant = fc.Plant(1 / day, outputs={"one": "1"})
    run = fc.simulate(plant, 0, 3 * day, system, frames=2)
    s = 1.5
    step = 1 - np.exp(-s) * (1 + s + s**2 / 2 + s**3 / 6)
    assert run.history["v"][-1] == pytest.approx(step + np.exp(-s) * s**3 / 12, rel=1e-5)


@pytest.mark.parametrize("system", [control.frd([1, 2], [1, 2]), control.nlsys(None, lambda t, x, u, p: u, inputs=1)])
def test_other_systems_of_python_control_are_refused_by_name(system):
    with pytest.raises(ValueError, match=f"{type(system).__name__} cannot be a controller"):
        fc.simulate(fc.Plant(1, outputs={"y": "integral(u)"}), 0, 1, system)


def test_signals_that_are_named_in_another_order_get_a_warning():
    plant = fc.Plant(1, outputs={"mean": "integral(u)", "middle": "at(u, 0.5)"})
    with pytest.warns(UserWarning, match="named middle, mean, but they are joined in order to mean, middle"):
        fc.simulate(plant, 0, 0.1, control.ss([], [], [], [[1, 2]], inputs=["middle", "mean"]))


@pytest.mark.parametrize(
    ("reads", "initial", "behaviour", "far"), [("1 - far", 0, "settles", 1), ("-far", 1, "decays", 0)]
)
@pytest.mark.parametrize("reaction", ["-u", "-u - u^3"])
def test_a_loop_with_a_discrete_integrator_gets_a_verdict(reads, initial, behaviour, far, reaction):
    plant = fc.Plant(1, reaction=reaction, left="-u_x = v", right="u_x = 0", outputs={"far": "at(u, 1)"})
    law = fc.Sampled(fc.LinearController(signal.StateSpace(1, 1, 0.2, 0.5, dt=0.1), reads), 0.1)
    case = fc.Case.of(plant, initial, 30, law, tolerance=1e-4)
    run = case.run()
    assert run.behaviour == behaviour
    assert run.history["far"][-1] == pytest.approx(far, abs=1e-2)
    assert fc.stability(case).stable
