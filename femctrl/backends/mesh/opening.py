"""A run's first mesh and state, on any mesh: refined until it holds the data."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from femctrl.backends.mesh.adaptivity import MeshAdaptivity
from femctrl.backends.mesh.assembly.layout import linked_for
from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem
from femctrl.backends.mesh.checks import remarks_on
from femctrl.backends.mesh.data import Fit, fitted_data, jumps_inside_cells, require_points_inside
from femctrl.backends.mesh.elements.roots import shown_point
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.field import MeshField
from femctrl.backends.mesh.goals import Goals
from femctrl.backends.mesh.layers import Layers
from femctrl.backends.mesh.quadrature import QuadratureCheck
from femctrl.backends.mesh.refiner import Refiner
from femctrl.backends.mesh.storage import lagrange_space
from femctrl.base.types import TINY, Array
from femctrl.expressions.kinds import switches_with_state
from femctrl.expressions.peaks import peak_boxes
from femctrl.expressions.tree import STEPS, walk
from femctrl.model.equations import WeakEquations
from femctrl.model.features import CoefficientFeatures
from femctrl.system.adaptivity import Adaptivity, Cautions
from femctrl.system.backend import InitialData, Opening, Resumption
from femctrl.system.consistency import with_algebraic_fields
from femctrl.system.initial import require_sound, with_initial_states
from femctrl.system.settings import Settings
from femctrl.system.system import State

_FOR_SLOPES = 0.005  # of the tolerance: the accuracy of the first state, whose gradient a law may read


class MeshOpener:
    """Opens a run from the first mesh's ``system``, which is to reach the time ``horizon``."""

    def __init__(self, system: MeshSystem, settings: Settings, horizon: float) -> None:
        require_points_inside(system)
        self._coarsest = system
        self._equations = system.equations
        self._settings = settings
        self._horizon = horizon
        self._refiner = Refiner(settings, system.values_per_node)
        self._floors = settings.least_sizes(system.equations.names.components)
        self._cautions: Cautions = {}
        self._quadrature = QuadratureCheck(system)

    def from_data(self, fields: InitialData, first_stop: float) -> Opening:
        equations = self._equations
        tolerance = self._settings.tolerance
        fit = fitted_data(self._pinned_for(fields), fields, self._floors, tolerance, self._refiner)
        fit = self._with_exact_integrals(fit, fields)
        system = fit.state.system
        is_rough = fit.in_mean_square > tolerance
        if not is_rough and fit.in_mean_square > _FOR_SLOPES * tolerance:
            fit = fitted_data(system, fields, self._floors, _FOR_SLOPES * tolerance, self._refiner)
        state = with_initial_states(fit.state, {})
        if equations.actuator.sets_value:
            state = state.with_values({equations.names.inputs[0]: state.value(equations.actuator.value)})
        state, errors = self._consistent(state, fit.errors)
        if is_rough and self._settings.adapt:
            self._cautions["rough_data"] = float(fit.errors.max()), fit.mean_error
            if all(field.diffuses for field in equations.fields):
                system = _coarsened(system, Layers.at(state, first_stop).width)
        return self._opening(state, errors, system)

    def from_frame(self, earlier: Resumption, fields: InitialData) -> Opening:
        equations = self._equations
        known = cast(dict[str, MeshField], dict(earlier.frame.fields))
        stored = lagrange_space(earlier.frame)
        system = self._coarsest.on(MeshSpace(linked_for(equations, stored.tree), stored.degree))
        _require_same_elements(known, equations)
        if new := [name for name in equations.names.fields if name not in known]:
            data = {each: fields[each] for name in new for each in equations.components[name]}
            added = fitted_data(system, data, self._floors, self._settings.tolerance, self._refiner).state
            system = added.system
            known = {name: field.on(system.space) for name, field in known.items()}
            known |= {name: system.field(added.y, name) for name in new}
        state = State(system, earlier.frame.t, system.vector(known, earlier.scalars))
        state = with_algebraic_fields(with_initial_states(state, earlier.scalars), self._horizon)
        return self._opening(state, np.zeros(system.space.elements), system)

    def _pinned_for(self, fields: InitialData) -> MeshSystem:
        """Return the first system, with small cells on the data's narrow peaks."""
        boxes = peak_boxes([each.tree for each in fields.values()], self._equations.domain.ranges).boxes
        self._refiner = self._refiner.with_pins(boxes)
        space = self._refiner.pinned(self._coarsest.space)
        if space is None:
            self._cautions["unseen"] = shown_point(boxes[0].mean(axis=1))
        return self._coarsest if space is None or space is self._coarsest.space else self._coarsest.on(space)

    def _with_exact_integrals(self, fit: Fit, fields: InitialData) -> Fit:
        """Return the data on a mesh whose quadrature is good enough for the first row of the history."""
        tolerance = self._settings.tolerance
        while True:
            ratios = self._quadrature.miss(fit.state, fit.state.sizes().tolist(), tolerance).ratios
            if (finer := self._refiner.finer(fit.state.system.space, ratios)) is None:
                return fit
            fit = fitted_data(self._coarsest.on(finer), fields, self._floors, np.inf, self._refiner)

    def _consistent(self, state: MeshState, errors: Array) -> tuple[MeshState, Array]:
        """Return the state with its algebraic fields solved for on a mesh that holds them, and each cell's error."""
        traits = self._equations.traits
        is_elliptic = np.array(
            [each.is_algebraic and not (each.is_multiplier or each.is_derivative) for each in traits]
        )
        while True:
            try:
                state = with_algebraic_fields(state, self._horizon)
            finally:  # a coefficient that is not finite is the better reason for a failure
                require_sound(state)
            if not is_elliptic.any():
                return state, errors
            scales = state.sizes() + 1e-9 * state.sizes().max() + TINY
            found = Goals(self._equations).estimate(
                state, 0 * state.y, scales.tolist(), self._settings.tolerance, self._horizon, is_elliptic
            )
            if (finer := self._refiner.finer_for_sum(state.system.space, found.ratios, found.excess)) is None:
                return state, found.errors
            state = state.interpolated(self._coarsest.on(finer))

    def _opening(self, state: MeshState, errors: Array, system: MeshSystem) -> Opening:
        equations = self._equations
        if remarks := remarks_on(self._coarsest.space.tree):
            self._cautions["mesh"] = " ".join(remarks)
        if equations.has_moving_jumps:
            self._cautions["front"] = True
        for key, tree in equations.written.everything.items():
            jumps_with_field = any(each.op in STEPS and each.free & {*equations.names.fields} for each in walk([tree]))
            is_moving = jumps_with_field and switches_with_state(tree)
            if is_moving or jumps_inside_cells(tree, self._coarsest.space, equations.domain.axes):
                self._cautions.setdefault("cut_cells", key.name)
        adaptivity = MeshAdaptivity(system, self._settings, self._refiner, self._quadrature, self._cautions)
        features = CoefficientFeatures(equations, {}, {"x": (), "t": self._settings.t_breaks})
        return Opening(cast(Adaptivity, adaptivity), state, state, errors, state.system, features)


def _coarsened(system: MeshSystem, size: float) -> MeshSystem:
    """Return it with the cells merged up to this size. Rough data need no finer ones once they have spread so far."""
    space = system.space
    return system.refined(np.ceil(space.dimension * np.log2(space.sizes / size)).clip(max=0).astype(int))


def _require_same_elements(stored: Mapping[str, MeshField], equations: WeakEquations) -> None:
    for name, field in stored.items():
        if name in equations.names.fields and field.element != equations.elements.get(name):
            raise ValueError(
                f"a run goes on with the element that it had for {name}; for another, start from run.state()"
            )
