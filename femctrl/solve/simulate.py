"""The entry point: one plant, one controller, one run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femctrl import checks
from femctrl.control.protocol import Controller, Law, Prescribed, case_keys
from femctrl.control.sampled import Hold, Sampled
from femctrl.functions import Array, Function, Given
from femctrl.kernels import unmasked
from femctrl.plant import Plant
from femctrl.solve import schedule
from femctrl.solve.run import Run
from femctrl.solve.session import Session
from femctrl.solve.settings import Settings


def simulate(
    plant: Plant,
    initial: Given,
    t_end: float,
    controller: Controller | None = None,
    *,
    tolerance: float = 1e-6,
    times: Sequence[float] = (),
    frames: int = 101,
    mesh: Any = None,
    degree: int = 6,
    adapt: bool = True,
    min_size: float | None = None,
    blow_up: float | None = None,
    step: float | None = None,
    stages: int | None = None,
    max_steps: int | None = None,
    alpha: Given | None = None,
    exact: Given | None = None,
    progress: Callable[[dict[str, float]], None] | None = None,
) -> Run:
    """Run a plant from ``initial`` until ``t_end``, or until its solution ends.

    Parameters
    ----------
    initial
        u₀: an expression in ``x``, a number or a callable.
    controller
        None for v = 0, ``Prescribed``, ``Sampled``, or any other callable for a continuous loop.
    tolerance
        Error aimed at, in space and time, relative to the present max |u|.
    times, frames
        The field is stored at these times, and at about ``frames`` regular ones.
    mesh
        The first and coarsest mesh: an element count, a file, a ``skfem.MeshLine`` or nodes.
    degree, adapt, min_size
        The elements' degree, whether the mesh adapts, and the smallest size that it may use.
    blow_up
        Stop when max |u| reaches this. By default a million times the data, or a million.
    step, stages
        A fixed time step in place of error control, and the number of Radau stages.
    max_steps
        Attempted steps after which the solver gives up.
    alpha
        The α against which the decay is checked. By default the controller's, or V.
    exact
        A known solution in ``x`` and ``t``, for ``run.errors``.
    progress
        Called with each row of the history as it is made.

    Notes
    -----
    An exception from your own functions, or Ctrl-C, passes through with the run so far
    attached as its attribute ``run``.
    """
    settings = Settings(tolerance, degree, adapt, min_size, blow_up, step, stages, max_steps)
    frames = checks.whole("frames", frames, 2, checks.MAX_FRAMES)
    alpha = getattr(controller, "_alpha", "V") if alpha is None else alpha
    session = Session(plant, initial, mesh, settings, alpha, frames if frames > 2 else 0)
    session.ledger.watcher = progress
    return Driver(session, controller, t_end, times, frames, exact).run()


class Driver:
    """Takes a session through its stops. ``earlier`` is a run to continue."""

    def __init__(
        self,
        session: Session,
        controller: Controller | None,
        t_end: float,
        times: Any,
        frames: int,
        exact: Given | None,
        earlier: Run | None = None,
    ) -> None:
        _check_controller(controller, session.plant)
        self.session, self.controller, self.earlier = session, controller, earlier
        self.t_end, self.frames = (
            checks.between("t_end", checks.positive("t_end", t_end), 1e-100, 1e100),
            frames,
        )
        self.wanted = schedule.requested_times(times, self.t_end)
        self.exact = None if exact is None else Function(exact, ("x", "t"), "exact")
        self.hold = None
        self.value = controller._value if isinstance(controller, Prescribed) else None
        self.before = self.after = events = np.empty(0)
        grid, start = session.settings.step, earlier.t_final if earlier else 0.0
        if grid and self.t_end / grid > checks.MAX_FIXED_STEPS:
            raise ValueError(f"t_end / step is {self.t_end / grid:.3g}; the limit is {checks.MAX_FIXED_STEPS:,} steps")
        if isinstance(controller, Sampled):
            unchanged = earlier and all(earlier.case["controller"].get(k) == v for k, v in controller._options.items())
            self.hold = Hold(controller, earlier._state.get("hold") if earlier and unchanged else None)
            events, grid = schedule.sample_times(controller.period, self.t_end), controller.period
        elif self.value is not None:
            self.before, self.after = schedule.input_jumps(self.value, self.t_end)
            events = self.after[self.after > 1e-14 * self.t_end]
        regular = schedule.regular_frames(start, self.t_end, frames, grid, not session.settings.step)
        self.stops = schedule.stops(start, self.t_end, self.wanted, events, regular)
        stored = self.stops.is_frame.sum() * (len(session.roots) - 1) * session.settings.degree
        checks.between("the number of frames times the unknowns", stored, 0, checks.MAX_STORED_VALUES)

    @unmasked()
    def run(self) -> Run:
        session = self.session
        try:
            self._start()
            if not session.ended:
                with session.running():
                    self._drive()
        except BaseException as error:
            if not session.ledger.frames:
                raise
            session.interrupt(error)
            error.run = self._result()  # type: ignore[attr-defined]
            error.add_note(f"The run up to t = {session.march.t:.6g} is this exception's attribute `run`.")
            raise
        return self._result()

    @unmasked()
    def _start(self) -> None:
        law = None if self.hold or self.value is not None else self.controller
        if self.earlier:
            self.session.reopen(self.earlier, law, self.t_end)
        else:
            reach = 0.0 if self.value is None else abs(self.value(np.linspace(0, self.t_end, 257))).max()
            self.session.open(self.stops.times[0], law, self.t_end, reach)

    def _drive(self) -> None:
        session, march = self.session, self.session.march
        if not self.session.settings.max_steps:
            march.budget += len(self.stops.times) + (self.t_end / step if (step := session.settings.step) else 0)
        if march.branch is None and self._is_due():
            self._update()
        for t, is_event, is_frame in zip(*self.stops, strict=True):
            march.advance(float(t), None if self.value is None else self._smooth_input())
            if is_frame:
                session.ledger.keep_frame()
            if is_event:
                self._update()

    def _is_due(self) -> bool:
        """Whether to set the input at the start. A continued run may start between samples, or just after one."""
        if not isinstance(self.controller, Sampled) or self.hold is None:
            return True
        t = self.session.march.t
        samples = t / self.controller.period
        return abs(samples - round(samples)) <= 1e-9 * samples and self.hold._t != t

    def _update(self) -> None:
        if self.hold:
            self.session.hold(self.hold(self.session.measure()))
        else:
            now = np.array([self.session.march.t])
            self.session.hold(0.0 if self.value is None else float(self._smooth_input()(now)[0]), counted=False)

    def _smooth_input(self) -> Callable[[Array], Array]:
        """v(t), kept to the smooth piece that starts now."""
        value, t = self.value, self.session.march.t
        assert value is not None
        passed = int(self.after.searchsorted(t * (1 + 2e-10) + 1e-14 * self.t_end, side="right"))
        low = self.after[passed - 1] if passed else 0.0
        high = self.before[passed] if passed < len(self.before) else self.t_end
        return lambda times: value(times.clip(low, high))

    def _result(self) -> Run:
        session = self.session
        solve = {"t_end": self.t_end, "times": self.wanted.tolist(), "frames": self.frames}
        case = session.describe(case_keys(self.controller), solve)
        case["controller"]["alpha"] = session.ledger.alpha.text
        case["plant"]["exact"] = self.exact.text if self.exact else None
        run = session.result(case, self.exact, hold=self.hold._save() if self.hold else None)
        objects = {"plant": session.plant, "controller": self.controller, "alpha": session.ledger.alpha}
        return replace(run, _objects=objects | {"exact": self.exact})


def _check_controller(controller: Any, plant: Plant) -> None:
    if controller is not None and (not callable(controller) or isinstance(controller, type | Hold)):
        raise ValueError(
            f"controller must be a law, a Sampled, a Prescribed or a function, not {checks.shown(controller)}"
        )
    law = controller.law if isinstance(controller, Sampled) else controller
    if isinstance(law, Law):
        if law._plant.actuator != plant.actuator:
            raise ValueError(f"the law was designed for the {law._plant.actuator} end, but the plant has the other")
        if hasattr(law, "_gains") and not np.allclose(law._plant._interval, plant._interval, rtol=1e-9, atol=0):
            raise ValueError(
                f"the law was designed on {list(law._plant._interval)} but the run is on {list(plant._interval)}; "
                "give the plant that domain"
            )
