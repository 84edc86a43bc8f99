"""The time of a gradient, of an optimum and of a predictive sample, beside that of a run."""

import time

import femctrl as fc


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def beside_a_run(name, work, run):
    own, of_run = seconds(work), seconds(run)
    print(f"{name}: {own:.2f} s, or {own / of_run:.1f} runs")


parameters = {f"k{k}": 0.08 for k in range(30)}
rod = fc.Plant(1, reaction="u", left="-u_x = v", right="u_x = 0", parameters=parameters)
law = fc.Formula(" ".join(f"- k{k}*at(u, {(k + 0.5) / 30})" for k in range(30)))
loop = fc.Case.of(rod, "1 + cos(pi*x)", 2, law)
loop.run()
beside_a_run("30 derivatives", lambda: fc.gradient(loop, list(parameters), cost="2*V + 0.2*v^2"), loop.run)

platen = fc.Case.read("platen").set({"solve.t_end": 3000})
goal = {name: platen.get(f"controller.{name}") for name in ("cost", "limit", "constraints")}
pi_law = platen.set({"controller.law": "formula", "controller.value": "1000*(400 - far)"})
beside_a_run("100 holds with a cap", lambda: fc.optimize(platen, period=30, **goal), pi_law.run)
longer = platen.set({"solve.t_end": 33_000})
print(f"A predictive sample with 20 moves: {seconds(longer.run) - seconds(platen.run):.1f} ms")

blowing_up = fc.Case.of(fc.Plant(1, "-u^2", "4*u^3"), "2.12*sin(pi*x)", 0.4)
print(f"A rescue: {seconds(lambda: fc.optimize(blowing_up, period=0.04, cost='2*V + 0.01*v^2', limit=8)):.1f} s")
