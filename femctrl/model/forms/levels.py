"""A field whose level nothing fixes, such as the pressure in a closed box.

Its mean is set to zero. The multiplier of that condition is an even sink in the field's equation, which is zero if
the equation has a solution.
"""

from collections.abc import Collection, Mapping

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, Node, apply, leaves, total, variable
from femctrl.model.domain.equations import Term
from femctrl.model.domain.scope import BOUNDARY, CELLS, POINT, over
from femctrl.model.forms.rows import FormField

#: The weight of the ``pinning_terms``. Any gives the same solution, but rounding grows with its ratio to the pressure's
#: own effect on its equation, which falls from about 1 in a long step to about 1e-16 in the instant of a jump.
_PIN = 1e-8


def sink_of(name: str) -> Node:
    return variable(f"{name}.sink")


def mean_gaps(floating: Collection[str]) -> dict[str, Node]:
    """Return the integral of each of these fields, by the name of its sink."""
    return {sink_of(name).data: over(CELLS, variable(name)) for name in floating}


def pinning_terms(floating: Mapping[str, tuple[float, ...]]) -> tuple[Term, ...]:
    """Return, at a point of each field, its value there less itself: once as a scalar, and once as the field."""
    terms = []
    for name, coordinates in floating.items():
        point = POINT + ",".join(map(repr, coordinates))
        nothing = over(point, variable(name)) - variable(name)
        terms.append(Term(point, name, _PIN * nothing))
    return tuple(terms)


def imbalance(field: FormField, pointwise: Collection[str]) -> Node:
    """Return the field's whole sink over the size of the terms of its equation."""
    source = field.forces.inside[0]
    varying = [each for each in leaves([source]) if each.data in pointwise]
    terms = [source, *(each * derivative(source, each) for each in varying)]
    size = over(CELLS, total(apply("abs", term) for term in terms))
    size += over(BOUNDARY, apply("abs", field.forces.on_boundary[0]))
    return sink_of(field.name) * over(CELLS, ONE) / size
