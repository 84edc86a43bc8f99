"""The ``femctrl`` command: arguments, progress and messages."""

import io
import os
import signal
import sys
import threading
from collections.abc import Sequence

from femctrl.cli.arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status 0 for any outcome of the model, 1 when we gave up, 2 for bad input, 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)
    # The matrices are small, and BLAS threads only compete with a sweep's processes.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if arguments is None and threading.current_thread() is threading.main_thread():
        for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):  # a closed terminal stops a run as Ctrl-C does
            if signal.getsignal(getattr(signal, name)) is not signal.SIG_IGN:
                signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        if options.command == "cases":
            from femctrl.cli.cases import show

            return show(options.name, options.set)
        from femctrl.base.kernels import unmasked
        from femctrl.cli import commands

        with unmasked():
            return int(getattr(commands, options.command)(options))
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except ValueError as error:
        return _fail(str(error), 1 if getattr(error, "solver_failed", False) else 2)
    except (OSError, MemoryError) as error:
        cause = "out of memory; lower mesh.max_unknowns or solve.frames" if isinstance(error, MemoryError) else error
        advice = [note for note in getattr(error, "__notes__", []) if note.startswith("- ")]  # the command's own
        return _fail(" ".join([str(cause), *advice]), 1)


def _fail(message: str, status: int) -> int:
    print("femctrl:", "".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
    return status
