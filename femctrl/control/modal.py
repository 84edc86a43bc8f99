"""Sontag's and Lin and Sontag's formulas on the plant's leading modes.

The amplitudes a = ∫ψ u, with ψ the adjoint modes, obey a′ = Λ a + B v in the linearised
plant. So W = aᵀ P a, with P from a Riccati equation, has a derivative that is affine in v.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femctrl import formulas
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.design import Gains, design_for, left_modes, placed_like, point_keys, riccati
from femctrl.control.protocol import Law, single_input_plant
from femctrl.expressions.function import Given
from femctrl.expressions.tree import call
from femctrl.linear.design import Design, Linearised, OperatingPoint, design_needs
from femctrl.linear.refinement import Finding
from femctrl.model.base import BasePlant
from femctrl.system.backend import MeshLike
from femctrl.system.measurement import Measurement
from femctrl.system.system import State

MAX_MODES = 20
_SETTLED = 1e-4  # the relative change of the leading eigenvalues from one mesh to the next


class ModalSontag(Law):
    """Sontag's formula for a quadratic Lyapunov function W of the leading modes.

    Parameters
    ----------
    modes
        How many. By default the unstable ones and one more. A complex pair is kept whole.
    bound
        With it, Lin and Sontag's formula for ``|v| <= bound``. Where no such v lowers W,
        the input saturates.
    set_point, output, guess, mesh, about
        As for ``LQR``.
    """

    def __init__(
        self,
        plant: BasePlant,
        *,
        modes: int | None = None,
        bound: float | None = None,
        assumed_diffusion: float | None = None,
        set_point: float | None = None,
        output: Given = "v",
        guess: Given | None = None,
        mesh: MeshLike = None,
        about: object = None,
    ) -> None:
        super().__init__(single_input_plant(plant, "Sontag's law"), assumed_diffusion)
        point = OperatingPoint.checked(output, set_point, guess, about)
        design = design_for(plant, "Sontag's law", point, diffusion=self.assumed_diffusion, mesh=mesh)
        self.plant = placed_like(plant, design)
        linear, rows = _leading_modes(design, modes)
        count = len(rows)
        rows /= np.sqrt([Gains.of(design, linear, row).square for row in rows])[:, None]
        A = rows @ linear.model.A @ np.linalg.pinv(rows)
        B = rows @ linear.model.B[:, 0]
        steady = linear.steady.y[-1]
        if bound is not None and checks.positive("bound", bound) <= abs(steady):
            raise ValueError(f"the set point needs v = {steady:.6g}, which the bound {bound:g} does not allow")
        self._P = riccati(A, B[:, None], np.eye(count), np.eye(1), "Sontag's law")
        self._amplitudes = [Gains.of(design, linear, row).tree(linear) for row in rows]
        self.expression = steady + call(_Sontag(A, B, self._P, bound and bound - abs(steady)), *self._amplitudes)
        keys = {"modes": count} | ({} if bound is None else {"bound": float(bound)}) | point_keys(point)
        self.describe("sontag" if bound is None else "lin-sontag", **keys)

    def lyapunov(self, measurement: Measurement) -> float:
        """W, which the law lowers in the linearised plant."""
        amplitudes = np.array([measurement[tree] for tree in self._amplitudes])
        return float(amplitudes @ self._P @ amplitudes)


class _Modes(NamedTuple):
    """One mesh's eigenvalues from the most unstable on, and the real adjoint modes of the leading ones as rows."""

    linear: Linearised
    rates: Array
    rows: Array


def _leading_modes(design: Design, modes: int | None) -> tuple[Linearised, Array]:
    """Return the first linearisation that resolves the leading modes, and their real adjoint modes as rows."""

    def examine(state: State, before: _Modes | None) -> Finding[_Modes]:
        linear = design.linearised(state)
        rates, vectors, unstable = left_modes(linear, "Sontag's law")
        count = unstable + 1 if modes is None else checks.whole("modes", modes, 1, MAX_MODES)
        if not unstable <= count <= MAX_MODES:
            raise ValueError(f"the plant has {unstable} unstable modes, too many for modes = {min(count, MAX_MODES)}")
        count += int(rates[:count][-1].imag > 0)
        rows = np.where(rates[:count, None].imag < 0, vectors[:count].imag, vectors[:count].real)
        change = abs(rates[:count, None] - before.rates).min(axis=1).max() if before else np.inf
        return Finding(
            _Modes(linear, rates, rows), design_needs(linear), change / (_SETTLED * abs(rates[: count + 1]).max())
        )

    found = design.settled(examine)
    if found.excess > 1:
        raise ValueError("the plant's modes could not be resolved: the drift is too strong for the diffusion")
    return found.value.linear, found.value.rows


@dataclass(frozen=True, eq=False)
class _Sontag:
    A: Array
    B: Array
    P: Array
    bound: float | None

    def __call__(self, *values: Array) -> Array:
        amplitudes = np.stack(np.broadcast_arrays(*values), axis=-1)
        gradient = 2 * amplitudes @ self.P
        a = (gradient * (amplitudes @ self.A.T)).sum(axis=-1)
        b = gradient @ self.B
        if self.bound is None:
            return formulas.sontag(a, b)
        return self.bound * np.clip(formulas.lin_sontag(a, b * self.bound), -1, 1)
