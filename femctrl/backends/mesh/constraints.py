"""The algebraic equations of a mesh, which are those of its boundary. An instant of backward Euler meets them."""

from typing import TYPE_CHECKING

import numpy as np

from femctrl.base.arrays import Array
from femctrl.model.domain.equations import nodes_of
from femctrl.system.constraints import Constraints, Flux

if TYPE_CHECKING:
    from femctrl.backends.mesh.assembly.system import MeshState


class BoundaryConstraints(Constraints):
    def value_rows(self, state: "MeshState") -> Array:
        layout = state.system.layout
        return layout.multipliers[~np.isin(layout.held, self.algebraic_entries(state))]

    def free_fluxes(self, state: "MeshState") -> list[Array]:
        """Each has an equation of its own, so all are solved for at once."""
        return [state.system.layout.free_slopes]

    def flux(self, state: "MeshState") -> Flux:
        """It is the actuator's mean slope, which moves with multipliers in the shape of the actuator's values."""
        system = state.system
        equations = system.equations
        times = np.full(2, state.t)
        assert equations.actuator_shape is not None
        shape = system.at(times[:1], state.y[None])(nodes_of(equations.names.main), [equations.actuator_shape])[0][0]
        direction = np.zeros(len(state.y))
        direction[system.layout.multipliers[: len(shape)]] = shape
        flux, change = system.scalars([equations.actuator.slope], times, np.array([state.y, direction]))[:, 0]
        return Flux(float(flux), direction / change, 0.0, 1)
