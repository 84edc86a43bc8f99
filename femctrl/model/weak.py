"""The weak equation of one scalar field. For every test function z,

    ∫ weight (source z − flux · ∇z) + the terms on the boundary = 0,

where the source includes −c u′. Text on a line, text on a mesh and scikit-fem's forms all become such equations, and
what the solver needs to know of a field is derived from them.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import (
    ONE,
    ZERO,
    Node,
    apply,
    leaves,
    names_of,
    rate_of,
    substitute,
    substituted,
    total,
    variable,
)
from femctrl.model.domain import AXES, BOUNDARY, CELLS, OTHER_NODES, inside, is_of_place
from femctrl.model.parts import Key
from femctrl.model.scope import readings

_SMALL = np.array([0.0, 1e-12, 1e-20, 1e-60])  # values at which a field's equation is tried beside zero


class Term(NamedTuple):
    """∫ ``tree`` · ``test`` over a region. A test names a field's value or slope, or the rows of a constraint."""

    region: str
    test: str
    tree: Node


class PositiveCoefficient(NamedTuple):
    """A diffusion, a capacity or an inertia of this ``field`` that varies, and must not turn negative."""

    tree: Node
    field: str
    may_vanish: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldEquation:
    """The equation of the field ``name``, which stands in the rows of the field ``test``.

    That is itself, except at second order in time: a displacement and its velocity have each other's rows.

    Attributes
    ----------
    key, written
        The section of a case that declares it, and the trees that the user wrote there.
    loads, reactions
        What flows in at the boundary or at points. The reactions are the part that the ``constraints`` determine.
    boundaries
        On a mesh, what must vanish on each named boundary.
    upwinding, viscosity
        The terms that only stabilise the discretisation. The second act only where a shock is captured.
    energy_factor
        The number by which its mass exceeds its part of V. It is 0 if there is no such number.
    """

    name: str
    test: str
    key: str
    source: Node
    fluxes: tuple[Node, ...]
    weight: Node = ONE
    loads: tuple[Term, ...] = ()
    reactions: tuple[Term, ...] = ()
    constraints: tuple[Term, ...] = ()
    upwinding: tuple[Term, ...] = ()
    viscosity: tuple[Term, ...] = ()
    boundaries: Mapping[str, Node] = dataclasses.field(default_factory=dict)
    written: Mapping[Key, Node] = dataclasses.field(default_factory=dict)
    positive: Mapping[str, PositiveCoefficient] = dataclasses.field(default_factory=dict)
    energy_factor: float = 0.0
    #: The same equation with its convection integrated by parts, in terms that have no test but are powers themselves
    by_parts: "FieldEquation | None" = None
    #: On a mesh, the one on which it lives, if not on all
    subdomain: str | None = None
    #: The part of each flux that stands for a source on a line or a plane
    sheets: tuple[Node, ...] = ()
    #: Whether it has a term of second or higher order
    diffuses: bool = True
    #: Whether its own equation lacks it, as div u = 0 lacks the pressure
    is_multiplier: bool = False
    #: Whether its fast modes last, as those of transport or of a solid do
    is_wave: bool = False

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: len(self.fluxes)]

    @property
    def rate(self) -> str:
        """The name of the field that is its time derivative."""
        return f"{self.name}_t"

    @property
    def of_plant(self) -> bool:
        """Whether it is the plant's, and not a controller's."""
        return self.key.startswith("plant")

    @property
    def home(self) -> Node:
        """The tree that is 1 where it lives."""
        return inside(self.subdomain) if self.subdomain else ONE

    @property
    def is_velocity(self) -> bool:
        return self.name == f"{self.test}_t"

    @cached_property
    def inside(self) -> tuple[Term, ...]:
        """Its terms in the cells."""
        trees = self.source, *(-flux for flux in self.fluxes)
        return tuple(Term(CELLS, *pair) for pair in zip(readings(self.test, self.axes), trees, strict=True))

    def weighted(self, terms: Iterable[Term]) -> list[Term]:
        """Return the terms that are not zero, with the weight in those over the cells and the boundary."""
        return [
            term._replace(tree=self.weight * term.tree) if term.region in (CELLS, BOUNDARY) else term
            for term in terms
            if term.tree is not ZERO
        ]

    @cached_property
    def terms(self) -> list[Term]:
        """All of its terms, without a shock's viscosity."""
        forces = self.weighted((*self.inside, *self.loads, *self.reactions, *self.upwinding))
        constraints = [term for term in self.constraints if term.tree is not ZERO]
        if self.subdomain:  # outside it, each node copies the nearest one inside, and acts on nothing
            copying = variable(f"{self.name}@twin") - variable(self.name)
            constraints.append(Term(OTHER_NODES + self.name, self.name, copying))
        return forces + constraints

    @cached_property
    def inflow(self) -> Node:
        """The flux into the domain at each point of a mesh's boundary."""
        return total(term.tree for term in (*self.loads, *self.reactions) if term[:2] == (BOUNDARY, self.test))

    @cached_property
    def is_elliptic(self) -> bool:
        """Whether it has no time derivative."""
        return not any(name.endswith("'") for term in self.terms for name in term.tree.names)

    @cached_property
    def capacity(self) -> Node:
        """The factor of its time derivative. It is 1 where the mass lies elsewhere, as on the boundary."""
        factor = -derivative(self.source, rate_of(self.test))
        return ONE if factor is ZERO and not self.is_elliptic else factor

    @cached_property
    def conductance(self) -> list[list[Node]]:
        """How each flux grows with each of the field's own slopes."""
        slopes = readings(self.name, self.axes)[1:]
        return [[derivative(flux, variable(slope)) * self.diffuses for slope in slopes] for flux in self.fluxes]

    @cached_property
    def diffusion(self) -> Node:
        """The conductance in the direction in which it is least."""
        return reduce(partial(apply, "minimum"), dict.fromkeys(eigenvalue_bounds(self.conductance)))

    @cached_property
    def velocity(self) -> list[Node]:
        """The factor of each slope in the linearised equation, which is −c times the speed along that axis."""
        value, *slopes = map(variable, readings(self.name, self.axes))
        pairs = zip(self.fluxes, slopes, strict=True)
        return [derivative(flux, value) + derivative(self.source, slope) for flux, slope in pairs]

    def for_rate(self) -> "FieldEquation":
        """Return the same equation with the field ``u_t`` in place of the time derivative, in that field's rows.

        The two together say that ``u_t`` is the derivative. So a rate is read like any field, and M stays symmetric.
        """
        rate = f"{self.test}_t"
        own = substituted(self, {rate_of(self.test): variable(rate)})

        def moved(terms: Iterable[Term]) -> tuple[Term, ...]:
            return tuple(term._replace(test=rate + term.test.removeprefix(self.test)) for term in terms)

        loads = moved((*own.loads, *own.reactions, *own.upwinding))
        return replace(
            own,
            name=rate,
            test=rate,
            loads=loads,
            reactions=(),
            upwinding=(),
            constraints=(),
            viscosity=moved(own.viscosity),
            by_parts=None,
        )


