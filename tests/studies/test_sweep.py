import csv
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import femctrl as fc
from femctrl.cli import main

CASE = fc.Case({"plant": {"diffusion": 1, "initial": "sin(pi*x)"}, "solve": {"t_end": 1, "frames": 11}})
GRID = {"plant.reaction": ["-u", "5*u", "40*u"], "plant.diffusion": [1, 0.5]}


def test_rates_and_outcomes():
    result = fc.sweep(CASE, GRID)
    assert result["outcome"].tolist() == ["completed"] * 4 + ["blow_up"] * 2
    expected = [2 * (eps * np.pi**2 - growth) for growth in (-1, 5) for eps in (1, 0.5)]
    assert result["decay_rate"][:4] == pytest.approx(expected, rel=1e-5)


def test_a_stability_map_needs_no_run(tmp_path):
    result = fc.sweep(CASE.set({"plant.initial": None}), GRID, by="stability", out=tmp_path)
    expected = [growth - eps * np.pi**2 for growth in (-1, 5, 40) for eps in (1, 0.5)]
    assert result["growth_rate"] == pytest.approx(expected, rel=1e-6)
    assert result["outcome"].tolist() == ["stable"] * 3 + ["unstable"] * 3
    assert fc.sweep(CASE, GRID, out=tmp_path)["behaviour"].tolist() == ["decays"] * 3 + ["grows"] * 3


def test_the_command_fails_after_writing_every_row(tmp_path):
    assert main(["sweep", "exact-mode", "--vary", "solve.max_steps=2,1000", "--out", str(tmp_path)]) == 1
    with (tmp_path / "sweep.csv").open() as file:
        assert [row["outcome"] for row in csv.DictReader(file)] == ["solver_failed", "completed"]


def spawning(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, spawning])
def test_the_executor_changes_nothing(pool):
    with pool(2) as executor:
        assert fc.sweep(CASE, GRID, executor=executor).rows == fc.sweep(CASE, GRID).rows


@pytest.mark.slow
def test_jobs_and_a_dask_cluster_write_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed")

    def table(name, *options):
        vary = ["--vary", "plant.initial_scale=1:3:3", "--set", "solve.t_end=0.1"]
        assert main(["sweep", "basin", *vary, "--out", str(tmp_path / name), *options]) == 0
        return (tmp_path / name / "sweep.csv").read_text()

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    here, pooled = table("here"), table("pooled", "--jobs", "2")
    with distributed.LocalCluster(**options) as cluster:
        assert table("dask", "--scheduler", cluster.scheduler_address) == here == pooled


def failing(measurement):
    raise RuntimeError("no sensor")


def test_a_failed_point_is_a_row():
    result = fc.sweep(CASE, {"plant.diffusion": [-1, 1], "controller.law": ["none", "universal", failing]})
    assert result["outcome"].tolist() == ["invalid"] * 3 + ["completed", "invalid", "error"]
    assert "no sensor" in result.rows[-1]["message"]


def test_an_interrupted_sweep_resumes(tmp_path):
    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fc.sweep(CASE, GRID, out=tmp_path, progress=stop)
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 5
    with (tmp_path / "sweep.jsonl").open("a") as journal:
        journal.write('{"case": "cut sh')
    again = fc.sweep(CASE, GRID, out=tmp_path)
    assert again.reused == 4 and again.rows == fc.sweep(CASE, GRID).rows
    assert fc.sweep(CASE, GRID, out=tmp_path).reused == 6
    assert fc.sweep(CASE.set({"solve.t_end": 0.5}), GRID, out=tmp_path).reused == 0


def test_users_text_is_escaped(tmp_path):
    result = fc.sweep(CASE, {"plant.reaction": ["-u^2", "=cmd()", "<b>$\\x_{$"]}, out=tmp_path)
    with (tmp_path / "sweep.csv").open() as file:
        assert [row["plant.reaction"] for row in csv.DictReader(file)][:2] == [" -u^2", " =cmd()"]
    assert "<b>" not in result._repr_html_()
    assert r"\$\textbackslash{}x\_\{\$" in (tmp_path / "sweep.tex").read_text()


@pytest.mark.parametrize(
    ("vary", "cause"),
    [({"plant.difusion": [1]}, "did you mean"), ({"plant.diffusion": []}, "not empty"), ({}, "at least")],
)
def test_bad_grids_write_nothing(vary, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        fc.sweep(CASE, vary, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
