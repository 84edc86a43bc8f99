"""What the laws from a linearisation share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.backends.choice import chosen_backend
from femctrl.base.types import TINY, Array, Entries
from femctrl.expressions.function import PYTHON_OBJECT, text_of
from femctrl.expressions.tree import Node, call, total, variable
from femctrl.linear.design import Design, Linearised, OperatingPoint
from femctrl.linear.statespace import Model
from femctrl.model.base import BasePlant
from femctrl.system.field import Field

_UNREACHED = 1e-8  # v's effect on a mode, relative to that on the modes beside it, that counts as none


def design_for(
    plant: BasePlant,
    purpose: str,
    point: OperatingPoint,
    *,
    diffusion: float | None = None,
    mesh: object = None,
    takes_delays: bool = False,
) -> Design:
    """Return a plant's design on a mesh in any form. ``diffusion`` takes the place of u's own."""
    if point.about and mesh is not None:
        raise ValueError("give about or mesh, not both: a steady state has its own mesh")
    plant, backend = chosen_backend(plant, point.about.backend.mesh if point.about else mesh)
    if diffusion not in (None, plant.arguments.get("diffusion")):
        if plant.elements:
            raise ValueError("assumed_diffusion is for a typed plant; set a parameter in designed_for instead")
        plant = replace(plant, diffusion=diffusion)
    return Design(plant, backend, purpose, point, takes_delays)


def point_keys(point: OperatingPoint) -> Entries:
    """Return the keys of a case that describe an operating point."""
    if point.about:
        return {"about": PYTHON_OBJECT}
    return (
        {}
        if point.set_point is None
        else {
            name: text_of(each)
            for name, each in zip(("output", "set_point", "guess"), point, strict=False)
            if each is not None
        }
    )


def placed_like(plant: BasePlant, design: Design) -> BasePlant:
    """Return the plant as it was given, on the domain and the mesh of its design."""
    own = design.plant
    if own.domain == plant.domain and own.placement is plant.placement:
        return plant
    return replace(plant, **{name: own.arguments[name] for name in ("domain", "placement") if name in own.arguments})


def riccati(A: Array, B: Array, Q: Array, R: Array, law: str, fault: str = "the actuator barely reaches") -> Array:
    """P of the problem with the cost zᵀQz + vᵀRv, checked to stabilise z′ = A z + B v."""
    try:
        P = _scaled_riccati(A, B @ np.linalg.inv(np.linalg.cholesky((R + R.T) / 2)).T, (Q + Q.T) / 2)
        if not np.linalg.eigvals(A - B @ np.linalg.solve(R, B.T @ P)).real.max() < 0:
            raise ValueError("its solution does not stabilise the model")
    except ValueError as error:
        raise ValueError(
            f"{law}'s Riccati equation could not be solved ({str(error).rstrip('.')}); "
            f"the plant has unstable modes that {fault}"
        ) from None
    return P


def _scaled_riccati(A: Array, B: Array, Q: Array) -> Array:
    """Return P for R = I, solved in the units of time and of cost that the leading mode gives."""
    rates, vectors = np.linalg.eig(A.T)
    slow = np.argsort(-rates.real)[:4]
    a = rates.real.max()
    g = (abs(vectors[:, slow].T @ B) ** 2).sum() + TINY
    q = np.linalg.norm(Q, 2)
    closed = np.hypot(a, np.sqrt(g * q))  # the scalar problem's pole
    size = ((a + closed) / g if a > 0 else q / (closed - a + TINY)) or 1.0
    rate = max(abs(rates[slow]).max(), closed)
    return size * linalg.solve_continuous_are(
        A / rate, B * np.sqrt(size / rate), Q / (size * rate), np.eye(B.shape[1]), balanced=False
    )


def kalman_filter(model: Model, intensities: list[float], law: str) -> Array:
    """Return the gain from the sensors to the estimate. Noise has these intensities there, and 1 at each input."""
    A, B, C, D = model
    # Noise at an input may reach a sensor at once, and is then part of that sensor's own.
    R = np.diag(intensities) + D @ D.T
    cross = np.linalg.solve(R, D @ B.T)
    P = riccati(A.T - C.T @ cross, C.T, B @ B.T - cross.T @ R @ cross, R, law, "its sensors barely see")
    return (np.linalg.solve(R, C @ P) + cross).T


class Gains(NamedTuple):
    """Σ ∫ gain · field + Σ gain · state."""

    fields: dict[str, Field]
    states: dict[str, float]

    @classmethod
    def of(cls, design: Design, linear: Linearised, on_coordinates: Array, is_smoothed: bool = False) -> "Gains":
        """Return a row that acts on the model's coordinates as gains."""
        return cls(*design.meshes.gains(linear.steady, on_coordinates @ linear.model.coordinates, is_smoothed))

    @property
    def square(self) -> float:
        """The square of its norm."""
        samples = [gain.samples() for gain in self.fields.values()]
        return sum(each.weights @ each.values**2 for each in samples) + sum(gain**2 for gain in self.states.values())

    def tree(self, linear: Linearised) -> Node:
        """Return it applied to the distance from the steady state."""
        scope = linear.steady.system.equations.scope
        axes = [variable(axis) for axis in scope.axes]
        integrands = (at_points(gain, axes) * variable(name) for name, gain in self.fields.items())
        tree = total(map(scope.integral, integrands)) + total(
            gain * variable(name) for name, gain in self.states.items()
        )
        return tree - linear.steady.value(tree)


def at_points(field: Field, axes: Sequence[Node]) -> Node:
    """Return a scalar field as a tree in the coordinates."""
    return call(_OfCoordinates(field), *axes)


@dataclass(frozen=True)
class _OfCoordinates:
    """A field as a function with an argument for each axis."""

    field: Field

    def __call__(self, *coordinates: Array) -> Array:
        points = np.array(np.broadcast_arrays(*coordinates))
        return self.field.at(points.reshape(len(points), -1)).reshape(points.shape[1:])


def shown_eigenvalue(value: complex) -> str:
    """Return it as a message has it, with its conjugate."""
    return f"{value.real:.5g}" + (f" ± {abs(value.imag):.5g}i" if value.imag else "")


def count_not_stable(rates: Array) -> int:
    """Return how many eigenvalues lie on the imaginary axis, to rounding, or to its right."""
    return int(np.sum(rates.real > -1e-8 * np.sort(abs(rates))[min(2, len(rates) - 1)]))


def left_modes(linear: Linearised, law: str) -> tuple[Array, Array, int]:
    """The eigenvalues from the most unstable on, the left eigenvectors as rows, and how many are not stable."""
    rates, vectors = linalg.eig(linear.model.A.T)
    order = np.lexsort((-rates.imag, -rates.real))
    rates = rates[order]
    vectors = vectors.T[order]
    unstable = count_not_stable(rates)
    reach = abs(vectors[: unstable + 4] @ linear.model.B).max(axis=1)
    for k in np.flatnonzero(reach[:unstable] <= _UNREACHED * reach.max()):
        raise ValueError(
            f"{law} cannot stabilise the plant: of its unstable modes, v cannot reach mode {k + 1}, "
            f"whose eigenvalue is {shown_eigenvalue(rates[k])}; move the actuator or change its shape"
        )
    return rates, vectors, unstable
