"""Radau IIA collocation with an odd number s of stages: order 2s − 1, L-stable, stiffly accurate.

SciPy's ``Radau`` takes no mass matrix, algebraic equation or band, so we have our own.
Everything acts on Z, the stages' increments over the state at the start of the step.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from femctrl.base.arrays import Array


class Tableau:
    def __init__(self, stages: int) -> None:
        self.stages = stages
        radau = legendre.Legendre.basis(stages) - legendre.Legendre.basis(stages - 1)
        self.c = np.append((np.sort(radau.roots().real)[:-1] + 1) / 2, 1.0)
        self.points = np.append(0.0, self.c)
        #: The Legendre coefficients of the increment over the step = modes @ Z
        self.modes = np.linalg.inv(legendre.legvander(2 * self.points - 1, stages))[:, 1:]
        #: dt · u_t at the start and at each stage = derivative @ Z
        self.derivative = 2 * legendre.legvander(2 * self.points - 1, stages - 1) @ legendre.legder(self.modes)
        self.b = np.linalg.inv(self.derivative[1:])[-1]

        # Diagonalising leaves one real system and one complex system for each conjugate pair.
        values, vectors = np.linalg.eig(self.derivative[1:])
        kept = np.argsort(values.imag)[stages // 2 :]
        self.eigenvalues = values[kept].astype(complex)
        self.forward = np.linalg.inv(vectors)[kept].astype(complex)
        self.backward = (vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)).astype(complex, order="C")
        #: The diagonalised load of a start from which all stages are changed alike
        self.uniform = self.eigenvalues * self.forward.sum(axis=1)

        #: The stages' quadrature of dV/dt misses V(dissipation @ Z), and nothing else.
        top = legendre.legval(2 * self.points - 1, np.eye(stages + 1)[-1])
        missed = 2 * self.b @ (top[1:] * (self.derivative[1:] @ (top[1:] - top[0])))
        self.dissipation = np.sqrt(abs(missed)) * self.modes[-1]
        powers = np.vander(self.points, increasing=True)
        self._exponents = np.arange(stages + 1.0)
        self._monomials = np.linalg.inv(powers)[:, 1:].copy()

    def __reduce__(self) -> tuple[object, ...]:
        return tableau, (self.stages,)

    def interpolation(self, fractions: Array) -> Array:
        """The increments at these fractions of the step = this @ Z."""
        return (fractions[:, None] ** self._exponents).dot(self._monomials)


@cache
def tableau(stages: int) -> Tableau:
    return Tableau(stages)
