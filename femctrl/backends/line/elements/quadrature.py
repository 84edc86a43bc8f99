"""Trees evaluated on a mesh, for many states at once.

Assembling a scikit-fem form costs several times a whole Newton iteration here, so this works on the element's
tabulated values. A tree that varies along the domain gives a row of all quadrature points for each state, and any
other tree gives a column.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from femctrl.backends.line.elements import element, tabled
from femctrl.backends.line.elements.space import LineSpace, layout, scalar_names
from femctrl.base.compiler import COMPILER
from femctrl.base.kernels import kernel
from femctrl.base.types import Array
from femctrl.expressions.program import Program, program, values_of
from femctrl.expressions.tree import ZERO, Node, constant, node, substitute
from femctrl.model.domain import CELLS
from femctrl.model.line.scope import viscosity_of
from femctrl.model.scope import ELEMENT_SIZE, READER, T
from femctrl.system.field import greatest, leading

#: A factor that gives a tree a value at every quadrature point.
EVERYWHERE = ELEMENT_SIZE / ELEMENT_SIZE
_NO_TIME = node("multiply", (ZERO, T))


def column(tree: Node) -> Node:
    """A scalar's tree, made to give a value for each state even if it is constant."""
    varies = any(name != "x" and not name.startswith("@") for name in tree.names)
    return tree if varies else tree + _NO_TIME


class Form(NamedTuple):
    """Each field's source times h, each field's flux, what is added to the rows of ``scalars``, and any others."""

    trees: tuple[Node, ...]
    scalars: tuple[str, ...]


class _Compiled(NamedTuple):
    """A program, and what it reads: some fields' values or slopes, some scalars, and the rates of fields and states."""

    program: Program
    fields: list[tuple[int, bool, bool]]
    scalars: Array
    rates: list[int]
    state_rates: list[int]
    samples: bool


@lru_cache
def _fixed_names(fields: tuple[str, ...]) -> tuple[str, ...]:
    return "x", ELEMENT_SIZE.data, CELLS, *(viscosity_of(name).data for name in fields)


@lru_cache(maxsize=512)
def _compiled(trees: tuple[Node, ...], fields: tuple[str, ...], states: tuple[str, ...]) -> _Compiled:
    used = frozenset().union(*(tree.names for tree in trees))
    groups = scalar_names(fields, states), [f"{name}'" for name in fields], [f"{name}'" for name in states]
    names = (*(name + suffix for name in fields for suffix in ("", "_x")), *chain(*groups))
    inputs = ("t", READER.data, *(name for name in names if name in used))
    fixed = _fixed_names(fields)
    if unknown := used - {*inputs, *fixed}:
        raise ValueError(f"{min(unknown)} belongs to a controller, and has no value without it")
    read = [(k, name in used, f"{name}_x" in used) for k, name in enumerate(fields) if used & {name, f"{name}_x"}]
    scalars, rates, of_states = ([k for k, name in enumerate(group) if name in used] for group in groups)
    return _Compiled(program(trees, inputs, fixed), read, np.array(scalars, int), rates, of_states, READER.data in used)


_Bound = tuple[Callable[[list[Any]], Sequence[Any]], _Compiled, Array]
_Tabled = tuple[tabled.Code, list[tuple[bool, int]]]
_MOST_KEPT = 64  # programs on one mesh; a law may ask for a new tree at every call


