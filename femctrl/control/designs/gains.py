"""A linear function of a design's coordinates, as gains that apply on any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, call, total, variable
from femctrl.linear.design import Design, Linearised
from femctrl.system.field import Field

_UNREACHED = 1e-8  # v's effect on a mode, relative to that on the modes beside it, that counts as none


class Gains(NamedTuple):
    """Σ ∫ gain · field + Σ gain · state."""

    fields: dict[str, Field]
    states: dict[str, float]

    @classmethod
    def of(cls, design: Design, linear: Linearised, on_coordinates: Array, is_smoothed: bool = False) -> "Gains":
        """Return a row that acts on the model's coordinates as gains."""
        return cls(*design.meshes.gains(linear.steady, on_coordinates @ linear.model.coordinates, is_smoothed))

    @property
    def square(self) -> float:
        """The square of its norm."""
        samples = [gain.samples() for gain in self.fields.values()]
        return sum(each.weights @ each.values**2 for each in samples) + sum(gain**2 for gain in self.states.values())

    def squared_distance(self, coarse: "Gains") -> float:
        """Return that from the gains on a coarser mesh."""
        square = sum((gain - coarse.states[name]) ** 2 for name, gain in self.states.items())
        for name, gain in self.fields.items():
            points, weights, values, _ = gain.samples()
            square += weights @ (values - coarse.fields[name].at(points)) ** 2
        return float(square)

    def tree(self, linear: Linearised) -> Node:
        """Return it applied to the distance from the steady state."""
        scope = linear.steady.system.equations.scope
        axes = [variable(axis) for axis in scope.axes]
        integrand = total(at_points(gain, axes) * variable(name) for name, gain in self.fields.items())
        tree = scope.integral(integrand) + total(gain * variable(name) for name, gain in self.states.items())
        return tree - linear.steady.value(tree)


def at_points(field: Field, axes: Sequence[Node]) -> Node:
    """Return a scalar field as a tree in the coordinates."""
    return call(_OfCoordinates(field), *axes)


@dataclass(frozen=True)
class _OfCoordinates:
    """A field as a function with an argument for each axis."""

    field: Field

    def __call__(self, *coordinates: Array) -> Array:
        points = np.array(np.broadcast_arrays(*coordinates))
        return self.field.at(points.reshape(len(points), -1)).reshape(points.shape[1:])


def shown_eigenvalue(value: complex) -> str:
    """Return it as a message has it, with its conjugate."""
    return f"{value.real:.5g}" + (f" ± {abs(value.imag):.5g}i" if value.imag else "")


def count_not_stable(rates: Array) -> int:
    """Return how many eigenvalues lie on the imaginary axis, to rounding, or to its right."""
    return int(np.sum(rates.real > -1e-8 * np.sort(abs(rates))[min(2, len(rates) - 1)]))


def left_modes(linear: Linearised, law: str) -> tuple[Array, Array, int]:
    """The eigenvalues from the most unstable on, the left eigenvectors as rows, and how many are not stable."""
    rates, vectors = linalg.eig(linear.model.A.T)
    order = np.lexsort((-rates.imag, -rates.real))
    rates = rates[order]
    vectors = vectors.T[order]
    unstable = count_not_stable(rates)
    reach = abs(vectors[: unstable + 4] @ linear.model.B).max(axis=1)
    for k in np.flatnonzero(reach[:unstable] <= _UNREACHED * reach.max()):
        raise ValueError(
            f"{law} cannot stabilise the plant: of its unstable modes, v cannot reach mode {k + 1}, "
            f"whose eigenvalue is {shown_eigenvalue(rates[k])}; move the actuator or change its shape"
        )
    return rates, vectors, unstable
