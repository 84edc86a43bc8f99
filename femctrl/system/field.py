"""A stored field, the space that it lies in, and a frame of such fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from femctrl.base.types import Array

if TYPE_CHECKING:
    import skfem
#: The cells that are searched, which are those with the greatest values at their quadrature points
CANDIDATES = 8
_ROUNDS = 9  # each narrows the search threefold
_STEPS = np.linspace(-1, 1, 7)

_LEAST_VARIATION = 1e-4  # of a size, so that the rounding of a constant does not count


class Samples(NamedTuple):
    """A field at quadrature points. ``points`` and ``gradients`` have a row for each axis."""

    points: Array
    weights: Array
    values: Array
    gradients: Array


def checked_coefficients(basis: "skfem.Basis", u: ArrayLike, name: str, may_be_vector: bool = False) -> Array:
    """Return the coefficients on a user's basis, which must be a continuous one on a whole mesh."""
    if (
        not hasattr(basis, "X")
        or not hasattr(basis, "mesh")
        or hasattr(basis, "find")
        or basis.nelems != basis.mesh.nelements
    ):
        raise ValueError("basis must be a skfem.Basis on a whole mesh")
    kind = type(basis.elem).__name__
    if len(basis.basis[0]) != 1 or np.ndim(basis.basis[0][0]) > 2 + may_be_vector:
        raise ValueError(f"basis needs a scalar element, not {kind}; give each field its own coefficients on one")
    if not basis.elem.nodal_dofs:
        raise ValueError(f"basis needs a continuous element, and {kind} is not: where u jumps, Phi is infinite")
    u = np.asarray(u, dtype=float)
    if u.shape != (basis.N,) or not np.isfinite(u).all():
        raise ValueError(f"{name} must be {basis.N} finite coefficients, one for each degree of freedom")
    return u


class VtkCells(NamedTuple):
    """Cells of one of meshio's kinds that hold some fields exactly, with the fields' values at their points.

    ``subdomains`` has a number for each cell.
    """

    points: Array
    kind: str
    cells: Array
    values: dict[str, Array]
    subdomains: Array | None = None


class Sketch(NamedTuple):
    """A field on small triangles in a plane. Of a solid that is the slice through its middle in z."""

    x: Array
    y: Array
    triangles: Array
    values: Array
    #: For each triangle, the size of its cell
    sizes: Array
    #: Polylines along the cells' facets
    edges: Array
    #: The ends of the domain along each axis
    box: Array
    #: The components (rows) of a vector, whose length ``values`` then has
    vectors: Array | None = None


class Space(Protocol):
    """The functions on one mesh. ``length`` is the domain's longest side, and ``sizes`` has that of each cell."""

    dimension: int
    degree: int
    dofs: int
    length: float

    @property
    def sizes(self) -> Array: ...

    @property
    def points(self) -> Array:
        """The position of each nodal value, as rows."""

    @property
    def vertices(self) -> Array:
        """The corners of the cells, as rows in increasing order."""

    def contains(self, points: Array) -> Array:
        """Return whether each point, which is a column, lies in the domain."""


class Differentiable(Protocol):
    """A function of points that have a row for each axis."""

    def at(self, points: Array) -> Array: ...

    def gradient(self, points: Array) -> Array: ...


class Field(Differentiable, Protocol):
    """A function in a space, whose nodal values are ``u``."""

    @property
    def space(self) -> Space: ...

    @property
    def u(self) -> Array: ...

    def components(self) -> Sequence["Field"]:
        """Return the scalars that make it up. Only they have a gradient and samples."""

    def __call__(self, x: ArrayLike) -> Array:
        """Return its values at points as users give them: on a line numbers, and otherwise [x, y] or [x, y, z]."""

    def peak(self) -> tuple[float, "Place"]:
        """Return max |u|, and where it is."""

    def samples(self, other: Differentiable | None = None) -> Samples:
        """Return it at enough points to integrate it, or its distance from another function."""

    def in_skfem(self) -> tuple["skfem.Basis", Array]:
        """Return its scikit-fem basis, and its coefficients there."""

    def vtk_cells(self, fields: Mapping[str, Self]) -> VtkCells:
        """Return its cells for ParaView, with these fields of the same space on them."""

    def sketch(self) -> Sketch:
        """Return it ready to be drawn, in two or three dimensions."""


#: A position in a message: x on a line, and otherwise all coordinates.
Place: TypeAlias = float | tuple[float, ...]


def place_of(point: Array) -> Place:
    """Return a point's coordinates as a message gives them."""
    return point.item() if point.size == 1 else tuple(point.tolist())


class Frame(NamedTuple):
    """The user's fields at one time, by name. ``indicator`` has each cell's estimated relative error.

    ``viscosity`` is what captures a shock, at each vertex.
    """

    t: float
    fields: Mapping[str, Field]
    indicator: Array
    viscosity: Array | None = None

    @classmethod
    def of(cls, fields: Mapping[str, Field], t: float = 0.0) -> "Frame":
        """Return one whose errors are not estimated."""
        return cls(t, fields, np.zeros(len(next(iter(fields.values())).space.sizes)))

    @property
    def field(self) -> Field:
        """The first, which is u in a typed plant."""
        return next(iter(self.fields.values()))


def joined_values(frames: Sequence[Frame], name: str) -> Array:
    """Return a field's nodal values in all these frames. They are NaN in a frame that lacks the field."""
    return np.concatenate(
        [frame.fields[name].u if name in frame.fields else np.nan * frame.field.u for frame in frames]
    )


def leading(values: Array) -> Array:
    """Return the places of the greatest few. NaN counts as the greatest, so that it is not lost."""
    return np.argsort(values)[-CANDIDATES:]


def greatest(function: Callable[[Array], Array], count: int, dimension: int, is_simplex: bool) -> tuple[Array, Array]:
    """Return a function's greatest value on each of so many cells, and the reference coordinates of its place.

    The function takes such coordinates by cell, point and axis.
    """
    offsets = _STEPS[np.indices((len(_STEPS),) * dimension).reshape(dimension, len(_STEPS) ** dimension).T]
    best = np.full((count, dimension), 0.5)
    rows = np.arange(count)
    for reach in 0.5 / 3.0 ** np.arange(_ROUNDS):
        points = (best[:, None] + reach * offsets).clip(0, 1)
        if is_simplex:
            points /= np.maximum(points.sum(axis=2, keepdims=True), 1)
        values = np.broadcast_to(function(points), points.shape[:2])
        chosen = values.argmax(axis=1)
        best = points[rows, chosen]
    return values[rows, chosen], best


def variation(values: Array) -> float:
    """Return the size against which errors in these values count: their range, if that is less than their size."""
    size = float(abs(values).max())
    return min(size, max(float(np.ptp(values)), _LEAST_VARIATION * size))
