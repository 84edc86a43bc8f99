import numpy as np
import pytest
import skfem
from known import X, at, cole_hopf, heat, mode, order, unit_step

import femctrl as fc
from femctrl.timestep.radau import tableau

MODE = fc.Case.read("exact-mode").set({"solve.times": None, "solve.frames": 2})
HEAT = fc.Plant(1)


@pytest.mark.parametrize("stages", [1, 3, 5, 7])
def test_radau_quadrature(stages):
    k, rule = np.arange(2 * stages - 1), tableau(stages)
    assert rule.b @ rule.c[:, None] ** k == pytest.approx(1 / (k + 1))


@pytest.mark.parametrize(("degree", "counts"), [(1, [16, 32, 64]), (2, [8, 16, 32]), (3, [4, 8, 16]), (4, [4, 6, 8])])
def test_orders_in_space(degree, counts):
    case = MODE.set({"mesh.degree": degree, "mesh.adapt": False, "solve.tolerance": 1e-12})
    errors = [case.set({"mesh.elements": count}).run().errors for count in counts]
    assert -order(counts, [e["l2"] for e in errors]) == pytest.approx(degree + 1, abs=0.2)
    assert -order(counts, [e["v"] for e in errors]) == pytest.approx(2 * degree, abs=0.35)


@pytest.mark.parametrize(("stages", "steps"), [(1, [0.02, 0.01, 0.005]), (3, [1, 0.5, 0.25])])
def test_order_in_time(stages, steps):
    case = MODE.set({"mesh.degree": 8, "mesh.adapt": False, "solve.stages": stages})
    runs = [case.set({"solve.step": step}).run() for step in steps]
    assert [run.steps for run in runs] == [round(2 / step) for step in steps]
    assert order(steps, [run.errors["l2"] for run in runs]) == pytest.approx(2 * stages - 1, abs=0.15)


SOLUTIONS = {
    "exact-mode": lambda x: mode(x, 2),
    "burgers-layer": lambda x: cole_hopf(x, 0.510473564),
    "burgers-front": lambda x: (1 - np.tanh((x - 0.7) / 0.008)) / 2,
}


@pytest.mark.parametrize("name", SOLUTIONS)
@pytest.mark.parametrize("tolerance", [*10.0 ** np.arange(-3, -9, -1), 9e-5, 3e-5])
def test_the_tolerance_is_met(name, tolerance):
    run = fc.Case.read(name).set({"solve.tolerance": tolerance, "solve.frames": 2, "solve.times": None}).run()
    x = np.union1d(X, X / 20)
    exact = SOLUTIONS[name](x)
    assert abs(run(x) - exact).max() < tolerance * abs(exact).max()
    assert run.balance_error < tolerance
    assert run.resolved and not run.history["captured"].any()


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 12])
def test_every_degree_adapts(degree):
    run = fc.Case.read("burgers-layer").set({"solve.tolerance": 1e-4, "mesh.degree": degree, "solve.frames": 2}).run()
    assert run(X**2) == pytest.approx(cole_hopf(X**2, run.t_final), abs=1e-3)
    assert run.history["ux"][-1] == pytest.approx(-152.00516, rel=1e-3)


@pytest.mark.parametrize(
    ("initial", "coefficient"),
    [
        ("1", lambda k: 2 * (1 - np.cos(k)) / k),
        ("0.33 < x < 0.53", lambda k: 2 * (np.cos(0.33 * k) - np.cos(0.53 * k)) / k),
        ("min(0.7*x, 0.3*(1 - x))", lambda k: 2 * np.sin(0.3 * k) / k**2),
        ("exp(-((x - 0.37)/1e-4)^2)", lambda k: 2e-4 * np.pi**0.5 * np.sin(0.37 * k) * np.exp(-((k * 1e-4) ** 2) / 4)),
    ],
)
def test_rough_data(initial, coefficient):
    run = fc.simulate(HEAT, initial, 0.05, times=[1e-4])
    for t in (1e-4, 0.05):
        exact = heat(coefficient, X, t)
        assert run(X, t) == pytest.approx(exact, abs=1e-5 * exact.max())
    assert run.resolved and run.balance_error < 1e-6


@pytest.mark.parametrize(
    ("value", "jumps"),
    [
        ("t > 0.05", {0.05: 1}),
        ("t >= 0.05", {0.05: 1}),
        ("t > 0", {0: 1}),
        ("0.0123 < t < 0.0124", {0.0123: 1, 0.0124: -1}),
    ],
)
def test_a_prescribed_input_that_jumps(value, jumps):
    run = fc.simulate(HEAT, 0, 0.1, fc.Prescribed(value))
    exact = sum(size * unit_step(X, 0.1 - t) for t, size in jumps.items())
    assert run(X) == pytest.approx(exact, abs=1e-5 * exact.max())


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("size", [1e-2, 1])
def test_a_few_long_steps_after_each_jump_meet_the_tolerance(tolerance, size):
    inputs, stepper = (
        1 + size * np.random.default_rng(0).uniform(-1, 1, 8),
        fc.Stepper(HEAT, "1 - x", tolerance=tolerance),
    )
    for k, v in enumerate(inputs, 1):
        jumps = np.diff(inputs[:k], prepend=1)
        exact = 1 - X + sum(jump * unit_step(X, 2e-3 * (k - j)) for j, jump in enumerate(jumps))
        assert abs(stepper.advance(v, 2e-3)(X) - exact).max() < 2 * tolerance * exact.max()
    assert stepper.result().steps <= 8 * (2 - np.log10(tolerance)) and stepper.result().balance_error < tolerance


