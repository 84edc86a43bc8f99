"""The scalars that are read off every step."""

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, substitute, variable
from femctrl.model.answers.energy import UNKNOWN, Balance
from femctrl.model.equations import Equations

#: The first readings. The inputs follow, and then the states and the outputs.
BALANCE = ("V", "ux", "Phi", "G", "flux_power", "captured", "alpha", "sigma")


def reading_trees(equations: Equations, alpha: Node) -> dict[str, Node]:
    """Return each reading's tree, by its column of the history. σ has no column, and is named "@sigma"."""
    balance = equations.energy.balance or Balance(UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN)
    slope = equations.actuator.slope
    found = {
        "V": equations.energy.V,
        "ux": slope,
        "Phi": balance.phi - balance.upwinded,
        "G": balance.G,
        "flux_power": balance.flux_power,
        "captured": balance.captured + balance.upwinded,
        "alpha": substitute(alpha, {variable("V"): equations.energy.V}),
        "@sigma": balance.conductance * slope + balance.higher_flux,
    }
    found |= dict(zip(equations.names.inputs, equations.law.values, strict=True))
    return found | {name: variable(name) for name in equations.names.states} | equations.outputs


def inputs_in(readings: Array, equations: Equations) -> Array:
    """The inputs' columns of a table of readings."""
    return readings[:, len(BALANCE) : len(BALANCE) + len(equations.names.inputs)]
