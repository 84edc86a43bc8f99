"""A diffusion that differs from one direction to another."""

from collections.abc import Callable, Sequence
from functools import reduce

from femctrl.expressions.tree import ONE, ZERO, Node, apply, total

Tensor = tuple[tuple[Node, ...], ...]


def parsed_tensor(given: Sequence[object], key: str, dimension: int, parse: Callable[[object], Node]) -> Tensor:
    """Return the tensor that has these rows, or these entries on its diagonal."""
    rows = [row for row in given if isinstance(row, list | tuple)]
    if len(given) != dimension or len(rows) not in (0, dimension) or any(len(row) != dimension for row in rows):
        raise ValueError(
            f"{key} as a tensor needs {dimension} entries, or {dimension} rows of {dimension}, on this mesh"
        )
    if rows:
        return tuple(tuple(map(parse, row)) for row in rows)
    return tuple(tuple(parse(entry) if i == j else ZERO for j in range(dimension)) for i, entry in enumerate(given))


def least_diffusion(tensor: Tensor, key: str) -> Node:
    """Return the least eigenvalue of the symmetric part, to within a factor of the dimension.

    By Sylvester's criterion it is positive just where the tensor is positive definite.
    """
    axes = range(len(tensor))
    symmetric = [[(tensor[i][j] + tensor[j][i]) / 2 for j in axes] for i in axes]

    def minor(kept: Sequence[int]) -> Node:
        return _determinant([[symmetric[i][j] for j in kept] for i in kept])

    if all(symmetric[i][j] is ZERO for i in axes for j in axes if i != j):
        bounds = [tensor[i][i] for i in axes]
    else:
        pivots = [minor(axes[: k + 1]) / minor(axes[:k]) for k in axes]
        bounds = [*pivots, *(minor(axes) / minor([i for i in axes if i != k]) for k in axes)]
    if any(each.value is not None and not each.value > 0 for each in bounds):
        raise ValueError(f"{key} must be positive definite, so that it conducts in every direction")
    return reduce(lambda one, other: apply("minimum", one, other), bounds)


def _determinant(rows: list[list[Node]]) -> Node:
    if not rows:
        return ONE
    cofactors = (_determinant([row[:k] + row[k + 1 :] for row in rows[1:]]) for k in range(len(rows)))
    return total((-1) ** k * rows[0][k] * cofactor for k, cofactor in enumerate(cofactors))