def velocity_equation(displacement: FieldEquation) -> FieldEquation:
    """Return u′ = u_t, for a field of second order in time."""
    return FieldEquation(
        name=displacement.rate,
        test=displacement.name,
        key=displacement.key,
        source=variable(displacement.rate) - rate_of(displacement.name),
        fluxes=(ZERO,) * len(displacement.fluxes),
        weight=displacement.weight,
        subdomain=displacement.subdomain,
        diffuses=False,
        is_wave=True,
    )


def eigenvalue_bounds(tensor: Sequence[Sequence[Node]]) -> list[Node]:
    """Return trees whose least is the least eigenvalue of the symmetric part, to within a factor of the dimension.

    By Sylvester's criterion they are all positive just where the tensor is positive definite.
    """
    axes = range(len(tensor))
    symmetric = [[(tensor[i][j] + tensor[j][i]) / 2 for j in axes] for i in axes]
    if all(symmetric[i][j] is ZERO for i in axes for j in axes if i != j):
        return [tensor[i][i] for i in axes]

    def minor(kept: Sequence[int]) -> Node:
        return _determinant([[symmetric[i][j] for j in kept] for i in kept])

    pivots = [minor(axes[: k + 1]) / minor(axes[:k]) for k in axes]
    return [*pivots, *(minor(axes) / minor([i for i in axes if i != k]) for k in axes)]


