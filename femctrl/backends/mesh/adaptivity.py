"""The ``Adaptivity`` of any mesh: cells are halved and merged by a residual indicator."""

from collections.abc import Callable, Sequence

import numpy as np

from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.data import projected_state
from femctrl.backends.mesh.elements.roots import shown_point
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.indicator import Indicator
from femctrl.backends.mesh.layers import Layers, Scout
from femctrl.backends.mesh.quadrature import QuadratureCheck, QuadratureMiss
from femctrl.backends.mesh.refiner import Refiner, corner_weights, unresolved
from femctrl.base.types import Array
from femctrl.expressions.peaks import peak_boxes
from femctrl.system.adaptivity import (
    Adaptivity,
    Cautions,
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
_SOONER = 4.0  # by which the horizon is brought forward while an event may come before it


class MeshAdaptivity(Adaptivity[MeshSystem]):
    """``rough`` has the places (rows) where the data were not resolved."""

    def __init__(
        self,
        system: MeshSystem,
        settings: Settings,
        refiner: Refiner,
        quadrature: QuadratureCheck,
        rough: Array,
        cautions: Cautions,
    ) -> None:
        super().__init__(system, settings)
        self._refiner = refiner
        self._quadrature = quadrature
        self._rough = rough
        self._cautions = cautions
        self._layers: Layers | None = None
        self._peaks = np.empty((0, system.space.dimension + 1, 2))
        self._has_data = True
        self._carried: tuple[Array, MeshState] | None = None  # a start is asked for several times
        self._goal = 0.0
        self._changes = 0
        self._use(system)

    def _use(self, system: MeshSystem) -> None:
        self._system = system
        self._indicator = Indicator(system)
        self._weights = corner_weights(system.space.tree)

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
        layers = Layers.at(self._rough, start.placed(self.system), horizon)
        is_foreseen = self._fit_to(layers, start, scales)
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
            errors = self._errors(end, (end.y - before.y) / dt, scales(first.y, end.y))
            finer = self._refiner.finer(system.space, self._ratios(errors) * layers.covers(system))
            if finer is None:
                break
            self.change(finer)
        return True

    def _errors(self, state: MeshState, rate: Array, scales: Sequence[float], is_young: bool = False) -> Array:
        """Return each cell's, relative to the fields' scales.

        Just after the start or a jump, a derivative of other fields magnifies their roughness, and is left out.
        """
        errors = self._indicator.of_step(state.t, state.y, rate, max(self._goal, state.t))
        if is_young:
            errors[[field.is_derivative for field in self.system.equations.traits]] = 0
        return np.nan_to_num(errors / np.array(scales[: len(errors)])[:, None], posinf=0).max(axis=0)

    def _ratios(self, errors: Array) -> Array:
        """Return each cell's error over what it is allowed."""
        return errors * self._weights / (self._settings.tolerance * self._share_in_space)

    def inspect(self, step: Step, timing: Timing, watched: Sequence[Array]) -> Inspection:
        layers = self._layers
        if layers is None:
            return Inspection()
        is_young = timing.age + step.dt < layers.horizon * (1 - 1e-9)
        return Inspection(
            layer=1.0 - layers.covers(self.system) if is_young else None,
            damped_until=layers.horizon if self.system.equations.allows_long_first_steps else 0.0,
        )

    def estimate(self, end: StepEnd[MeshSystem]) -> SpaceError:
        layer = end.inspection.layer
        errors = self._errors(end.state, end.rates, end.scales, is_young=layer is not None)
        if layer is not None:
            errors = errors * layer
        ratios = self._ratios(errors)
        self._miss = miss = self._quadrature.miss(end.state, end.scales, self._settings.tolerance)
        finer = self._refiner.finer(self.system.space, np.maximum(ratios, miss.ratios))
        return SpaceError(errors, ratios.max(), Repeat(finer) if finer else None, layer)

    def describe(self, end: StepEnd[MeshSystem], error: SpaceError) -> tuple[Frame, Unresolved | None]:
        tolerance = self._settings.tolerance
        missed = unresolved(self.system.space, error.errors * self._weights / tolerance, tolerance)
        return Frame(end.state.t, end.fields, error.errors), missed

    def follow(self, end: StepEnd[MeshSystem], error: SpaceError) -> None:
        self._note_corners(error.errors)
        self._note_quadrature(self._miss)
        self._cautions |= imbalance(end.state, self._settings.tolerance, self._cautions.get("imbalance", (0,))[0])
        self._has_data = False
        self._rough = self._rough[:0]
        if error.layer is None:
            ratios = np.maximum(self._ratios(error.errors), self._miss.ratios)
            self.change(self._refiner.coarser(self.system.space, ratios))

    def _note_quadrature(self, miss: QuadratureMiss) -> None:
        """Say which integral the mesh could not be refined for, and where."""
        error = float(miss.ratios.max()) * self._settings.tolerance
        if error > max(self._settings.tolerance, self._cautions.get("steep", (0,))[0]):
            centre = self.system.space.tree.nodes[miss.ratios.argmax()].mean(axis=0)
            self._cautions["steep"] = [error, miss.key, shown_point(centre.round(4) + 0.0)]

    def _note_corners(self, errors: Array) -> None:
        """Say where an error beside a corner exceeds the tolerance, since it was not counted in full."""
        tolerance = self._settings.tolerance
        missed = errors * (self._weights < 1)
        worst_so_far = self._cautions.get("corner", (0,))[0]
        if missed.max() > max(tolerance, worst_so_far):
            tree = self.system.space.tree
            centre = tree.nodes[missed.argmax()].mean(axis=0).round(4) + 0.0
            reach = (tree.sizes / self._weights)[missed > tolerance].max()
            self._cautions["corner"] = float(missed.max()), ", ".join(f"{x:.3g}" for x in centre), float(reach)
