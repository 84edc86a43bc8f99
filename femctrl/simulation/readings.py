"""The scalars that are read off every step."""

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node, substitute, variable
from femctrl.model.balance import UNKNOWN, Balance
from femctrl.model.equations import Equations

#: The first readings. The inputs follow, and then the states and the outputs.
BALANCE = ("V", "ux", "Phi", "G", "flux_power", "captured", "alpha", "sigma")


def reading_trees(equations: Equations, alpha: Node) -> dict[str, Node]:
    """Return each reading's tree, by its column of the history. σ has no column, and is named "@sigma"."""
    balance = equations.balance or Balance(*[UNKNOWN] * len(Balance._fields))
    slope = equations.actuator.slope
    found = {
        "V": equations.V,
        "ux": slope,
        "Phi": balance.phi - balance.upwinded if equations.balance else UNKNOWN,
        "G": balance.G,
        "flux_power": balance.flux_power,
        "captured": balance.captured + balance.upwinded,
        "alpha": substitute(alpha, {variable("V"): equations.V}),
        "@sigma": balance.conductance * slope + balance.higher_flux,
    }
    found |= dict(zip(equations.inputs, equations.input_trees, strict=True))
    return found | {name: variable(name) for name in equations.rates} | equations.outputs


def inputs_in(readings: Array, equations: Equations) -> Array:
    """The inputs' columns of a table of readings."""
    return readings[:, len(BALANCE) : len(BALANCE) + len(equations.inputs)]
