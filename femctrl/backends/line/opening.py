"""A line's first state, from the user's data."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from femctrl.backends.line.adapt import estimate
from femctrl.backends.line.adapt.data import Data, data_slope, initial_data
from femctrl.backends.line.adapt.hidden import PeakSearch
from femctrl.backends.line.adapt.layers import YoungLayers
from femctrl.backends.line.adapt.mesher import MeshAdapter
from femctrl.backends.line.adapt.tree import Floor, Tree, with_nodes_at
from femctrl.backends.line.adaptivity import LineAdaptivity
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.system import LineState, line_field, refined
from femctrl.backends.line.system import line_system
from femctrl.base.types import Array
from femctrl.expressions.function import Function, Given
from femctrl.model.features import CoefficientFeatures
from femctrl.model.line.equations import LineEquations
from femctrl.system.adaptivity import Adaptivity, Cautions
from femctrl.system.backend import InitialData, Opening, Resumption
from femctrl.system.consistency import with_algebraic_fields
from femctrl.system.initial import require_sound, with_initial_states, with_present_delays
from femctrl.system.settings import Settings
from femctrl.system.system import State

_MOST_HALVINGS = 30
_MOST_ELEMENTS = 5000
_TYPICAL = 0.7313  # of a field's size: a value at which no likely coefficient vanishes or is singular


def initial_fields(
    equations: LineEquations, given: Mapping[str, Given], tolerance: float, hints: Sequence[float]
) -> tuple[dict[str, Data], dict[str, float]]:
    """Each field's data, from ``given`` or else from its declaration, and the slopes at their ends."""
    data: dict[str, Data] = {}
    slopes: dict[str, float] = {}
    for name, (key, table) in equations.tables.items():
        source = given.get(name, table.get("initial", 0))
        function = Function(
            source, ("x",), "initial" if name == "u" else f"{key}.initial", equations.declared.named_data
        )
        data[name] = initial_data(function, equations.interval, tolerance, hints)
        if name in equations.scope.without_diffusion:
            continue
        slopes |= {f"{name}_x@{side}": data_slope(function, data[name], -side) for side in (0, 1)}
    return data, slopes


def exact_state(
    equations: LineEquations, data: Mapping[str, Data], scalars: Mapping[str, float], degree: int, t: float = 0.0
) -> LineState:
    """The data on a mesh that holds them all. States that ``scalars`` lacks get their declared initial values."""
    spaces = [each.field.space for each in data.values()]
    nodes = spaces[0].nodes
    degree = max(degree, *(space.degree for space in spaces))
    for space in spaces[1:]:
        index = nodes.searchsorted(space.nodes).clip(1, len(nodes) - 1)
        apart = np.minimum(space.nodes - nodes[index - 1], nodes[index] - space.nodes) > 1e-13 * space.length
        nodes = np.union1d(nodes, space.nodes[apart])
    system = line_system(equations, nodes, degree)
    fields = {}
    for name, (field, _, _) in data.items():
        is_same = field.space.nodes is nodes and field.space.degree == degree
        fields[name] = LineField(system.space, field.u if is_same else field(system.space.x))
    return with_initial_states(State(system, t, system.vector(fields, scalars)), scalars)


def resolved_on_line(state: LineState, duration: float, tolerance: float) -> LineState:
    """``with_algebraic_fields``, on a mesh that is refined until it holds them. A rate may be infinite at the start."""
    equations = state.system.equations
    names = [name for name in equations.names.algebraic if name not in equations.scope.rates]
    for _ in range(_MOST_HALVINGS):
        state = with_algebraic_fields(state, duration)
        space = state.system.space
        noise = 1e-14 * abs(state.field().u).max()
        is_coarse = np.zeros(space.elements, bool)
        for field in (line_field(state, name) for name in names):
            is_coarse |= estimate.truncation(field) > 0.01 * tolerance * abs(field.u).max() + noise
        if not is_coarse.any() or space.elements > _MOST_ELEMENTS:
            break
        state = refined(state, space.at(np.array([0.5]))[is_coarse].ravel())
    return state


def slope_unknown(equations: LineEquations, slope: float) -> dict[str, float]:
    """Return the slope at the actuator by its name in y, if it is an unknown."""
    tree = equations.actuator.slope
    return {tree.data: slope} if tree.op == "variable" else {}


