"""A plant's linearisation on refinements of its own mesh, as a small model of its slow part."""

from typing import Any

import numpy as np
from scipy import sparse

from femctrl.base.arrays import Array
from femctrl.expressions.function import Function
from femctrl.expressions.tree import Node
from femctrl.fem.state import State
from femctrl.linear.design import Design, Linearised, OperatingPoint
from femctrl.linear.krylov import derivatives, slow_model
from femctrl.mesh.roots import placed
from femctrl.mesh.space import MeshField, MeshSpace
from femctrl.mesh.system import MeshSystem
from femctrl.mesh.tree import CellTree
from femctrl.model.domain import on
from femctrl.model.domain_equations import gives_value
from femctrl.model.plant import Plant

_MOST_UNKNOWNS = {1: 2_000, 2: 70_000, 3: 30_000}


def design_for(
    plant: Plant,
    purpose: str,
    point: OperatingPoint,
    diffusion: float | None = None,
    mesh: Any = None,
    delay_order: int = 0,
) -> Design:
    if plant.is_line and mesh is not None:
        raise ValueError(f"{purpose} takes a mesh only for a plant with boundaries")
    return (
        Design(plant, purpose, point, diffusion, delay_order)
        if plant.is_line
        else MeshDesign(placed(plant, mesh), purpose, point, diffusion, delay_order)
    )


class MeshDesign(Design):
    """Its ladder counts halvings of the cells' size."""

    equations: Any

    @property
    def ladder(self) -> tuple[int, ...]:
        roots = self.equations.domain.roots
        unknowns = roots.unknowns(roots.shape.default_degree) * len(self.equations.fields)
        return tuple(
            k for k in range(8) if k < 2 or unknowns * 2 ** (k * roots.dimension) <= _MOST_UNKNOWNS[roots.dimension]
        )

    @property
    def _first_level(self) -> int:
        return 0

    def _system(self, elements: int) -> MeshSystem:
        roots = self.equations.domain.roots
        roots.require_affordable(roots.shape.default_degree, len(self.equations.fields), elements * roots.dimension)
        tree = CellTree.of(roots).changed(elements * roots.dimension)
        return MeshSystem(self.equations, MeshSpace(tree, roots.shape.default_degree))

    def _field(self, space: Any, given: Any) -> Any:
        return MeshField(
            space, np.array(Function(given, self.plant.axes, "initial", self.plant.named_data)(*space.points.T))
        )

    def on(self, elements: int) -> Linearised:
        state = self.steady(elements)
        try:
            return Linearised(state, slow_model(state))
        except ValueError as error:
            raise ValueError(self.refusal + str(error)) from None

    def readout(self, linear: Linearised, trees: dict[str, Node]) -> tuple[Array, Array]:
        state, model, u = linear.steady, linear.model, self.equations.fields[0]
        setting = [
            name for name, tree in u.boundaries.items() if gives_value(u, name) and tree.names & {*self.plant.inputs}
        ]
        for name, tree in trees.items():
            if "u_n" in tree.names and any(on(each).data in tree.names for each in setting):
                raise self.improper(name)

        def outputs(times: Array, states: Array) -> Array:
            return state.system.scalars(list(trees.values()), times, states)

        return derivatives(outputs, state, model.basis.T), derivatives(outputs, state, model.direct.T)

    def energy_matrix(self, state: State) -> Any:
        system, equations = state.system, self.equations
        of_fields = system.regions.cells.matrix({(name, name): np.ones(1) for name in equations.plant_fields})
        of_states = np.isin(np.arange(len(state.y)), [system.layout.places[name] for name in equations.plant_states])
        return of_fields + sparse.diags_array(of_states * 1.0)
