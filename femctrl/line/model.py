"""A plant on a line from the start of a run: its first mesh and state, its jumps, and the features ahead of it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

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
from femctrl.control.protocol import Controller
from femctrl.expressions.function import Given
from femctrl.expressions.operations import STEPS
from femctrl.expressions.spots import NO_SPOTS
from femctrl.expressions.tree import Node, walk
from femctrl.fem.measure import measurement
from femctrl.fem.state import State, switches_with_state
from femctrl.line.characteristics import IllPosed
from femctrl.line.discretisation import LineDiscretisation
from femctrl.line.reviews import REVIEWS
from femctrl.loop.endings import Ended
from femctrl.loop.opening import followed_law, require_finite_inputs
from femctrl.loop.record import Frame, Record
from femctrl.loop.settings import Settings
from femctrl.loop.spatial import Forecast
from femctrl.model.equations import Equations
from femctrl.start import initial
from femctrl.start.algebraic import resolved_on_line, with_algebraic_fields
from femctrl.start.solvability import reads_phi
from femctrl.start.starter import Starter
from femctrl.timestep.radau import Problem


class LineModel:
    """The line's ``SpatialModel``. ``function`` is the law of a continuous loop, where that is no expression."""

    reviews = REVIEWS

    def __init__(
        self,
        equations: Equations,
        function: Controller | None,
        roots: Array,
        settings: Settings,
        readings: Sequence[Node],
    ) -> None:
        self._equations, self._function, self._roots = equations, function, roots
        self._settings, self._readings = settings, readings
        unknowns = (len(roots) - 1) * settings.degree * len(equations.dynamics(False).fields)
        checks.whole("elements times degree", unknowns, 1, checks.MAX_UNKNOWNS)
        self.values_in_a_frame = (len(roots) - 1) * settings.degree * len(equations.fields)
        self._cautions: dict[str, Any] = {}
        self.endings = [] if equations.characteristics.is_constant else [IllPosed(settings.tolerance)]
        self._spots = NO_SPOTS
        self._kinked_integrals = [
            each
            for tree in equations.coefficients().values()
            if switches_with_state(tree)
            for each in walk([tree])
            if each.op == "integral"
        ]

    def open(self, fields: Mapping[str, Given], horizon: float, first_stop: float) -> State:
        settings, equations = self._settings, self._equations
        data, slopes = initial.initial_fields(equations, fields, settings.tolerance, settings.x_breaks)
        exact = initial.exact_state(equations, data, slopes, settings.degree)
        if equations.is_dirichlet:
            exact = exact.changed(equations.inputs[0], data["u"].field.u[-equations.side])
        if not any(field.is_elliptic for field in equations.fields):
            initial.require_sound(exact)
        self._cautions["discontinuous"] = any(each.jumps.size for each in data.values())
        self._mesher = mesher = self._new_mesher(exact, None, horizon)
        exact, data = self._consistent(exact, data)
        moves, corners = transport(exact), np.concatenate([each.corners for each in data.values()])
        layers = YoungLayers.at(corners, moves, exact.system.space.length, first_stop)
        mesher.fit(data, layers, exact, settings.least_sizes(equations.components))
        # The mesh does not chase corners, and its third derivatives are poor, so there the data are shown.
        shows_data = (corners.size and settings.adapt) or any(field.helper for field in equations.fields)
        self._begin(exact, data, bool(shows_data or equations.algebraic))
        return exact

    def _consistent(self, state: State, data: dict[str, Data]) -> tuple[State, dict[str, Data]]:
        """With the fields that have no time derivative solved for."""
        if not self._equations.algebraic:
            return state, data
        try:
            state = resolved_on_line(
                state.refined(self._mesher.tree.nodes), self._mesher.duration, self._settings.tolerance
            )
        finally:  # a coefficient that is not finite is the better reason for a failure
            initial.require_sound(state)
        solved = [name for name in data if name in self._equations.algebraic]
        return state, data | {name: Data(state.field(name), np.empty(0), np.empty(0)) for name in solved}

    def reopen(self, record: Record, frame: Frame, horizon: float, fields: Mapping[str, Given]) -> State:
        row, equations, settings = record.row(frame.t), self._equations, self._settings
        data, slopes = initial.initial_fields(equations, {**fields, **frame.fields}, settings.tolerance, ())
        scalars = slopes | record.scalars(frame.t, equations.rates) | equations.slope_unknown(row["ux"])
        state = initial.exact_state(equations, data, scalars, settings.degree, frame.t)
        space, tree = frame.field.space, Tree(record.roots)
        if frame.t:  # the first frame may hold the data on a mesh of their own
            tree = tree.refined(space.at(np.array([0.5])).ravel(), space.sizes, Floor(0, 0))
        self._mesher = mesher = self._new_mesher(state, tree, horizon)
        if "mean" in record.totals.doubts and record.totals.doubts["mean"] <= frame.t:
            mesher.fronts.begin(frame.t)
        state, data = self._consistent(state, data)
        unfitted = {name: each for name, each in data.items() if not frame.t or name not in frame.fields}
        corners = np.concatenate([np.empty(0), *(each.corners for each in unfitted.values())])
        layers = YoungLayers.at(corners, transport(state), space.length, horizon - frame.t)
        mesher.fit(unfitted, layers, state, settings.least_sizes(equations.components))
        smooth = {name: each._replace(corners=np.empty(0)) for name, each in data.items()}
        self._begin(state, smooth | unfitted, shows_data=True)
        return state

    def _new_mesher(self, state: State, tree: Tree | None, horizon: float) -> MeshAdapter:
        """With a node on each jump or kink of a coefficient, and small elements on each narrow feature."""
        equations, settings = self._equations, self._settings
        typical = {name: 0.7313 * abs(field.u).max() or 0.7313 for name, field in state.fields().items()}
        typical |= {name: value for name, value in state.scalars().items() if name in equations.rates and value}
        self._features = CoefficientFeatures(equations, typical, {"x": settings.x_breaks, "t": settings.t_breaks})
        found = self._features.in_x((0.0, horizon))
        tree = tree or Tree(with_nodes_at(self._roots, found.breaks[:, 1], settings.adapt))
        mesher = MeshAdapter(equations, settings.resolution, tree, horizon)
        mesher.pin("coefficients", found.narrow)
        mesher.pin_kernels(state, list(equations.coefficients().values()))
        varying = [tree for field in equations.fields for tree in (field.capacity, field.diffusion)]
        if jumps_with_state(
            each for each in walk(varying) if each.op in STEPS and each.free & {"x", *equations.tables}
        ):
            self._cautions["front"] = True
        if len(found.narrow) and (unseen := mesher.unseen()).size:
            self._cautions["unseen"] = float(unseen[0])
        return mesher

    def _begin(self, state: State, data: Mapping[str, Data], shows_data: bool) -> None:
        """``shows_data`` measures ``state`` itself, and not what the first mesh holds of it."""
        equations = self._equations
        self._starter = Starter(state, data, self._function, self._mesher.duration)
        self.discretisation = LineDiscretisation(self._starter, self._mesher, self._settings, self._readings)
        first = state if shows_data else self._starter.placed(self._mesher.system)
        integrals = PeakSearch((), equations.readings, equations.scope.pointwise)
        self.first = integrals.resolving(first, self._settings.tolerance)

    def follow_law(self) -> None:
        assert self._function is not None
        self._starter.follow(followed_law(self._function, self.first, self._features))

    def close_loop(self, earliest: float) -> list[float]:
        starter, equations, t = self._starter, self._equations, self.state.t
        starter.begin_window(earliest)
        placed = starter.placed(self._mesher.system)
        require_finite_inputs(starter.problem, placed, t)
        met, u, side = starter.met(placed), placed.field().u, equations.side
        if starter.function is not None and starter.branch:
            far_jump = met is not None and abs(met.field().u[side - 1] - u[side - 1]) > JUMP * abs(u).max()
            is_rough = far_jump or (self._cautions.get("discontinuous") and not t)
            if is_rough and reads_phi(starter.function, measurement(self.first)):
                raise Ended("rough_start", t)
        if met is None:
            raise Ended("no_start", t, v=float(u[-side]) if starter.branch else None)
        if abs(met.field().u[-side] - u[-side]) > self._settings.tolerance * abs(u).max():
            starter.disturb([])
        elif starter.branch:
            slope = {f"u_x@{side}": met.scalars()[f"u_x@{side}"]}
            self.first = self.first.with_values(slope)
            starter.correct(slope)
        self.first = self.first.with_values(dict(zip(equations.inputs, met.inputs, strict=True)))
        self.first = with_algebraic_fields(self.first, self._mesher.duration)
        return met.inputs

    def first_frame(self) -> tuple[Frame, int]:
        fields, system = self.first.fields(), self._mesher.system
        estimate = self._mesher.first_estimate(fields["u"])
        return Frame(0.0, fields, estimate, None), system.space.dofs * system.layout.count

    @property
    def state(self) -> State:
        return self._starter.state

    @property
    def held_inputs(self) -> list[float]:
        return self._starter.inputs

    def start(self) -> tuple[Problem, State]:
        state = self._starter.start(self._mesher.system)
        return self._starter.problem, state

    def hold(self, inputs: list[float]) -> None:
        self._starter.hold(inputs)

    def assign(self, values: Mapping[str, float]) -> None:
        self._starter.assign(values)

    def pass_jump(self, earliest: float) -> None:
        self._starter.begin_window(earliest)
        self._starter.disturb(list(self._equations.interval))

    def forecast(self, times: tuple[float, float]) -> Forecast:
        found, self._spots = self._features.in_t(times), self._features.spots(times)
        if not self._spots.complete:
            self._cautions["unsearched"] = True
        narrow = np.concatenate([found.narrow, self._spots.boxes[:, 2:]])
        self.discretisation.expect(times[1], len(narrow) > 0 or self._features.vary_in(times))
        return Forecast(found.breaks, narrow)

    def prepare_step(self, t: float, dt: float) -> None:
        if len(boxes := self._spots.boxes):
            self._mesher.pin("spots", boxes[(boxes[:, 2] <= t + dt) & (boxes[:, 3] >= t), :2])

    def reach_stop(self) -> None:
        """An integrand with a kink that moves gets element quadrature in the equations. Measure what that costs."""
        self.discretisation.reach_stop()
        for integral in self._kinked_integrals:
            state = self.state
            exact, used = (
                state.value(integral),
                state.system.scalars([integral], np.array([state.t]), state.y[None]).item(),
            )
            if abs(used - exact) > 2 * self._settings.tolerance * abs(exact):
                error = abs(used - exact) / max(abs(exact), abs(used))
                self._cautions["quadrature"] = max(self._cautions.get("quadrature", 0), error)

    @property
    def cautions(self) -> dict[str, Any]:
        return self._cautions | self.discretisation.cautions

    def last_mesh(self) -> tuple[Any, Array, int]:
        return self._mesher.tree.roots, self._mesher.tree.keys, self._mesher.changes


def jumps_with_state(trees: Iterable[Node]) -> bool:
    """Whether any has a jump whose place depends on the state."""
    return any(each.op in STEPS and each.names - {"x", "t"} for each in walk(trees))