class LineOpener:
    """Opens a run from the first mesh ``nodes``, which is to reach the time ``horizon``."""

    def __init__(self, equations: LineEquations, nodes: Array, settings: Settings, horizon: float) -> None:
        self._equations = equations
        self._nodes = nodes
        self._settings = settings
        self._horizon = horizon
        self._cautions: Cautions = {}

    def from_data(self, fields: InitialData, first_stop: float) -> Opening:
        equations = self._equations
        settings = self._settings
        data, slopes = initial_fields(equations, fields, settings.tolerance, settings.x_breaks)
        state = exact_state(equations, data, slopes, settings.degree)
        if equations.actuator.sets_value:
            state = state.with_values({equations.names.inputs[0]: data["u"].field.u[-equations.side]})
        if not any(field.is_elliptic for field in equations.templates):
            require_sound(state)
        self._cautions["discontinuous"] = any(each.jumps.size for each in data.values())
        features = self._features(state)
        mesher = self._mesher(state, features, None)
        state, data = self._consistent(state, data, mesher)
        has_corners = self._fit(mesher, state, data, first_stop)
        # The mesh does not chase corners, and its third derivatives are poor, so there the data are shown.
        has_helpers = any(field.helper for field in equations.templates)
        shows_data = (has_corners and settings.adapt) or has_helpers or bool(equations.names.algebraic)
        return self._opening(mesher, features, state, data, shows_data)

    def from_frame(self, earlier: Resumption, fields: InitialData) -> Opening:
        equations = self._equations
        frame = earlier.frame
        data, slopes = initial_fields(equations, {**fields, **frame.fields}, self._settings.tolerance, ())
        scalars = slopes | dict(earlier.scalars) | slope_unknown(equations, earlier.slope)
        state = exact_state(equations, data, scalars, self._settings.degree, frame.t)
        tree = Tree(self._nodes)
        if frame.t:  # the first frame may hold the data on a mesh of their own
            vertices = frame.field.space.vertices[:, 0]
            tree = tree.refined(vertices[:-1] + np.diff(vertices) / 2, np.diff(vertices), Floor(0, 0))
        features = self._features(state)
        mesher = self._mesher(state, features, tree)
        if earlier.front is not None and earlier.front <= frame.t:
            mesher.fronts.begin(frame.t)
        state, data = self._consistent(state, data, mesher)
        unfitted = {name: each for name, each in data.items() if not frame.t or name not in frame.fields}
        self._fit(mesher, state, unfitted, self._horizon - frame.t)
        smooth = {name: each._replace(corners=np.empty(0)) for name, each in data.items()}
        return self._opening(mesher, features, state, smooth | unfitted, shows_data=True)

    def _features(self, state: LineState) -> CoefficientFeatures:
        typical = {name: _TYPICAL * (abs(field.u).max() or 1.0) for name, field in state.fields().items()}
        typical |= {name: value for name, value in state.scalars().items() if name in self._equations.rates and value}
        return CoefficientFeatures(
            self._equations, typical, {"x": self._settings.x_breaks, "t": self._settings.t_breaks}
        )

    def _mesher(self, state: LineState, features: CoefficientFeatures, tree: Tree | None) -> MeshAdapter:
        """Return one with a node on each jump or kink of a coefficient, and small elements on each narrow feature."""
        equations = self._equations
        found = features.in_x((0.0, self._horizon))
        tree = tree or Tree(with_nodes_at(self._nodes, found.breaks[:, 1], self._settings.adapt))
        mesher = MeshAdapter(equations, self._settings, tree, self._horizon)
        mesher.pin("coefficients", found.narrow)
        mesher.pin_kernels(state, list(equations.written.coefficients.values()))
        if equations.has_moving_jumps:
            self._cautions["front"] = True
        if len(found.narrow) and (unseen := mesher.unseen()).size:
            self._cautions["unseen"] = float(unseen[0])
        return mesher

    def _consistent(
        self, state: LineState, data: dict[str, Data], mesher: MeshAdapter
    ) -> tuple[LineState, dict[str, Data]]:
        """Return both with the fields that have no time derivative solved for."""
        algebraic = self._equations.names.algebraic
        if not algebraic:
            return state, data
        try:
            state = resolved_on_line(refined(state, mesher.tree.nodes), self._horizon, self._settings.tolerance)
        finally:  # a coefficient that is not finite is the better reason for a failure
            require_sound(state)
        solved = {name: Data(line_field(state, name), np.empty(0), np.empty(0)) for name in data if name in algebraic}
        return state, data | solved

    def _fit(self, mesher: MeshAdapter, state: LineState, data: Mapping[str, Data], span: float) -> bool:
        """Adapt the mesh to these data, which are first read after ``span``. Returns whether they have corners."""
        corners = np.concatenate([np.empty(0), *(each.corners for each in data.values())])
        layers = YoungLayers.at(corners, state.transport(), state.system.space.length, span)
        mesher.fit(data, layers, state, self._settings.least_sizes(self._equations.names.components))
        return bool(corners.size)

    def _opening(
        self,
        mesher: MeshAdapter,
        features: CoefficientFeatures,
        state: LineState,
        data: Mapping[str, Data],
        shows_data: bool,
    ) -> Opening:
        """``shows_data`` measures ``state`` itself, and not what the first mesh holds of it."""
        equations = self._equations
        adaptivity = LineAdaptivity(mesher, self._settings, data, features, self._cautions)
        first = state if shows_data else with_present_delays(adaptivity.carry(state, mesher.system))
        integrals = PeakSearch((), equations.written.readings, equations.scope.pointwise)
        first = integrals.resolving(first, self._settings.tolerance)
        return Opening(
            cast(Adaptivity, adaptivity),
            state,
            first,
            mesher.first_estimate(line_field(first)),
            mesher.system,
            features,
        )
