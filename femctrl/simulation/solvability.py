"""Whether a continuous loop's equation has a root for the flux, and how near it is to losing it.

A step that changes the sign of ∂law/∂σ, for the flux σ, has left its root. When the steps collapse, the outcome is
``no_solution`` only if that sign changes, or if v has reached the edge of the values that the law can return, or is
about to. Otherwise it is ``solver_failed``.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from femctrl.base.types import Array
from femctrl.control.protocol import Controller, input_of, inputs_of
from femctrl.expressions.features import CALLABLE_SAMPLES
from femctrl.expressions.tree import Node, call
from femctrl.model.parts import Key, numbered
from femctrl.model.scope import T
from femctrl.system.closed import ClosedSystem
from femctrl.system.measurement import Measurement
from femctrl.system.system import State
from femctrl.timestep.radau import Problem

Gap = Callable[[float], float]

_DISTANCES = 10.0 ** np.arange(-12, 14.1, 0.25)  # at which a root is sought, in units of the flux's scale


class FluxEquation:
    """flux ↦ law − u(actuator), with the fields held."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem = problem
        self.state = state
        self.flux, self._direction, self._offset, order = state.system.constraints.flux(state)
        self.size = float(abs(state.field().u).max())
        self.scale = abs(self.flux) + (self.size + 1e-150) / state.system.space.length**order
        self._without_flux = state.y - self.flux * self._direction

    def state_at(self, flux: float) -> State:
        return self.state._replace(y=self._without_flux + flux * self._direction)

    def many(self, fluxes: Array) -> Array:
        states = self._without_flux + np.outer(fluxes, self._direction)
        if isinstance(self._problem, ClosedSystem):  # the law's row needs no assembly
            return (
                self._problem.inputs(np.full(len(states), self.state.t), states)[:, -1] - states[:, -1] + self._offset
            )
        return self.state.residuals(self._problem, states)[:, -1] + self._offset

    def __call__(self, flux: float) -> float:
        return float(self.many(np.array([flux]))[0])

    def sensitivity(self, flux: float) -> float:
        """∂law/∂flux. The loop's equation is singular where it passes through zero."""
        return self.value_and_sensitivity(flux)[1]

    def value_and_sensitivity(self, flux: float) -> tuple[float, float]:
        step = 1e-7 * (self.scale - abs(self.flux) + abs(flux))
        below, value, above = self.many(flux + np.array([-step, 0, step])).tolist()
        return value, (above - below) / (2 * step) if abs(above - below) > 1e-15 * self.size else 0.0


def _turning_point(gap: Gap, low: float, high: float, sign: float) -> tuple[float, float]:
    """Where sign · gap is least between two fluxes, and that least value."""
    from scipy.optimize import minimize_scalar  # slow to import

    found = minimize_scalar(
        lambda s: sign * gap(low + s * (high - low)),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": 1e-12},
    )
    return low + found.x * (high - low), float(found.fun)


def _roots_toward(gap: Gap, start: float, reach: float, noise: float) -> list[float]:
    """The first root on one side, and its twin if the two lie either side of a turning point.

    A law whose limit is the state's own value has a whole range of roots, and the first is at its kink.
    """
    from scipy.optimize import brentq

    def root(a: float, b: float) -> float:
        return float(brentq(gap, a, b, xtol=1e-15 * abs(reach), maxiter=200, disp=False))

    fluxes = [start, start]
    sign = np.sign(gap(start))
    values = [sign * gap(start)] * 2
    for sigma in start + reach * _DISTANCES:
        value = sign * gap(sigma)
        if value < -noise:
            return [root(fluxes[-1], sigma)]
        if value <= noise and sign * gap(2 * sigma - start) == value:  # flat from here on, not just tending to zero
            return [
                float(brentq(lambda s: sign * gap(s) - noise, fluxes[-1], sigma, xtol=1e-15 * abs(reach), disp=False))
            ]
        if values[-2] > values[-1] * (1 + 1e-12) and value >= values[-1]:
            turn, least = _turning_point(gap, fluxes[-2], sigma, sign)
            if least < 0:
                return [root(fluxes[-2], turn), root(turn, sigma)]
        fluxes.append(sigma)
        values.append(value)
    return []


