"""How much larger may the data be under the best input found than under the Cardano-Lyapunov law?"""

import femctrl as fc

#: For each case: factors on u₀ that the law saves and that no input is found to save, and the holds that are optimised
CASES = {"basin": (2.079, 2.111, 10), "rescue": (1.002, 1.082, 15)}

for name, (saved, lost, holds) in CASES.items():
    case = fc.Case.read(name).set({"solve.tolerance": 1e-5, "solve.times": None})
    period = case.get("controller.sample_period")
    bound = case.set({"plant.initial_scale": saved}).run().peak_input
    print(f"{name}: the law saves {saved} with |v| up to {bound:.4g}")
    for _ in range(3):
        factor = (saved + lost) / 2
        larger = case.set({"plant.initial_scale": factor, "solve.t_end": holds * period})
        try:
            V = fc.optimize(larger, period=period, cost="V", limit=bound).run.history["V"]
        except ValueError:
            lost = factor
        else:
            saved, lost = (factor, lost) if V[-1] < V[0] / 4 else (saved, factor)
    print(f"  an input is found for {saved:.3f}, and none for {lost:.3f}", flush=True)
