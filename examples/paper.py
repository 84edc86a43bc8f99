"""What of the paper's example is reproduced? Three plants, each without and with control."""

from pathlib import Path

import matplotlib.pyplot as plt

import femctrl as fc

CASES = {
    "paper": "As printed: ε = 0.0002",
    "paper-effective": "ε = 80, the law as printed",
    "rescue": "ε = 80, the law on demand",
}

figure, axes = plt.subplots(3, 3, figsize=(12.5, 8.5), layout="constrained")
for column, (name, title) in zip(axes.T, CASES.items(), strict=True):
    case = fc.Case.read(name).set({"solve.blow_up": 1e4})
    closed, uncontrolled = case.run(), case.set({"controller.law": "none"}).run()
    for loop, run in (("open", uncontrolled), ("closed", closed)):
        print(f"{name:16} {loop:7} {run.outcome:10} t = {run.t_final:.4g}  V = {run.history['V'][-1]:.3g}")

    closed.plot(column)
    column[0].set_title(f"{title}\n{column[0].get_title()}")
    column[1].plot(uncontrolled.history["t"], uncontrolled.history["V"], ":", color="#D55E00", label="open loop")
    column[1].legend(frameon=False, fontsize="small")

Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/paper.png", dpi=110)
