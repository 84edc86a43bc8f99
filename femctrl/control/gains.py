"""A linear function of a design's coordinates, as gains that apply on any mesh."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, apply, call, total, variable
from femctrl.linear.design import Linearised
from femctrl.model.domain import CELLS, over
from femctrl.model.scope import WEIGHTS, X

_UNREACHED = 1e-8  # v's effect on a mode, relative to that on the modes beside it, that counts as none


class Gains(NamedTuple):
    """Σ ∫ gain · field + Σ gain · state."""

    fields: dict[str, Any]
    states: dict[str, float]

    @classmethod
    def of(cls, linear: Linearised, on_coordinates: Array) -> "Gains":
        system, row = linear.steady.system, on_coordinates @ linear.model.coordinates
        slices = system.layout.slices
        fields = {name: system.represented(row[slices[name]]) for name in system.equations.tables}
        return cls(fields, {name: float(row[slices[name]][0]) for name in system.equations.rates})

    @property
    def square(self) -> float:
        return sum(2 * gain.energy() for gain in self.fields.values()) + sum(gain**2 for gain in self.states.values())

    def tree(self, linear: Linearised) -> Node:
        """Applied to the distance from the steady state."""
        equations = linear.steady.system.equations
        if equations.is_line:
            weighted = apply("integral", total(call(gain, X) * variable(n) for n, gain in self.fields.items()), WEIGHTS)
        else:
            axes = list(map(variable, equations.domain.axes))
            weighted = over(
                CELLS, total(call(gain.of_coordinates, *axes) * variable(n) for n, gain in self.fields.items())
            )
        tree = weighted + total(gain * variable(name) for name, gain in self.states.items())
        return tree - linear.steady.value(tree)


def left_modes(linear: Linearised, law: str) -> tuple[Array, Array, int]:
    """The eigenvalues from the most unstable on, the left eigenvectors as rows, and how many are not stable."""
    rates, vectors = linalg.eig(linear.model.A.T)
    order = np.lexsort((-rates.imag, -rates.real))
    rates, vectors = rates[order], vectors.T[order]
    unstable = int(np.sum(rates.real > -1e-8 * np.sort(abs(rates))[min(2, len(rates) - 1)]))
    reach = abs(vectors[: unstable + 4] @ linear.model.B).max(axis=1)
    for k in np.flatnonzero(reach[:unstable] <= _UNREACHED * reach.max()):
        rate = f"{rates[k].real:.5g}" + (f" ± {abs(rates[k].imag):.5g}i" if rates[k].imag else "")
        raise ValueError(
            f"{law} cannot stabilise the plant: of its unstable modes, v cannot reach mode {k + 1}, "
            f"whose eigenvalue is {rate}; move the actuator or change its shape"
        )
    return rates, vectors, unstable


def riccati(A: Array, B: Array, Q: Array, R: Array, law: str) -> Array:
    """P of the problem with the cost zᵀQz + vᵀRv, checked to stabilise z′ = A z + B v."""
    try:
        P = linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        if not np.linalg.eigvals(A - B @ np.linalg.solve(R, B.T @ P)).real.max() < 0:
            raise ValueError("its solution does not stabilise the model")
    except ValueError as error:
        raise ValueError(
            f"{law}'s Riccati equation could not be solved ({str(error).rstrip('.')}); "
            "the plant has unstable modes that the actuator barely reaches"
        ) from None
    return P
