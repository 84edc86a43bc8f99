"""The ``Adaptivity`` of any mesh: cells are halved and merged until the goals meet the tolerance."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.data import projected_state
from femctrl.backends.mesh.elements.roots import shown_point
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.goals import Estimate, Goals, size_in_time
from femctrl.backends.mesh.indicator import indicator_of
from femctrl.backends.mesh.layers import Layers, Scout
from femctrl.backends.mesh.quadrature import QuadratureCheck, QuadratureMiss
from femctrl.backends.mesh.refiner import Refiner
from femctrl.backends.peaks import NEWTON_ON_PEAK, ON_PEAK, PeakCrossing, StatePeaks
from femctrl.base.types import SAME, TINY, Array
from femctrl.expressions.kinds import integrands
from femctrl.expressions.peaks import peak_boxes
from femctrl.system.adaptivity import (
    Adaptivity,
    Cautions,
    Demands,
    Disturbance,
    Inspection,
    SpaceError,
    Start,
    StepEnd,
    Unresolved,
)
from femctrl.system.consistency import euler_steps
from femctrl.system.field import Frame
from femctrl.system.initial import imbalance
from femctrl.system.settings import Settings
from femctrl.timestep.control import Transient
from femctrl.timestep.protocols import Repeat, Timing
from femctrl.timestep.radau import Step

_LOOK_AHEAD = 6  # steps of backward Euler, after which a jump is as smooth as the elements can tell
_MOVED = 0.05  # of a field's scale; until it has moved so far, the last estimate stands
_MOST_UNCHECKED = 32  # steps for which it may
#: Sparse factors cost some ten iterations of Newton's method. So they serve up to this contraction, and a step grows
#: by this factor or not at all.
_STALE, _LEAST_GROWTH = 0.05, 2.0
_ON_COARSE_PEAK = 2.0  # tolerances, that a cell which is too coarse for a peak of the state counts as being off by
_SOONER = 4.0  # by which the horizon is brought forward while an event may come before it


class _Check(NamedTuple):
    """An ``estimate`` at the state y, with the ``miss`` of the quadrature. It was made after so many ``steps``."""

    y: Array
    steps: int
    estimate: Estimate
    miss: QuadratureMiss


class _Fit(NamedTuple):
    """The ``layers`` for which a mesh was chosen, after the scalars made these relative ``jumps``, ``span`` before a
    stop.
    """

    layers: Layers
    jumps: Array
    span: float


class MeshAdaptivity(Adaptivity[MeshSystem]):
    """The mesh is chosen by ``Goals`` after a step, and after a jump for the time when its layer has spread."""

    def __init__(
        self,
        system: MeshSystem,
        settings: Settings,
        refiner: Refiner,
        quadrature: QuadratureCheck,
        cautions: Cautions,
    ) -> None:
        super().__init__(system, settings)
        self._refiner = refiner
        self._quadrature = quadrature
        acting = system.equations.written.coefficients.values()
        self._state_peaks = StatePeaks([*acting, *(part for tree in acting for part in integrands(tree))])
        self.watched = self._state_peaks.arguments
        self._crossing = PeakCrossing()
        self._goals = Goals(system.equations)
        self._fields = np.ones(len(system.equations.traits), bool)
        self._cautions = cautions
        self._layers: Layers | None = None
        self._peaks = np.empty((0, system.space.dimension + 1, 2))
        self._has_data = True
        self._is_new = False
        self._latest: Estimate | None = None
        self._carried: tuple[Array, MeshState] | None = None  # a start is asked for several times
        self._goal = self._largest_rate = 0.0
        self._changes = self._steps = 0
        self._scalars = np.zeros(len(system.layout.places))  # at the end of the last step
        self._use(system)

    def _use(self, system: MeshSystem) -> None:
        self._system = system
        self._checked: _Check | None = None
        self._fitted: _Fit | None = None
        self._rows = np.empty((0, system.layout.size))  # the goals' gradients, once there is an estimate on this mesh

    @property
    def system(self) -> MeshSystem:
        return self._system

    @property
    def cautions(self) -> Cautions:
        return self._cautions | ({"low_degree": True} if self.system.space.degree == 1 and self._settings.adapt else {})

    def refinements(self) -> tuple[Array, int]:
        return self.system.space.tree.keys, self._changes

    def change(self, asked: object) -> None:
        if isinstance(asked, MeshSpace) and asked is not self.system.space:
            self.system.regions.forget()  # earlier steps keep their systems
            self._use(self.system.on(asked))
            self._changes += 1
            self._is_new = not self._has_data

    def carry(self, state: MeshState, system: MeshSystem) -> MeshState:
        if system is state.system:
            return state
        if self._carried is None or self._carried[0] is not state.y or self._carried[1].system is not system:
            self._carried = state.y, projected_state(state, system) if self._has_data else state.interpolated(system)
        return self._carried[1]._replace(t=state.t)

    def forecast(self, times: tuple[float, float]) -> Array:
        equations = self.system.equations
        self._goal = times[1]
        trees = [*equations.written.coefficients.values(), *equations.written.readings]
        self._peaks, is_complete = peak_boxes(trees, equations.domain.ranges | {"t": times})
        if not is_complete:
            self._cautions["unsearched"] = True
        self.prepare_step(times[0], 0.0)
        spans = np.unique(self._peaks[:, -1], axis=0)
        return spans[np.diff(spans)[:, 0] < 0.9 * (times[1] - times[0])]

    def prepare_step(self, t: float, dt: float) -> None:
        spans = self._peaks[:, -1]
        boxes = self._peaks[(spans[:, 0] <= t + dt) & (spans[:, 1] >= t), :-1]
        self._refiner = self._refiner.with_pins(boxes)
        space = self._refiner.pinned(self.system.space)
        if space is None:
            self._cautions.setdefault("unseen", shown_point(boxes[0].mean(axis=1)))
        self.change(space)

    def restart(
        self,
        start: Start[MeshSystem],
        disturbance: Disturbance | None,
        horizon: float,
        scales: Callable[[Array, Array], list[float]],
    ) -> Transient | None:
        self._layers = None
        if disturbance is None:
            return None
        placed = start.placed(self.system)
        jumps = abs(placed.y[self.system.layout.first_scalar :] - self._scalars) / scales(placed.y, placed.y)[0]
        fitted = self._fitted
        is_plain = not (disturbance.is_first or disturbance.is_timed)
        if is_plain and fitted and math.isclose(horizon, fitted.span) and (jumps <= 2 * fitted.jumps).all():
            layers, is_foreseen = fitted.layers, True
        else:
            layers = Layers.at(placed, horizon)
            is_foreseen = self._fit_to(layers, start, scales)
            self._checked = None
            self._fitted = _Fit(layers, jumps, horizon) if is_foreseen else None
        scout = Scout()
        while is_foreseen and self._settings.adapt and scout.sees_crossing(start, self.system, layers.horizon):
            layers = layers.sooner(_SOONER)
            is_foreseen = self._fit_to(layers, start, scales)
        if is_foreseen:  # without a look ahead, nothing is discounted
            self._layers = layers
        if scout.doubt:
            self._cautions.setdefault("young_event", [scout.doubt, start.state.t, layers.horizon])
        equations = self.system.equations
        return Transient(layers.horizon, True, equations.allows_long_first_steps, bool(equations.relays))

    def _fit_to(self, layers: Layers, start: Start[MeshSystem], scales: Callable[[Array, Array], list[float]]) -> bool:
        """Refine the mesh until it resolves the layers at their horizon. Returns whether they could be foreseen."""
        dt = layers.horizon / _LOOK_AHEAD
        while self._settings.adapt:
            system = self.system
            first = start.start() if start.solves_for_flux else start.placed(system)
            found = euler_steps(start.problem(system), first, dt, _LOOK_AHEAD, self._settings.tolerance)
            if found is None:
                return False
            before, end = found
            estimate = self._estimate(end, (end.y - before.y) / dt, scales(first.y, end.y), self._fields)
            finer = self._finer(estimate, estimate.at_peaks)
            if finer is None:
                break
            self.change(finer)
        return True

    def _estimate(self, state: MeshState, rates: Array, scales: Sequence[float], counted: Array) -> Estimate:
        self._latest = self._goals.estimate(state, rates, scales, self._settings.tolerance, self._goal, counted)
        if not any(field.is_wave for field in state.system.equations.traits):  # whose goals feel every fast mode
            self._rows = self._latest.rows
        return self._latest

    def demands(self, t: float, newton_share: float) -> Demands:
        return super().demands(t, newton_share * NEWTON_ON_PEAK**self._crossing.is_on)._replace(stale=_STALE)

    def _finer(self, estimate: Estimate, of_single_cells: Array) -> MeshSpace | None:
        space = self.system.space
        return self._refiner.finer_for_sum(space, estimate.ratios, estimate.excess) or self._refiner.finer(
            space, of_single_cells
        )

    def inspect(self, step: Step, timing: Timing, watched: Sequence[Array]) -> Inspection:
        """The error in time counts as that in space does, unless a peak must be followed."""
        system = self.system
        layers = self._layers
        is_young = layers and timing.age + step.dt < layers.horizon * (1 - SAME)
        layer = np.zeros(system.space.elements) if is_young else None
        was_on = self._crossing.is_on
        self._crossing = crossing = self._state_peaks.passage(watched, self._by_cell, layer)
        latest = self._latest
        is_in_mean = latest and not latest.at_peaks.any()
        return Inspection(
            layer=layer,
            time_error_norm=partial(size_in_time, system, self._rows, latest.fills) if latest and is_in_mean else None,
            strictness=ON_PEAK if crossing.is_on else 1.0,
            damped_until=layers.horizon if layers and system.equations.allows_long_first_steps else 0.0,
            least_growth=_LEAST_GROWTH,
            is_mesh_new=self._is_new,
            objection=crossing.objection(was_on, step.dt / self._goal) if timing.is_controlled else None,
            caution="hidden" if is_young and crossing.is_too_fine else crossing.doubt,
        )

    def _by_cell(self, values: Array) -> Array:
        """Return the least and the greatest value in each cell, whose rim lies beyond its quadrature points."""
        inner = values.reshape(self.system.space.elements, -1)
        margins = np.ptp(inner, axis=1) / self.system.space.count
        return np.column_stack([inner.min(axis=1) - margins, inner.max(axis=1) + margins])

    def estimate(self, end: StepEnd[MeshSystem]) -> SpaceError:
        """In a young layer only the fields that do not spread count, since the others forget their errors."""
        layer = end.inspection.layer
        traits = self.system.equations.traits
        keeps_errors = np.array([each.is_wave or not (each.diffuses or each.is_algebraic) for each in traits])
        counted = self._fields if layer is None else keeps_errors
        if not counted.any():
            return SpaceError(
                self._checked.estimate.errors if self._checked else 0 * self.system.space.sizes, layer=layer
            )
        if not (self._checked and self._still_stands(self._checked, end)):
            miss = self._quadrature.miss(end.state, end.scales, self._settings.tolerance)
            if self._crossing.coarse is not None:
                miss = miss._replace(ratios=np.maximum(miss.ratios, _ON_COARSE_PEAK * self._crossing.coarse))
            self._checked = _Check(
                end.state.y, self._steps, self._estimate(end.state, end.rates, end.scales, counted), miss
            )
        _, steps, estimate, miss = self._checked
        finer = self._finer(estimate, np.maximum(estimate.at_peaks, miss.ratios)) if steps == self._steps else None
        used = max(estimate.excess, estimate.at_peaks.max())
        return SpaceError(estimate.errors, used, Repeat(finer) if finer else None, layer)

    def _still_stands(self, check: _Check, end: StepEnd[MeshSystem]) -> bool:
        """Return whether the fields have hardly moved since a check, as between two of many samples."""
        moved = (end.state.sizes(end.state.y - check.y) / end.scales)[: len(self._fields)]
        return (
            0 < self._steps - check.steps < _MOST_UNCHECKED and moved.max() < _MOVED and not self._crossing.is_too_fine
        )

    def describe(self, end: StepEnd[MeshSystem], error: SpaceError) -> tuple[Frame, Unresolved | None]:
        frame = Frame(end.state.t, end.fields, error.errors)
        excess = error.used
        if not (self._checked and excess > 1):
            return frame, None
        ratios = np.maximum(self._checked.estimate.ratios, self._checked.estimate.at_peaks)
        nodes = self.system.space.tree.nodes[ratios >= min(ratios.max(), 1)]
        return frame, Unresolved(nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1)), excess * self._settings.tolerance)

    def follow(self, end: StepEnd[MeshSystem], error: SpaceError) -> None:
        check = self._checked if self._checked and self._checked.steps == self._steps else None
        self._steps += 1
        self._scalars = end.state.y[end.state.system.layout.first_scalar :]
        self._has_data = self._is_new = False
        if check is None:
            return
        self._note_quadrature(check.miss)
        worst = float(check.estimate.errors.max())
        if worst > self._cautions.get("at_a_point", (0,))[0]:
            self._cautions["at_a_point"] = [worst, *self._centre_of_worst(check.estimate.errors).tolist()]
        self._cautions |= imbalance(end.state, self._settings.tolerance, self._cautions.get("imbalance", (0,))[0])
        if error.layer is None:
            self._note_rough_rates(end.state)
            self.change(
                self._refiner.coarser(
                    self.system.space,
                    np.max([check.estimate.ratios, check.estimate.at_peaks, check.miss.ratios], axis=0),
                )
            )

    def _centre_of_worst(self, errors: Array) -> Array:
        return self.system.space.tree.nodes[errors.argmax()].mean(axis=0)

    def _note_rough_rates(self, state: MeshState) -> None:
        """Say which output reads a rate that misses the tolerance. Refining gains too little on a rate to chase it."""
        system = state.system
        for field in system.equations.rated:
            self._largest_rate = max(self._largest_rate, abs(state.part(field.rate)).max())
            for name, tree in system.equations.outputs.items():
                weights = abs(system.gradients([tree], state.t, state.y)[0, system.layout.slices[field.rate]])
                if not weights.any():
                    continue
                errors = indicator_of(system).of_rate(state, field)
                read = weights[system.layout.spaces[field.rate].connectivity].sum(axis=1)
                error = float(np.average(errors, weights=read) / (self._largest_rate + TINY))
                if error > max(self._settings.tolerance, self._cautions.get("rough_rate", (0,))[0]):
                    self._cautions["rough_rate"] = [error, name]

    def _note_quadrature(self, miss: QuadratureMiss) -> None:
        """Say which integral the mesh could not be refined for, and where."""
        error = float(miss.ratios.max()) * self._settings.tolerance
        if error > max(self._settings.tolerance, self._cautions.get("steep", (0,))[0]):
            self._cautions["steep"] = [error, miss.key, shown_point(self._centre_of_worst(miss.ratios))]
