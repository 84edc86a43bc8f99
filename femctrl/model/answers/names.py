"""The names of a loop's unknowns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femctrl.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Names:
    """Those of a loop's unknowns, each kind in its order in y."""

    inputs: tuple[str, ...]
    fields: tuple[str, ...]
    states: tuple[str, ...]
    #: The fields and states that count in V
    of_plant: tuple[str, ...]
    #: The fields that expressions have added, and among them the fields' rates
    auxiliaries: tuple[str, ...]
    rate_fields: tuple[str, ...]
    #: The fields that follow from the others at each instant, with the auxiliaries
    algebraic: tuple[str, ...]
    #: Those among them that hold a constraint, as a pressure does
    multipliers: tuple[str, ...]
    #: Those among them that stand for derivatives of other fields
    derivatives: tuple[str, ...]
    #: The inputs that stand nowhere in the plant
    unused_inputs: tuple[str, ...]
    #: A controller's fields and states, while the plant is alone
    foreign: tuple[str, ...]

    @property
    def main(self) -> str:
        """The first field, which is u in a typed plant. Thresholds and the size of an input refer to it."""
        return self.fields[0]

    @cached_property
    def components(self) -> tuple[str, ...]:
        """The fields and states, each of which is held to the tolerance."""
        return *self.fields, *self.states

    @cached_property
    def is_weighed(self) -> Array:
        """Whether each component counts in the error of a step or of Newton's method.

        A multiplier has index 2, and a derivative magnifies what is far below the tolerance in the others.
        """
        return np.array([name not in (*self.multipliers, *self.derivatives) for name in self.components])

    @property
    def size_columns(self) -> list[str]:
        """The history's column with the size of each component."""
        return [*(f"max_abs_{name}" for name in self.fields), *self.states]
