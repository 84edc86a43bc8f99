"""Sontag's and Lin and Sontag's formulas on the plant's leading modes.

The amplitudes a = ∫ψ u, with ψ the adjoint modes, obey a′ = Λ a + B v in the linearised
plant. So W = aᵀ P a, with P from a Riccati equation, has a derivative that is affine in v.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl import formulas
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.control.gains import Gains, left_modes, riccati
from femctrl.control.lqr import point_keys
from femctrl.control.protocol import Law, line_plant
from femctrl.expressions.tree import call
from femctrl.fem.measure import Measurement
from femctrl.linear.design import Design, OperatingPoint
from femctrl.model.plant import Plant

MAX_MODES = 20


class ModalSontag(Law):
    """Sontag's formula for a quadratic Lyapunov function W of the leading modes.

    Parameters
    ----------
    modes
        How many. By default the unstable ones and one more. A complex pair is kept whole.
    bound
        With it, Lin and Sontag's formula for ``|v| <= bound``. Where no such v lowers W,
        the input saturates.
    set_point, output, guess
        As for ``LQR``.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        modes: int | None = None,
        bound: float | None = None,
        assumed_diffusion: float | None = None,
        set_point: float | None = None,
        output: Any = "v",
        guess: Any = None,
    ) -> None:
        super().__init__(line_plant(plant, "Sontag's law"), assumed_diffusion)
        design = Design(plant, "Sontag's law", OperatingPoint(output, set_point, guess), self.assumed_diffusion)
        linear = design.on(3 * design.ladder[0])
        rates, vectors, unstable = left_modes(linear, "Sontag's law")
        count = unstable + 1 if modes is None else checks.whole("modes", modes, 1, MAX_MODES)
        if not unstable <= count <= MAX_MODES:
            raise ValueError(f"the plant has {unstable} unstable modes, too many for modes = {min(count, MAX_MODES)}")
        count += int(rates[count - 1].imag > 0)
        coarse = np.linalg.eigvals(design.on(2 * design.ladder[0]).model.A)
        if abs(rates[:count, None] - coarse).min(axis=1).max() > 1e-3 * abs(rates[: count + 1]).max():
            raise ValueError("the plant's modes could not be resolved: the drift is too strong for the diffusion")
        rows = np.where(rates[:count, None].imag < 0, vectors[:count].imag, vectors[:count].real)
        rows /= np.sqrt([Gains.of(linear, row).square for row in rows])[:, None]
        A, B, steady = rows @ linear.model.A @ np.linalg.pinv(rows), rows @ linear.model.B[:, 0], linear.steady.y[-1]
        if bound is not None and checks.positive("bound", bound) <= abs(steady):
            raise ValueError(f"the set point needs v = {steady:.6g}, which the bound {bound:g} does not allow")
        self._P = riccati(A, B[:, None], np.eye(count), np.eye(1), "Sontag's law")
        self._amplitudes = [Gains.of(linear, row).tree(linear) for row in rows]
        self.expression = steady + call(_Sontag(A, B, self._P, bound and bound - abs(steady)), *self._amplitudes)
        keys = {"modes": count} | ({} if bound is None else {"bound": float(bound)}) | point_keys(output, set_point)
        self.describe("sontag" if bound is None else "lin-sontag", **keys)

    def lyapunov(self, measurement: Measurement) -> float:
        """W, which the law lowers in the linearised plant."""
        amplitudes = np.array([measurement[tree] for tree in self._amplitudes])
        return float(amplitudes @ self._P @ amplitudes)


@dataclass(frozen=True, eq=False)
class _Sontag:
    A: Array
    B: Array
    P: Array
    bound: float | None

    def __call__(self, *values: Array) -> Array:
        amplitudes = np.stack(np.broadcast_arrays(*values), axis=-1)
        gradient = 2 * amplitudes @ self.P
        a, b = (gradient * (amplitudes @ self.A.T)).sum(axis=-1), gradient @ self.B
        if self.bound is None:
            return formulas.sontag(a, b)
        return self.bound * np.clip(formulas.lin_sontag(a, b * self.bound), -1, 1)