def nearest_flux(gap: FluxEquation, branch: float = 0) -> float | None:
    """The root nearest the present flux. A nonzero ``branch`` is the sign that the sensitivity must keep."""
    guess = gap.flux
    noise = 1e-13 * gap.size
    if abs(gap(guess)) <= noise:
        return guess
    if slope := gap.sensitivity(guess):  # after a new mesh, a few chord steps are enough
        flux = guess
        for _ in range(6):
            flux -= gap(flux) / slope
            if not abs(flux - guess) < 1e-3 * gap.scale:
                break
            if abs(gap(flux)) <= noise and slope * branch >= 0:
                return flux
    roots = _roots_toward(gap, guess, gap.scale, noise) + _roots_toward(gap, guess, -gap.scale, noise)
    allowed = [flux for flux in roots if branch * gap.sensitivity(flux) >= 0]
    return min(allowed, key=lambda flux: abs(flux - guess), default=None)


def ignores_flux(gap: FluxEquation) -> bool:
    return len(set(gap.many(gap.scale * np.outer([1, -1], [1e-3, 1.0, 1e3, 1e9]).ravel()).tolist())) == 1


def saturation(gap: FluxEquation) -> float | None:
    """For a law that rises with the flux to a limit short of u: a flux at which it is there. The end then jumps."""
    fluxes = gap.flux + gap.scale * np.concatenate([-_DISTANCES[::-4], _DISTANCES[::4]])
    values = gap.many(fluxes)
    if not (np.diff(values) >= -1e-13 * gap.size).all():
        return None
    limit = values[-1] if values[-1] < 0 else values[0]
    reached = fluxes[abs(values - limit) <= 1e-13 * gap.size]
    return float(reached[abs(reached - gap.flux).argmin()]) if len(reached) > 1 else None


def margin(gap: FluxEquation, turns_only: bool) -> float:
    """How far u(actuator) may move before this branch has no root; with ``turns_only``, before it turns back."""
    noise = 1e-13 * gap.size
    at_root = gap(gap.flux)
    reaches = []
    for side in (gap.scale, -gap.scale):
        fluxes = [gap.flux] * 2
        best = 0.0
        tried = gap.flux + side * _DISTANCES[::2]
        for flux, value in zip(tried, gap.many(tried) - at_root, strict=True):
            if abs(best) > noise and (value - best) * np.sign(best) < -noise:
                reaches.append(abs(_turning_point(lambda s: gap(s) - at_root, fluxes[-2], flux, -np.sign(best))[1]))
                break
            fluxes.append(flux)
            best = value
        else:
            reaches.append(np.inf if turns_only else abs(best))
    return min(reaches)


def reads_phi(law: Controller, measured: Measurement) -> bool:
    steeper = replace(measured, phi=measured.phi - 1e6 * (abs(measured.phi) + measured.V))
    return input_of(law, steeper) != input_of(law, measured)


def in_time(law: Controller, measured: Measurement) -> dict[Key, Node]:
    """Each input of a Python law at this state as a function of t, if it reads t, so that its pulses can be found."""
    read: list[str] = []

    class Watched(Measurement):
        def __getattribute__(self, name: str) -> object:
            read.extend([name] * (name == "t"))
            return super().__getattribute__(name)

    inputs_of(law, Watched(**vars(measured)))

    @lru_cache(maxsize=2 * CALLABLE_SAMPLES)
    def inputs_at(t: float) -> list[float]:
        return inputs_of(law, replace(measured, t=t))

    def one_input(k: int) -> Node:
        return call(np.vectorize(lambda t: inputs_at(float(t))[k], otypes=[float]), T)

    return numbered("the controller", map(one_input, range(len(measured.input_names) if read else 0)))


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
