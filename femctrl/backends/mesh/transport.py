"""How fast each field spreads, travels and reacts on the cells of a mesh."""

from collections.abc import Callable
from functools import lru_cache, partial, reduce

import numpy as np

from femctrl.backends.mesh.assembly.evaluation import Evaluation, Regions
from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import probing
from femctrl.expressions.tree import ONE, Node, apply, total, variable
from femctrl.model.domain import CELLS
from femctrl.model.equations import WeakEquations
from femctrl.model.weak import FieldEquation
from femctrl.system.system import FieldTransport, Transport


def mesh_transport(equations: WeakEquations, values: Evaluation, regions: Regions) -> Transport:
    """Return that of each field, at the one state that ``values`` has. A vector's is that of its fastest component."""
    each = dict(
        zip((field.name for field in equations.fields), component_transport(equations, values, regions), strict=True)
    )
    return [reduce(_faster, (each[name] for name in own)) for own in equations.components.values()]


def _faster(one: FieldTransport, other: FieldTransport) -> FieldTransport:
    return one._replace(speed=np.maximum(one.speed, other.speed), rate=max(one.rate, other.rate))


def component_transport(equations: WeakEquations, values: Evaluation, regions: Regions) -> Transport:
    """Return the same for each scalar component. A velocity has the waves of its displacement."""
    found: dict[str, FieldTransport] = {}
    for field in equations.fields:
        trees = _transport_trees(field)
        on_cells = []
        for tree, choose in zip(trees, (np.min, np.max, np.max, np.max), strict=True):
            find = partial(_on_cells, values, regions, tree, choose)
            is_fixed = tree.names <= regions.fixed_names(CELLS)
            on_cells.append(regions.remembered((tree, choose), find) if is_fixed else find())
        home = regions.cells.space.tree.in_subdomain(field.subdomain)
        diffusivity, speed, capacity, rate = (np.where(home, each, each[home.argmax()]) for each in on_cells)
        least = np.maximum(diffusivity, TINY)
        spreads = field.diffuses and not (field.is_wave or field.is_elliptic)
        own = FieldTransport(least, speed, capacity, float(rate.max()), 2, least.min(), spreads, field.is_wave)
        found[field.name] = found[field.name.removesuffix("_t")] if field.is_velocity else own
    return list(found.values())


def _on_cells(values: Evaluation, regions: Regions, tree: Node, choose: Callable[..., Array]) -> Array:
    """Return the least or the greatest size of a tree in each cell, where that is finite."""
    if tree.value is not None:
        return np.full(regions.cells.space.elements, abs(tree.value))
    parts = []
    with probing():
        for block, (own,) in zip(regions.cells.blocks, values.by_block(CELLS, [tree]), strict=True):
            sizes = abs(own).reshape(block.shape)
            parts.append(choose(sizes if np.isfinite(sizes).all() else np.nan_to_num(sizes, posinf=0), axis=1))
    return np.concatenate(parts)


@lru_cache(maxsize=32)
def _transport_trees(field: FieldEquation) -> tuple[Node, ...]:
    """Return the diffusivity, the speed, the capacity, and the reaction's rate. Rates in the source count as zero."""
    c = ONE if field.is_elliptic else field.capacity
    growth = derivative(field.source, variable(field.name)) / c
    if field.is_wave:
        return (
            field.diffusion / c,
            apply("sqrt", apply("abs", field.diffusion / c)),
            c,
            apply("sqrt", apply("abs", growth)),
        )
    return field.diffusion / c, apply("sqrt", total(each**2 for each in field.velocity)) / c, c, growth
