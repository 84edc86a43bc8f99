"""The life of one run: its start from the data, its inputs, and its result."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from femctrl import checks
from femctrl.control.protocol import Controller, Law
from femctrl.fem import data as initial_data
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement, measure_field
from femctrl.fem.operator import Operator
from femctrl.fem.space import Space
from femctrl.fem.transfer import project
from femctrl.fem.tree import Tree
from femctrl.functions import PYTHON_OBJECT, Function, Given, class_k
from femctrl.kernels import unmasked
from femctrl.plant import Plant
from femctrl.solve import report, solvability, verdict
from femctrl.solve.branch import Branch
from femctrl.solve.feedback import Feedback
from femctrl.solve.layers import Layers
from femctrl.solve.ledger import Ledger
from femctrl.solve.march import March
from femctrl.solve.mesher import Mesher
from femctrl.solve.run import Run
from femctrl.solve.settings import Settings, first_mesh

STEP_BUDGET = 50_000
STEPS_PER_INPUT = 100  # added to the default budget at every sample
BLOW_UP_FACTOR = 1e6
TOTALS = (
    "steps",
    "max_dofs",
    "updates",
    "cut_steps",
    "peak_input",
    "violation",
    "vanished",
    "floored",
    "unresolved",
    "captured",
)


class Session:
    """Checks the input when made. ``open`` or ``reopen`` then gives it a ``march``."""

    def __init__(
        self, plant: Plant, initial: Given, mesh: Any, settings: Settings, alpha: Given, frames: int = 0
    ) -> None:
        if not isinstance(plant, Plant):
            raise ValueError(f"plant must be a femctrl.Plant, not {checks.shown(plant)}")
        self.plant, self.roots = first_mesh(plant, mesh)
        checks.whole("elements times degree", (len(self.roots) - 1) * settings.degree, 1, checks.MAX_UNKNOWNS)
        self.settings, self.initial = settings, Function(initial, ("x",), "initial")
        self.ledger = Ledger(class_k(alpha), settings.tolerance, frames)
        self.ended: verdict.Ended | None = None
        self.seconds, self.complete, self.discontinuous = 0.0, True, False
        self.march: March
        self._counted_at: int | None = None

    def open(self, first_stop: float | None, law: Controller | None, duration: float = 1.0, reach: float = 0) -> None:
        """Fit the first mesh and record the first row. ``reach`` is the size of a prescribed input."""
        with self.running():
            plant, interval = self.plant, (float(self.roots[0]), float(self.roots[-1]))
            data = initial_data.initial_data(self.initial, interval, self.settings.tolerance)
            exact = data.field
            plant._C.checked(exact.u)
            plant._R.checked(exact.u, exact.space.x, 0.0)
            size = exact.peak()[0]
            threshold = self.settings.blow_up or BLOW_UP_FACTOR * max(size, reach, 1.0)
            if threshold <= size:
                raise ValueError(f"blow_up must be above the initial data's max|u| = {size:.6g}, not {threshold:g}")

            mesher = Mesher(plant, self.settings, Tree(self.roots), duration)
            on_data = Operator(plant, exact.space)
            mesher.fit(exact, 0.0, (data, Layers.at(data.corners, on_data, exact.u, 0.0, first_stop or duration)))
            operator = mesher.operator
            slope = initial_data.data_slope(self.initial, data, plant._end)
            self.march = March(mesher, self.ledger, exact, 0.0, plant._inward * plant.diffusion * slope)
            self.march.data, self.march.rough = data, np.append(data.corners, interval)
            self.march.threshold, self.march.budget = (
                min(threshold, 1e70),
                self.settings.max_steps or STEP_BUDGET,
            )
            self.discontinuous = bool(data.jumps.size)

            shown = start = data.on(operator.space)
            if data.corners.size and self.settings.adapt:  # the mesh does not chase corners, so show the data
                space = Space(exact.space.nodes, max(exact.space.degree, self.settings.degree))
                operator, shown = Operator(plant, space), Field(space, exact(space.x))
            self._first = measure_field(operator, shown.u, 0.0, slope)
            try:
                if law is not None:
                    self._close_loop(law, start, self.discontinuous)
            finally:
                self.ledger.open(self._first, mesher.operator.space.dofs)
                if self.march.branch:
                    self.ledger.row["v"] = self.march.value

    def _close_loop(self, law: Controller, state: Field, discontinuous: bool) -> None:
        """Keep u at the actuator and solve the law for the flux; or, if it ignores the flux, jump."""
        march, operator, end = self.march, self.march.mesher.operator, self.plant._end
        law = law._continuous_from(self._first) if isinstance(law, Law) else law
        feedback = Feedback(law, operator)
        start = project(state, operator.space, self.plant._ends(march.value))
        if not np.isfinite(gap := feedback.gap(start.u, march.t)(march.sigma)):
            raise verdict.bad_input(march.t, gap)
        rough = discontinuous or abs(march.field.u[~end]) > initial_data.JUMP * abs(march.field.u).max()
        if rough and solvability.reads_phi(law, self._first):
            raise verdict.rough_start()
        if solvability.ignores_flux(feedback, start, march.t):
            if (v := solvability.consistent_input(feedback, start, march.t)) is None:
                raise verdict.no_start(march.value)
            if abs(v - march.value) > self.settings.tolerance * abs(start.u).max():
                march.jump(v)
            if abs(v) >= march.threshold:
                raise verdict.input_blow_up(march.t, v, march.threshold)
        else:
            if (sigma := solvability.nearest_flux(feedback, start, march.t, march.sigma)) is None:
                raise verdict.no_start(march.value)
            march.sigma, self._first = sigma, self._first._with_flux(sigma)
        march.branch = Branch(law)

    def reopen(self, run: Run, law: Controller | None, duration: float) -> None:
        """Start where ``run`` stopped."""
        state, last = run._state, run._frames[-1]
        self.ledger.reopen(dict(run.history), list(run._frames))
        for name in TOTALS:
            setattr(self.ledger, name, state[name])
        self.seconds, self.discontinuous = run.solve_seconds, state["discontinuous"]
        mesher = Mesher(self.plant, self.settings, Tree(self.roots, run._keys), duration)
        mesher.fit(last.field, last.t)
        slope = float(run.history["ux"][-1])
        self.march = March(mesher, self.ledger, last.field, last.t, self.plant._inward * self.plant.diffusion * slope)
        self.march.threshold = self.settings.blow_up or state["threshold"]
        self.march.budget = self.settings.max_steps or STEP_BUDGET
        self._first = measure_field(Operator(self.plant, last.field.space), last.field.u, last.t, slope)
        if law is None:
            self.march.jump(float(run.history["v"][-1]))
        else:
            with self.running():
                self._close_loop(law, last.field, False)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Time the work inside, and turn its early end into the outcome."""
        began = time.perf_counter()
        try:
            with np.errstate(all="ignore"), unmasked():
                yield
        except verdict.Ended as ended:
            self.ended = ended
        finally:
            self.seconds += time.perf_counter() - began

    def interrupt(self, error: BaseException) -> None:
        cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"{type(error).__name__} ({error})"
        message = f"Incomplete: {cause} stopped the run at t = {self.march.t:.6g}. The history up to there is kept."
        self.ended, self.complete = verdict.Ended("solver_failed", message), False

    def measure(self) -> Measurement:
        if not self.march.attempts:
            return self._first
        frame, row = self.ledger.latest, self.ledger.row
        operator = self.march.mesher.operator
        if operator.space is not frame.field.space or operator.viscosity is not frame.viscosity:
            operator = Operator(self.plant, frame.field.space, frame.viscosity)
        return measure_field(operator, frame.field.u, row["t"], row["ux"])

    def hold(self, v: float, counted: bool = True) -> None:
        """Apply v from now on, and put it in the present row."""
        march, ledger = self.march, self.ledger
        if not np.isfinite(v):
            raise verdict.bad_input(march.t, v)
        self._counted_at = ledger.steps if counted and v != (march.value if ledger.steps else 0.0) else None
        ledger.updates += self._counted_at is not None
        ledger.row["v"] = v
        if abs(v) >= march.threshold:
            raise verdict.input_blow_up(march.t, v, march.threshold)
        if not self.settings.max_steps:
            march.budget += STEPS_PER_INPUT
        march.jump(v)

    @property
    def _unapplied(self) -> bool:
        """Whether the last update came too late to act, as one at t_end does."""
        return self._counted_at == self.ledger.steps

    def describe(self, controller: dict[str, Any], solve: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """The run as a case, with every default filled in."""
        plant, numerics = self.plant, vars(self.settings) | {"blow_up": self.march.threshold}
        mesh = {name: numerics.pop(name) for name in ("degree", "adapt", "min_size")}
        uniform = np.array_equal(self.roots, np.linspace(self.roots[0], self.roots[-1], len(self.roots)))
        first = {"elements": len(self.roots) - 1} if uniform else {"nodes": self.roots.tolist()}
        return {
            "plant": {
                "diffusion": plant.diffusion,
                "convection": plant._C.text,
                "reaction": plant._R.text,
                "initial": self.initial.text,
                "actuator": plant.actuator,
                "domain": self.roots[[0, -1]].tolist(),
            }
            | ({"terms": PYTHON_OBJECT} if plant.terms else {}),
            "controller": {"alpha": self.ledger.alpha.text} | controller,
            "solve": solve | numerics,
            "mesh": first | mesh,
        }

    def result(self, case: dict[str, dict[str, Any]], exact: Function | None = None, **state: Any) -> Run:
        ledger, ended = self.ledger, self.ended
        history, frames = ledger.history(), ledger.all_frames(ended is not None)
        state |= {name: getattr(ledger, name) for name in TOTALS}
        state |= {"threshold": self.march.threshold, "discontinuous": self.discontinuous}
        balance = float(abs(history["balance"]).max() / (history["V"].max() or 1))
        return Run(
            outcome=ended.outcome if ended else "completed",
            message=ended.message if ended else report.completed(history),
            complete=self.complete,
            t_final=float(history["t"][-1]),
            growth=ended.growth if ended else None,
            decay_held=ledger.violation is None,
            decay_rate=report.decay_rate(history),
            balance_error=balance,
            resolved=ledger.unresolved is None,
            notes=report.notes(ledger, self.settings, self.discontinuous, balance),
            effort=float(history["effort"][-1]),
            peak_input=ledger.peak_input,
            updates=ledger.updates - self._unapplied,
            steps=ledger.steps,
            remeshings=self.march.mesher.changes,
            max_dofs=ledger.max_dofs,
            solve_seconds=self.seconds,
            errors=None if exact is None else report.errors(frames[-1], exact, self.plant._end),
            case=case,
            history=history,
            _frames=tuple(frames),
            _roots=self.roots,
            _keys=self.march.mesher.tree.keys,
            _state=state,
        )
