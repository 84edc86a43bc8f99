"""The weak form of a field's equation, stated once. For every test function z,

    ∫ inertia u_t z = ∫ (source z − flux · ∇z) + ∮ flux · n z,      flux = conductance ∇u + drift.

The public scikit-fem forms and every discretisation take their integrands from ``weak_form``.
"""

from collections.abc import Sequence
from typing import NamedTuple

from femctrl.expressions.tree import Node, total
from femctrl.model.scope import X
from femctrl.model.typed.field import FieldEquation


class WeakTerms(NamedTuple):
    """The integrands without the weight x^m of a cylinder or a sphere, and that ``weight``.

    ``drift`` is C along each axis, and ``higher_flux`` is what a third or fourth order adds to it.
    """

    inertia: Node
    source: Node
    conductance: Node
    drift: tuple[Node, ...]
    higher_flux: Node
    weight: Node


def weak_form(field: FieldEquation, radial: int = 0) -> WeakTerms:
    """The integrands of c u_t = x^-m div(x^m (a ∇u + C)) + R, where ``radial`` is m.

    A capacity or a diffusion that depends on its field stands as its absolute value. That is the same wherever the
    equation is well posed, and keeps the overshoot of a layer that the mesh does not hold from diffusing backward.
    """
    return WeakTerms(
        inertia=field.guarded(field.capacity),
        source=field.reaction,
        conductance=field.guarded(field.diffusion),
        drift=field.drift or (field.convection,),
        higher_flux=field.higher_flux,
        weight=X**radial,
    )


def conducted(field: FieldEquation, vector: Sequence[Node]) -> list[Node]:
    """Return the diffusion times a vector, whether that is a scalar or a tensor."""
    if field.tensor:
        return [total(entry * each for entry, each in zip(row, vector, strict=True)) for row in field.tensor]
    return [weak_form(field).conductance * each for each in vector]
