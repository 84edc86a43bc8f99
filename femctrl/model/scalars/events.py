"""Events as a user declares them: a condition, and what happens when it turns true."""

from collections.abc import Collection, Mapping
from functools import partial, reduce
from typing import NamedTuple

from femctrl.base import checks
from femctrl.base.sections import Section
from femctrl.expressions.tree import Node, apply, substitute
from femctrl.model.scope import Scope


class Event(NamedTuple):
    """The condition holds where ``margin`` is positive, and also where it is zero unless it ``is_strict``."""

    name: str
    margin: Node
    is_strict: bool
    assignments: dict[str, Node]
    stops: bool

    def substituted(self, changes: Mapping[Node, Node]) -> "Event":
        assignments = {name: substitute(tree, changes) for name, tree in self.assignments.items()}
        return self._replace(margin=substitute(self.margin, changes), assignments=assignments)


def parsed_event(key: str, table: Section, scope: Scope, states: Collection[str]) -> Event:
    """``key`` is the section that declares it, and ``states`` are the names that it may set."""
    when = table["when"]
    comparisons = _comparisons(scope.scalar(when, f"{key}.when")) if isinstance(when, str) else []
    if not comparisons:
        raise ValueError(
            f'{key}.when must be a comparison that can change, such as "at(u, 1) > 1", not {checks.shown(when)}'
        )
    margin = reduce(partial(apply, "minimum"), (each.args[1] - each.args[0] for each in comparisons))
    is_strict = any(each.op == "less" for each in comparisons)
    given = table.get("set", {})
    if not isinstance(given, Mapping):
        raise ValueError(f"{key}.set must map states to their new values, not {checks.shown(given)}")
    for name in given.keys() - set(states):
        known = f"the states are {', '.join(states)}" if states else "there are no states"
        raise ValueError(f"{key}.set.{name}: an event can only set a state, and {known}")
    assignments = {name: scope.scalar(value, f"{key}.set.{name}") for name, value in given.items()}
    stops = checks.flag(f"{key}.stop", table.get("stop", False))
    return Event(key.rpartition(".")[2], margin, is_strict, assignments, stops)


def _comparisons(condition: Node) -> list[Node]:
    """Those whose product the condition is, as it is in a < b < c. There are none if it is anything else."""
    if condition.op in ("less", "less_equal"):
        return [condition]
    if condition.op != "multiply":
        return []
    left, right = map(_comparisons, condition.args)
    return left + right if left and right else []
