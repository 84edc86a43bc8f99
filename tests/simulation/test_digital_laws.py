"""Sampled laws with states of their own, on linear plants in SI units."""

import numpy as np
import pytest
import skfem
from scipy.integrate import solve_ivp
from skfem.helpers import dot, grad
from skfem.models.poisson import mass

import femctrl as fc
from femctrl.control.sampled import after_unit_time

BAR = skfem.MeshTri.init_tensor(np.linspace(0, 0.1, 5), np.linspace(0, 0.02, 2))
WARMING = 1 / (4e6 * 0.1)  # of the mean, for a unit of flux and of time
INSULATED = fc.Plant(
    50, capacity=4e6, boundaries={"left": "flux(u) = v", "others": "flux(u) = 0"}, outputs={"T": "average(u)"}
)


def test_anti_windup_is_followed_on_the_small_model():
    kp, ki, high, period = 2e3, 4, 2e4, 30
    T, integral = 293.0, 0.0
    for _ in range(40):
        push = kp * (323 - T)
        T += WARMING * period * np.clip(push + integral, 0, high)

        def rate(t, q, push=push):
            return ki / kp * (np.clip(push + q, 0, high) - q)

        integral = solve_ivp(rate, (0, period), [integral], rtol=1e-10, atol=1e-8).y[0, -1]
    law = fc.Sampled(fc.PID("T", 323, kp=kp, ki=ki, limit=[0, high]), period)
    run = fc.simulate(INSULATED, 293, 40 * period, law, mesh=BAR)
    assert run.record.totals.reduced
    assert run.history["T"][-1] == pytest.approx(T, abs=1e-4)
    assert run.history["pid_integral"][-1] == pytest.approx(integral, rel=1e-6)


def test_a_brief_pulse_in_a_rate_is_found_between_the_samples():
    rate = "min(T, 1)*((1001 < t < 1002) + exp(-((t - 2020)/0.2)^2))"
    law = fc.Formula("0*q", states={"q": {"rate": rate, "initial": 0}})
    run = fc.simulate(INSULATED, 293, 3000, fc.Sampled(law, 300), mesh=BAR)
    assert run.record.totals.reduced
    assert run.history["q"][-1] == pytest.approx(1 + 0.2 * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.parametrize("noise", [0.5, {"T": 0.5}])
def test_an_integrator_reads_the_same_noise_as_on_the_mesh(noise):
    law = fc.Sampled(fc.PID("T", 323, kp=2e3, ki=4), 30, noise=noise)
    small, full = (fc.simulate(INSULATED, 293, 150, law, mesh=BAR, reduce=each) for each in (True, False))
    assert small.record.totals.reduced
    assert small.history["pid_integral"][-1] == pytest.approx(full.history["pid_integral"][-1], rel=1e-4)


def test_a_large_integral_over_a_plant_at_zero_needs_no_fine_mesh_and_is_no_blow_up():
    plant = fc.Plant(1e12, capacity=1e12, boundaries={"left": "flux(u) = v", "right": "u = 0", "others": "u_n = 0"})
    law = fc.Sampled(fc.PID("at(u, 0, 0)", 1e-3, ki=5e14), 2e-3)
    run = fc.simulate(plant, 0, 0.5, law, mesh=BAR)
    assert run.record.totals.reduced
    assert run.resolved
    assert run.history["v"][-1] == pytest.approx(1e-3 * 1e12 / 0.1, rel=1e-4)


def test_states_are_integrated_or_else_are_not_numbers():
    assert after_unit_time(lambda t, y: y * y, np.array([0.5])) == pytest.approx([1.0])
    with np.errstate(all="ignore"):
        assert not np.isfinite(after_unit_time(lambda t, y: y * y, np.array([2.0]))).any()


def rod(length, conductivity, capacity, mesh, **more):
    """The same rod on a line or on a mesh, with the flux v at one end and a sensor in the middle."""
    if mesh:
        where = {"boundaries": {"left": "flux(u) = v", "others": "u_n = 0"}, "domain": [[0, length], [0, length / 2]]}
    else:
        where = {"left": "flux(u) = v", "right": "u_x = 0", "domain": [0, length]}
    sensor = f"at(u, {length / 2}{', 0' * mesh})"
    return fc.Plant(conductivity, capacity=capacity, outputs={"T": sensor}, **where, **more)


def scaled_loop(length, conductivity, capacity, mesh):
    """A sampled PID loop whose course, in units of the rod's own time, is the same whatever the units."""
    time = capacity * length**2 / conductivity
    kp = 2 * conductivity / length
    law = fc.Sampled(fc.PID("T", 1, kp=kp, ki=kp / time, kd=kp * time / 20), time / 20)
    return fc.Case.of(rod(length, conductivity, capacity, mesh), 0, time, law, tolerance=1e-4)


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize("units", [(7.49e-4, 8260, 3.26e6), (3.1, 0.02, 2.4e3), (2e-4, 700, 9)])
def test_a_sampled_pid_loop_is_the_same_in_any_units(units, mesh):
    plain, scaled = scaled_loop(1, 1, 1, False), scaled_loop(*units, mesh)
    assert scaled.run().history["T"][-1] == pytest.approx(plain.run().history["T"][-1], rel=2e-4)
    assert fc.margins(scaled).greatest_gain == pytest.approx(fc.margins(plain).greatest_gain, rel=1e-3)


def test_a_lagging_heater_at_rest_in_kelvin_needs_no_fine_mesh():
    boundaries = {"left": "flux(u) = q", "others": "flux(u) = 0"}
    lag = {"q": {"rate": "(v - q)/5", "initial": 0}}
    plant = fc.Plant(50, capacity=4e6, boundaries=boundaries, states=lag, outputs={"T": "average(u)"})
    run = fc.simulate(plant, 293, 1000, fc.Sampled(fc.Formula("1e4"), 100), mesh=BAR)
    assert run.record.totals.reduced
    assert run.max_dofs < 1000
    assert run.history["T"][-1] == pytest.approx(293 + WARMING * 1e4 * 995, abs=1e-3)


@pytest.mark.parametrize("width", [0.2, 0.5])
def test_a_sensor_far_from_where_the_mesh_is_refined_meets_the_tolerance(width):
    def load(z, w):
        return -dot(grad(w.u), grad(z)) + (np.sin(3 * w.t) - w.u - 2 * w.u.grad[0]) * z

    plant = fc.FormPlant(
        skfem.ElementTriP2(),
        mass=mass,
        load=skfem.LinearForm(load),
        boundaries={"left": "u = v"},
        outputs={"T": "at(u, 1, 0)"},
    )
    line = fc.Plant(1, reaction="sin(3*t) - u - 2*u_x", right="u_x = 0", outputs={"T": "at(u, 1)"})
    law = fc.Sampled(fc.PID("T", 1, kp=2, ki=2), 0.05, delay=1)
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 3), np.linspace(0, width, 3))
    run = fc.simulate(plant, 0, 3, law, mesh=mesh, times=[0.8])
    assert run([1, 0], t=0.8) == pytest.approx(fc.simulate(line, 0, 0.8, law)(1), abs=1e-4)
