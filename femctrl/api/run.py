"""The result of a simulation."""

from typing import TYPE_CHECKING

from femctrl.base.types import SAME, SAME_TIME
from femctrl.expressions.function import PYTHON_OBJECT
from femctrl.io.runfolder import read_run
from femctrl.simulation.schedule import checked_end
from femctrl.system.field import Field
from femctrl.system.measurement import fluxes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D

    from femctrl.plots.figures import Panels

from collections.abc import Sequence
from typing import TYPE_CHECKING

from femctrl.model.domain import refusal_of

if TYPE_CHECKING:
    import skfem

import html
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.errors import values_of
from femctrl.analysis.report import Report
from femctrl.api.inputs import first_mesh, initial_functions
from femctrl.api.setup import Setup, drive
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.protocol import Controller
from femctrl.control.sampled import Sampled, case_keys
from femctrl.expressions.function import Function
from femctrl.io.runfolder import export
from femctrl.model.base import BasePlant
from femctrl.simulation.driver import Driver, replayed
from femctrl.system.field import Frame


@dataclass(frozen=True, eq=False, repr=False)
class Run(Report):
    """A run and its verdict. ``print(run)`` gives it in words, and ``run(x, t)`` the solution.

    The attributes are the keys of ``summary.json``; ``history`` maps each column of
    ``history.csv`` to an array.
    """

    _setups: tuple[Setup, ...] = ()  # from which its parts were made, in order; a loaded run has none

    @cached_property
    def _known(self) -> tuple[Setup, ...]:
        with suppress(ValueError):
            return self._setups or (Setup.of_case(self.case, self.record.backend),)
        return ()

    def _loop(self) -> ClosedLoopAnalysis | None:
        """None if inputs were chosen outside, as under a ``Stepper``."""
        if not self._known or (
            self.peak_input and case_keys(self._known[-1].controller)["law"] == "none" != self.case["controller"]["law"]
        ):
            return None
        return self._known[-1].analysis()

    @cached_property
    def _last_loop(self) -> ClosedLoopAnalysis | None:
        with suppress(ValueError):
            return self._known[-1].analysis() if self._known else None
        return None

    def fluxes_in(self, frame: Frame) -> dict[str, list[Field]]:
        loop = self._last_loop
        if loop is None or not frame.fields.keys() >= {*loop.equations.names.fields}:
            return {}
        return fluxes_of(loop.meshes.restore(loop.equations, frame, self.record.row(frame.t), 0.0))

    @property
    def alpha(self) -> Function | None:
        return self._setups[-1].checked_alpha if self._setups else super().alpha

    def _stored(self, t: float) -> Frame | None:
        frame = self.record.frames[int(abs(self.times - t).argmin())]
        return frame if abs(frame.t - t) <= SAME_TIME * abs(t) else None

    def _require_line(self, what: str) -> None:
        if self.record.backend.dimension > 1:
            raise refusal_of("space-time pictures", what)

    def _name(self, field: str | None) -> str:
        """Return a field's name, by default the first one's."""
        fields = self.record.frames[-1].fields
        return checks.choice("field", field or next(iter(fields)), fields)

    def state(self, t: float | None = None, field: str | None = None) -> tuple["skfem.Basis", Array]:
        """``(basis, coefficients)`` in scikit-fem at a stored time, by default the last."""
        frame = self.record.frames[-1 if t is None else int(abs(self.times - t).argmin())]
        if (t is not None and abs(frame.t - t) > SAME * abs(t)) or self._name(field) not in frame.fields:
            raise ValueError(f"no field is stored at t = {t}; see run.times, or ask for it with times=[{t}]")
        return frame.fields[self._name(field)].in_skfem()

    def __call__(self, x: object, t: object = None, field: str | None = None) -> Array:
        """A field at (x, t), by default at the last time; x and t broadcast. In 2D and 3D, x is [x, y] or [x, y, z].

        Between stored times it is solved for again from the frame before, so it meets the tolerance there too.
        A vector's components run along a further first axis.
        """
        t = np.asarray(self.t_final if t is None else t, dtype=float)
        dimension = self.record.backend.dimension
        if dimension == 1:
            x, t = np.broadcast_arrays(np.asarray(x, dtype=float), t)
        elif not np.iterable(x) or len(x := list(x)) != dimension:
            raise ValueError(f"x must have {dimension} coordinates along its first axis, as [x, y] has")
        else:
            *coordinates, t = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in x), t)
            x = np.array(coordinates)
        name = self._name(field)
        moments = np.unique(t)
        like = self.record.frames[-1].fields[name]
        u = np.empty((len(like.components()),) * (like.components()[0] is not like) + t.shape)
        if outside := [moment for moment in moments if not 0 <= moment <= self.t_final * (1 + SAME)]:
            raise ValueError(f"t must lie between 0 and {self.t_final:g}, not {outside[0]:g}")
        frames = {moment: self._stored(min(moment, self.t_final)) for moment in moments}
        missing = np.array([moment for moment, frame in frames.items() if frame is None])
        before = self.times.searchsorted(missing) - 1
        for k in np.unique(before):
            frames |= dict(zip(missing[before == k], self._between(k, missing[before == k]), strict=True))
        for moment, frame in frames.items():
            u[..., t == moment] = (
                values_of(frame, name, x[..., t == moment])
                if frame
                else self._interpolated(x[..., t == moment], moment, name)
            )
        return u[()]

    def _between(self, k: int, times: Array) -> Sequence[Frame | None]:
        for setup in reversed(self._known or self._replayable()):
            with suppress(ValueError):
                simulation = replace(setup, settings=replace(setup.settings, max_steps=None)).simulation(setup.wiring())
                if found := replayed(simulation, self.record, self.record.frames[k], times):
                    return found
        warnings.warn(
            "the equations of this part of the run are not at hand, so between stored times it is interpolated "
            "and not held to the tolerance; ask for such times with times=[...]",
            stacklevel=3,
        )
        return [None] * len(times)

    def _replayable(self) -> tuple[Setup, ...]:
        """Held inputs are in the history, so a sampled law need not be known."""
        controller = self.case["controller"]
        with suppress(ValueError):
            if "sample_period" in controller or self.updates:
                parts = {name: controller[name] for name in ("fields", "states", "events") if name in controller}
                if not self.record.totals.taps:
                    return (Setup.of_case(self.case | {"controller": parts}, self.record.backend),)
        return ()

    def _interpolated(self, x: Array, t: float, name: str) -> Array:
        from scipy.interpolate import PchipInterpolator  # slow to import

        after = int(self.times.searchsorted(t))
        near = self.record.frames[max(after - 2, 0) : after + 2]
        return PchipInterpolator([frame.t for frame in near], [frame.fields[name](x) for frame in near])(t)

    def resume(self, t_end: float, *, plant: BasePlant | None = None, controller: Controller | None = None) -> "Run":
        """The run continued to a later time.

        A loaded run needs ``plant`` or ``controller`` again if it was made from Python functions. Such a plant
        gets the parameters that the run had. A designed law stays the one that the run had.
        """
        if checks.finite("t_end", t_end) <= self.t_final * (1 + SAME):
            raise ValueError(f"t_end must be later than the run's end at {self.t_final:g}")
        if self.outcome in ("blow_up", "no_solution"):
            raise ValueError(f"a run that ended as {self.outcome} cannot be continued")
        case = self.case
        record = self.record
        plant = plant and first_mesh(plant, record.backend.mesh)[0]
        if self._setups:
            last = self._setups[-1]
            setup = replace(
                last, plant=plant or last.plant, controller=last.controller if controller is None else controller
            )
        else:
            if plant and PYTHON_OBJECT in repr([case["plant"][key] for key in case["plant"] if "initial" not in key]):
                stored = {name: value for name, value in case.get("parameters", {}).items() if name in plant.parameters}
                plant = replace(plant, parameters={**plant.parameters, **stored})
            setup = Setup.of_case(case, record.backend, plant, controller)
        wiring = setup.wiring()
        t_end = checked_end(t_end)
        options = wiring.controller.options if isinstance(wiring.controller, Sampled) else {}
        if any(case["controller"].get(name, value) != value for name, value in options.items()) or (
            options and "delay" not in case["controller"]
        ):
            record = replace(record, totals=replace(record.totals, hold=None))
        simulation = setup.simulation(wiring, setup.settings.frames)
        data = {name: value for name, value in case["plant"].items() if name.startswith("initial")}
        own = {"plant": data, "mesh": case["mesh"], "solve": {"t_end": t_end}}
        driver = Driver(simulation, wiring.controller, t_end, record)

        def result() -> Run:
            later = driver.record()
            later = replace(later, remeshings=self.remeshings + later.remeshings)
            return Run(
                **setup.summary(simulation, later, wiring.controller, own), record=later, _setups=(*self._known, setup)
            )

        return drive(driver, initial_functions(0, wiring.equations), result)

    def export(
        self,
        directory: str | os.PathLike[str],
        *,
        figures: str | None = "png",
        surface: bool = False,
        open_loop: "Run | None" = None,
    ) -> Path:
        """Write the run folder, which ``femctrl.load`` and ParaView read.

        Parameters
        ----------
        figures
            ``"png"``, ``"pdf"`` or ``"svg"``. None writes no figure, and nothing for ParaView.
        surface
            Also draw u(x, t) in perspective.
        open_loop
            A run to draw beside this one.
        """
        drawings = {}
        if surface:
            self._require_line("a surface over (x, t)")
        if figures is not None:
            from femctrl.plots import runs  # slow to import
            from femctrl.plots.figures import FORMATS, saver

            drawings = {
                f"overview.{checks.choice('figures', figures, FORMATS)}": saver(
                    lambda: runs.overview_beside(self, open_loop)
                )
            }
            drawings |= {f"surface.{figures}": saver(self.plot_surface)} if surface else {}
        return export(self, directory, drawings)

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Draw u(x, t), V and v(t) on three axes, and return them. New axes get the other fields and outputs too."""
        from femctrl.plots.runs import overview

        return overview(self, axes)

    def plot_surface(self, ax: "Axes3D | None" = None, field: str | None = None) -> "Axes3D":
        """Draw a field over (x, t) in perspective, on axes with ``projection="3d"``, and return them."""
        from femctrl.plots.runs import surface

        self._require_line("a surface over (x, t)")
        return surface(self, ax, self._name(field))

    def plot_mesh(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the element size over (x, t), or on the last mesh in 2D and 3D, and return the axes."""
        from femctrl.plots.runs import mesh

        return mesh(self, ax)

    def animate(self, path: str | os.PathLike[str], fps: float = 15, field: str | None = None) -> Path:
        """Save a field's moving profile as a GIF."""
        from femctrl.plots.fields import save_gif

        return save_gif(self, path, fps, self._name(field))

    def __repr__(self) -> str:
        return f"<Run: {self.outcome} at t = {self.t_final:.6g}>"

    def _repr_html_(self) -> str:
        from femctrl.plots.figures import inline_image

        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in [(self.behaviour, self.behaviour_message), (self.outcome, self.message), *self.facts()]
        )
        return f"<table>{rows}</table>{inline_image(self.plot)}"


def load(directory: str | os.PathLike[str]) -> Run:
    """The run that ``femctrl run`` or ``Run.export`` wrote there, with its exact fields."""
    return Run(**read_run(directory))