class Quadrature:
    """``viscosity`` has a row of values at the mesh's nodes for each of the first fields."""

    def __init__(
        self, fields: tuple[str, ...], states: tuple[str, ...], space: LineSpace, viscosity: Array | None
    ) -> None:
        self.space = space
        self.tables = space.tables
        self._names = (fields, states)
        self.layout = layout(fields, states, space.elements, space.degree)
        self.x, h, dx, self._inverse_h = _geometry(space.nodes, self.tables.points, self.tables.weights)
        added: list[Any] = [0.0] * len(fields)
        for k, values in enumerate(() if viscosity is None else viscosity):
            added[k] = (values[:-1, None] + np.diff(values)[:, None] * self.tables.points).ravel()
        self._fixed = [self.x, h, dx, *added]
        self._bound: dict[tuple[Node, ...], _Bound] = {}
        self._codes: dict[tuple[Node, ...], _Tabled | None] = {}
        self._forms: dict[Form, tabled.TabledForm | None] = {}
        self._stencils: dict[tuple[str, int, float], tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        """Without the bound programs, which are closures and are made again on use."""
        return vars(self) | {"_bound": {}, "_codes": {}, "_forms": {}}

    def __call__(
        self, trees: tuple[Node, ...], times: Array, states: Array, rates: Array | None = None
    ) -> Sequence[Array]:
        if COMPILER.is_on and (found := self._tabled(trees)):
            banks = tabled.run(found[0], self._mesh, times, states, np.zeros(states.shape) if rates is None else rates)
            return [banks[is_wide][k] for is_wide, k in found[1]]
        run, reads, picks = self._bound.get(trees) or self._bind(trees)
        tables = self.tables
        index = self.layout.index
        rows = len(states)
        inputs: list[Any] = [times[:, None], _Reader(self, states) if reads.samples else None]
        for k, has_value, has_slope in reads.fields:
            local = states.take(index[k], 1).reshape(-1, index.shape[2])
            if has_value:
                inputs.append(local.dot(tables.values).reshape(rows, -1))
            if has_slope:
                inputs.append(local.dot(tables.differences).dot(tables.slopes).reshape(rows, -1) * self._inverse_h)
        inputs.extend(states.T.take(picks, 0)[:, :, None])
        if reads.rates or reads.state_rates:
            rates = np.zeros(states.shape) if rates is None else rates
            for k in reads.rates:
                inputs.append(rates.take(index[k], 1).reshape(-1, index.shape[2]).dot(tables.values).reshape(rows, -1))
            for k in reads.state_rates:
                inputs.append(rates[:, self.layout.first_scalar + k, None])
        return run(inputs)

    def stacked(self, trees: tuple[Node, ...], wide: int, t: float, y: Array, rate: Array) -> tuple[Array, Array]:
        """At one state: a row for each of the first ``wide`` trees, and a number for each of the others."""
        if COMPILER.is_on and (found := self._tabled(trees)):
            banks = tabled.run(found[0], self._mesh, np.array([t]), y[None], rate[None])
            return banks[1][:wide, 0], banks[0][: len(trees) - wide, 0, 0]
        values = np.concatenate(self(trees, np.array([t]), y[None], rate[None]), axis=None)
        return values[: wide * len(self.x)].reshape(wide, -1), values[wide * len(self.x) :]

    def tested(self, form: Form, times: Array, states: Array, rates: Array, rows: int) -> tuple[Array, Sequence[Array]]:
        """The form's residual at the first ``rows`` states, and the values of its other trees at all of them."""
        trees, scalars = form
        layout = self.layout
        tables = self.tables
        count = self.layout.count
        used = 2 * count + len(scalars)
        if COMPILER.is_on and (found := self._tabled(trees)):
            summed, *banks = tabled.residual(found[0], self._mesh, (layout.rows(scalars), rows), times, states, rates)
            return summed, [banks[is_wide][k] for is_wide, k in found[1][used:]]
        values = self(trees, times, states, rates)
        points = len(tables.points)
        own = values[:used] if rows == len(states) else [value[:rows] for value in values[:used]]
        source, flux = own[:2] if count == 1 else (np.hstack(own[k : k + count]) for k in (0, count))
        local = source.reshape(-1, points).dot(tables.test_values) - flux.reshape(-1, points).dot(tables.test_slopes)
        parts = np.concatenate([local.reshape(rows, -1), *own[2 * count :]], axis=1)
        summed = np.bincount(layout.spread(rows, scalars), parts.ravel(), rows * layout.size)
        return summed.reshape(rows, -1), values[used:]

    def compiled(self, form: Form) -> tabled.TabledForm | None:
        if form not in self._forms:
            found = self._tabled(form.trees)
            self._forms[form] = found and tabled.TabledForm(found[0], self._mesh, self.layout.rows(form.scalars))
        return self._forms[form]

    @cached_property
    def _mesh(self) -> tabled.Mesh:
        return tabled.mesh_of(self.space.nodes, self.layout.index, self.layout.picks, self.tables)

    def _tabled(self, trees: tuple[Node, ...]) -> _Tabled | None:
        if trees not in self._codes:
            _compiled(trees, *self._names)  # refuses a name that has no value
            plan = tabled.plan(trees, *self._names, _fixed_names(self._names[0]))
            if len(self._codes) > _MOST_KEPT:
                self._codes.clear()
            self._codes[trees] = plan and (plan.on(self._fixed), plan.places)
        return self._codes[trees]

    def _bind(self, trees: tuple[Node, ...]) -> _Bound:
        compiled = _compiled(trees, *self._names)
        if len(self._bound) > _MOST_KEPT:
            self._bound.clear()
        return self._bound.setdefault(
            trees, (compiled.program.bind(self._fixed), compiled, self.layout.picks[compiled.scalars])
        )

    def stencil(self, name: str, order: int, position: float) -> tuple[Array, Array]:
        """The places in y, and the weights, that give a field's derivative at a point; NaN outside the domain."""
        if (name, order, position) not in self._stencils:
            space = self.space
            k = int(self.space.locate(np.array(position)))
            xi = (position - space.nodes[k]) / space.sizes[k]
            weights = element.shapes(space.degree, np.array(xi if abs(xi - 0.5) <= 0.5 + element.MARGIN else np.nan))
            for _ in range(order):
                weights = element.differentiation(space.degree) @ weights / space.sizes[k]
            if len(self._stencils) > 1000:  # a moving point
                self._stencils.clear()
            self._stencils[name, order, position] = self.layout.index[self._names[0].index(name), k], weights
        return self._stencils[name, order, position]

    def inside(self, tree: Node, y: Array, elements: Array, local: Array) -> Array:
        """Return a tree of x and the fields at some reference coordinates of each of these elements."""
        space = self.space
        sizes = space.sizes[elements, None]
        xi = local[..., 0].clip(1e-12, 1 - 1e-12)  # a coefficient may jump at a node
        shapes = element.shapes(space.degree, xi)
        values = {"x": space.nodes[elements, None] + sizes * xi}
        for name, index in zip(self._names[0], self.layout.index, strict=True):
            nodal = y[index[elements]]
            values[name] = np.einsum("epn,en->ep", shapes, nodal)
            values[f"{name}_x"] = np.einsum("epn,en->ep", shapes, nodal @ element.differentiation(space.degree)) / sizes
        return values_of([tree], values)[tree]


class _Reader:
    """Gives the operations ``sample`` and ``largest`` their values."""

    __slots__ = ("quadrature", "states")

    def __init__(self, quadrature: Quadrature, states: Array) -> None:
        self.quadrature = quadrature
        self.states = states

    def __call__(self, name: str, order: int, position: Array) -> Array:
        if position.size == 1:
            places, weights = self.quadrature.stencil(name, order, position.item())
            return self.states.take(places, axis=1).dot(weights)[:, None]
        stencils = (self.quadrature.stencil(name, order, x) for x in position.ravel().tolist())
        return np.array([[y[places] @ weights] for y, (places, weights) in zip(self.states, stencils, strict=True)])

    def largest(self, leaf: Node, at_points: Array, scalars: Sequence[Array]) -> Array:
        """Return it as a column, from its values at the quadrature points and those of the scalars in it."""
        quadrature = self.quadrature
        count = len(self.states)
        on_elements = np.broadcast_to(at_points, (count, len(quadrature.x))).reshape(
            count, quadrature.space.elements, -1
        )
        found = np.empty((count, 1))
        for row, y in enumerate(self.states):
            known = [np.broadcast_to(each, (count, 1))[row, 0] for each in scalars]
            tree = substitute(leaf.args[0], dict(zip(leaf.args[2:], map(constant, known), strict=True)))
            elements = leading(on_elements[row].max(axis=1))
            found[row] = greatest(partial(quadrature.inside, tree, y, elements), len(elements), 1, False)[0].max()
        return found


@kernel
def _geometry(nodes: Array, points: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """x, h, dx as a column, and 1 / h, at the quadrature points."""
    h = nodes[1:] - nodes[:-1]
    at_points = h.repeat(len(points))
    return (
        (nodes[:-1, None] + h[:, None] * points).ravel(),
        at_points,
        (h[:, None] * weights).reshape(-1, 1),
        1 / at_points,
    )
