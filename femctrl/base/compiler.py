"""When the kernels are compiled by Numba, and what that has cost.

``FEMCTRL_NUMBA`` decides where it is set. Otherwise a process starts in NumPy, and changes over once it has taken so
many steps that the change would have paid. That is counted in steps, so no result depends on the machine's speed.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from femctrl.base import checks

_STEPS_TO_LOAD = 10_000  # loading compiled kernels takes about two seconds, and they save 0.3 ms a step
_STEPS_TO_COMPILE = 300_000  # compiling them takes about 100 seconds
_OLDEST_NUMBA = (0, 68)
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_NOTICE = "femctrl: compiling with Numba. That takes a minute or two, and is kept for later runs."


class Compiler:
    """``seconds`` have gone into compiling kernels and loading them."""

    def __init__(self, setting: str) -> None:
        self.is_on = False
        self.seconds = 0.0
        self._sources: dict[Callable[..., Any], Callable[..., Any]] = {}
        #: For each kernel on objects, its source or, once that is on, the compiled one
        self.generic: dict[Any, Callable[..., Any]] = {}
        self._steps = 0
        self._is_free = not setting
        self._is_announced = False
        if setting and checks.choice("FEMCTRL_NUMBA", setting, ("0", "1")) == "1":
            try:
                if not _is_jit_disabled():
                    self._turn_on()
            except ImportError as error:
                raise ValueError(
                    f"FEMCTRL_NUMBA=1 needs femctrl's numba extra, but Numba does not load: {error}"
                ) from None

    def register(self, routine: Callable[..., Any], source: Callable[..., Any]) -> Any:
        """What to call now: ``routine``, or ``source`` compiled."""
        self._sources[routine] = source
        return _jitted(source) if self.is_on else routine

    def register_generic(self, call: Callable[..., Any], source: Callable[..., Any]) -> Any:
        self.generic[call] = _overloading(call, _jitted(source)) if self.is_on else source
        return call

    def count_step(self) -> None:
        self._steps += 1
        if self._is_free and self._steps in (_STEPS_TO_LOAD, _STEPS_TO_COMPILE):
            with suppress(ImportError):
                import numba

                is_usable = numba.version_info.short >= _OLDEST_NUMBA and not _is_jit_disabled()
                if is_usable and (self._steps == _STEPS_TO_COMPILE or self._is_kept()):
                    self._turn_on()

    def _is_kept(self) -> bool:
        """Whether an earlier process has left the kernels compiled."""
        folders = {_jitted(source).stats.cache_path for source in self._sources.values()}
        return all(folders) and any(any(Path(folder).glob(f"*_{_fingerprint()}-*.nbi")) for folder in folders)

    def _turn_on(self) -> None:
        from numba.core import event

        compiler = self

        class Clock(event.TimingListener):
            def on_end(self, ended: Any) -> None:
                super().on_end(ended)
                compiler.seconds = self.duration if self.done else 0.0

        class Notice(event.Listener):
            def on_start(self, began: Any) -> None:
                if not compiler._is_announced and began.data["dispatcher"].__module__.startswith("femctrl."):
                    compiler._is_announced = True
                    print(_NOTICE, file=sys.stderr)

            def on_end(self, ended: Any) -> None: ...

        event.register("numba:compiler_lock", Clock())
        event.register("numba:compile", Notice())
        self.generic = {call: _overloading(call, _jitted(source)) for call, source in self.generic.items()}
        self.is_on = True
        self._is_free = False
        compiled = {id(routine): self.register(routine, source) for routine, source in list(self._sources.items())}
        # Kernels call each other by their global names, so those are what must change.
        for names in [vars(module) for name, module in list(sys.modules.items()) if name.startswith("femctrl.")]:
            names.update({name: compiled[id(value)] for name, value in names.items() if id(value) in compiled})


def _is_jit_disabled() -> bool:
    """Whether NUMBA_DISABLE_JIT is set. The kernels' loops would then run in Python, far more slowly than NumPy."""
    from numba.core import config

    return bool(vars(config)["DISABLE_JIT"])


@cache
def _fingerprint() -> str:
    """Of all that makes Numba compile anew: the kernels' source, its own version, Python's, and the processor."""
    import numba
    from llvmlite import binding

    texts = (path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py")))
    source = b"".join(text for text in texts if b"@kernel" in text or b"@compiled_as" in text)
    toolchain = numba.__version__, sys.version_info[:2], binding.get_host_cpu_name()
    return hashlib.sha256(source + repr(toolchain).encode()).hexdigest()[:10]


def _jitted(source: Callable[..., Any]) -> Any:
    from numba import njit

    # Numba files its cache under this name, and would not notice that a kernel called from another file changed.
    source.__qualname__ = f"{source.__qualname__.removesuffix(ending := '_' + _fingerprint())}{ending}"
    try:
        return njit(source, cache=True, **_OPTIONS)
    except RuntimeError:  # no folder for the cache can be written
        return njit(source, **_OPTIONS)


def _overloading(call: Callable[..., Any], compiled: Any) -> Any:
    """Let other kernels reach ``compiled`` through ``call``, as a function or as a named tuple's method."""
    from numba import extending

    extending.overload(call, strict=False)(lambda *args: lambda *args: compiled(*args))
    _overload_methods(call.__name__)
    return compiled


@cache  # Numba asks only one overload of each name
def _overload_methods(name: str) -> None:
    from numba import extending, types

    def method(self: Any, *args: Any) -> Any:
        compiled = COMPILER.generic.get(vars(self.instance_class).get(name))
        return compiled and (lambda self, *args: compiled(self, *args))

    extending.overload_method(types.BaseNamedTuple, name, strict=False)(method)  # type: ignore[call-arg]


COMPILER = Compiler(os.environ.get("FEMCTRL_NUMBA", "").strip())
