"""The time of a gradient, of optima and of a predictive sample, beside that of a run or of CasADi."""

import casadi
import numpy as np
from parts import MESHES, heated, timed

import femctrl as fc


def beside_a_run(name, work, run):
    own, of_run = timed(work)[0], timed(run)[0]
    print(f"{name}: {own:.2f} s, or {own / of_run:.1f} runs")


def rescue_in_casadi(size=20, steps=8):
    """Return the least cost, by IPOPT on Chebyshev's nodes and Radau's collocation. The data grow in three solves."""
    x = (1 - np.cos(np.pi * np.arange(size + 1) / size)) / 2
    powers = np.polynomial.chebyshev.chebvander(2 * x - 1, size)
    slopes = 2 * powers[:, :-1] @ np.polynomial.chebyshev.chebder(np.linalg.inv(powers))
    weights = np.linalg.solve(powers.T, [1 / (1 - k * k) if k % 2 == 0 else 0 for k in range(size + 1)])
    derivative, _, quadrature = casadi.collocation_coeff(casadi.collocation_points(3, "radau"))
    problem = casadi.Opti()
    factor, inputs, cost = problem.parameter(), problem.variable(10), 0
    start = factor * casadi.DM(np.sin(np.pi * x[1:-1]))
    for hold in range(10):
        for dt in 0.04 * np.diff(np.linspace(0, 1, steps + 1) ** 2):
            inner = problem.variable(size - 1, 3)
            u = casadi.vertcat(casadi.repmat(inputs[hold], 1, 3), inner, casadi.DM.zeros(1, 3))
            rates = slopes @ (slopes @ u - u**2) + 4 * u**3
            problem.subject_to(casadi.horzcat(start, inner) @ derivative == dt * rates[1:-1, :])
            cost += dt * (weights[None] @ u**2 @ quadrature + 0.01 * inputs[hold] ** 2)
            start = inner[:, -1]
    problem.subject_to(problem.bounded(-8, inputs, 8))
    problem.minimize(cost)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    for size_of_data in (1.5, 2.0, 2.12):
        problem.set_value(factor, size_of_data)
        solution = problem.solve()
        problem.set_initial(solution.value_variables())
    return solution.value(cost)


parameters = {f"k{k}": 0.08 for k in range(30)}
rod = fc.Plant(1, reaction="u", left="-u_x = v", right="u_x = 0", parameters=parameters)
law = fc.Formula(" ".join(f"- k{k}*at(u, {(k + 0.5) / 30})" for k in range(30)))
loop = fc.Case.of(rod, "1 + cos(pi*x)", 2, law)
beside_a_run("30 derivatives", lambda: fc.gradient(loop, list(parameters), cost="2*V + 0.2*v^2"), loop.run)

plate = heated("bored-plate", fc.Sampled(fc.Formula("k*(1 - probe)"), 0.1))
goal = {"cost": "(1 - probe)^2 + 0.01*v^2", "limit": [0, 5]}
for cap in ("at(u, 0.33, 0.4) <= 1.5", "maximum(u) <= 1.5"):
    beside_a_run(
        f"100 holds with {cap}", lambda cap=cap: fc.optimize(plate, period=0.1, constraints=[cap], **goal), plate.run
    )
    predictive = fc.Predictive(
        plate.plant(), 0.1, horizon=20, moves=20, constraints=[cap], mesh=MESHES / "bored-plate.msh", **goal
    )
    stepper = fc.Stepper(plate.plant(), 0, mesh=MESHES / "bored-plate.msh")
    measured = stepper.advance(2, 0.3)
    print(f"A predictive sample with 20 moves: {1e3 * timed(lambda: predictive(measured))[0]:.1f} ms")  # noqa: B023

blowing_up = fc.Case.of(fc.Plant(1, "-u^2", "4*u^3"), "2.12*sin(pi*x)", 0.4)
rescues = {
    "femctrl": lambda: fc.optimize(blowing_up, period=0.04, cost="2*V + 0.01*v^2", limit=8).cost,
    "CasADi": rescue_in_casadi,
}
for name, rescue in rescues.items():
    print("A rescue by {}: {:.1f} s, for the cost {:.5f}".format(name, *timed(rescue)))
