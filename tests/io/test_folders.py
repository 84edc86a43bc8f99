import errno
import json

import meshio
import numpy as np
import pytest
from known import DATA, X, at, mode

import femctrl as fc
from femctrl.io import vtk

MODE = fc.Case.read("exact-mode").set({"solve.t_end": 1, "solve.frames": 5})


def listing(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_a_run_reopens_exactly(tmp_path):
    run = fc.Case.read("burgers-layer").set({"solve.frames": 5, "mesh.min_size": 0.03}).run()
    loaded = fc.load(run.export(tmp_path / "first"))
    assert str(loaded) == str(run) and loaded.case == run.case
    assert all(np.array_equal(loaded.history[name], column) for name, column in run.history.items())
    assert all(np.array_equal(loaded.state(t)[1], run.state(t)[1]) for t in run.times)
    loaded.export(tmp_path / "second")
    for name in listing(tmp_path / "first") - {"fields.npz"}:
        assert (tmp_path / "first" / name).read_bytes() == (tmp_path / "second" / name).read_bytes()


def test_format_1_opens_and_continues():
    run = fc.load(DATA / "format-1")
    assert run(X, 0.5) == pytest.approx(mode(X, 0.5), abs=1e-8)
    assert run.resume(2)(X) == pytest.approx(mode(X, 2), abs=1e-8)


def test_format_5_opens_and_continues_a_sampled_loop_on_a_mesh():
    """The mean of u gains a tenth of its distance from 301 at each sample."""
    run = fc.load(DATA / "format-5")
    assert 301 - run.history["mean"][-1] == pytest.approx(0.9**2, rel=1e-4)
    assert 301 - run.resume(0.5).history["mean"][-1] == pytest.approx(0.9**5, rel=1e-4)


def test_format_3_opens_and_continues_with_a_delay_a_table_and_a_wave():
    """u_t = −u_x from 0, with u(0) = inlet(t) + u(1, t − 0.25) / 2. The inlet's table has t³."""
    run = fc.load(DATA / "format-3-waves")

    def entering(t):
        return 0 * t if t.max() < 0 else t.clip(0) ** 3 + entering(t - 1.25) / 2

    assert run(X, 1.2) == pytest.approx(entering(1.2 - X), abs=1e-4)
    assert run.resume(2)(X) == pytest.approx(entering(2 - X), abs=1e-3)


def test_a_sampled_run_continues_between_samples(tmp_path):
    fc.Case.read("counter-sampled").set({"solve.t_end": 0.11, "solve.frames": 2}).run().export(tmp_path)
    run = fc.load(tmp_path).resume(0.2)
    assert [at(run, t, "V") for t in (0.02, 0.2)] == pytest.approx([1.99794467, 0.109917859], rel=1e-6)
    assert run.balance_error < 1e-7


def test_delay_and_noise_continue(tmp_path):
    case = fc.Case.read("gym-parabolic").set({"solve.frames": 2, "solve.t_end": 0.06})
    case = case.set({"controller": {"sample_period": 0.01, "delay": 2, "noise": 0.1, "trigger": 0.1}})
    whole, continued = case.run(), fc.load(case.set({"solve.t_end": 0.03}).run().export(tmp_path)).resume(0.06)
    assert continued(X) == pytest.approx(whole(X), abs=1e-5)
    assert (continued.updates, continued.effort) == pytest.approx((whole.updates, whole.effort), rel=1e-5)


def test_a_run_continues_under_another_controller():
    run = fc.simulate(fc.Plant(1, "u"), 0, 0.1, frames=2)
    assert at(run.resume(0.3, controller=fc.Sampled(lambda m: 10 * m.t, 0.1)), 0.3, "effort") == pytest.approx(0.5)
    assert run.resume(0.3, controller=fc.Prescribed(2)).effort == pytest.approx(0.8)
    moving = fc.simulate(fc.Plant(1, "u"), "sin(pi*x)", 0.1, frames=2)
    assert moving.resume(0.2, controller=fc.UniversalLaw(fc.Plant(1, "u"))).outcome == "no_solution"


def test_python_functions_must_be_given_again(tmp_path):
    plant = fc.Plant(1, 0, lambda u: 2 * u)
    loaded = fc.load(fc.simulate(plant, "sin(pi*x)", 0.1, frames=2).export(tmp_path))
    with pytest.raises(ValueError, match=r"plant\.reaction was a Python object"):
        loaded.resume(0.2)
    assert loaded.resume(0.2, plant=plant)(0.5) == pytest.approx(np.exp(0.4 - 0.2 * np.pi**2), rel=1e-6)


def test_frames_carry_the_field_sizes_and_indicator(tmp_path):
    MODE.run().export(tmp_path)
    frame, surface = meshio.read(tmp_path / "frames" / "u_00004.vtu"), meshio.read(tmp_path / "spacetime.vtu")
    assert frame.point_data["u"] == pytest.approx(mode(frame.points[:, 0], 1), abs=1e-8)
    assert frame.cell_data["size"][0].sum() == pytest.approx(1) and 0 < frame.cell_data["indicator"][0].max() < 1e-8
    assert surface.point_data["u"] == pytest.approx(mode(*surface.points.T[:2]), abs=1e-8)


def test_a_second_run_replaces_only_its_own_files(tmp_path):
    MODE.run().export(tmp_path)
    mine = {"notes.txt", "frames/keep.vtu", "frames/u_00099.vtu"}
    for name in mine:
        (tmp_path / name).write_text("mine")
    MODE.set({"solve.frames": 2}).run().export(tmp_path)
    assert {name for name in listing(tmp_path) if "frames" in name} - mine == {
        "frames/u_00000.vtu",
        "frames/u_00001.vtu",
    }
    assert all((tmp_path / name).read_text() == "mine" for name in mine)


def test_a_users_file_is_never_overwritten(tmp_path):
    (tmp_path / "history.csv").write_text("mine")
    with pytest.raises(ValueError, match="femctrl did not write it"):
        MODE.run().export(tmp_path)
    assert listing(tmp_path) == {"history.csv"}


def test_the_manifest_cannot_name_files_elsewhere(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "precious").write_text("mine")
    (tmp_path / "out" / ".femctrl.json").write_text(json.dumps({"run": ["../precious", str(tmp_path / "precious")]}))
    MODE.run().export(tmp_path / "out")
    assert (tmp_path / "precious").exists()


def test_a_full_disk_leaves_the_history_marked_incomplete(tmp_path, monkeypatch):
    def full(path, frame, vectors):
        path.write_text("<half a fi")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(vtk, "write_frame", full)
    with pytest.raises(OSError, match="No space"):
        MODE.run().export(tmp_path)
    assert listing(tmp_path) == {".femctrl.json", "summary.json", "history.csv", "fields.npz"}
    loaded = fc.load(tmp_path)
    assert not loaded.complete and at(loaded, 1, "v") == pytest.approx(mode(0, 1))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("summary.json", '{"format": 99}', "upgrade femctrl"),
        ("summary.json", "{", "summary.json"),
        ("fields.npz", "PK", "fields.npz"),
        ("history.csv", "t\n0\n", "does not end"),
    ],
)
def test_damaged_folders(tmp_path, name, content, cause):
    for path in (DATA / "format-1").iterdir():
        (tmp_path / path.name).write_bytes(content.encode() if path.name == name else path.read_bytes())
    with pytest.raises(ValueError, match=cause):
        fc.load(tmp_path)


