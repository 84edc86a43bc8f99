"""A plant on a mesh from the start of a run: its first state, its jumps, and the features ahead of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from femctrl.adapt.coefficients import CoefficientFeatures
from femctrl.base.arrays import Array
from femctrl.control.protocol import Controller
from femctrl.expressions.boxes import peak_boxes
from femctrl.expressions.function import Function
from femctrl.expressions.operations import STEPS
from femctrl.expressions.tree import Node, walk
from femctrl.fem.measure import measurement
from femctrl.fem.state import State, switches_with_state
from femctrl.line.reviews import review_positivity, review_time_error
from femctrl.linear.steady import sizes_of
from femctrl.loop.endings import Ended
from femctrl.loop.opening import followed_law, require_finite_inputs
from femctrl.loop.record import Frame, Record
from femctrl.loop.settings import Settings
from femctrl.loop.spatial import Forecast
from femctrl.mesh.indicator import Indicator
from femctrl.mesh.space import MeshSpace
from femctrl.mesh.system import MeshSystem
from femctrl.mesh.tree import CellTree
from femctrl.model.domain_equations import DomainEquations
from femctrl.start.algebraic import with_algebraic_fields
from femctrl.start.initial import with_initial_states
from femctrl.timestep.radau import Problem
from femctrl.unstructured import data as initial
from femctrl.unstructured.discretisation import MeshDiscretisation
from femctrl.unstructured.judge import MeshJudge, review_mesh
from femctrl.unstructured.layers import Layers
from femctrl.unstructured.refiner import Refiner, corner_weights
from femctrl.unstructured.starter import MeshStarter

_FOR_SLOPES = 0.03  # of the tolerance: the accuracy of the first state, whose gradient a law may read


class MeshModel:
    """The ``SpatialModel`` on any mesh. ``function`` is the law of a continuous loop, where that is no expression."""

    reviews = review_time_error, review_mesh, review_positivity
    endings = ()

    def __init__(
        self, equations: DomainEquations, function: Controller | None, settings: Settings, readings: Sequence[Node]
    ) -> None:
        self._equations, self._function, self._settings = equations, function, settings
        roots, fields = equations.domain.roots, len(equations.fields)
        roots.require_affordable(settings.degree, fields)
        self._system = MeshSystem(equations, MeshSpace(CellTree.of(roots), settings.degree))
        initial.require_points_inside(self._system)
        self.values_in_a_frame = self._system.space.dofs * fields
        self._refiner = Refiner(settings, fields)
        self._judge = MeshJudge(equations, readings, len(equations.inputs) if function else 0, settings.tolerance)
        self._features = CoefficientFeatures(equations, {}, {"x": (), "t": settings.t_breaks})
        self._peaks = np.empty((0, roots.dimension + 1, 2))
        self._cautions: dict[str, Any] = {}

    def open(self, fields: Mapping[str, Any], horizon: float, first_stop: float) -> State:
        system, accuracy = self._pinned_for(self._system, fields), self._settings.tolerance
        floors = self._settings.least_sizes(self._equations.components)
        fit = initial.fitted(system, fields, floors, accuracy, self._refiner)
        system, is_rough = fit.state.system, fit.errors > accuracy
        if not is_rough.any():
            fit = initial.fitted(system, fields, floors, _FOR_SLOPES * accuracy, self._refiner)
        self._first_errors, state = fit.errors, with_initial_states(fit.state, {})
        if self._equations.is_dirichlet:
            state = state.changed(self._equations.inputs[0], measurement(state).at_actuator())
        state = self._consistent(state, horizon)
        rough = np.empty((0, system.space.shape.dimension))
        if is_rough.any() and self._settings.adapt:
            rough = system.space.tree.nodes[is_rough].mean(axis=1)
            self._cautions["rough_data"] = float(fit.errors.max()), fit.mean_error
            if all(field.diffuses for field in self._equations.fields):
                system = self._coarsened(system, Layers.at(rough, state, first_stop).width)
        self._begin(state, system, horizon, rough)
        return state

    def _consistent(self, state: State, horizon: float) -> State:
        """With the fields that have no time derivative solved for, on a mesh that holds them."""
        fields = self._equations.fields
        elliptic = [k for k, field in enumerate(fields) if field.is_elliptic]
        while True:
            try:
                state = with_algebraic_fields(state, horizon)
            finally:  # a coefficient that is not finite is the better reason for a failure
                initial.require_sound(state)
            if not elliptic:
                return state
            space, sizes = state.system.space, sizes_of(state, state.y)
            errors = Indicator(state.system).of_step(state.t, state.y, 0 * state.y, horizon)[elliptic]
            self._first_errors = (errors / (sizes[elliptic, None] + 1e-9 * sizes.max() + 1e-300)).max(axis=0)
            ratios = self._first_errors * corner_weights(space.tree) / self._settings.tolerance
            if (finer := self._refiner.finer(space, ratios)) is None:
                return state
            state = state.interpolated(MeshSystem(self._equations, finer))

    def _pinned_for(self, system: MeshSystem, fields: Mapping[str, Function]) -> MeshSystem:
        """With small cells on the data's narrow peaks."""
        ranges = dict(zip(self._equations.domain.axes, self._equations.domain.box, strict=True))
        self._refiner.pins = boxes = peak_boxes([each.tree for each in fields.values()], ranges).boxes
        if (space := self._refiner.pinned(system.space)) is None:
            self._cautions["unseen"] = float(boxes[0, 0].mean())
        return system if space in (None, system.space) else MeshSystem(self._equations, space or system.space)

    def _coarsened(self, system: MeshSystem, size: float) -> MeshSystem:
        """With the cells merged up to this size. Rough data need no finer ones once they have spread so far."""
        tree = system.space.tree
        halvings = np.ceil(tree.roots.dimension * np.log2(tree.sizes / size)).clip(max=0).astype(int)
        return MeshSystem(self._equations, MeshSpace(tree.changed(halvings), system.space.degree))

    def reopen(self, record: Record, frame: Frame, horizon: float, fields: Mapping[str, Any]) -> State:
        equations, known = self._equations, dict(frame.fields)
        system = MeshSystem(equations, known["u"].space)
        if new := {name: fields[name] for name in equations.tables if name not in known}:
            floors = self._settings.least_sizes(equations.components)
            added = initial.fitted(system, new, floors, self._settings.tolerance, self._refiner).state
            system = added.system
            known = {name: field.on(system.space) for name, field in known.items()} | {n: added.field(n) for n in new}
        scalars = record.scalars(frame.t, equations.rates)
        state = with_initial_states(State(system, frame.t, system.vector(known, scalars)), scalars)
        state = with_algebraic_fields(state, horizon)
        self._begin(state, system, horizon, np.empty((0, system.space.shape.dimension)))
        return state

    def _begin(self, state: State, system: MeshSystem, horizon: float, rough: Array) -> None:
        self._horizon = horizon
        self.first, self._starter = state, MeshStarter(state, self._function, horizon)
        self.discretisation = MeshDiscretisation(
            self._starter, system, self._refiner, self._settings, self._judge, rough
        )
        equations = self._equations
        varying = walk(tree for field in equations.fields for tree in (field.capacity, field.diffusion))
        if any(each.op in STEPS and each.free & equations.tables.keys() for each in varying):
            self._cautions["front"] = True
        for key, tree in equations.keyed_trees.items():
            if switches_with_state(tree) and any(
                each.op in STEPS and each.free & equations.tables.keys() for each in walk([tree])
            ):
                self._cautions.setdefault("cut_cells", key.strip())
            if initial.jumps_inside_cells(tree, self._system.space, equations.domain.axes):
                self._cautions.setdefault("cut_cells", key.strip())

    def follow_law(self) -> None:
        assert self._function is not None
        self._starter.follow(followed_law(self._function, self.first, self._features))

    def close_loop(self, earliest: float) -> list[float]:
        """The inputs that the law gives for the data. The first step makes the boundaries meet them."""
        self._starter.begin_window(earliest)
        first, names = self.first._replace(t=max(self.first.t, earliest)), self._equations.inputs
        require_finite_inputs(self._starter.problem(first.system), first, first.t)
        met = self._starter.met(first)
        if met is None:
            raise Ended("unmet_start", first.t)
        self.first = self.first.with_values(dict(zip(names, met.inputs, strict=True)))
        self.first = with_algebraic_fields(self.first, self._horizon)
        return met.inputs

    def first_frame(self) -> tuple[Frame, int]:
        system = self.discretisation.system
        return Frame(0.0, self.first.fields(), self._first_errors, None), system.space.dofs * system.layout.count

    @property
    def state(self) -> State:
        return self._starter.state

    @property
    def held_inputs(self) -> list[float]:
        return self._starter.inputs

    def start(self) -> tuple[Problem, State]:
        system = self.discretisation.system
        return self._starter.problem(system), self._starter.start(system)

    def hold(self, inputs: list[float]) -> None:
        self._starter.hold(inputs)

    def assign(self, values: Mapping[str, float]) -> None:
        self._starter.assign(values)

    def pass_jump(self, earliest: float) -> None:
        self._starter.begin_window(earliest)
        self._starter.disturb()

    def forecast(self, times: tuple[float, float]) -> Forecast:
        equations, found = self._equations, self._features.in_t(times)
        ranges = dict(zip(equations.domain.axes, equations.domain.box, strict=True)) | {"t": times}
        self._peaks, is_complete = peak_boxes([*equations.coefficients().values(), *equations.readings], ranges)
        if not is_complete:
            self._cautions["unsearched"] = True
        spans = np.unique(self._peaks[:, -1], axis=0)
        narrow = np.concatenate([found.narrow, spans[np.diff(spans)[:, 0] < 0.9 * (times[1] - times[0])]])
        self.discretisation.expect(times[1], len(narrow) > 0 or self._features.vary_in(times))
        self.prepare_step(times[0], 0.0)
        return Forecast(found.breaks, narrow)

    def prepare_step(self, t: float, dt: float) -> None:
        spans = self._peaks[:, -1]
        self.discretisation.pin(self._peaks[(spans[:, 0] <= t + dt) & (spans[:, 1] >= t), :-1])

    def reach_stop(self) -> None:
        self.discretisation.reach_stop()

    @property
    def cautions(self) -> dict[str, Any]:
        return self._cautions | self.discretisation.cautions

    def last_mesh(self) -> tuple[Any, Array, int]:
        tree = self.discretisation.system.space.tree
        return tree.roots, tree.keys, self.discretisation.changes
