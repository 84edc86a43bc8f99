"""Keeps a continuous loop on one branch of its equation, and finds where that branch ends."""

from collections.abc import Sequence

import numpy as np

from femctrl.control.protocol import Controller
from femctrl.fem.field import Field
from femctrl.fem.transfer import project
from femctrl.solve import solvability, verdict
from femctrl.solve.feedback import Feedback
from femctrl.solve.radau import Step


class Branch:
    """A branch is known by the sign of ``sensitivity``, which is ∂law/∂σ."""

    def __init__(self, law: Controller) -> None:
        self.law, self.sensitivity = law, 0.0
        self._next, self._flipped = 0.0, False

    def meet(self, feedback: Feedback, start: Field, sigma: float, t: float) -> tuple[Field, float]:
        """Make a projected state satisfy the law again. Where it cannot, the next step tells why."""
        if solvability.ignores_flux(feedback, start, t):
            if (v := solvability.consistent_input(feedback, start, t)) is not None:
                start = project(start, start.space, feedback.operator.plant._ends(v))
        elif (root := solvability.nearest_flux(feedback, start, t, sigma, self.sensitivity)) is not None:
            sigma, self.sensitivity = root, feedback.sensitivity(start.u, root, t)
        return start, sigma

    def allows(self, feedback: Feedback, step: Step, t: float) -> bool:
        self._next = feedback.sensitivity(step.end.u, step.fluxes[-1], t)
        self._flipped = bool(np.sign(self._next) * np.sign(self.sensitivity) < 0)
        if self._flipped or self._next >= 0:
            return not self._flipped
        # Near a fold, Newton's tolerance could carry the state just past the last root.
        u, sigma = step.end.u, float(step.fluxes[-1])
        if abs(feedback.gap(u, t)(sigma) / self._next) < 1e-6 * feedback.flux_scale(u, sigma):
            return True
        return solvability.nearest_flux(feedback, step.end, t, sigma, self._next) is not None

    def accept(self, vanished: bool) -> None:
        self.sensitivity = 0.0 if vanished else self._next

    def end(self, trail: Sequence[verdict.Trace], resolution: float, accuracy: float) -> verdict.Ended | None:
        """The verdict, if the equation loses its root within ``resolution`` in time or ``accuracy`` in u."""
        first, last = trail[0], trail[-1]
        assert first.feedback and last.feedback
        if first is last or solvability.ignores_flux(last.feedback, last.field, last.t):
            return None
        before = solvability.margin(first.feedback, first.field, first.sigma, first.t)
        now = solvability.margin(last.feedback, last.field, last.sigma, last.t)
        closing = (before - now) / sum(trace.dt for trace in list(trail)[1:])
        if now <= max(closing * resolution, accuracy * abs(last.field.u).max()):
            return verdict.loop_end(last.t, float(last.field.u[last.feedback.operator.plant._end]))
        return verdict.loop_end(last.t, None) if self._flipped else None
