"""The solver for a mesh's sparse block: its boundary's unknowns are eliminated, and the rest factorised or iterated."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.layout import MeshLayout
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.iteration import FreeBlocks, Hierarchy, Iteration, Stalled
from femctrl.base.types import Array
from femctrl.system.pencil import ROUGH, Inverse, Pencil

#: By dimension, the unknowns above which iteration is faster: for a few rough solves, and for many exact ones
_ITERATED = {1: (np.inf, np.inf), 2: (60_000, 150_000), 3: (4_000, 15_000)}
#: By dimension, the unknowns up to which factors fit in some gigabytes
_FACTORISED = {1: np.inf, 2: 500_000, 3: 100_000}
_REUSE = 2.5  # the ratio of two shifts, or of two diagonals, up to which one hierarchy serves both


class MeshInverter:
    """The ``Inverter`` of one mesh. ``method`` is the user's ``linear_solver``."""

    def __init__(self, space: MeshSpace, layout: MeshLayout, method: str) -> None:
        self._space = space
        self._layout = layout
        self._method = method
        self._has_stalled = False
        self._blocks: FreeBlocks | None = None
        self._hierarchy: tuple[Hierarchy, float, Array] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return MeshInverter, (self._space, self._layout, self._method)

    def __call__(self, pencil: Pencil, shift: complex, accuracy: float) -> Inverse:
        if self._blocks is None or not self._blocks.are_of(pencil):
            self._blocks = None  # which frees them first
            self._blocks = FreeBlocks(pencil, self._layout)
        blocks = self._blocks
        inverse = self._iterated(blocks, shift, accuracy) if self._iterates(blocks, accuracy) else blocks.factors(shift)
        return blocks.for_all(inverse, shift)

    def _iterates(self, blocks: FreeBlocks, accuracy: float) -> bool:
        dimension = self._space.dimension
        size = blocks.mass.shape[0]
        if self._method == "direct" or self._has_stalled:
            return False
        if self._method == "auto" and size <= _ITERATED[dimension][int(accuracy < ROUGH)]:
            return False
        if not blocks.may_be_iterated and (self._method == "iterative" or size > _FACTORISED[dimension]):
            raise ValueError(
                "the iterative solver cannot take periodic boundaries, rates such as u_t, boundaries that couple "
                "fields, a pressure, a second order in time, or elements other than one Lagrange element; "
                f'use solve.linear_solver = "direct", '
                f"whose memory allows about {_FACTORISED[dimension]:,} unknowns"
            )
        return blocks.may_be_iterated

    def _iterated(self, blocks: FreeBlocks, shift: complex, accuracy: float) -> Inverse:
        hierarchy = self._hierarchy_for(blocks, abs(shift))
        inverse: Inverse = Iteration(blocks.shifted(shift), hierarchy, accuracy)
        may_factorise = self._method == "auto" and blocks.mass.shape[0] <= _FACTORISED[self._space.dimension]
        return _OrFactors(inverse, lambda: self._give_up(blocks, shift)) if may_factorise else inverse

    def _give_up(self, blocks: FreeBlocks, shift: complex) -> Inverse:
        self._has_stalled = True
        return blocks.factors(shift)

    def _hierarchy_for(self, blocks: FreeBlocks, size: float) -> Hierarchy:
        """Return one for a shift of this size, or for the least at which the reaction leaves the matrix definite."""
        shift = max(size, 1.5 * blocks.growth)
        diagonal = abs(shift * blocks.mass.diagonal() - blocks.jacobian.diagonal())
        if self._hierarchy is not None:
            ratios = np.append(diagonal / self._hierarchy[2], shift / self._hierarchy[1])
            if ratios.min() >= 1 / _REUSE and ratios.max() <= _REUSE:
                return self._hierarchy[0]
        self._hierarchy = None
        lifting = self._lifting(blocks.unknowns) if self._space.degree > 1 else None
        self._hierarchy = Hierarchy(blocks.shifted(shift), lifting), shift, diagonal
        return self._hierarchy[0]

    def _lifting(self, free: Array) -> sparse.csr_array:
        """Return the interpolation of all fields from their free vertices."""
        rows = self._from_vertices[free]
        is_vertex = np.diff(rows.indptr) == 1
        return rows[:, rows.indices[rows.indptr[:-1][is_vertex]]]

    @cached_property
    def _from_vertices(self) -> sparse.csr_array:
        return sparse.block_diag([self._space.from_vertices()] * len(self._layout.blocks), format="csr")


class _OrFactors:
    """An iteration, and then the factors if it stalls."""

    def __init__(self, inverse: Inverse, factorise: Callable[[], Inverse]) -> None:
        self._inverse = inverse
        self._factorise = factorise

    def solve(self, right: Array) -> Array:
        try:
            return self._inverse.solve(right)
        except Stalled:
            self._inverse = self._factorise()
        return self._inverse.solve(right)

    def solve_transposed(self, right: Array) -> Array:
        try:
            return self._inverse.solve_transposed(right)
        except Stalled:
            self._inverse = self._factorise()
        return self._inverse.solve_transposed(right)
