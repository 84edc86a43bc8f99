"""How does a Gmsh mesh compare with adaptation? The slope of a shock, published as -152.00516."""

from pathlib import Path

import matplotlib.pyplot as plt

import femctrl as fc

MESHES = Path(__file__).parent.parent / "meshes"

case = fc.Case.read("burgers-layer")
runs = {
    name: case.set({"mesh.file": MESHES / name, "mesh.adapt": False}).run()
    for name in ("left-layer.msh", "both-ends.msh")
}
# The mirror image, with its shock at x = 1.
mirrored = {"plant.convection": "u^2/2", "plant.actuator": "right", "mesh.file": MESHES / "right-layer.msh"}
runs["right-layer.msh"] = case.set(mirrored | {"mesh.adapt": False}).run()
runs["adaptive"] = case.run()
for name, run in runs.items():
    print(f"{name:16} {run.max_dofs:4} unknowns, slope {run.history['ux'][-1]:.6f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
runs["adaptive"].plot_mesh(axes[0]).set_title("burgers-layer")
fc.Case.read("burgers-front").run().plot_mesh(axes[1]).set_title("burgers-front")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/mesh.png", dpi=120)
