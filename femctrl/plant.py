"""The plant u_t = ε u_xx + C(u)_x + R(u, x, t), with one end actuated and the other at zero."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from femctrl import checks
from femctrl.convection import Convection
from femctrl.functions import Array, Function, Given, polynomial


@dataclass(frozen=True, eq=False)
class Plant:
    """A convection-reaction-diffusion equation with Dirichlet actuation.

    Parameters
    ----------
    diffusion
        ε > 0.
    convection
        C: an expression in ``u``, a number or a callable.
    reaction
        R: an expression in ``u``, ``x`` and ``t``, or a callable of (u), (u, x) or (u, x, t).
    actuator
        ``"left"`` or ``"right"``.
    domain
        The interval. By default that of the mesh, or (0, 1) without one.
    terms
        Further terms of the right-hand side, each a ``skfem.LinearForm`` that may use
        ``w.u``, ``w.x``, ``w.h`` and ``w.t``. They are counted in Φ.
    """

    diffusion: float
    convection: Given = "0"
    reaction: Given = "0"
    actuator: str = "left"
    domain: tuple[float, float] | None = None
    terms: Sequence[Any] = ()
    _C: Function = field(init=False, repr=False)
    _R: Function = field(init=False, repr=False)
    _powers: Array | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        checks.choice("actuator", self.actuator, ("left", "right"))
        terms = tuple(self.terms) if isinstance(self.terms, list | tuple) else (self.terms,)
        if not all(type(term).__name__ == "LinearForm" for term in terms):
            raise ValueError("each of terms must be a skfem.LinearForm")
        C = Function(self.convection, ("u",), "convection")
        derived = {
            "diffusion": checks.positive("diffusion", self.diffusion),
            "domain": None if self.domain is None else _interval(self.domain),
            "terms": terms,
            "_C": C,
            "_R": Function(self.reaction, ("u", "x", "t"), "reaction"),
            "_powers": polynomial(C),
        }
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    @property
    def _interval(self) -> tuple[float, float]:
        return self.domain or (0.0, 1.0)

    @cached_property
    def _inward(self) -> int:
        """The direction from the actuator into the domain; the flux is σ = _inward · ε u_x."""
        return 1 if self.actuator == "left" else -1

    @cached_property
    def _end(self) -> int:
        """The actuator's index among nodes sorted by x."""
        return 0 if self.actuator == "left" else -1

    def _ends(self, v: float) -> Array:
        """The left and right boundary values under the input v."""
        return np.array([v, 0.0] if self.actuator == "left" else [0.0, v])

    def _replace(self, **changes: Any) -> Self:
        names = ("diffusion", "convection", "reaction", "actuator", "domain", "terms")
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

    @cached_property
    def _near_zero(self) -> list[Array]:
        """C and R at u = 1e-12, 1e-20 and 1e-60 (columns) and some x (rows), less their values at zero."""
        x = np.linspace(*self._interval, 17)[:, None]
        u = np.array([0.0, 1e-12, 1e-20, 1e-60]) + 0 * x
        with np.errstate(all="ignore"):
            return [values[:, 1:] - values[:, :1] for values in (self._C(u), self._R(u, x, np.float64(0)))]

    @cached_property
    def _noise_level(self) -> float:
        """The u that is lost to rounding in C or R, as in exp(u) − 1; zero if none is."""
        return 1e-15 * any(((abs(p[:, 0]) > 1e-15) & (p[:, 1] == 0)).any() for p in self._near_zero)

    @cached_property
    def _steep_sink(self) -> bool:
        """Whether R is a sink that is not Lipschitz at zero, so that u can vanish in finite time."""
        rates = -self._near_zero[1][:, 1:] / [1e-20, 1e-60]
        return bool(((rates[:, 0] > 0) & (rates[:, 1] > 2 * rates[:, 0])).any())

    @cached_property
    def _convection(self) -> Convection:
        return Convection(self._C, self._powers, self._inward)


def _interval(domain: Any) -> tuple[float, float]:
    if not isinstance(domain, list | tuple | np.ndarray) or len(domain) != 2:
        raise ValueError(f"domain must be two numbers, as in [0, 1], not {checks.shown(domain)}")
    a, b = (checks.between("domain", end, -1e30, 1e30) for end in domain)
    if not b - a > max(1e-8 * max(abs(a), abs(b)), 1e-30):
        raise ValueError(f"domain must run from left to right over a length that floats resolve, not {[a, b]}")
    return a, b