def _determinant(rows: list[list[Node]]) -> Node:
    if not rows:
        return ONE
    cofactors = (_determinant([row[:k] + row[k + 1 :] for row in rows[1:]]) for k in range(len(rows)))
    return total((-1) ** k * rows[0][k] * cofactor for k, cofactor in enumerate(cofactors))


class FieldTraits(NamedTuple):
    """The defaults are those of a field of the heat equation."""

    name: str
    #: The section of a case that declares it
    key: str
    #: Whether it has no time derivative
    is_algebraic: bool = False
    #: Whether its own equation lacks it too, as div u = 0 lacks the pressure
    is_multiplier: bool = False
    #: Whether it is algebraic and stands for derivatives of other fields, as a chemical potential does
    is_derivative: bool = False
    is_vector: bool = False
    #: Whether it has a term of second or higher order
    diffuses: bool = True
    #: Whether its fast modes last, as those of transport or of a string do
    is_wave: bool = False
    #: Whether it is the velocity of a string or a beam
    is_velocity: bool = False
    #: Whether anything carries it along, and its errors with it
    travels: bool = False
    #: Whether convection may carry all of it out of the domain
    washes_out: bool = False
    #: Whether a sink may take it to zero in a finite time
    extinguishes: bool = False
    #: The size below which its equation loses it to rounding
    rounding: float = 0.0
    #: Whether its mass matrix is the same at every state and time
    has_constant_mass: bool = True
    #: The diffusion that a scalar's forms amount to. Beside other fields, it may well be negative
    own_diffusion: Node = ZERO
    #: Its algebraic equations that have kinks: each one's row in y, and the factor of the field's value in it
    kinked_rows: tuple[tuple[str, float], ...] = ()

    @property
    def of_plant(self) -> bool:
        """Whether it is the plant's, and not a controller's."""
        return self.key.startswith("plant")


def traits_of(name: str, components: Sequence[FieldEquation], interval: tuple[float, float]) -> FieldTraits:
    """Return those of a field, from the equations of its components. ``interval`` is the domain's extent along x."""
    first = components[0]
    is_algebraic = all(each.is_elliptic for each in components)
    diffuses = all(each.diffuses for each in components)
    has_flux = any(flux is not ZERO for each in components for flux in each.fluxes)
    slopes = [slope for each in components for slope in readings(each.name, each.axes)[1:]]
    is_carried = not first.source.free.isdisjoint(slopes) or first.name in names_of(first.fluxes)
    source, *fluxes = (_near_zero(tree, first.name, interval) for tree in (first.source, *first.fluxes))
    is_lost = any(((abs(each[:, 0]) > 1e-15) & (each[:, 1] == 0)).any() for each in (source, *fluxes))
    sink_rates = -source[:, 1:] / _SMALL[2:]
    return FieldTraits(
        name,
        first.key,
        is_algebraic=is_algebraic,
        is_multiplier=first.is_multiplier,
        is_derivative=is_algebraic and has_flux and not diffuses,
        is_vector=first.name != name,
        diffuses=diffuses,
        is_wave=first.is_wave,
        is_velocity=first.is_velocity,
        travels=first.is_wave or is_carried,
        extinguishes=bool(((sink_rates[:, 0] > 0) & (sink_rates[:, 1] > 2 * sink_rates[:, 0])).any()),
        rounding=1e-15 * is_lost,
        has_constant_mass=is_of_place(first.capacity, first.axes),
        own_diffusion=first.diffusion if first.name == name else ZERO,
    )


@lru_cache
def _near_zero(tree: Node, name: str, interval: tuple[float, float]) -> Array:
    """Return the tree at ``_SMALL`` values of the field (columns) and some x (rows), less its value at zero."""
    if name not in tree.free:
        return np.zeros((1, len(_SMALL) - 1))
    x = np.linspace(*interval, 17)[:, None]
    tree = substitute(tree, {leaf: ZERO for leaf in leaves([tree]) if leaf.data not in (name, "x")})
    with probing():
        values = values_of([tree], {name: _SMALL + 0 * x, "x": x})[tree] + 0 * (x + _SMALL)
        return values[:, 1:] - values[:, :1]


