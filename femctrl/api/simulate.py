"""The two ways to run a plant: to an end under a controller, or one held input at a time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femctrl.api.inputs import described_initial, initial_functions
from femctrl.api.run import Run
from femctrl.api.setup import Setup, drive
from femctrl.base import checks
from femctrl.base.progress import Progress, reporting
from femctrl.control.protocol import Controller, Formula, Law
from femctrl.control.sampled import Sampled
from femctrl.expressions.function import PYTHON_OBJECT, Given, InitialValue
from femctrl.linear.trajectory import signals_of
from femctrl.model.base import BasePlant
from femctrl.model.parts import input_values
from femctrl.simulation.driver import Driver
from femctrl.simulation.schedule import checked_end
from femctrl.simulation.simulation import STEPS_PER_INPUT, Simulation
from femctrl.system.measurement import Measurement

_EXPECTED_STEPS = 1000  # of a Stepper, for which a small model is made
_SHORTEST = 0.25  # of its first step; from a shorter one on, it steps on the mesh


def simulate(
    plant: BasePlant,
    initial: InitialValue,
    t_end: float,
    controller: Controller | None = None,
    *,
    alpha: Given | None = None,
    exact: Given | None = None,
    progress: Progress = None,
    **options: Any,
) -> Run:
    """Run a plant from ``initial`` until ``t_end``, or until its solution ends.

    The ``options`` are the keywords from ``tolerance`` to ``t_breaks`` below.

    Parameters
    ----------
    initial
        u₀: an expression in the coordinates, a number, a callable, or ``(basis, coefficients)`` in scikit-fem.
        For a vector it is a list of them. It may also be a table by field, or a steady state.
    controller
        None for v = 0, ``Prescribed``, ``Sampled``, or any other law, callable or ``StateSpace`` for a
        continuous loop.
    tolerance
        Error aimed at, in space and time, relative to the present size of each field and state.
        By default 1e-6 on a line, 1e-4 in 2D and 1e-3 in 3D.
    absolute_tolerance
        An error that is small enough whatever the size: a number, or a table by field and state.
    times, frames
        The field is stored at these times, and at about ``frames`` regular ones: 101 on a line, and otherwise 21.
    mesh
        The first and coarsest mesh: an element count, a file, a ``skfem.Mesh``, or a line's nodes.
    elements, nodes, file
        The same, under the names that a case has for it.
    degree, adapt, min_size
        The elements' degree, whether the mesh adapts, and the smallest size that it may use.
        The degree is by default 6 on a line. On a mesh it suits the cells, and rises while that pays.
    max_degree
        That up to which it may rise on a mesh. By default 8, unless ``degree`` is given.
    linear_solver
        ``"direct"`` or ``"iterative"`` on a mesh, in place of the choice by size.
    max_unknowns
        Beyond these a mesh is not refined, and the run is marked as not resolved: 200,000 in 2D and 150,000 in 3D.
    blow_up
        Stop when max |u| reaches this. By default a million times the data, raised while the growth is bounded.
    step, stages
        A fixed time step in place of error control, and the number of Radau stages.
    reduce
        False runs a linear plant on its whole mesh, and not on a small model of it.
    max_steps
        Attempted steps after which the solver gives up.
    x_breaks, t_breaks
        Where a Python function switches or has a narrow peak. Those of an expression are found.
    alpha
        The α against which the decay is checked. By default the controller's, or V.
    exact
        A known solution in the coordinates and ``t``, for ``run.errors``.
    progress
        True for a bar, or a function that is called with each row of the history as it is made.

    Notes
    -----
    An exception from your own functions, or Ctrl-C, passes through with the run so far
    attached as its attribute ``run``.
    """
    setup, initial = Setup.of(plant, initial, controller, options, alpha, exact)
    t_end = checked_end(t_end)
    wiring = setup.wiring()
    _ = setup.known_solution
    data = initial_functions(initial, wiring.equations)
    simulation = setup.simulation(wiring, setup.settings.frames * (setup.settings.frames > 2))
    driver = Driver(simulation, wiring.controller, t_end)

    def result() -> Run:
        record = driver.record()
        own = {"plant": {"initial": described_initial(initial)}, "solve": {"t_end": t_end}}
        return Run(**setup.summary(simulation, record, wiring.controller, own), record=record, _setups=(setup,))

    with reporting(progress is True, "simulate") as advance:
        simulation.report_to((lambda row: advance(row["t"], t_end)) if progress is True else progress or None)
        return drive(driver, data, result)


class Stepper:
    """Advance a plant under inputs that you choose as it goes.

    ``alpha`` and the ``options`` are those of ``simulate``. With ``frames``, the result keeps about so many. The
    fields, states and events of ``controller`` are solved with the plant, and its law is left for you to call.
    """

    def __init__(
        self,
        plant: BasePlant,
        initial: InitialValue,
        *,
        alpha: Given = "V",
        controller: Controller | None = None,
        **options: Any,
    ) -> None:
        law = controller.law if isinstance(controller, Sampled) else controller
        parts = law.parts if isinstance(law, Law) else None
        carried: Controller | None = Formula(None, **parts.by_kind()) if parts else None
        if carried and isinstance(controller, Sampled):  # each advance is a sample
            carried = Sampled(carried, controller.period, continuous_states=controller.options["continuous_states"])
        self._setup, initial = Setup.of(plant, initial, carried, options, None if alpha == "V" else alpha)
        self._described_initial = described_initial(initial)
        self._most_frames = options.get("frames")
        wiring = self._setup.wiring()
        self._simulation = self._setup.simulation(wiring)
        self._data = initial_functions(initial, wiring.equations)
        Simulation.open(self._simulation, self._data, 1.0, 1.0)
        self._may_reduce = self._setup.backend.defaults.reduces

    @property
    def t(self) -> float:
        return self._simulation.t

    @property
    def outcome(self) -> str | None:
        """Why the run has ended, or None while it can go on."""
        return self.result().outcome if self._simulation.ended else None

    @property
    def blow_up(self) -> float:
        """The max |u| at which the run ends. A default one is raised where the growth is bounded."""
        return self._simulation.threshold

    def measure(self) -> Measurement:
        """The state now, before the next input acts."""
        return self._simulation.measure()

    def advance(self, v: ArrayLike | Mapping[str, float], duration: float, *, keep: bool = True) -> Measurement:
        """Hold ``v`` for ``duration``, or until the run ends. ``keep`` stores the new state as a frame.

        With several inputs, ``v`` is a mapping by name or a sequence in order.
        """
        simulation = self._simulation
        names = self._simulation.equations.names.inputs
        inputs = [checks.finite(name, value) for name, value in zip(names, input_values("v", v, names), strict=True)]
        target = self.t + checks.positive("duration", duration)
        if simulation.ended:
            raise ValueError(f"the run has ended: {self.result().message}")
        if target == self.t:
            raise ValueError(f"duration {duration:g} is too short to add to t = {self.t:g}")
        if any(inputs):
            simulation.equations.require_feedback()
        for name in simulation.equations.names.unused_inputs:
            if inputs[names.index(name)]:
                raise ValueError(
                    f"{name} stands nowhere in the plant; put it in an end, a coefficient or a state's rate"
                )
        simulation.require_reachable(self.t, target)
        if self._may_reduce and signals_of(simulation.equations) == []:  # only now is it known how soon it is read
            simulation = self._simulation = self._setup.simulation(self._setup.wiring())
            simulation.open(self._data, _EXPECTED_STEPS * target, _SHORTEST * target)
        self._may_reduce = False
        with simulation.running():
            simulation.expect(target)
            simulation.grant(STEPS_PER_INPUT)
            simulation.hold_taps()
            simulation.hold(inputs)
            for t in (t for t in simulation.settings.times if self.t < t <= target):
                simulation.advance(t)
                simulation.keep_frame()
            simulation.advance(target)
            if keep:
                simulation.keep_frame()
        return self.measure()

    def result(self) -> Run:
        """The run so far."""
        record = self._simulation.record()
        setup = self._setup
        if self._most_frames:
            regular = np.linspace(0, len(record.frames) - 1, self._most_frames).round()
            frames = (frame for k, frame in enumerate(record.frames) if k in regular or frame.t in setup.settings.times)
            record = replace(record, frames=tuple(frames))
        own = {
            "plant": {"initial": self._described_initial},
            "controller": {"law": PYTHON_OBJECT},
            "solve": {"t_end": self.t},
        }
        return Run(**setup.summary(self._simulation, record, setup.controller, own), record=record, _setups=(setup,))
