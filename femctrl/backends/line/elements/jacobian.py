"""The entries of M and of the Jacobian of the discrete system, as derivatives of its trees.

What couples neighbours is a band. Each state, input, ``at`` and ``integral`` that the equations use is one unknown of
the border, so the cost stays linear in the mesh.
"""

from collections.abc import Iterator
from functools import lru_cache

from femctrl.backends.line.elements.assembly import Plan, Slot
from femctrl.backends.line.elements.layout import scalar_names
from femctrl.backends.line.elements.quadrature import EVERYWHERE
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, ZERO, Node, apply, leaves, node, substitute, variable
from femctrl.model.line.dynamics import Dynamics
from femctrl.model.scope import ELEMENT_SIZE, READER, WEIGHTS, rate_of

Derivatives = Iterator[tuple[Slot, Node]]


@lru_cache
def plan(dynamics: Dynamics, steep_sinks: tuple[str, ...]) -> Plan:
    own = list(map(variable, dynamics.scalars.solved))
    border = _Border(dynamics, own)
    entries = [*_band(dynamics, steep_sinks), *border.entries()]
    return Plan(
        [entry for entry in entries if entry[1] is not ZERO],
        tuple(border.unknowns),
        len(own),
        len(dynamics.scalars.rates),
    )


def _band(dynamics: Dynamics, steep_sinks: tuple[str, ...]) -> Derivatives:
    h = ELEMENT_SIZE
    for f, (own, source, flux) in enumerate(zip(dynamics.fields, dynamics.sources, dynamics.fluxes, strict=True)):
        yield ("mass", f, f, "value_value"), -derivative(source, rate_of(own)) * h
        for g, name in enumerate(dynamics.fields):
            yield ("mass", f, g, "slope_value"), derivative(flux, rate_of(name)) * EVERYWHERE
            value = variable(name)
            slope = variable(f"{name}_x")
            growth = derivative(source, value)
            if f == g and name in steep_sinks:
                # From the tangent of −√u Newton's method cycles between ±u; from the chord it converges.
                still = substitute(source, {rate_of(name): ZERO})
                growth = apply("minimum", growth, (still - substitute(still, {value: ZERO})) / value)
            yield ("band", f, g, "value_value"), growth * h
            yield ("band", f, g, "value_slope"), derivative(source, slope) * EVERYWHERE
            yield ("band", f, g, "slope_value"), derivative(flux, value) * -EVERYWHERE
            yield ("band", f, g, "slope_slope"), derivative(flux, slope) * (-1 / h)


class _Border:
    """Finds the border's unknowns while it lists their columns, and then gives each an equation."""

    def __init__(self, dynamics: Dynamics, own: list[Node]) -> None:
        self.dynamics = dynamics
        self.unknowns = list(own)
        self._names = set(scalar_names(dynamics.fields, dynamics.scalars.solved))

    def _scalars(self, tree: Node) -> list[Node]:
        """A maximum has no derivative, and Newton's method does without."""
        return [leaf for leaf in leaves([tree]) if leaf.op in ("integral", "sample") or leaf.data in self._names]

    def _index(self, leaf: Node) -> int:
        if leaf not in self.unknowns:
            self.unknowns.append(leaf)
        return self.unknowns.index(leaf)

    def entries(self) -> Derivatives:
        dynamics = self.dynamics
        for f, name in enumerate(dynamics.fields):
            for tree, factor, table in (
                (dynamics.sources[f], ELEMENT_SIZE, "test_values"),
                (dynamics.fluxes[f], -EVERYWHERE, "test_slopes"),
            ):
                for leaf in self._scalars(tree):
                    yield ("column", self._index(leaf), f, table), derivative(tree, leaf) * factor
            for side, sign in enumerate((-1, 1)):
                yield from self._end(f"{name}@{side}", sign * dynamics.end_fluxes[side][f], side)
                yield from self._end(f"{name}_x@{side}", dynamics.ends[side][f], side)
        for k, tree in enumerate([*dynamics.scalars.rates, *dynamics.scalars.gaps]):
            yield from ((("corner", k, self._index(leaf)), derivative(tree, leaf)) for leaf in self._scalars(tree))
        for k, unknown in enumerate(self.unknowns):  # which grows meanwhile
            if unknown.op != "variable" or "@" in unknown.data:
                yield from self._definition(k, unknown)

    def _end(self, row: str, tree: Node, side: int) -> Derivatives:
        scalars = self._scalars(tree)
        local = [leaf for leaf in scalars if leaf.op == "variable" and leaf.data.endswith(f"@{side}")]
        yield from ((("end", row, leaf.data), derivative(tree, leaf)) for leaf in local)
        yield from ((("entry", self._index(e), row), derivative(tree, e)) for e in scalars if e not in local)
        if not local and "_x@" in row:  # as in integral(u) = 1: the band would be singular, so add and take away
            yield from ((("end", row, row), ONE), (("entry", self._index(variable(row)), row), -ONE))

    def _definition(self, k: int, unknown: Node) -> Derivatives:
        yield ("corner", k, k), -ONE
        if unknown.op == "integral":
            integrand = unknown.args[0]
            for f, name in enumerate(self.dynamics.fields):
                yield ("row", k, f, "test_values"), derivative(integrand, variable(name)) * ELEMENT_SIZE
                yield ("row", k, f, "test_slopes"), derivative(integrand, variable(f"{name}_x")) * EVERYWHERE
            for leaf in self._scalars(integrand):
                yield (
                    ("corner", k, self._index(leaf)),
                    apply("integral", derivative(integrand, leaf) * EVERYWHERE, WEIGHTS),
                )
        elif unknown.op == "sample":
            position = unknown.args[0]
            name, order = unknown.data
            yield ("position", k), node("add", (position, ZERO))
            slope = node("sample", (position, READER), (name, order + 1))
            yield from (
                (("corner", k, self._index(e)), slope * derivative(position, e)) for e in self._scalars(position)
            )
