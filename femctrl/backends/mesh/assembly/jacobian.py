"""The blocks of M and of the Jacobian on one mesh: the residual's own matrices, and the derivatives of the rest."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.derivatives import Derivatives
from femctrl.backends.mesh.assembly.evaluation import Evaluation, Regions
from femctrl.backends.mesh.assembly.residual import WeakResidual
from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node
from femctrl.system.direct import leading_block


class PencilBlocks:
    """``size`` is that of the sparse block. One that does not change is the same object each time."""

    def __init__(self, regions: Regions, weak: WeakResidual, size: int) -> None:
        self._regions = regions
        self._size = size
        self._constant = {"mass": leading_block(weak.mass, size), "sparse": leading_block(weak.jacobian, size)}

    def at(
        self, derivatives: Derivatives, values: Evaluation
    ) -> tuple[sparse.csr_array, sparse.csr_array, Array, Array, Array]:
        """Return the first five parts of a ``Pencil``, at the one state of an evaluation."""
        count = len(derivatives.border)
        corner = np.zeros((count, count))
        blocks = dict(self._constant)
        lines = {kind: np.zeros((count, self._size)) for kind in ("column", "row")}
        for region, trees in derivatives.entries.items():
            if region is None:
                for (_, row, column), value in next(_finite(values.named(None, trees))).items():
                    corner[row, column] = value[0]
                continue
            for (kind, unknown, test), tree in trees.items():
                if kind in lines:
                    lines[kind][unknown] += self._tested(region, test, tree, values)[: self._size]
            for kind in blocks:
                if pairs := {key[1:]: tree for key, tree in trees.items() if key[0] == kind}:
                    matrix = self._regions[region].matrix(_finite(values.named(region, pairs)))
                    blocks[kind] = blocks[kind] + leading_block(matrix, self._size)
        return blocks["mass"], blocks["sparse"], lines["column"], lines["row"], corner

    def _tested(self, region: str, test: str, tree: Node, values: Evaluation) -> Array:
        if tree.names <= self._regions.fixed_names(region):
            return self._regions.vector(region, test, tree)
        return self._regions[region].tested(_finite(values.named(region, {test: tree})), 1)[0]


def _finite(blocks: Iterator[Mapping[Any, Array]]) -> Iterator[dict[Any, Array]]:
    """Yield the values at one state. What does not exist, as the slope of √u at 0, is left out."""
    for block in blocks:
        yield {
            key: row if np.isfinite(row).all() else np.nan_to_num(row, posinf=0, neginf=0)
            for key, (row,) in block.items()
        }
