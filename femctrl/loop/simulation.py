"""The life of one run: its start from data or from a frame, its inputs, and its record."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace

import numpy as np

from femctrl.adapt.coefficients import CoefficientFeatures, with_nodes_at
from femctrl.adapt.data import JUMP, Data
from femctrl.adapt.hidden import PeakSearch
from femctrl.adapt.layers import YoungLayers
from femctrl.adapt.mesher import MeshAdapter
from femctrl.adapt.transport import transport
from femctrl.adapt.tree import Floor, Tree
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.compiler import COMPILER
from femctrl.base.kernels import unmasked
from femctrl.control.protocol import Law
from femctrl.control.sampled import Sampled
from femctrl.control.wiring import Wiring
from femctrl.expressions.function import Function, Given
from femctrl.expressions.operations import STEPS
from femctrl.expressions.tree import Node, walk
from femctrl.fem.measure import Measurement, measurement
from femctrl.fem.state import State, switches_with_state
from femctrl.loop.blowup import BLOW_UP_FACTOR, LARGEST, Thresholds
from femctrl.loop.endings import Ended
from femctrl.loop.record import Frame, Record
from femctrl.loop.recorder import Recorder
from femctrl.loop.schedule import Breaks
from femctrl.loop.settings import Settings
from femctrl.loop.timeloop import TimeLoop
from femctrl.start import initial
from femctrl.start.solvability import in_time, reads_phi
from femctrl.start.starter import Starter

STEP_BUDGET = 50_000  # attempts; the longest runs that end well take about half
STEPS_PER_INPUT = 100  # added to the default budget at every sample and jump
_STUCK = ("stalled", "too_slow", "out_of_steps", "no_mesh")


def _jump_with_state(trees: Iterable[Node]) -> bool:
    return any(each.op in STEPS and each.names - {"x", "t"} for each in walk(trees))


class Simulation:
    """``open`` or ``reopen`` gives it a ``loop``. ``horizon`` is the time up to which the run is expected to go."""

    def __init__(
        self, wiring: Wiring, roots: Array, settings: Settings, alpha: Function, spare_frames: int = 0
    ) -> None:
        self.equations, self.roots, self.settings = wiring.equations, roots, settings
        unknowns = (len(roots) - 1) * settings.degree * len(self.equations.dynamics(False).fields)
        checks.whole("elements times degree", unknowns, 1, checks.MAX_UNKNOWNS)
        self.recorder = Recorder(self.equations, alpha, settings.tolerance, spare_frames)
        self.ended: Ended | None = None
        self.seconds = self.compile_seconds = 0.0
        self.has_begun = False  # until it has begun, a ValueError is one of bad input
        self.loop: TimeLoop
        self._function = wiring.function
        self._is_limited = isinstance(wiring.controller, Sampled) and bool(wiring.controller.options["limit"])
        self._counted_at: int | None = None
        self._breaks = Breaks()

    @property
    def t(self) -> float:
        return self.loop.state.t

    def open(self, fields: Mapping[str, Given], horizon: float, first_stop: float) -> None:
        """Fit the first mesh and record the first row. ``fields`` has u's data, and may replace any other field's."""
        with self.running():
            settings, totals = self.settings, self.recorder.totals
            data, slopes = initial.initial_fields(self.equations, fields, settings.tolerance, settings.x_breaks)
            exact = initial.exact_state(self.equations, data, slopes, settings.degree)
            if self.equations.is_dirichlet:
                exact = exact.changed("v", data["u"].field.u[-self.equations.side])
            initial.require_sound(exact)
            totals.discontinuous = any(each.jumps.size for each in data.values())
            totals.threshold = self._threshold(exact.field().peak()[0], horizon)
            totals.is_threshold_default = not settings.blow_up
            mesher = self._mesher(exact, None, horizon)
            moves, corners = transport(exact), np.concatenate([each.corners for each in data.values()])
            mesher.fit(
                data, YoungLayers.at(corners, moves, exact.system.space.length, first_stop), mesher.floor(exact, moves)
            )
            # The mesh does not chase corners, and its third derivatives are poor, so there the data are shown.
            shows_data = (corners.size and settings.adapt) or any(field.helper for field in self.equations.fields)
            self._begin(exact, data, mesher, horizon, bool(shows_data))

    def _threshold(self, size: float, horizon: float) -> float:
        reach, equations = 0.0, self.equations
        if equations.is_prescribed:
            prescribed = Function(equations.input, ("t",), "controller.value")
            reach = abs(prescribed.checked(np.linspace(0, horizon, 4097))).max()
        threshold = self.settings.blow_up or BLOW_UP_FACTOR * max(size, reach, 1.0)
        if threshold <= size:
            raise ValueError(f"blow_up must be above the initial data's max|u| = {size:.6g}, not {threshold:g}")
        return float(min(threshold, LARGEST))

    def _mesher(self, state: State, tree: Tree | None, horizon: float) -> MeshAdapter:
        """With a node on each jump or kink of a coefficient, and small elements on each narrow feature."""
        equations, settings = self.equations, self.settings
        typical = {name: 0.7313 * abs(field.u).max() or 0.7313 for name, field in state.fields().items()}
        typical |= {name: value for name, value in state.scalars().items() if name in equations.rates and value}
        self._features = CoefficientFeatures(equations, typical, {"x": settings.x_breaks, "t": settings.t_breaks})
        found = self._features.in_x((0.0, horizon))
        tree = tree or Tree(with_nodes_at(self.roots, found.breaks[:, 1], settings.adapt))
        mesher = MeshAdapter(equations, settings.resolution, tree, horizon)
        mesher.pin("coefficients", found.narrow)
        mesher.pin_kernels(state, list(equations.coefficients().values()))
        varying = [tree for field in equations.fields for tree in (field.capacity, field.diffusion)]
        if _jump_with_state(
            each for each in walk(varying) if each.op in STEPS and each.free & {"x", *equations.tables}
        ):
            self.recorder.totals.doubts["front"] = True
        if len(found.narrow) and (unseen := mesher.unseen()).size:
            self.recorder.totals.doubts["unseen"] = float(unseen[0])
        return mesher

    def _begin(
        self, state: State, data: Mapping[str, Data] | None, mesher: MeshAdapter, horizon: float, as_it_is: bool
    ) -> None:
        """``as_it_is`` measures ``state`` itself, and not what the first mesh holds of it."""
        totals = self.recorder.totals
        thresholds = Thresholds(state, totals.threshold, totals.is_threshold_default, self._is_limited)
        starter = Starter(state, data, self._function)
        self.loop = TimeLoop(starter, mesher, self.recorder, self.settings, thresholds)
        self.loop.watchdog.budget = self.settings.max_steps or STEP_BUDGET
        self._first = state if as_it_is else starter.placed(mesher.system)
        integrals = PeakSearch((), self.equations.readings, self.equations.scope.pointwise)
        self._first = integrals.resolving(self._first, self.settings.tolerance)
        self._moving = [tree for tree in self.equations.coefficients().values() if switches_with_state(tree)]
        v = None
        try:
            if self._function is not None:
                self.has_begun = True
                self._follow_function(starter)
            self.expect(horizon)
            self.has_begun = True
            if state.system.dynamics.gap is not None:
                v = self._close_loop(starter, mesher)
        finally:
            if not self.recorder.frames:
                self.recorder.open(self._first, mesher.system.space.dofs * mesher.system.layout.count)
                self.recorder.row["v"] = self.recorder.row["v"] if v is None else v

    def _follow_function(self, starter: Starter) -> None:
        first = measurement(self._first)
        if isinstance(starter.function, Law):
            starter.follow(starter.function.continuous_from(first))
        assert starter.function is not None
        if (tree := in_time(starter.function, first)) is not None:
            self._features.add("the controller", tree)

    def _close_loop(self, starter: Starter, mesher: MeshAdapter) -> float:
        """Solve the continuous loop's equation at the first state, and return v."""
        starter.earliest = (self._breaks.window(self.t) or (-math.inf,))[0]
        placed, tolerance = starter.placed(mesher.system), self.settings.tolerance
        gap = starter.problem.residual(np.array([placed.t]), placed.y[None], 0 * placed.y[None])[0, -1]
        if not np.isfinite(gap):
            raise Ended("bad_input", self.t, v=gap)
        met, u, side = starter.met(placed), placed.field().u, self.equations.side
        if starter.function is not None and starter.branch:
            far_jump = met is not None and abs(met.field().u[side - 1] - u[side - 1]) > JUMP * abs(u).max()
            is_rough = far_jump or (self.recorder.totals.discontinuous and not self.t)
            if is_rough and reads_phi(starter.function, measurement(self._first)):
                raise Ended("rough_start", self.t)
        if met is None:
            raise Ended("no_start", self.t, v=float(u[-side]) if starter.branch else None)
        v = float(met.y[-1])
        self.loop.thresholds.follow_input(self.t, v)
        if abs(met.field().u[-side] - u[-side]) > tolerance * abs(u).max():
            starter.disturb([])
        elif starter.branch:
            slope = met.scalars()[f"u_x@{side}"]
            self._first = self._first.changed(f"u_x@{side}", slope)
            starter.state = starter.state.changed(f"u_x@{side}", slope)
        self._first = self._first.changed("v", v)
        return v

    def reopen(self, record: Record, frame: Frame, horizon: float, fields: Mapping[str, Given]) -> None:
        """Start from a frame of an earlier run, with its history up to there. ``fields`` has those that it lacks."""
        row, equations, rows = record.row(frame.t), self.equations, record.history["t"] <= frame.t
        self.recorder.reopen(
            {name: column[rows] for name, column in record.history.items()},
            [each for each in record.frames if each.t <= frame.t],
            deepcopy(record.totals),
        )
        self.seconds, self.compile_seconds = record.seconds, record.compile_seconds
        self.recorder.totals.threshold = self.settings.blow_up or record.totals.threshold
        with self.running():
            data, slopes = initial.initial_fields(equations, {**fields, **frame.fields}, self.settings.tolerance, ())
            scalars = slopes | {name: row.get(name, np.nan) for name in equations.rates}
            scalars |= {f"u_x@{equations.side}": row["ux"], "v": record.row(frame.t * (1 - 1e-11))["v"]}
            state = initial.exact_state(equations, data, scalars, self.settings.degree)._replace(t=frame.t)
            space, tree = frame.field.space, Tree(record.roots)
            if frame.t:  # the first frame may hold the data on a mesh of their own
                tree = tree.refined(space.at(np.array([0.5])).ravel(), space.sizes, Floor(0, 0))
            mesher = self._mesher(state, tree, horizon)
            unfitted = {name: each for name, each in data.items() if not frame.t or name not in frame.fields}
            corners = np.concatenate([np.empty(0), *(each.corners for each in unfitted.values())])
            layers = YoungLayers.at(corners, transport(state), space.length, horizon - frame.t)
            mesher.fit(unfitted, layers, mesher.floor(state))
            self._begin(
                state,
                {n: d if n in unfitted else d._replace(corners=np.empty(0)) for n, d in data.items()},
                mesher,
                horizon,
                True,
            )
            self.loop.thresholds.recall(record.history, int(rows.sum()))

    def expect(self, horizon: float) -> None:
        """Find what happens in the equations from now until then."""
        times, loop = (self.t, horizon), self.loop
        self._breaks = Breaks(self._features.in_t(times), self._features.spots(times), loop.mesher, self._breaks.passed)
        loop.limit = self._breaks.limit if self._breaks.limits and not self.settings.step else None
        loop.expect(horizon, self._breaks.limits > 0 or self._features.vary_in(times))
        if not self._breaks.spots.complete:
            self.recorder.totals.doubts["unsearched"] = True
        self.grant(STEPS_PER_INPUT * len(self._breaks.after) + 4 * self._breaks.limits)

    def grant(self, steps: float) -> None:
        """Add to the budget, unless the user has set it."""
        if not self.settings.max_steps:
            self.loop.watchdog.budget += steps

    def advance(self, target: float) -> None:
        """Go to ``target``, and start afresh at each jump of the equations on the way."""
        loop, breaks = self.loop, self._breaks
        while self.t < target:
            window = breaks.window(self.t)
            if breaks.crosses(self.t):
                loop.starter.disturb(list(self.equations.interval))
            if window and self.equations.is_prescribed and self.t <= window[0] * (1 + 1e-11):
                self.recorder.row["v"] = loop.state._replace(t=window[0]).value(self.equations.input)
            loop.advance(breaks.next_stop(self.t, target), window)
        for tree in self._moving:
            self._check_integrals(tree)

    def _check_integrals(self, tree: Node) -> None:
        """An integrand with a kink that moves gets element quadrature in the equations. Measure what that costs."""
        state, doubts = self.loop.state, self.recorder.totals.doubts
        for integral in (each for each in walk([tree]) if each.op == "integral"):
            exact, used = (
                state.value(integral),
                state.system.scalars([integral], np.array([state.t]), state.y[None]).item(),
            )
            if abs(used - exact) > 2 * self.settings.tolerance * abs(exact):
                doubts["quadrature"] = max(doubts.get("quadrature", 0), abs(used - exact) / max(abs(exact), abs(used)))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Time the work inside, and turn its early end into the outcome."""
        began, compiled = time.perf_counter(), COMPILER.seconds
        try:
            with np.errstate(all="ignore"), unmasked():
                yield
        except Ended as ended:
            self.ended = ended.with_traceback(None)
            if ended.kind in _STUCK and _jump_with_state(self.equations.coefficients().values()):
                self.recorder.totals.doubts["sliding"] = True
        finally:
            compiling = COMPILER.seconds - compiled
            self.seconds += time.perf_counter() - began - compiling
            self.compile_seconds += compiling

    def measure(self) -> Measurement:
        if self.loop.watchdog.trail and not self.ended and (read := self.recorder.measured()):
            return Measurement(float(self.t), *read, self.loop.state)
        with np.errstate(all="ignore"):
            return measurement(self.loop.state if self.loop.watchdog.trail or self.ended else self._first)

    def hold(self, v: float, counted: bool = True) -> None:
        """Apply v from now on, and put it in the present row."""
        starter, totals = self.loop.starter, self.recorder.totals
        if not math.isfinite(v):
            raise Ended("bad_input", self.t, v=v)
        self._counted_at = totals.steps if counted and v != (starter.input if totals.steps else 0.0) else None
        totals.updates += self._counted_at is not None
        self.recorder.row["v"] = v
        self.loop.thresholds.follow_input(self.t, v)
        starter.jump(v)

    def record(self) -> Record:
        recorder, mesher = self.recorder, self.loop.mesher
        frames, totals = recorder.all_frames(self.ended is not None), deepcopy(recorder.totals)
        totals.threshold = self.loop.thresholds.levels[0]
        record = Record(recorder.history(), tuple(frames), mesher.tree.roots, mesher.tree.keys, totals, self.ended)
        record = replace(record, remeshings=mesher.changes, seconds=self.seconds, compile_seconds=self.compile_seconds)
        return replace(record, unapplied=self._counted_at == totals.steps)
