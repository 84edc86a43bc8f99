"""The scalars that are read off every step, and the step as a discretisation hands it to the record."""

from typing import NamedTuple

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, substitute, variable
from femctrl.fem.state import State
from femctrl.loop.record import Frame
from femctrl.model.equations import Equations
from femctrl.timestep.radau import Problem, Step

#: The first readings. The inputs follow, and then the states and the outputs.
BALANCE = ("V", "ux", "Phi", "G", "flux_power", "captured", "alpha", "sigma")


def reading_trees(equations: Equations, alpha: Node) -> dict[str, Node]:
    """Each reading's tree, by its column of the history. σ has none, and is named "@sigma"."""
    balance, slope = equations.balance, equations.slope
    alpha = substitute(alpha, {variable("V"): equations.V})
    phi, captured = balance.phi - balance.upwinded, balance.captured + balance.upwinded
    trees = (equations.V, slope, phi, balance.G, balance.flux_power, captured, alpha)
    found = dict(zip(BALANCE[:-1], trees, strict=True))
    found["@sigma"] = balance.conductance * slope + balance.higher_flux
    found |= dict(zip(equations.inputs, equations.input_trees, strict=True))
    return found | {name: variable(name) for name in equations.rates} | equations.outputs


def inputs_in(readings: Array, equations: Equations) -> Array:
    """The inputs' columns of a table of readings."""
    return readings[:, len(BALANCE) : len(BALANCE) + len(equations.inputs)]


class Accepted(NamedTuple):
    """A step, and what was read off it. ``readings`` has a row for its start and for each stage."""

    step: Step
    problem: Problem
    end: State
    frame: Frame
    readings: Array
    sizes: list[float]  # of each field's nodal values, and of each state
    peaks: list[float]  # max |·| of each field
    unknowns: int
    unresolved: tuple[float, float, float] | None = None  # the least and greatest x where it is, and the estimate
    follows_jump: bool = False
    is_noise: bool = False  # u is too small for its decay to be judged
    dissipated: float = 0.0  # by the method, in a step across a new layer; it counts as the jump's
    is_provisional: bool = False  # its error is one that only later steps remove, so it gets no row
    is_in_layer: bool = False  # inside a new layer, which is not held to the tolerance
    restarts: bool = False  # the state was changed after the step, by setting a field to zero
