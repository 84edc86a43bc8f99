"""Fields on a user's own line mesh."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.fem import element
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement, measurement
from femctrl.fem.space import Space
from femctrl.fem.state import State
from femctrl.fem.system import System, quadrature_count
from femctrl.model.plant import Plant


def coefficients(basis: Any, u: Any, name: str) -> Array:
    """Checked, with the basis, which must be a continuous scalar one on a whole mesh."""
    if (
        not hasattr(basis, "X")
        or not hasattr(basis, "mesh")
        or hasattr(basis, "find")
        or basis.nelems != basis.mesh.nelements
    ):
        raise ValueError("basis must be a skfem.Basis on a whole mesh")
    kind = type(basis.elem).__name__
    if len(basis.basis[0]) != 1 or np.ndim(basis.basis[0][0]) != 2:
        raise ValueError(f"basis needs a scalar element, not {kind}; give each field its own coefficients on one")
    if not basis.elem.nodal_dofs:
        raise ValueError(f"basis needs a continuous element, and {kind} is not: where u jumps, Phi is infinite")
    u = np.asarray(u, dtype=float)
    if u.shape != (basis.N,) or not np.isfinite(u).all():
        raise ValueError(f"{name} must be {basis.N} finite coefficients, one for each degree of freedom")
    return u


def field_of(basis: Any, u: Any, name: str = "u") -> Field:
    """Rebuild a field from its values at the basis's own quadrature points.

    Evaluating the user's element anywhere else could meet its stale cache.
    """
    u, degree = coefficients(basis, u, name), basis.Nbfun - 1
    if basis.mesh.dim() != 1:
        raise ValueError(f"{name} must be on a line mesh")
    if basis.X.shape[1] <= degree:
        raise ValueError(f"basis needs an intorder of at least {2 * degree}")
    local = np.asarray(basis.interpolate(u)) @ np.linalg.pinv(element.shapes(degree, basis.X[0])).T
    ends = basis.mesh.p[0, basis.mesh.t].T
    local = np.where(ends[:, :1] < ends[:, 1:], local, local[:, ::-1])
    order = ends.min(axis=1).argsort()
    local, ends = local[order], np.sort(ends[order], axis=1)
    if not np.allclose(ends[1:, 0], ends[:-1, 1], rtol=0, atol=1e-12 * np.ptp(ends)):
        raise ValueError("the mesh has a gap or overlapping elements; MeshLine(x) needs x sorted")
    if abs(local[1:, 0] - local[:-1, -1]).max(initial=0) > 1e-7 * abs(local).max():
        raise ValueError(f"{name} jumps between elements, where Phi is infinite; are the mesh's nodes doubled?")
    return Field(Space(np.append(ends[:, 0], ends[-1, 1]), degree), np.append(local[:, :-1], local[-1, -1]))


@lru_cache(maxsize=8)
def placed(plant: Plant, interval: tuple[float, float]) -> Plant:
    return plant if plant.interval == interval else replace(plant, domain=interval)


def measure_line(
    plant: Plant, basis: Any, values: Mapping[str, Any], t: float, rates: Mapping[str, Any] | None
) -> Measurement:
    """``values`` has each field's coefficients and each state's value, and may have the inputs."""
    if missing := [name for name in ("u", *plant.fields, *plant.states) if name not in values]:
        raise ValueError(f"the plant has {missing[0]} too: give u as a dictionary of all its fields and states")
    fields = {name: field_of(basis, values[name], name) for name in ("u", *plant.fields)}
    nodes, degree = fields["u"].space.nodes, fields["u"].space.degree
    equations = placed(plant, (float(nodes[0]), float(nodes[-1]))).equations
    if degree < 3 and any(field.helper for field in equations.fields):
        raise ValueError("a plant of third or fourth order needs an element of degree 3 or more")
    system = System(equations, Space(nodes, degree, quadrature_count(equations, degree)))
    scalars = {name: float(values[name]) for name in (*plant.states, *plant.inputs) if name in values}
    if equations.is_dirichlet:
        scalars.setdefault(plant.inputs[0], fields["u"].u[-equations.side])
    state = State(system, t, system.vector(fields, scalars))
    if rates is not None:
        state = _with_multipliers(state, {name: field_of(basis, rate, "rate") for name, rate in rates.items()})
    return replace(measurement(state), _own=(basis, {name: np.array(values[name], dtype=float) for name in fields}))


def _with_multipliers(state: State, rates: Mapping[str, Field]) -> State:
    """The slopes at which the weak form holds at the ends' nodes. It is linear in them, or nearly so."""
    system, places = state.system, state.system.layout.places
    rate, y = np.zeros((2, len(state.y))), state.y.copy()
    for name, field in rates.items():
        rate[:, system.layout.slices[name]] = field.u
    for name, side in (
        (f.name, side) for f in system.equations.fields if f.name in rates and not f.helper for side in (0, 1)
    ):
        row, slope = places[f"{name}@{side}"], places[f"{name}_x@{side}"]
        step = np.eye(1, len(y), slope)[0] * (abs(y[slope]) + abs(y).max() or 1.0)
        at, beside = system.residual(np.full(2, state.t), np.array([y, y + step]), rate)[:, row]
        y -= step * (at / (beside - at) if beside != at else 0.0)
    return state._replace(y=y)