#: The axis along which the wave runs, the power p, the equation's field and the field that it reads
Place = tuple[int, int, int, int]


class Symbol(NamedTuple):
    """How the fields answer a wave exp(i k x + s t) where their coefficients are frozen: s C = Σ (i k)ᵖ Aₚ.

    ``terms`` has the entries of each Aₚ that are not zero. By default nothing is known of the equations.

    The methods take the values of ``trees``, with a row for each tree and a column for each point.
    """

    capacities: tuple[Node, ...] = ()
    terms: Mapping[Place, Node] = {}

    @property
    def trees(self) -> tuple[Node, ...]:
        return (*self.capacities, *self.terms.values())

    @property
    def can_grow(self) -> bool:
        """Whether there is more than each field's own convection and diffusion of second order."""
        has_capacity = any(each is not ZERO for each in self.capacities)
        return has_capacity and any(power not in (1, 2) or row != column for _, power, row, column in self.terms)

    def _matrices(self, values: Array, wavenumbers: Array, axis: int) -> Array:
        """Return Σ (i k)ᵖ Aₚ for each point and each wavenumber in its row."""
        count = len(self.capacities)
        matrices = np.zeros((*wavenumbers.shape, count, count), complex)
        for (own_axis, power, row, column), value in zip(self.terms, values[count:], strict=True):
            if own_axis == axis:
                matrices[..., row, column] += value[:, None] * (1j * wavenumbers) ** power
        return matrices

    def _rate_matrices(self, values: Array, wavenumbers: Array) -> Array:
        """Return the matrices whose eigenvalues are s, for each axis, with the elliptic fields eliminated."""
        axes = sorted({axis for axis, *_ in self.terms})
        whole = np.array([self._matrices(values, wavenumbers, axis) for axis in axes])
        moves = np.array([each is not ZERO for each in self.capacities])
        rates = whole[..., moves, :][..., moves]
        if not moves.all():
            elliptic = np.linalg.pinv(whole[..., ~moves, :][..., ~moves])
            rates = rates - whole[..., moves, :][..., ~moves] @ elliptic @ whole[..., ~moves, :][..., moves]
        capacities = np.maximum(values[: len(moves)][moves].T, 1e-100)
        return rates / capacities[:, None, :, None]

    def rates(self, values: Array, wavenumbers: Array) -> Array:
        """Return each s, by axis, point, wavenumber in that point's row, and branch."""
        return np.linalg.eigvals(self._rate_matrices(values, wavenumbers))

    def growth(self, values: Array, wavenumbers: Array) -> Array:
        """Return the largest Re s for each point and each wavenumber in its row."""
        return self.rates(values, wavenumbers).real.max(axis=(0, -1))

    def may_outgrow(self, values: Array, wavenumbers: Array, rate: float) -> Array:
        """Return whether Gershgorin's bound on Re s exceeds a rate, at each point's wavenumber or at four times it."""
        matrices = self._rate_matrices(values, wavenumbers[:, None] * np.array([1, 4]))
        diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)
        bounds = (diagonals.real - abs(diagonals) + abs(matrices).sum(axis=-1)).max(axis=(0, -1))
        return (bounds[:, 0] > rate) | (bounds[:, 1] > bounds[:, 0])


def symbol_of(fields: Sequence[FieldEquation]) -> Symbol:
    """Return it for waves along each axis."""
    terms: dict[Place, Node] = {}
    at_rest = {rate_of(field.name): ZERO for field in fields}
    for (row, field), (column, other) in product(enumerate(fields), repeat=2):
        for axis, flux in enumerate(field.fluxes):
            value, slope = variable(other.name), variable(f"{other.name}_{AXES[axis]}")
            of_slope = derivative(flux, value) + derivative(field.source, slope)
            powers = derivative(field.source, value), of_slope, derivative(flux, slope)
            terms |= {(axis, power, row, column): tree for power, tree in enumerate(powers) if tree is not ZERO}
    return Symbol(tuple(field.capacity for field in fields), substituted(terms, at_rest))
