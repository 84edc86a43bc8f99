"""Progress, as a bar on the standard error or as calls of the user's own function."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeAlias, TypeVar, cast

#: True for a bar, or a function of the work done and a guess at its total
Progress: TypeAlias = bool | Callable[..., None] | None

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_TICK = 0.5  # seconds
#: Whom the refinement of a mesh tells of its progress, in a study that has no other steps
ON_REFINEMENT: ContextVar[Callable[[float, float], None]] = ContextVar(
    "on_refinement", default=lambda done, total: None
)


@contextlib.contextmanager
def reporting(progress: Progress, label: str) -> Iterator[Callable[[float, float], None]]:
    """Yield the function to call with the work done and its total. A bar's clock runs while a long step holds it up."""
    if progress is not True:
        yield progress or (lambda done, total: None)
        return
    from tqdm.auto import tqdm  # slow to import

    with tqdm(desc=label, total=1.0, leave=False, miniters=0, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        has_ended = threading.Event()

        def keep_time() -> None:
            while not has_ended.wait(_TICK):
                bar.refresh()

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield lambda done, total: bar.update(min(done / total, 1.0) - bar.n)
        finally:
            has_ended.set()
            clock.join()


def with_a_bar(study: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Let a study that reports to a function take ``progress=True`` too."""

    @functools.wraps(study)
    def shown(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with reporting(cast(Progress, options.get("progress")), study.__name__) as advance:
            options["progress"] = advance
            return study(*args, **options)

    return shown


@contextlib.contextmanager
def reporting_refinement(progress: Progress, label: str) -> Iterator[None]:
    """Report each finer mesh of the work inside, as one more of a few."""
    with reporting(progress, label) as advance:
        token = ON_REFINEMENT.set(advance)
        try:
            yield
        finally:
            ON_REFINEMENT.reset(token)
