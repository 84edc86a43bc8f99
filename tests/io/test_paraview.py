import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import skfem
from known import at, cole_hopf
from matplotlib.image import imread

import femctrl as fc
from femctrl.base.checks import MAX_DEGREE

PLACES = np.array([0.003, 0.0171, 0.3, 0.77])


def paraview(*command):
    """ParaView runs on the system's Python, which a virtual environment on PATH would hide."""
    for program in {"pvpython", command[0]}:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed, so the exports were not opened in ParaView")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "VIRTUAL"))}
    environment["PATH"] = os.pathsep.join([str(Path(shutil.which(command[0])).parent), os.defpath])
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_every_degree_on_a_changing_mesh_after_a_move(tmp_path):
    paraview("pvpython", "--version")
    case = fc.Case.read("burgers-layer").set({"solve.frames": 4, "solve.times": None, "solve.tolerance": 1e-4})
    runs = {}
    for degree in range(1, MAX_DEGREE + 1):
        run = case.set({"mesh.degree": degree}).run()
        runs[str(run.export(tmp_path / "before").rename(tmp_path / f"moved é & {degree}"))] = run
    output = paraview("pvpython", Path(__file__).with_name("probe_in_paraview.py"), *runs).stdout
    for folder, found in json.loads(output.partition("FOUND")[2]).items():
        run = runs.pop(folder)
        assert found["times"] == pytest.approx(np.linspace(0, 0.510473564, 4), rel=1e-12)
        assert found["counts"] == [at(run, t, "dofs") for t in run.times] and len(set(found["counts"])) > 1
        assert found["cell_data"] == ["indicator", "size"]
        assert found["values"] == pytest.approx(cole_hopf(PLACES, run.t_final), abs=3e-4)
        assert found["values"] == pytest.approx(run(PLACES), abs=1e-6)
        assert found["surface"] == pytest.approx(cole_hopf(PLACES, run.times[1])[2], abs=3e-4)
    assert not runs


def test_a_system_has_each_field_under_its_name(tmp_path):
    paraview("pvpython", "--version")
    w = {"diffusion": 0.5, "left": "w_x = 0", "right": "w_x = 0", "initial": "1e3*cos(pi*x)"}
    fc.simulate(fc.Plant(1, fields={"w": w}), "sin(pi*x)", 0.1, frames=3).export(tmp_path)
    output = paraview("pvpython", Path(__file__).with_name("probe_in_paraview.py"), tmp_path).stdout
    (found,) = json.loads(output.partition("FOUND")[2]).values()
    assert found["values"] == pytest.approx(np.exp(-0.1 * np.pi**2) * np.sin(np.pi * PLACES), abs=1e-6)
    values, surface = found["others"]["w"]
    assert values == pytest.approx(1e3 * np.exp(-0.05 * np.pi**2) * np.cos(np.pi * PLACES), abs=1e-3)
    assert surface == pytest.approx(1e3 * np.exp(-0.025 * np.pi**2) * np.cos(0.3 * np.pi), rel=1e-4)


@pytest.mark.parametrize("name", ["rescue-open", "reactor"])
def test_the_view_script_draws_both_panels(name, tmp_path):
    fc.Case.read(name).set({"solve.blow_up": None}).run().export(tmp_path)
    # Without -noreset, Xvfb restarts between ParaView's connections and sometimes refuses one.
    done = paraview(
        "xvfb-run",
        "-a",
        "-s",
        "-screen 0 1600x900x24 -noreset",
        "pvbatch",
        tmp_path / "view.py",
        tmp_path,
        tmp_path / "view.png",
    )
    assert "Error" not in done.stderr
    picture = imread(tmp_path / "view.png")[..., :3]
    profile, surface = np.array_split(np.ptp(picture, axis=2) > 0.1, 2, axis=1)  # coloured pixels
    assert profile.any(axis=0).mean() > 0.6 and profile.any(axis=1).mean() > 0.05
    assert surface.mean() > 0.05


def test_a_series_has_the_right_volume_and_integrals_on_every_kind_of_cell(tmp_path):
    paraview("pvpython", "--version")
    grid, name = np.linspace(0, 1, 3), 'a<b & "é"'
    meshes = [skfem.MeshTet.init_tensor(grid, grid, grid), skfem.MeshTet().refined(2), skfem.MeshLine(grid)]
    meshes += [skfem.MeshHex.init_tensor(grid, grid, grid), skfem.MeshHex().refined(1), skfem.MeshTri().refined(2)]
    meshes += [skfem.MeshQuad.init_tensor(grid, grid), skfem.MeshTet2.from_mesh(meshes[0])]
    for k, mesh in enumerate(meshes):
        basis = skfem.Basis(mesh, mesh.elem())
        fc.Series(tmp_path / str(k)).write(0, basis, basis.doflocs[0], **{name: 3 + basis.zeros()})
    output = paraview("pvpython", Path(__file__).with_name("integrate_in_paraview.py"), *tmp_path.iterdir()).stdout
    found = json.loads(output.partition("FOUND")[2])
    for k, mesh in enumerate(meshes):
        integrals, size = found[str(tmp_path / str(k))], ("Length", "Area", "Volume")[mesh.dim() - 1]
        assert [integrals[key] for key in (size, "u", name)] == pytest.approx([1, 0.5, 3]), type(mesh)


def test_a_run_on_a_mesh_has_its_values_and_integrals_in_paraview(tmp_path):
    paraview("pvpython", "--version")
    cells = [(skfem.MeshTri().refined(1), degree) for degree in (1, 2, 3, 4, 8)]
    cells += [(skfem.MeshQuad().refined(1), 5), (skfem.MeshTet(), 7), (skfem.MeshHex(), 4)]
    cells += [(skfem.MeshTet(), 2), (skfem.MeshTet(), 3), (skfem.MeshQuad(), 2), (skfem.MeshHex(), 2)]
    for k, (mesh, degree) in enumerate(cells):
        plant, data = fc.Plant(1, boundaries={"others": "u_n = 0"}), f"x + ((x + 2*y)/3)^{degree}"
        fc.Stepper(plant, data, mesh=mesh, degree=degree, adapt=False).result().export(tmp_path / str(k))
    output = paraview("pvpython", Path(__file__).with_name("integrate_in_paraview.py"), *tmp_path.iterdir()).stdout
    found = json.loads(output.partition("FOUND")[2])
    for k, (mesh, p) in enumerate(cells):
        values, exact = (
            found[str(tmp_path / str(k))],
            0.5 + (3 ** (p + 2) - 2 ** (p + 2) - 1) / (2 * 3**p * (p + 1) * (p + 2)),
        )
        assert values[("Area", "Volume")[mesh.dim() - 2]] == pytest.approx(1)
        assert values["u"] == pytest.approx(exact, rel=0.05)  # ParaView integrates over flat pieces
        assert values["probe"] == pytest.approx(0.31 + 0.37**p, rel=1e-4)  # to which it locates a point
        assert "indicator" in values
