"""The trees that a user wrote, for the searches and checks on them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from femctrl.expressions.tree import Node
from femctrl.model.answers.keys import Key
from femctrl.model.answers.traits import PositiveCoefficient


class Written(NamedTuple):
    """Every tree that a user wrote, by its key."""

    #: Those of the dynamics, with a continuous law
    coefficients: Mapping[Key, Node]
    #: The same, each times what it multiplies wherever that can make it smoother
    as_they_act: Mapping[Key, Node]
    #: The functions whose signs set off an event or switch a relay
    conditions: Mapping[Key, Node]
    #: The outputs, and the law if it is typed
    readings: Sequence[Node]
    #: All of these, and what events assign
    everything: Mapping[Key, Node]
    #: The diffusions and capacities that vary, and must not turn negative
    positive: Mapping[str, PositiveCoefficient]
    #: The variables that the dynamics read
    acting_names: frozenset[str]
