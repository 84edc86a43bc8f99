import os
import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from types import SimpleNamespace

import pytest

import femctrl as fc
from femctrl.studies.workers import LocalProcesses, WorkersLost, outcomes

CASE = fc.Case({"plant": {"diffusion": 1, "initial": "sin(pi*x)"}, "solve": {"t_end": 0.1, "frames": 2}})
LOCAL = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "processes": False}
LOCAL["protocol"] = "tcp://"


def dies(measured):
    os._exit(1)


class Locked:
    """A law that cannot be pickled."""

    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, measured):
        return 0.0


@pytest.mark.parametrize(("law", "cause"), [(dies, "died"), (Locked(), "pickle")])
def test_on_local_processes_a_bad_point_costs_its_own_row(law, cause):
    result = fc.sweep(CASE, {"controller.law": ["none", law, *["none"] * 4]}, executor=LocalProcesses(2))
    assert result["outcome"].tolist() == ["completed", "error", *["completed"] * 4]
    assert cause in result.rows[1]["message"]


def test_a_broken_pool_keeps_the_finished_rows():
    with ProcessPoolExecutor(1) as pool:
        result = fc.sweep(CASE, {"controller.law": ["none", dies, "none"]}, executor=pool)
    assert result["outcome"].tolist() == ["completed", "error", "error"] and "were lost" in str(result)


class ForgetfulPool(Executor):
    """Runs one task and breaks on the next. The third it neither runs nor fails, as Python 3.11's pool may."""

    def __init__(self, *arguments, **options):
        self.submitted = 0

    def submit(self, task):
        future = Future()
        self.submitted += 1
        if self.submitted == 1:
            future.set_result(task())
        elif self.submitted == 2:
            future.set_exception(BrokenExecutor())
        return future


def test_a_task_that_a_broken_pool_forgets_is_not_waited_for(monkeypatch):
    tasks = dict.fromkeys(range(3), lambda: "done")
    found = dict(outcomes(tasks, ForgetfulPool()))
    assert found[0] == "done" and isinstance(found[1], WorkersLost) and isinstance(found[2], WorkersLost)
    monkeypatch.setattr("femctrl.studies.workers.ProcessPoolExecutor", ForgetfulPool)
    assert dict(outcomes(tasks, LocalProcesses(3))) == dict.fromkeys(range(3), "done")


def test_a_task_that_is_left_behind_when_the_others_are_cancelled_is_not_waited_for(monkeypatch):
    cancelled, forgotten = Future(), Future()
    cancelled.cancel()
    futures = [cancelled, forgotten]
    monkeypatch.setattr("femctrl.studies.workers._PATIENCE", 0.01)
    found = dict(outcomes(dict.fromkeys(range(2), print), SimpleNamespace(submit=lambda task: futures.pop(0))))
    assert isinstance(found[0], WorkersLost) and isinstance(found[1], WorkersLost)


def test_on_dask_a_point_that_cannot_be_pickled_costs_its_own_row():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(**LOCAL) as cluster, distributed.Client(cluster) as client:
        result = fc.sweep(
            CASE, {"controller.law": ["none", Locked(), "none"]}, executor=client.get_executor(pure=False)
        )
    assert result["outcome"].tolist() == ["completed", "error", "completed"]


def test_a_lost_scheduler_keeps_the_finished_rows_and_the_sweep_resumes(tmp_path):
    distributed = pytest.importorskip("distributed")
    grid = {"plant.diffusion": list(range(1, 41))}
    cluster = distributed.LocalCluster(**LOCAL)
    with distributed.Client(cluster.scheduler_address, timeout=1) as client:
        executor = client.get_executor(pure=False)
        result = fc.sweep(
            CASE, grid, executor=executor, out=tmp_path, figures=None, progress=lambda *_: cluster.close()
        )
    finished = result["outcome"].tolist().count("completed")
    assert 0 < finished < 40 and "were lost" in str(result)
    assert fc.sweep(CASE, grid, out=tmp_path, figures=None).reused == finished
