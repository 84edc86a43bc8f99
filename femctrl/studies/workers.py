"""Running many tasks on an executor, so that a failure costs as few of them as it can."""

import multiprocessing
import signal
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

#: Each task's key, with its result or with the exception that took its place.
Outcomes: TypeAlias = Generator[tuple[int, Any], None, None]
Tasks: TypeAlias = Mapping[int, Callable[[], Any]]

_LOST = "the workers or their scheduler were lost before this point was done"
#: The seconds for which others are still waited for once an executor has cancelled a task. When Dask loses its
#: scheduler, it cancels all but those whose results it was fetching, which never finish.
_PATIENCE = 10.0


class WorkersLost(RuntimeError):
    """The task has no result, because what was to run it is gone."""


class LocalProcesses(Executor):
    """So many processes on this machine, for ``outcomes``. One that dies is replaced."""

    def __init__(self, count: int) -> None:
        self.count = count


def outcomes(tasks: Tasks, executor: Executor | None) -> Outcomes:
    """Run the tasks, and yield each as it finishes. Without an executor they run here, in order."""
    if executor is None:
        yield from ((key, task()) for key, task in tasks.items())
    elif isinstance(executor, LocalProcesses):
        yield from _on_processes(tasks, executor.count)
    else:
        yield from _on_executor(tasks, executor)


def _on_executor(tasks: Tasks, executor: Executor) -> Outcomes:
    keys: dict[Future[object], int] = {}
    finished: SimpleQueue[Future[object]] = SimpleQueue()  # as_completed never hears of a future that is only cancelled
    try:
        for key, task in tasks.items():
            future = _submitted(executor, task)
            keys[future] = key
            future.add_done_callback(finished.put)
        patience = None
        while keys:
            try:
                future = finished.get(timeout=patience)
            except Empty:
                break
            yield keys.pop(future), _outcome(future)
            if _shows_broken_pool(future):
                break
            if future.cancelled():
                patience = _PATIENCE
        for future, key in keys.items():
            yield key, _outcome(future)
    finally:
        for future in keys:
            future.cancel()


def _shows_broken_pool(future: Future[object]) -> bool:
    """Whether this finished future says that its pool is broken, so that no other may be waited for.

    In Python 3.11, a task that is submitted while the pool breaks may be neither run nor failed.
    """
    return not future.cancelled() and isinstance(future.exception(), BrokenExecutor)


def _submitted(executor: Executor, task: Callable[[], object]) -> Future[object]:
    """The task's future. Dask raises at once for a task that it cannot pickle, and that is put into one too."""
    try:
        return executor.submit(task)
    except Exception as error:
        failed: Future[object] = Future()
        failed.set_exception(error)
        return failed


def _outcome(future: Future[object]) -> object:
    """The future's result or exception, without waiting. One that is not done is lost."""
    if not future.done():
        return WorkersLost(_LOST)
    try:
        return future.result()
    except (CancelledError, BrokenExecutor):
        return WorkersLost(_LOST)
    except Exception as error:
        return error


def _on_processes(tasks: Tasks, count: int) -> Outcomes:
    """A dead worker breaks its whole pool. So what was under way is run again, each task alone, to find the culprit."""
    waiting = dict(tasks)
    while waiting:
        for key in (yield from _until_broken(waiting, count)):
            if (yield from _until_broken({key: tasks[key]}, 1)):
                yield key, WorkersLost("the process that ran this point died, as it does when memory runs out")


def _until_broken(
    waiting: dict[int, Callable[[], object]], count: int
) -> Generator[tuple[int, object], None, list[int]]:
    """Take tasks from ``waiting`` and yield their outcomes. Returns the keys that were lost if a worker died."""
    running: dict[Future[object], int] = {}
    lost: list[int] = []
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, initializer=_leave_signals_to_parent) as pool:
        try:
            while (running or waiting) and not lost:
                while waiting and len(running) < count:
                    key = next(iter(waiting))
                    running[_submitted(pool, waiting.pop(key))] = key
                finished = wait(running, return_when=FIRST_COMPLETED).done
                if any(map(_shows_broken_pool, finished)):
                    finished = set(running)
                for future in finished:
                    key = running.pop(future)
                    outcome = _outcome(future)
                    if isinstance(outcome, WorkersLost):
                        lost.append(key)
                    else:
                        yield key, outcome
        finally:
            if running or lost:
                for worker in set(multiprocessing.active_children()) - others:  # or the pool waits for their tasks
                    worker.terminate()
    return lost


def _leave_signals_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