def test_sizes_that_add_up_but_are_impossible(tmp_path):
    for path in (DATA / "format-1").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    with np.load(tmp_path / "fields.npz") as stored:
        arrays = dict(stored)
    arrays["shape"][:2, 0] = -1, arrays["shape"][:2, 0].sum() + 1
    np.savez(tmp_path / "fields.npz", **arrays)
    with pytest.raises(ValueError, match="size below one"):
        fc.load(tmp_path)


def test_the_nodes_of_stored_cubic_tetrahedra_are_moved():
    x, y, z = points = np.random.default_rng(0).uniform(size=(3, 20))
    run = fc.load(DATA / "format-3-cubic")
    assert run(points) == pytest.approx(x**3 + y**2 * z, abs=1e-8)
    assert run.resume(0.02)(points) == pytest.approx(x**3 + y**2 * z, abs=1e-8)


def test_a_stored_run_with_the_old_names_of_a_velocitys_derivatives_resumes():
    run = fc.load(DATA / "format-3-names").resume(0.5)
    damping = 0.05 * np.pi**2
    frequency = (np.pi**2 - damping**2) ** 0.5
    speed = -(np.pi**2) / frequency * np.exp(-damping / 2) * np.sin(frequency / 2)
    assert run.history["b"][-1] == pytest.approx(speed * np.pi * np.cos(np.pi / 4), rel=1e-3)
