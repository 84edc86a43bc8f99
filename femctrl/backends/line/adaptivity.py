"""The line's ``Adaptivity``: its mesh follows layers, narrow peaks, shocks and fronts."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from femctrl.backends.line.adapt.data import JUMP, Data
from femctrl.backends.line.adapt.estimate import LineStepEnd
from femctrl.backends.line.adapt.hidden import PeakSearch
from femctrl.backends.line.adapt.layers import Jumps, NewLayers, impulse_pieces, jumps_at_ends
from femctrl.backends.line.adapt.mesher import MeshAdapter, MeshChange
from femctrl.backends.line.characteristics import IllPosed, turned_by_jump
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.quadrature import EVERYWHERE, column
from femctrl.backends.line.elements.system import BandSystem, LineState
from femctrl.backends.line.system import end_constraints, held_ends, transferred
from femctrl.backends.peaks import NEWTON_ON_PEAK, ON_PEAK, PeakCrossing
from femctrl.base import checks
from femctrl.base.kernels import largest
from femctrl.base.types import Array
from femctrl.expressions.calculus import polynomial
from femctrl.expressions.kinds import switches_with_state
from femctrl.expressions.peaks import NO_BOXES
from femctrl.expressions.tree import ZERO, Node, total, walk
from femctrl.model.domain import SIDES
from femctrl.model.features import CoefficientFeatures
from femctrl.model.line.equations import LineEquations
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
from femctrl.system.field import Frame
from femctrl.system.settings import Settings
from femctrl.system.system import State
from femctrl.timestep.control import Transient
from femctrl.timestep.protocols import Decision, Ended, Repeat, Timing
from femctrl.timestep.radau import Step

_NEWTON_IN_SHOCK = 0.2  # share of the tolerance that Newton's method may leave
_IN_SHOCK = 1e-2  # the tolerance there: a shock's profile mends itself, and conservation fixes its speed
_GROWTH_AT_FRONT = 1.3  # of the step; Newton's method limits it there, and gives no warning
_MOST_REPEATS = 25  # of one step on finer meshes; a dozen reach the smallest element allowed
_MANY_ELEMENTS = 1500


class _Seen(NamedTuple):
    """R of each field at the step's end, and the elements that are too coarse for a peak."""

    sources: list[Array | None]
    coarse: Array | None


