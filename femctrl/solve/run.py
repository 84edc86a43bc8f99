"""The result of a simulation."""

import html
import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from femctrl.control.protocol import Controller
from femctrl.functions import Array
from femctrl.plant import Plant
from femctrl.solve.ledger import Frame


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A run and its verdict. ``print(run)`` gives it in words, and ``run(x, t)`` the solution.

    The attributes are the keys of ``summary.json``; ``history`` maps each column of
    ``history.csv`` to an array.
    """

    outcome: str
    message: str
    complete: bool
    t_final: float
    growth: str | None
    decay_held: bool
    decay_rate: float | None
    balance_error: float
    resolved: bool
    notes: tuple[str, ...]
    effort: float
    peak_input: float
    updates: int
    steps: int
    remeshings: int
    max_dofs: int
    solve_seconds: float
    errors: dict[str, float | None] | None
    case: dict[str, dict[str, Any]]
    history: Mapping[str, Array]
    _frames: tuple[Frame, ...]
    _roots: Array
    _keys: Array
    _state: dict[str, Any]
    _objects: dict[str, Any] = field(default_factory=dict)  # the Python objects that it was made from

    def __post_init__(self) -> None:
        for column in self.history.values():
            column.flags.writeable = False

    @property
    def times(self) -> Array:
        """The times at which the field is stored."""
        return np.array([frame.t for frame in self._frames])

    def _stored(self, t: float) -> Frame | None:
        frame = self._frames[int(abs(self.times - t).argmin())]
        return frame if abs(frame.t - t) <= 1e-9 * abs(t) else None

    def state(self, t: float | None = None) -> tuple[Any, Array]:
        """``(basis, coefficients)`` in scikit-fem at a stored time, by default the last."""
        frame = self._frames[-1] if t is None else self._stored(t)
        if frame is None:
            raise ValueError(f"no field is stored at t = {t}; see run.times, or ask for it with times=[{t}]")
        return frame.field.space.basis, frame.field.u[frame.field.space.skfem_order]

    def __call__(self, x: Any, t: Any = None) -> Array:
        """u(x, t), by default at the last time; x and t broadcast.

        Between stored times it is interpolated, and not held to the tolerance.
        """
        x, t = np.broadcast_arrays(np.asarray(x, dtype=float), self.t_final if t is None else t)
        if t.size and t.min() == t.max():
            return self._at(x, float(t.min()))[()]
        u = np.empty(x.shape)
        for moment in np.unique(t):
            u[t == moment] = self._at(x[t == moment], float(moment))
        return u[()]

    def _at(self, x: Array, t: float) -> Array:
        if frame := self._stored(t):
            return frame.field(x)
        from scipy.interpolate import PchipInterpolator  # slow to import

        if not 0 <= t <= self.t_final:
            raise ValueError(f"t must lie between 0 and {self.t_final:g}, not {t:g}")
        after = int(self.times.searchsorted(t))
        near = self._frames[max(after - 2, 0) : after + 2]
        return PchipInterpolator([frame.t for frame in near], [frame.field(x) for frame in near])(t)

    def resume(self, t_end: float, *, plant: Plant | None = None, controller: Controller | None = None) -> "Run":
        """The run continued to a later time.

        A loaded run needs ``plant`` or ``controller`` again if it was made from Python functions.
        """
        from femctrl.resume import resume

        return resume(self, t_end, plant, controller)

    def export(self, directory: str | os.PathLike[str]) -> Path:
        """Write the run folder, which ``femctrl.load`` and ParaView read."""
        from femctrl.io.export import export

        return export(self, directory)

    def plot(self, axes: Any = None) -> Any:
        """Draw u(x, t), V beside the promised bound, and v(t) on three axes, and return them."""
        from femctrl.plots.runs import overview

        return overview(self, axes)

    def plot_mesh(self, ax: Any = None) -> Any:
        """Draw the element size over (x, t), and return the axes."""
        from femctrl.plots.runs import mesh

        return mesh(self, ax)

    def animate(self, path: str | os.PathLike[str], fps: float = 15) -> Path:
        """Save the moving profile as a GIF."""
        from femctrl.plots.animation import save_gif

        return save_gif(self, path, fps)

    def _facts(self) -> list[tuple[str, str]]:
        first = self._state["violation"]
        promise = "held" if first is None else f"did not hold, first at t = {first:.4g}"
        facts = [("decay", f"dV/dt <= -alpha(V) {promise}")] if self.steps else []
        if self.decay_rate is not None and self.outcome == "completed":
            facts.append(("fitted rate", f"V ~ exp({-self.decay_rate:.5g} t) over the second half"))
        if self.peak_input:
            updates = f", {self.updates} updates" if self.updates else ""
            facts.append(("input", f"peak |v| {self.peak_input:.5g}, effort {self.effort:.5g}{updates}"))
        if self.errors and None not in self.errors.values():
            facts.append(("error", f"L2 {self.errors['l2']:.2g}, max {self.errors['max']:.2g} against plant.exact"))
        facts.append(("balance", f"closes to {self.balance_error:.1g} of the largest V"))
        facts.append(("cost", f"{self.steps} steps, up to {self.max_dofs} unknowns, {self.solve_seconds:.2f} s"))
        return facts + [("note", note) for note in self.notes]

    def __str__(self) -> str:
        lines = [textwrap.fill(f"{self.outcome}: {self.message}", 100, subsequent_indent="  ")]
        for name, text in self._facts():
            lines.append(textwrap.fill(text, 100, initial_indent=f"  {name:<12}", subsequent_indent=" " * 14))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Run: {self.outcome} at t = {self.t_final:.6g}>"

    def _repr_html_(self) -> str:
        from femctrl.plots.figures import inline_image

        rows = "".join(
            f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in [(html.escape(self.outcome), self.message), *self._facts()]
        )
        return f"<table>{rows}</table>{inline_image(self.plot)}"
