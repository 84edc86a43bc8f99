"""The equation u(actuator) = law of a continuous loop, where the law reads the flux at that end.

Given the field, it is an equation for the flux, and it can lose its root. A branch of it is known by the sign of
``sensitivity``, which is ∂law/∂σ.
"""

from collections.abc import Callable, Sequence

import numpy as np

from femctrl.simulation.stepping.solvability import FluxEquation, ignores_flux, margin, nearest_flux, saturation
from femctrl.system.state import State
from femctrl.timestep.radau import Problem


class Branch:
    def __init__(self) -> None:
        self.sensitivity = 0.0
        self._next = 0.0
        self._flipped = False

    def meet(self, problem: Problem, kept: State, jump: Callable[[State], State | None]) -> State | None:
        """Solve the law for the flux; or, where the flux does not move the law, let the actuator ``jump`` to it.

        ``kept`` meets all equations but the law, with the input at the value that u has at the actuator.
        """
        equation = FluxEquation(problem, kept)
        is_flat = not equation.sensitivity(equation.flux)
        if is_flat and (self.sensitivity > 0 or ignores_flux(equation)):
            return jump(kept)
        if (flux := nearest_flux(equation, self.sensitivity)) is not None:
            self.sensitivity = equation.sensitivity(flux)
            return equation.state_at(flux)
        if (flux := saturation(equation)) is not None:
            return jump(equation.state_at(flux))
        return None

    def allows(self, problem: Problem, end: State) -> bool:
        equation = FluxEquation(problem, end)
        gap, self._next = equation.value_and_sensitivity(equation.flux)
        self._flipped = bool(np.sign(self._next) * np.sign(self.sensitivity) < 0)
        if self._flipped or self._next >= 0:
            # The flat side of a kink is no way on for a branch that falls with the flux: the flux would turn back.
            return not self._flipped and not (self._next == 0 > self.sensitivity and equation.size)
        # Near a fold, Newton's tolerance could carry the state just past the last root.
        if abs(gap / self._next) < 1e-6 * equation.scale:
            return True
        return nearest_flux(equation, self._next) is not None

    def accept(self, vanished: bool) -> None:
        self.sensitivity = 0.0 if vanished else self._next or max(self.sensitivity, 0.0)

    def end(self, trail: Sequence[tuple[Problem, State, float]], resolution: float, accuracy: float) -> str | None:
        """How the equation loses its root, if it does within ``resolution`` in time or ``accuracy`` in u.

        That is at the ``"edge"`` of the law's values, or by a ``"flip"`` of its sensitivity. Each step has its dt.
        """
        first, last = (FluxEquation(*trail[k][:2]) for k in (0, -1))
        if len(trail) < 2 or ignores_flux(last):
            return None
        # A law that rises with the flux and then saturates only turns a Robin end into a Dirichlet end.
        before, now = (margin(equation, turns_only=self.sensitivity >= 0) for equation in (first, last))
        closing = (before - now) / sum(dt for _, _, dt in trail[1:]) if np.isfinite(before + now) else 0.0
        if now <= max(closing * resolution, accuracy * last.size):
            return "edge"
        return "flip" if self._flipped else None
