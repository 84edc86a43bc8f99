"""Whether the ends' equations are independent of each other."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import FUNCTIONALS, Node, constant, leaves, substitute, walk
from femctrl.model.scope import SIDES
from femctrl.model.typed.field import FieldEquation


def require_determined(fields: Sequence[FieldEquation], controller_names: Sequence[str]) -> None:
    """Each end's equation must say something of the fields that the others do not."""
    keyed = [(f"{f.key}.{SIDES[side]}", tree) for f in fields for side in (0, 1) for tree in f.ends[side]]
    if not keyed:
        return
    unknowns = [
        leaf
        for leaf in leaves(tree for _, tree in keyed)
        if leaf.op != "variable" or "@" in leaf.data or leaf.data in controller_names
    ]
    gradients = [[derivative(tree, leaf) for leaf in unknowns] for _, tree in keyed]
    varies = any(tree.value is None for row in gradients for tree in row)
    matrices = [_somewhere(gradients, seed) for seed in range(3 if varies else 1)]
    if _rank(matrices) < len(keyed):
        key = next(key for k, (key, _) in enumerate(keyed, 1) if _rank([m[:k] for m in matrices]) < k)
        raise ValueError(
            f"{key} determines nothing: it must constrain a field or its slope, in a way that no other end does"
        )


def _rank(matrices: list[Any]) -> int:
    scaled = np.array([m / np.maximum(abs(m).max(axis=1, keepdims=True, initial=0), 1e-300) for m in matrices])
    return int(np.linalg.matrix_rank(scaled, 1e-10).max()) if scaled.size else 0


def _somewhere(trees: list[list[Node]], trial: int) -> Any:
    """The trees' values at an arbitrary state. What cannot be evaluated there gets an arbitrary value too."""
    arbitrary = ((0.3 + 0.6180339887 * k * k % 0.6) * (1, -30, 300)[trial] for k in count(1))
    flat = [tree for row in trees for tree in row]
    opaque = ("call", *FUNCTIONALS)
    changes = {each: constant(next(arbitrary)) for each in walk(flat, opaque) if each.op in ("variable", *opaque)}
    values = [substitute(tree, changes, opaque).data for tree in flat]
    return np.reshape([v if np.isfinite(v) else next(arbitrary) for v in values], (len(trees), len(trees[0])))
