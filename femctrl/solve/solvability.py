"""Whether a continuous loop's equation has a root for the flux, and how near it is to losing it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from femctrl.control.protocol import Controller, input_of
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.fem.transfer import project
from femctrl.solve.feedback import Feedback

Gap = Callable[[float], float]

_DISTANCES = 10.0 ** np.arange(-12, 14.1, 0.25)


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


def _roots_toward(gap: Gap, start: float, reach: float) -> list[float]:
    """The first root on one side, and its twin if the two lie either side of a turning point."""
    from scipy.optimize import brentq

    def root(a: float, b: float) -> float:
        return float(brentq(gap, a, b, xtol=1e-15 * abs(reach), maxiter=200, disp=False))

    fluxes, sign = [start, start], np.sign(gap(start))
    values = [sign * gap(start)] * 2
    for sigma in start + reach * _DISTANCES:
        value = sign * gap(sigma)
        if value < 0:
            return [root(fluxes[-1], sigma)]
        if values[-2] > values[-1] * (1 + 1e-12) and value >= values[-1]:
            turn, least = _turning_point(gap, fluxes[-2], sigma, sign)
            if least < 0:
                return [root(fluxes[-2], turn), root(turn, sigma)]
        fluxes.append(sigma)
        values.append(value)
    return []


def nearest_flux(feedback: Feedback, field: Field, t: float, guess: float, branch: float = 0) -> float | None:
    """The root nearest ``guess``. A nonzero ``branch`` is the sign that ∂law/∂σ must keep."""
    u = field.u
    gap, scale = feedback.gap(u, t), feedback.flux_scale(u, guess)
    if abs(gap(guess)) <= 1e-13 * abs(u).max():
        return guess
    if slope := feedback.sensitivity(u, guess, t):  # after a new mesh, a few chord steps are enough
        sigma = guess
        for _ in range(6):
            sigma -= gap(sigma) / slope
            if not abs(sigma - guess) < 1e-3 * scale:
                break
            if abs(gap(sigma)) <= 1e-13 * abs(u).max() and slope * branch >= 0:
                return sigma
    roots = _roots_toward(gap, guess, scale) + _roots_toward(gap, guess, -scale)
    allowed = [sigma for sigma in roots if branch * feedback.sensitivity(u, sigma, t) >= 0]
    return min(allowed, key=lambda sigma: abs(sigma - guess), default=None)


def ignores_flux(feedback: Feedback, field: Field, t: float) -> bool:
    gap, scale = feedback.gap(field.u, t), feedback.flux_scale(field.u, 0.0)
    return len({gap(sign * scale * size) for sign in (1, -1) for size in (1e-3, 1.0, 1e3, 1e9)}) == 1


def reads_phi(law: Controller, measured: Measurement) -> bool:
    steeper = replace(measured, phi=measured.phi - 1e6 * (abs(measured.phi) + measured.V))
    return input_of(law, steeper) != input_of(law, measured)


def consistent_input(feedback: Feedback, field: Field, t: float) -> float | None:
    """For a law that ignores the flux: the v for which the jump to v satisfies the law."""
    from scipy.optimize import root_scalar

    plant = feedback.operator.plant

    def gap(v: float) -> float:
        return feedback.gap(project(field, field.space, plant._ends(v)).u, t)(0.0)

    v = float(field.u[plant._end])
    scale = abs(field.u).max() + abs(first := gap(v))
    if abs(first) <= 1e-13 * scale:
        return v
    v = float(root_scalar(gap, x0=v, x1=v + first, xtol=1e-14 * scale, maxiter=50).root)
    return v if abs(gap(v)) <= 1e-10 * scale else None


def margin(feedback: Feedback, field: Field, sigma: float, t: float) -> float:
    """How far u(actuator) may move before this branch of the equation has no root."""
    gap, scale = feedback.gap(field.u, t), feedback.flux_scale(field.u, sigma)
    noise, at_root = 1e-13 * abs(field.u).max(), gap(sigma)
    reaches = []
    for side in (scale, -scale):
        fluxes, best = [sigma, sigma], 0.0
        for flux in sigma + side * _DISTANCES[::2]:
            value = gap(flux) - at_root
            if abs(best) > noise and (value - best) * np.sign(best) < -noise:
                best = _turning_point(lambda s: gap(s) - at_root, fluxes[-2], flux, -np.sign(best))[1]
                break
            fluxes.append(flux)
            best = value
        reaches.append(abs(best))
    return min(reaches)
