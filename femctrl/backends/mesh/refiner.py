"""Chooses the cells to halve and to merge, within the limits on their size and on the unknowns."""

from copy import copy

import numpy as np

from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.types import TINY, Array
from femctrl.system.settings import Settings

_TARGET = 0.3  # of the tolerance, at which a new mesh aims so that it lasts for some steps
_SHARED_TARGET = 0.6  # the same for an error that is a sum over the cells, and so changes slowly
_MOST_GAIN = 4.0  # of such an error in one pass, so that a corner is refined while the rest of the mesh is still small
_MERGED = 0.1  # of the tolerance, which the error of merged cells is expected to stay below
_WORTH_MERGING = 0.75  # of the cells; a new mesh costs about as much as a step
_GATHERED = 0.02  # of the largest error; if most cells' are smaller, it has gathered in a few
_FOR_EACH_DEGREE = 6.0  # by which a smooth solution's error falls
_PIN = 1.01  # a cell on a narrow peak is no longer than the peak's box, but for rounding


class Refiner:
    """``ratios`` are each cell's error over what is allowed. ``pins`` are boxes on which the cells must stay small."""

    def __init__(self, settings: Settings, fields: float) -> None:
        self._settings = settings
        self._fields = fields
        self.pins = np.empty((0, 0, 2))

    def with_pins(self, boxes: Array) -> "Refiner":
        """Return a copy that keeps the cells small on these boxes, and on no others."""
        pinning = copy(self)
        pinning.pins = boxes
        return pinning

    def finer(self, space: MeshSpace, ratios: Array) -> MeshSpace | None:
        """Return None if each cell meets the tolerance, or if the mesh cannot be refined where one does not."""
        ratios = np.nan_to_num(ratios, posinf=0) * self._may_halve(space.tree)
        if not self._settings.adapt or ratios.max() <= 1:
            return None
        return self.of_higher_degree(space, ratios / _TARGET) or self._halved(space, ratios / _TARGET)

    def finer_for_sum(self, space: MeshSpace, ratios: Array, excess: float) -> MeshSpace | None:
        """The same for an error that is ``excess`` times too large, to which each cell adds the square of its ratio.

        The worst cells are halved, and no more of them than the predicted sum needs.
        """
        if not space.shape.is_simplex:  # such cells are all divided alike
            ratios = np.full(len(ratios), np.mean(ratios**2) ** 0.5)
        ratios = ratios * self._may_halve(space.tree)
        if not self._settings.adapt or excess <= 1 or ratios.max() <= 1:
            return None
        target = target_for_sum(space, ratios, float(np.mean(ratios**2) ** 0.5 / _SHARED_TARGET))
        return self.of_higher_degree(space, ratios / _SHARED_TARGET) or self._halved(space, ratios / target)

    def _halved(self, space: MeshSpace, factors: Array) -> MeshSpace | None:
        """Return a mesh that lowers each cell's error by its factor. At the limit on unknowns, the worst go first."""
        wanted = whole_halvings(space, factors)
        for least in (0.0, *(factors.max() / share for share in (100, 10, 2))):
            halvings = np.where(factors > least, np.minimum(wanted, 1) if least else wanted, 0)
            if finer := self._within_limit(space, halvings):
                return finer
        return None

    def of_higher_degree(self, space: MeshSpace, factors: Array) -> MeshSpace | None:
        """Return the same cells at a higher degree, if most of them must lower their errors by some factors.

        That pays where the solution is smooth. Where it is not, the errors soon gather in a few cells.
        """
        typical = np.median(factors) if space.shape.is_simplex else factors.max()  # others are all divided alike
        if typical <= max(1, _GATHERED * factors.max()):
            return None
        wanted = space.degree + int(np.clip(np.ceil(np.log(typical) / np.log(_FOR_EACH_DEGREE)), 1, 2))
        for degree in range(min(wanted, self._settings.max_degree or 0), space.degree, -1):
            if self._fits_at(degree, space.dofs * (degree / space.degree) ** space.dimension, space.tree.roots):
                return MeshSpace(space.tree, degree)
        return None

    def coarser(self, space: MeshSpace, ratios: Array) -> MeshSpace | None:
        """None unless many cells can merge."""
        if not self._settings.adapt:
            return None
        halvings = np.ceil(_halvings_for(space, ratios / _MERGED)).clip(-space.dimension, 0).astype(int)
        halvings = np.maximum(halvings, -space.tree.cells.depth)
        if (2.0**halvings).mean() > _WORTH_MERGING:
            return None
        tree = self._pinned_tree(space.tree.changed(halvings))
        return MeshSpace(tree, space.degree) if len(tree) <= _WORTH_MERGING * space.elements else None

    def pinned(self, space: MeshSpace) -> MeshSpace | None:
        """With small cells on the pins. That is the same space if it has them, and None if it cannot have them."""
        if not self._too_large(space.tree).any():
            return space
        finer = MeshSpace(self._pinned_tree(space.tree), space.degree) if self._settings.adapt else None
        return finer if finer and self._fits(finer) and not self._too_large(finer.tree).any() else None

    def _may_halve(self, tree: CellTree) -> Array:
        return (tree.cells.depth < tree.most_depth) & (tree.sizes > 1.5 * (self._settings.min_size or 0))

    def _fits(self, space: MeshSpace) -> bool:
        return self._fits_at(space.degree, space.dofs, space.tree.roots)

    def _fits_at(self, degree: int, dofs: float, roots: RootMesh) -> bool:
        return dofs * self._fields <= min(self._settings.max_unknowns or np.inf, roots.most_unknowns(degree))

    def _within_limit(self, space: MeshSpace, halvings: Array) -> MeshSpace | None:
        least_unknowns = space.dofs * self._fields * (2.0**halvings).mean()
        if least_unknowns > 1.5 * (self._settings.max_unknowns or np.inf):
            return None
        finer = MeshSpace(space.tree.changed(halvings), space.degree)
        return finer if self._fits(finer) else None

    def _too_large(self, tree: CellTree) -> Array:
        """The cells that overlap a pin, and are too large for it."""
        marked = np.zeros(len(tree), bool)
        low = tree.nodes.min(axis=1)
        high = tree.nodes.max(axis=1)
        for pins in np.array_split(self.pins, 1 + len(self.pins) * len(tree) // 2_000_000) if len(self.pins) else ():
            overlaps = ((low[:, None] < pins[..., 1]) & (high[:, None] > pins[..., 0])).all(axis=2)
            is_longer = ((high - low)[:, None] > _PIN * np.diff(pins)[..., 0]).any(axis=2)
            marked |= (overlaps & is_longer).any(axis=1)
        return marked

    def _pinned_tree(self, tree: CellTree) -> CellTree:
        while (marked := self._too_large(tree) & self._may_halve(tree)).any():
            if len(tree) > (self._settings.max_unknowns or np.inf):
                break
            tree = tree.changed(marked.astype(int))
        return tree


def _halvings_for(space: MeshSpace, factors: Array) -> Array:
    """Those that lower a smooth solution's error by these factors."""
    return np.log2(factors + TINY) * space.dimension / (space.degree + 1)


def whole_halvings(space: MeshSpace, factors: Array) -> Array:
    """Return the same for each cell in one pass, which is never negative."""
    return np.ceil(_halvings_for(space, factors)).clip(0, space.dimension + 1).astype(int)


def target_for_sum(space: MeshSpace, errors: Array, gain: float) -> float:
    """Return the error to which cells must be refined for the root of the sum of squares to fall by a gain."""
    allowed = np.linalg.norm(errors) / min(gain, _MOST_GAIN)
    for target in errors.max() / 2 ** np.arange(0.25, 16, 0.25):
        falls = 2 ** (whole_halvings(space, errors / target) * (space.degree + 1) / space.dimension)
        if np.linalg.norm(errors / falls) <= allowed:
            break
    return float(target)