class LineAdaptivity(Adaptivity[BandSystem]):
    """``data`` are the fields from which each mesh takes its first state."""

    def __init__(
        self,
        mesher: MeshAdapter,
        settings: Settings,
        data: Mapping[str, Data],
        features: CoefficientFeatures,
        cautions: Cautions,
    ) -> None:
        super().__init__(mesher.system, settings)
        equations = mesher.equations
        self._equations = equations
        self._mesher = mesher
        self._data = data
        self._features = features
        self._cautions = cautions
        self._jumps = Jumps(equations, settings.tolerance)
        self._sources = _rough_sources(equations)
        acting = [*equations.written.coefficients.values(), *equations.written.conditions.values()]
        self._peaks = PeakSearch(acting, equations.written.readings, equations.scope.pointwise)
        self.watched = (*self._sources.values(), *self._peaks.arguments)
        self.endings = () if equations.characteristics.is_constant else [IllPosed(settings.tolerance)]
        kinked = filter(switches_with_state, equations.written.coefficients.values())
        self._kinked_integrals = [each for each in walk(kinked) if each.op == "integral"]
        self._boxes = NO_BOXES
        self._is_on_peak = False
        self._undershoot = 0.0  # the largest relative error at a front so far

    @property
    def system(self) -> BandSystem:
        return self._mesher.system

    @property
    def _is_in_mean(self) -> bool:
        return self._mesher.fronts.since is not None

    @property
    def cautions(self) -> Cautions:
        fronts = self._mesher.fronts
        cautions = dict(self._cautions)
        if fronts.since is not None:
            cautions["mean"] = fronts.since
        if fronts.worst > 2 * self._settings.tolerance:
            cautions["mean_floor"] = fronts.worst
        return cautions

    def refinements(self) -> tuple[Array, int]:
        return self._mesher.tree.keys, self._mesher.changes

    def highest_frequency(self, state: LineState) -> float:
        """Only a string or a beam has one, since upwinding damps the fast waves of transport."""
        strings = [k for k, field in enumerate(self._equations.templates) if field.is_velocity]
        if not strings or (self._settings.adapt and not self._is_in_mean):
            return np.inf
        space = state.system.space
        moves = state.transport()
        size = space.sizes.max()
        if self._settings.adapt:
            size = self._settings.min_size or self._mesher.fronts.smallest(space, moves, self._mesher.duration)
        return min(moves[k].frequency(space.degree / size) for k in strings)

    def carry(self, state: LineState, system: BandSystem) -> LineState:
        if self._data:
            held = held_ends(state)
            fields = {
                name: data.on(system.space, [(name, side) in held for side in (0, 1)])
                for name, data in self._data.items()
            }
            return State(system, state.t, system.vector(fields, state.scalars()))
        return transferred(state, system)

    def forecast(self, times: tuple[float, float]) -> Array:
        self._mesher.expect(times[1])
        self._boxes = self._features.in_x_and_t(times)
        if not self._boxes.complete:
            self._cautions["unsearched"] = True
        return self._boxes.boxes[:, 2:]

    def prepare_step(self, t: float, dt: float) -> None:
        boxes = self._boxes.boxes
        if len(boxes):
            is_met = (boxes[:, 2] <= t + dt) & (boxes[:, 3] >= t)
            self._mesher.pin("brief features", boxes[is_met, :2])

    def restart(
        self,
        start: Start[BandSystem],
        disturbance: Disturbance | None,
        horizon: float,
        scales: Callable[[Array, Array], list[float]],
    ) -> Transient | None:
        self._jumps.pass_stop()
        if disturbance is None:
            return None
        tolerance = self._settings.tolerance
        state = start.start()
        jumps = jumps_at_ends(start.state, state)
        self._require_possible(state, jumps, start.state.t)
        self._mesher.pin("impulses", impulse_pieces(state.system, jumps, tolerance))
        moved = [self._equations.interval[side] for (_, side), jump in jumps.items() if jump > tolerance]
        layers = NewLayers(self._places(disturbance), disturbance.is_jump, moved)
        transient = self._jumps.start(state, layers, horizon)
        if transient.is_unfamiliar:
            self._mesher.pin("jumps", self._jumps.dispersive_pieces(moved))
        return transient

    def _require_possible(self, state: LineState, jumps: Mapping[tuple[str, int], float], t: float) -> None:
        """End the run if a jump has torn a string or a beam, or has turned a characteristic round."""
        waves = [field.name for field in self._equations.templates if field.is_wave]
        for (name, side), jump in jumps.items():
            if name in waves and jump > max(self._settings.tolerance, JUMP):
                raise Ended("torn", t, name=name, end=SIDES[side])
        if ended := turned_by_jump(state, t):
            raise ended

    def _places(self, disturbance: Disturbance) -> Array:
        """Return where layers start: at the ends that feel it, at point sources, and at the data's corners."""
        equations = self._equations
        is_everywhere = disturbance.is_first or disturbance.is_timed
        ends = zip(equations.interval, end_constraints(equations).read_at_ends, strict=True)
        places = [x for x, read in ends if is_everywhere or read & disturbance.changed]
        places += [source.place for field in equations.templates for source in field.point_sources]
        return np.concatenate([places, *(each.corners for each in self._data.values())])

    def allow(self, share: float, in_space: float) -> None:
        self._mesher.allow(share, in_space)

    def demands(self, t: float, newton_share: float) -> Demands:
        """More stages pay at all but the loosest tolerances, and beside a captured shock only at tight ones.

        At a nonlinear front whose errors count in the mean they never do.
        """
        system = self.system
        unknowns = system.layout.unknowns - system.layout.count
        if system.space.elements > checks.MAX_ELEMENTS or unknowns > checks.MAX_UNKNOWNS:
            raise Ended("out_of_elements", t)
        tolerance = self._mesher.tolerance
        is_in_shock = system.viscosity is not None
        is_in_mean = self._is_in_mean
        is_at_edge = is_in_mean and (is_in_shock or not self._equations.has_waves)
        is_rough = self._settings.step or is_at_edge or tolerance >= (1e-4 if is_in_shock else 2e-3)
        share = _NEWTON_IN_SHOCK if is_in_shock else newton_share
        if self._is_on_peak and not is_in_mean:
            share *= NEWTON_ON_PEAK
        stages = self._settings.stages or (3 if is_rough else 5)
        return Demands(tolerance, stages, share, not (is_in_shock or is_in_mean))

    def inspect(self, step: Step, timing: Timing, watched: Sequence[Array]) -> Inspection:
        system = self.system
        jumps = self._jumps
        layer = jumps.weights(system.space, timing.age + step.dt)
        arguments = watched[len(self._sources) :]
        crossing = self._peaks.passage(arguments, system.space, step.tableau.points, layer, self._settings.tolerance)
        sources: list[Array | None] = [None] * len(self._equations.templates)
        for k, source in zip(self._sources, watched, strict=False):
            sources[k] = source[-1]
        self._seen = _Seen(sources, crossing.coarse)
        is_damped = jumps.layers is not None and jumps.damps_errors and system.viscosity is None
        shares = self._time_error_weights(layer)
        return Inspection(
            layer=layer,
            time_error_norm=None if shares is None else lambda relative, _: largest(relative * shares),
            strictness=ON_PEAK if crossing.is_on and not self._is_in_mean else 1.0,
            damped_until=jumps.layers.horizon if jumps.layers and is_damped else 0.0,
            most_growth=_GROWTH_AT_FRONT if self._is_in_mean else None,
            objection=self._objection_to(crossing, step.dt) if timing.is_controlled else None,
            caution=crossing.doubt,
        )

    def _objection_to(self, crossing: PeakCrossing, dt: float) -> Decision:
        was_on, self._is_on_peak = self._is_on_peak, crossing.is_on
        return crossing.objection(was_on, dt / self._mesher.duration)

    def _time_error_weights(self, layer: Array | None) -> Array | None:
        """Return the weight of each entry's error in time, which is less in a young layer, at a front or in a shock."""
        system = self.system
        weights = self._mesher.fronts.weights(system.space)
        if weights is None and system.viscosity is not None:
            is_in_shock = (system.viscosity[:, 1:] + system.viscosity[:, :-1] > 0).any(axis=0)
            weights = np.where(is_in_shock, min(self._mesher.tolerance / _IN_SHOCK, 1), 1)
        if layer is not None:
            weights = layer if weights is None else weights * layer
        return None if weights is None else system.layout.on_entries(weights)

    def estimate(self, end: StepEnd[BandSystem]) -> SpaceError:
        layer = end.inspection.layer
        if end.relies_on_damping and layer is not None and self._jumps.layers:
            layer = self._jumps.layers.weights(self.system.space, end.timing.age)  # later steps remove the rest
        own = _own_view(end, layer, self._seen)
        self._error = error = self._mesher.error(own)
        change = self._mesher.needed_change(own, error, self._jumps.kept)
        if self._is_in_mean:
            self._undershoot = max(self._undershoot, largest(error.error))
        objection: Decision = Repeat(change) if change else None
        if change and end.repeats >= _MOST_REPEATS and len(change.tree.sizes) > _MANY_ELEMENTS:
            objection = Ended("no_mesh", end.timing.t, elements=len(change.tree.sizes))
        return SpaceError(error.error, error.worst, objection, layer, self._undershoot)

    def change(self, asked: object) -> None:
        self._mesher.make(cast(MeshChange, asked))

    def describe(self, end: StepEnd[BandSystem], error: SpaceError) -> tuple[Frame, Unresolved | None]:
        system = end.state.system
        viscosity = None if system.viscosity is None else system.viscosity.max(axis=0)
        missed = None if self._is_in_mean else self._error.unresolved(system.space.nodes, viscosity)
        return Frame(end.state.t, end.fields, error.errors, viscosity), missed

    def follow(self, end: StepEnd[BandSystem], error: SpaceError) -> None:
        self._data = {}
        self._mesher.unpin("impulses", "jumps")
        self._mesher.follow(_own_view(end, error.layer, self._seen), self._error, self._jumps.kept)

    def reach_stop(self, state: LineState) -> None:
        """An integrand with a kink that moves gets element quadrature in the equations. Measure what that costs."""
        for integral in self._kinked_integrals:
            exact = state.value(integral)
            used = state.read([integral]).item()
            if abs(used - exact) > 2 * self._settings.tolerance * abs(exact):
                error = abs(used - exact) / max(abs(exact), abs(used))
                self._cautions["quadrature"] = max(self._cautions.get("quadrature", 0), error)


def _own_view(end: StepEnd[BandSystem], layer: Array | None, seen: _Seen) -> LineStepEnd:
    fields = cast(list[LineField], list(end.fields.values()))
    sources, coarse = seen
    return LineStepEnd(end.state, fields, end.timing.dt, end.rates, end.scales, sources, layer, coarse)


def _rough_sources(equations: LineEquations) -> dict[int, Node]:
    """Return each field's source at the quadrature points, unless it is a cubic, which is integrated exactly."""
    sources = {}
    for k, field in enumerate(equations.templates):
        source = field.reaction + total(field.added[:1])
        powers = polynomial(source, field.name)
        if powers is None or len(powers) > 4:
            sources[k] = source * EVERYWHERE + column(ZERO)
    return sources
