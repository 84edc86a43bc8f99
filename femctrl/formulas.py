"""Universal feedback formulas, for any system with a control Lyapunov function V.

Arguments are scalars or arrays, and ``alpha`` is the value α(V) ≥ 0. The polynomial
formulas return a v that makes their bound on dV/dt at most −alpha.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["cardano_lyapunov", "descartes", "lin_sontag", "quadratic", "quartic", "sontag"]

_TINY = np.finfo(float).tiny


def _floats(value: ArrayLike) -> Any:
    return np.asarray(value, dtype=float)[()]


def _demand(phi: ArrayLike, alpha: ArrayLike) -> Any:
    if np.count_nonzero((least := _floats(alpha)) < 0):  # on one number, faster than any()
        raise ValueError("alpha is the value α(V) and cannot be negative")
    return abs(_floats(phi)) + least


def _unit(name: str, value: ArrayLike) -> Any:
    if np.count_nonzero(abs(unit := _floats(value)) != 1):
        raise ValueError(f"{name} must be +1 or -1, not {value!s}")
    return unit


def _positive_root(b: Any, root_c: Any) -> Any:
    """The root w ≥ 0 of w² − b w − root_c² = 0, without cancellation or overflow."""
    large = abs(b) / 2 + np.hypot(b / 2, root_c)
    return np.where(b >= 0, large, root_c * (root_c / np.maximum(large, _TINY)))[()]


def cardano_lyapunov(phi: ArrayLike, beta: ArrayLike, alpha: ArrayLike, sign: ArrayLike) -> Any:
    """Feedback for dV/dt ≤ phi + beta v + sign v³, with ``sign`` +1 or −1."""
    A = _demand(phi, alpha)
    sign = _unit("sign", sign)
    p = sign * _floats(beta)
    exponent = np.frexp(np.maximum(np.cbrt(A), np.sqrt(abs(p))))[1]
    A = np.ldexp(A, -3 * exponent)
    p = np.ldexp(p, -2 * exponent)
    B = 2 * np.sqrt(3) / 9 * abs(p) ** 1.5
    # 4 × discriminant = (A + B)² ± B², expanded so that nothing is subtracted.
    a = np.cbrt((A + B + np.sqrt(A * (A + 2 * B) + 2 * B * B * (p > 0))) / 2)
    return -sign * np.ldexp(a - p / (3 * np.maximum(a, _TINY)), exponent) + 0.0


def quadratic(phi: ArrayLike, beta: ArrayLike, alpha: ArrayLike, branch: ArrayLike) -> Any:
    """Feedback for dV/dt ≤ phi + beta v − v². ``branch``, +1 or −1, is the sign of v."""
    side = _unit("branch", branch)
    return side * _positive_root(side * _floats(beta), np.sqrt(_demand(phi, alpha))) + 0.0


def quartic(phi: ArrayLike, beta: ArrayLike, alpha: ArrayLike, branch: ArrayLike, weight: ArrayLike = 1.0) -> Any:
    """Feedback for dV/dt ≤ phi + beta v − v⁴. ``branch``, +1 or −1, is the sign of v.

    ``weight`` is w > 0 in Young's inequality, beta v ≤ (w |beta| v² + |beta| / w) / 2.
    """
    w = _floats(weight)
    half = abs(_floats(beta)) / 2
    if not (w > 0).all():
        raise ValueError(f"weight must be positive, not {weight!s}")
    root_c = np.hypot(np.sqrt(_demand(phi, alpha)), np.sqrt(half) / np.sqrt(w))
    return _unit("branch", branch) * np.sqrt(_positive_root(w * half, root_c)) + 0.0


def descartes(phi: ArrayLike, coefficients: Sequence[ArrayLike], alpha: ArrayLike, branch: ArrayLike) -> Any:
    """Feedback for dV/dt ≤ phi + Σ coefficients[k − 1] vᵏ. ``branch`` is the sign of v.

    With v = branch · w, the leading term must be negative. The other negative terms
    are dropped, which leaves one change of sign and so one root w ≥ 0.
    """
    side = _unit("branch", branch)
    n = len(coefficients)
    *lower, leading = (_floats(b) * side**k for k, b in enumerate(coefficients, 1))
    if not (leading < 0).all():
        raise ValueError("the leading term must be negative on this branch")
    # The equation is 1 = Σ (r_k / w)^(n − k), whose right side is convex and falling.
    terms = [_demand(phi, alpha), *(np.maximum(b, 0) for b in lower)]
    radii = np.stack(
        np.broadcast_arrays(*(b ** (1 / (n - k)) / (-leading) ** (1 / (n - k)) for k, b in enumerate(terms))),
        -1,
    )
    powers = np.arange(n, 0, -1)
    largest = radii.max(-1)
    radii = radii / np.maximum(largest, _TINY)[..., None]
    w = np.ones_like(largest)
    for _ in range(100):  # Newton's iterates rise to the root from below
        parts = (radii / w[..., None]) ** powers
        change = np.maximum(parts.sum(-1) - 1, 0) / np.maximum(parts @ powers, _TINY)
        w = w * (1 + change)
        if not (change > 1e-10).any():
            break
    return side * w * largest + 0.0


def sontag(a: ArrayLike, b: ArrayLike) -> Any:
    """Sontag's feedback for dV/dt = a + b v, which gives dV/dt = −√(a² + b⁴); 0 where b = 0."""
    a = _floats(a)
    b = _floats(b)
    with np.errstate(over="ignore"):
        ratio = a / np.where(b == 0, np.inf, abs(b))
        return -np.sign(b) * _positive_root(2 * ratio, abs(b)) + 0.0


def lin_sontag(a: ArrayLike, b: ArrayLike) -> Any:
    """Lin and Sontag's feedback for dV/dt = a + b v. It has |v| ≤ 1 wherever a ≤ |b|."""
    return sontag(a, b) / (1 + np.hypot(1, _floats(b)))
