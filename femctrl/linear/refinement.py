"""The one driver that refines a mesh until a steady state, a spectrum, margins or a design have settled."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from femctrl.base.progress import ON_REFINEMENT
from femctrl.base.types import Array
from femctrl.system.backend import Meshes, Needs
from femctrl.system.system import State, System

Value = TypeVar("Value")

_MOST_LEVELS = 30
_TO_CONFIRM = 4  # times the limit on unknowns, for a last mesh that is finer everywhere


class Finding(NamedTuple, Generic[Value]):
    """What one mesh gives. ``excess`` is its change from the mesh before, over what is allowed.

    If it ``is_whole``, that includes an estimate for the cells that were not refined.
    """

    value: Value
    needs: Needs
    excess: float = np.inf
    is_whole: bool = False


def needs_of(state: State, modes: Array | None = None, responses: Array | None = None) -> Needs:
    """Return the needs of a steady state, and of some small changes of it."""
    none = np.empty((0, len(state.y)))
    is_coarse = np.zeros(len(state.system.space.sizes), bool)
    return Needs(state, none if modes is None else modes, none if responses is None else responses, is_coarse)


def settled(
    meshes: Meshes,
    first: State,
    rest: Callable[[System, State], State],
    examine: Callable[[State, Value | None], Finding[Value]],
    most_unknowns: int,
    limit: int | None = None,
) -> Finding[Value]:
    """Return the finding on the first mesh that confirms the one before, or on the last that the unknowns allow.

    ``rest`` gives the steady state of a finer system from that of the last, and ``examine`` takes it with the last
    value. The mesh is refined where a finding needs it. But that confirms nothing where the mesh has stayed as it was,
    so the first and the last step refine it everywhere. That step may pass ``most_unknowns``, up to any ``limit``.
    """
    found = examine(first, None)
    is_uniform = False
    for level in range(_MOST_LEVELS):
        ON_REFINEMENT.get()(level + 1, level + 2)
        state = found.needs.steady
        if found.excess <= 1 and (is_uniform or found.is_whole):
            break
        needs = found.needs._replace(excess=found.excess) if level and found.excess > 1 else None
        system, is_next_uniform = meshes.finer(state.system, needs)
        is_last = meshes.unknowns(system) > most_unknowns
        if is_last and is_uniform:
            break
        if is_last:
            system, is_next_uniform = meshes.finer(state.system, None)
            if meshes.unknowns(system) > (limit or _TO_CONFIRM * most_unknowns * (1 + (not level))):
                break
        is_uniform = is_next_uniform
        found = examine(rest(system, state), found.value)
    return found
