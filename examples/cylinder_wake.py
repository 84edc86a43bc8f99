"""One probe in the wake, and a cylinder that turns, stop vortex shedding in the channel of Schäfer and Turek."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import ddot, div, dot, grad, mul

import femctrl as fc


@skfem.BilinearForm
def mass(u, p, z, q, w):
    return dot(u, z)


@skfem.LinearForm
def load(z, q, w):
    return w.p * div(z) + div(w.u) * q - 0.001 * ddot(grad(w.u), grad(z)) - dot(mul(grad(w.u), w.u), z)


channel = fc.FormPlant(
    {"u": skfem.ElementVector(skfem.ElementTriP2()), "p": skfem.ElementTriP1()},
    mass=mass,
    load=load,
    boundaries={
        "inlet": ["u[0] = 6*mean*y*(0.41 - y)/0.41^2", "u[1] = 0"],
        "cylinder": ["u[0] = -v*(y - 0.2)/0.05", "u[1] = v*(x - 0.2)/0.05"],
        "walls": "u = 0",
    },
    parameters={"mean": 0.6},  # the Reynolds number is 60
    outputs={"probe": "at(u[1], 0.45, 0.2)"},
)
options = {"mesh": Path(__file__).parent.parent / "meshes" / "cylinder.msh", "adapt": False, "tolerance": 1e-3}
base = fc.steady(channel, **options)
law = fc.LQG(channel, sensors=["probe"], about=base)

kicked = fc.simulate(channel, base, 0.5, fc.Prescribed("0.01*sin(2*pi*t)^2"), **options)
shedding = kicked.resume(6, controller=fc.Prescribed(0))
held = shedding.resume(9, controller=law)

t, probe = held.history["t"], held.history["probe"]
print(f"A law of order {len(law.system.A)} takes over at t = 6.")
print(f"The probe swings by {np.ptp(probe[(t > 5) & (t < 6)]):.2g} before, and by {np.ptp(probe[t > 8.4]):.1g} after.")

x, y = np.meshgrid(np.linspace(0, 2.2, 400), np.linspace(0, 0.41, 80))
x[np.hypot(x - 0.2, y - 0.2) < 0.05] = 0.1  # inside the cylinder, which hides these points
figure, axes = plt.subplots(3, figsize=(9, 6), layout="constrained")
for ax, moment, title in zip(axes, (6, 9), ("no control", "LQG"), strict=False):
    image = ax.pcolormesh(x[0], y[:, 0], held([x, y], moment)[1], cmap="RdBu_r", vmin=-0.3, vmax=0.3, shading="gouraud")
    ax.add_patch(plt.Circle((0.2, 0.2), 0.05, color="0.4"))
    ax.plot(0.45, 0.2, "k+")
    ax.set(title=f"{title}, $t$ = {moment}", xlim=(0, 2.2), aspect="equal")
figure.colorbar(image, ax=axes[:2], label="velocity across the channel")
axes[2].plot(t, probe, t, held.history["v"])
axes[2].legend(["probe", "speed of the cylinder's surface"], frameon=False)
axes[2].set(xlabel="$t$")
figure.savefig("cylinder_wake.png", dpi=120)
