"""Scalars that act late, as ``delayed(f, lag)`` writes them.

Each is one more unknown d. In a run its equation is d = f(t − lag), from the stored past. In a steady state it is
d = f. For eigenvalues and transfer functions exp(−s lag) is replaced by its diagonal Padé approximant, which adds
states to the equations.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from femctrl.expressions.tree import Node, apply, total, variable

_ACCURACY = 1e-11  # of the approximant, within its reach


class Delay(NamedTuple):
    """The unknown ``name`` is the ``signal`` of one ``lag`` ago, and ``before`` until then."""

    name: str
    signal: Node
    lag: float
    before: Node

    def switched_on(self, late: Node) -> Node:
        """``before`` until t reaches the lag, and this tree from then on."""
        return apply("where", apply("less", variable("t"), self.lag), self.before, late)

    def approximated(self, order: int) -> tuple[dict[str, Node], Node]:
        """The rates of the approximant's states, and what vanishes in d's own equation.

        With z = s lag / 2, exp(−2z) = (1 − tanh z) / (1 + tanh z), so d = f − tanh z (f + d). The approximant of
        tanh z is a sum of undamped oscillators. At order 0 there are none, and d = f.
        """
        late = variable(self.name)
        pace = 2 / self.lag
        rates = {}
        outputs = []
        for k, (frequency, gain) in enumerate(_oscillators(order)):
            cosine, sine = (variable(f"{self.name}.{part}{k}") for part in ("cosine", "sine"))
            rates[cosine.data] = pace * (gain * (self.signal + late) - frequency * sine)
            rates[sine.data] = pace * frequency * cosine
            outputs.append(gain * cosine)
        return rates, self.signal - late - total(outputs)


@cache
def _oscillators(order: int) -> list[tuple[float, float]]:
    """ω and g in tanh z ≈ Σ g² z / (z² + ω²), from Lambert's continued fraction cut off at an even order."""
    if not order:
        return []
    odd = 2 * np.arange(order) + 1.0
    coupling = np.diag((odd[1:] * odd[:-1]) ** -0.5, 1)
    values, vectors = np.linalg.eigh(coupling + coupling.T)
    inverses = values[order // 2 :]
    weights = 2 * vectors[0, order // 2 :] ** 2
    return list(zip((1 / inverses).tolist(), (np.sqrt(weights) / inverses).tolist(), strict=True))


def reach(order: int) -> float:
    """The |s lag| up to which the approximant of this order is exact but for rounding, by its error's first term."""
    factor = 2 * math.lgamma(order + 1) - math.lgamma(2 * order + 1) - math.lgamma(2 * order + 2)
    return math.exp((math.log(_ACCURACY) - factor) / (2 * order + 1))