def test_the_history_has_no_row_that_a_long_step_has_spoilt():
    history = fc.simulate(HEAT, 0, 0.1, fc.Sampled(lambda m: 1, 0.1), frames=2).history
    x, weights = np.polynomial.legendre.leggauss(400)
    exact = [weights @ unit_step((x + 1) / 2, t) ** 2 / 4 for t in history["t"][1:]]
    assert history["V"][1:] == pytest.approx(exact, abs=1e-6)


def test_long_steps_do_not_damp_an_oscillation_that_a_jump_sets_off():
    states = {"s": {"rate": "2e4*q", "initial": 0}, "q": {"rate": "2e4*(1e-2*v - s)", "initial": 0}}
    run = fc.simulate(fc.Plant(1, states=states), 0, 0.01, fc.Sampled(lambda m: 1, 0.01), frames=2)
    assert run.history["s"][-1] == pytest.approx(1e-2 * (1 - np.cos(200)), rel=1e-4)


def test_a_manufactured_solution_on_another_domain():
    u = "exp(-t)*cos(x - 5)*(x - 5)"
    u_x = "exp(-t)*(cos(x - 5) - sin(x - 5)*(x - 5))"
    source = f"-u + 0.5*(u + 2*exp(-t)*sin(x - 5)) - cos(u)*{u_x}"
    plant = fc.Plant(0.5, "sin(u)", source, "right", (5, 8))
    run = fc.simulate(plant, u.replace("-t", "0"), 1, fc.Prescribed("3*cos(3)*exp(-t)"), exact=u)
    assert run.errors["max"] < 1e-5 and run.balance_error < 1e-6
    assert run.history["ux"][-1] == pytest.approx((np.cos(3) - 3 * np.sin(3)) / np.e, rel=1e-5)


@pytest.mark.parametrize("centre", [0.0371, 0.5203, 0.9687])
def test_a_narrow_bump_in_the_data_is_seen(centre):
    # A Gaussian of squared width w spreads to w + 4t.
    run = fc.simulate(fc.Plant(1), f"sin(pi*x) + exp(-(x - {centre})^2 / 4e-8)", 1e-6, frames=2)
    expected = np.exp(-1e-6 * np.pi**2) * np.sin(np.pi * centre) + (4e-8 / (4e-8 + 4e-6)) ** 0.5
    assert run(centre) == pytest.approx(expected, abs=3e-6)


def test_a_narrow_source_is_seen():
    run = fc.simulate(fc.Plant(1, 0, "exp(-((x - 0.37)/1e-4)^2)"), 0, 3)
    assert run(0.7) == pytest.approx(1e-4 * np.pi**0.5 * 0.37 * 0.3, rel=1e-5)


def test_a_users_function_in_a_continuous_loop():
    k = 2.028757838110434  # tan k = −k, so that sin k(1 − x) has u(0) = u_x(0)
    seen = []

    def robin(measurement):
        seen.append(measurement)
        return measurement.slope

    run = fc.simulate(HEAT, f"sin({k}*(1 - x))", 0.5, robin, frames=2)
    assert run(X) == pytest.approx(np.exp(-k * k / 2) * np.sin(k * (1 - X)), abs=1e-6)
    energy = skfem.Functional(lambda w: w.u**2 / 2).assemble(seen[-1].basis, u=seen[-1].u)
    assert energy == pytest.approx(seen[-1].V)


def test_a_term_of_ones_own_is_counted_in_phi():
    term = skfem.LinearForm(lambda z, w: 3 * w.u * z - 0.5 * w.u.grad[0] * z.grad[0])
    run, rate = fc.simulate(fc.Plant(1, terms=[term]), "sin(pi*x)", 0.1), 3 - 1.5 * np.pi**2
    assert at(run, 0.1, "Phi") == pytest.approx(rate / 2 * np.exp(0.2 * rate), rel=1e-6)
    assert run.balance_error < 1e-6


def test_the_solution_between_and_at_stored_times():
    run = MODE.set({"solve.frames": 101, "solve.times": [0.123]}).run()
    t = np.array([0.123, 0.777])[:, None]
    assert run(X, t) == pytest.approx(mode(X, t), abs=1e-6)
    basis, u = run.state(0.123)
    assert u == pytest.approx(mode(basis.doflocs[0], 0.123), abs=1e-8)
    with pytest.raises(ValueError, match="no field is stored"):
        run.state(0.777)
    with pytest.raises(ValueError, match="between 0 and 2"):
        run(0.5, 3)


def test_a_fine_mesh_needs_no_dense_matrix():
    run = MODE.set({"mesh.elements": 50_000, "mesh.degree": 2, "solve.t_end": 0.1, "solve.step": 0.1}).run()
    assert run.max_dofs == 100_001 and run.errors["max"] < 1e-8
