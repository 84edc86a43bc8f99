"""Fields on a user's own line mesh."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import skfem

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState, on_line
from femctrl.backends.line.system import line_system
from femctrl.model.plant import Plant
from femctrl.system.field import checked_coefficients
from femctrl.system.measurement import Measurement, measurement
from femctrl.system.system import State


def field_of(basis: skfem.Basis, u: Any, name: str = "u") -> LineField:
    """Rebuild a field from its values at the basis's own quadrature points.

    Evaluating the user's element anywhere else could meet its stale cache.
    """
    u = checked_coefficients(basis, u, name)
    degree = basis.Nbfun - 1
    if basis.mesh.dim() != 1:
        raise ValueError(f"{name} must be on a line mesh")
    if basis.X.shape[1] <= degree:
        raise ValueError(f"basis needs an intorder of at least {2 * degree}")
    local = np.asarray(basis.interpolate(u)) @ np.linalg.pinv(element.shapes(degree, basis.X[0])).T
    ends = basis.mesh.p[0, basis.mesh.t].T
    local = np.where(ends[:, :1] < ends[:, 1:], local, local[:, ::-1])
    order = ends.min(axis=1).argsort()
    local = local[order]
    ends = np.sort(ends[order], axis=1)
    if not np.allclose(ends[1:, 0], ends[:-1, 1], rtol=0, atol=1e-12 * np.ptp(ends)):
        raise ValueError("the mesh has a gap or overlapping elements; MeshLine(x) needs x sorted")
    if abs(local[1:, 0] - local[:-1, -1]).max(initial=0) > 1e-7 * abs(local).max():
        raise ValueError(f"{name} jumps between elements, where Phi is infinite; are the mesh's nodes doubled?")
    return LineField(LineSpace(np.append(ends[:, 0], ends[-1, 1]), degree), np.append(local[:, :-1], local[-1, -1]))


@lru_cache(maxsize=8)
def _on_interval(plant: Plant, interval: tuple[float, float]) -> Plant:
    return plant if plant.interval == interval else replace(plant, domain=interval)


def measure_line(
    plant: Plant, basis: skfem.Basis, values: Mapping[str, Any], t: float, rates: Mapping[str, object] | None
) -> Measurement:
    """``values`` has each field's coefficients and each state's value, and may have the inputs."""
    fields = {name: field_of(basis, values[name], name) for name in ("u", *plant.fields)}
    nodes = fields["u"].space.nodes
    degree = fields["u"].space.degree
    equations = on_line(_on_interval(plant, (float(nodes[0]), float(nodes[-1]))).equations)
    if degree < 3 and any(field.helper for field in equations.templates):
        raise ValueError("a plant of third or fourth order needs an element of degree 3 or more")
    system = line_system(equations, nodes, degree)
    scalars = {name: float(values[name]) for name in (*plant.states, *plant.inputs) if name in values}
    if equations.actuator.sets_value:
        scalars.setdefault(plant.inputs[0], fields["u"].u[-equations.side])
    state = State(system, t, system.vector(fields, scalars))
    if rates is not None:
        state = _with_multipliers(state, {name: field_of(basis, rate, "rate") for name, rate in rates.items()})
    return replace(measurement(state), _own=(basis, {name: np.array(values[name], dtype=float) for name in fields}))


def _with_multipliers(state: LineState, rates: Mapping[str, LineField]) -> LineState:
    """The slopes at which the weak form holds at the ends' nodes. It is linear in them, or nearly so."""
    system = state.system
    places = state.system.layout.places
    rate = np.zeros((2, len(state.y)))
    y = state.y.copy()
    for name, field in rates.items():
        rate[:, system.layout.slices[name]] = field.u
    for name, side in (
        (f.name, side) for f in system.equations.templates if f.name in rates and not f.helper for side in (0, 1)
    ):
        row = places[f"{name}@{side}"]
        slope = places[f"{name}_x@{side}"]
        step = np.eye(1, len(y), slope)[0] * (abs(y[slope]) + abs(y).max() or 1.0)
        at, beside = system.residual(np.full(2, state.t), np.array([y, y + step]), rate)[:, row]
        y -= step * (at / (beside - at) if beside != at else 0.0)
    return state._replace(y=y)
