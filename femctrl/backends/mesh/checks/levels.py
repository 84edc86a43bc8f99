"""The fields without a time derivative that a plant's forms leave undetermined on a mesh."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from femctrl.backends.mesh.assembly.system import MeshSystem
from femctrl.base.arrays import Array

_ROUNDING = 1e-9  # of its terms, below which a sum is zero
_SINGULAR = 1e-12  # of the largest, below which an eigenvalue of B Bᵀ is zero


def floating_fields(system: MeshSystem) -> dict[str, tuple[float, ...]]:
    """Return those whose level nothing fixes, each with a point in the mesh. Refuse a pressure with more freedom."""
    equations = system.equations
    algebraic = [field for field in equations.traits if field.is_algebraic and not field.is_vector]
    if not algebraic:
        return {}
    layout = system.layout
    y = np.random.default_rng(0).uniform(0.5, 1.5, layout.size)  # where no term vanishes by chance
    with np.errstate(all="ignore"):
        jacobian = system.matrices(0.0, y, 0 * y).jacobian
    space = system.space
    centre = space.positions(space.shape.corners.mean(axis=0)[None], np.array([0])).ravel()
    found = {}
    for field in algebraic:
        columns = jacobian[:, layout.slices[field.name]]
        is_floating = _is_taken_up(columns.sum(axis=1), abs(columns).sum(axis=1).max(), jacobian[:, layout.multipliers])
        if is_floating:
            found[field.name] = tuple(centre.tolist())
        if field.is_multiplier:
            _require_regular(system, field.name, columns, is_floating)
    return found


def _is_taken_up(loads: Array, size: float, of_multipliers: sparse.csr_array) -> bool:
    """Return whether these loads vanish, but for what the boundaries with given values take up."""
    if of_multipliers.shape[1]:
        normal = (of_multipliers.T @ of_multipliers).tocsc()
        loads = loads - of_multipliers @ splu(normal).solve(loads @ of_multipliers)
    return bool(abs(loads).max() <= _ROUNDING * size)


def _require_regular(system: MeshSystem, name: str, columns: sparse.csr_array, is_floating: bool) -> None:
    """Every function of a multiplier's space but a constant must act on some free unknown: the inf-sup condition."""
    layout = system.layout
    acting = columns[np.setdiff1d(np.arange(columns.shape[0]), layout.held)]
    product = acting.T @ acting
    scales = np.maximum(product.diagonal(), 1e-300) ** -0.5
    scaled = sparse.diags_array(scales) @ product @ sparse.diags_array(scales)
    factors = splu((scaled + 0.01 * _SINGULAR * sparse.eye_array(len(scales))).tocsc())
    level = is_floating / scales / np.linalg.norm(1 / scales)
    mode = np.random.default_rng(0).normal(size=len(scales))
    for _ in range(3):  # of inverse iteration
        mode = factors.solve(mode - level * (level @ mode))
        mode -= level * (level @ mode)
        mode /= np.linalg.norm(mode)
    if not mode @ scaled @ mode > _SINGULAR:
        elements = ", ".join(f"{element.name} for {field}" for field, element in system.equations.elements.items())
        raise ValueError(
            f"plant.element: with {elements}, the equations do not determine {name} on this mesh, since some of its "
            "functions act on nothing. Use a pair that is stable, such as Taylor and Hood's: degree 2 for a velocity "
            "and 1 for its pressure. If the pair is one, the mesh has separate parts, or a cell in a corner whose "
            "nodes all have given values"
        )
