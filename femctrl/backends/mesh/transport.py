"""How fast each field spreads, travels and reacts on the cells of a mesh."""

from functools import lru_cache

import numpy as np

from femctrl.backends.mesh.elements.evaluation import Evaluation
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.callables import probing
from femctrl.expressions.tree import ONE, Node, apply, total, variable
from femctrl.model.domain.equations import DomainEquations
from femctrl.model.domain.scope import CELLS
from femctrl.model.typed.field import FieldEquation
from femctrl.system.transport import FieldTransport, Transport


def mesh_transport(equations: DomainEquations, values: Evaluation, cells: int) -> Transport:
    """Return it at the one state that ``values`` has, on a mesh with so many cells."""
    found = []
    for field in equations.fields:
        with probing():
            rows = values(CELLS, _transport_trees(field, equations.domain.axes))
        diffusivity, speed, capacity, rate = (_finite_size(row).reshape(cells, -1) for row in rows)
        least = np.maximum(diffusivity.min(axis=1), 1e-300)
        on_cells = least, speed.max(axis=1), capacity.max(axis=1)
        found.append(FieldTransport(*on_cells, float(rate.max()), 2, least.min(), field.spreads))
    return found


def _finite_size(values: Array) -> Array:
    """Where a value is the same at all points, it is looked at once."""
    own = values if values.strides[-1] else values[:, :1]
    return np.broadcast_to(np.nan_to_num(abs(own), posinf=0), values.shape)


@lru_cache(maxsize=32)
def _transport_trees(field: FieldEquation, axes: tuple[str, ...]) -> tuple[Node, ...]:
    u = variable(field.name)
    c = ONE if field.is_elliptic else field.capacity
    velocity = (
        derivative(C, u) + derivative(field.reaction, variable(f"{field.name}_{axis}"))
        for C, axis in zip(field.drift, axes, strict=True)
    )
    speed = apply("sqrt", total(each**2 for each in velocity))
    return field.diffusion / c, speed / c, c, derivative(field.reaction, u) / c
