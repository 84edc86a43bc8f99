"""The state from which the next step starts: on the present mesh, after any jump, and meeting its ends and its law."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from femctrl.adapt.data import Data
from femctrl.adapt.transfer import transferred
from femctrl.base.arrays import Array
from femctrl.base.kernels import largest
from femctrl.control.protocol import Controller, inputs_of
from femctrl.expressions.tree import leaves, walk
from femctrl.fem.closed import ClosedSystem
from femctrl.fem.ends import driven_ends, held_ends, meet_ends, with_end_values
from femctrl.fem.state import State
from femctrl.fem.system import System
from femctrl.model.equations import Equations
from femctrl.model.scope import at_end
from femctrl.start.algebraic import NoConsistentState, with_algebraic_fields
from femctrl.start.branch import Branch
from femctrl.start.initial import with_present_delays, with_present_offsets
from femctrl.start.instant import after_instant, euler_steps, with_rates_of
from femctrl.timestep.radau import Problem

_BRIEF = 1e-8  # of the run; over that time a difference gives an end's velocity to as many digits


def _may_lose_root(equations: Equations, function: Controller | None) -> bool:
    """Whether the loop is continuous, its one input sets u at an end, and its law may read the flux there."""
    if not (equations.scalars.is_closed and equations.is_dirichlet and len(equations.inputs) == 1):
        return False
    if equations.fields[0].keeps_errors:  # it has no such flux
        return False
    fluxes = {f"{name}@{equations.side}" for name in ("u_x", "u_xx", "u_xx_x")}
    return function is not None or not equations.laws or not equations.laws[0].names.isdisjoint(fluxes)


class Starter:
    """``state`` is where the last step ended. Until there is one, each mesh takes its fields from ``data``.

    ``rough`` lists the places where a layer is about to start, and is None while the state meets its equations.
    """

    def __init__(
        self, state: State, data: Mapping[str, Data] | None, function: Controller | None, duration: float
    ) -> None:
        self.state, self.function, self._data, self._duration = state, function, data, duration
        equations, dynamics = state.system.equations, state.system.dynamics
        self.inputs = state.inputs  # of a loop in which they are held
        self._earliest = -math.inf
        self.is_jump = False
        self._sources = [source.place for field in equations.fields for source in field.point_sources]
        self.rough: Array | None = np.concatenate(
            [equations.interval, self._sources, *(each.corners for each in (data or {}).values())]
        )
        self.branch = Branch() if _may_lose_root(equations, function) else None
        self.problem: Problem = state.system
        self._start: State | None = None
        self._system: System | None = None
        self._held = held_ends(state)
        self._read_at_ends = [frozenset[str]().union(*(tree.names for tree in ends)) for ends in dynamics.ends]
        self._acting = frozenset[str]().union(*(tree.names for tree in dynamics.trees()))
        by_side = [leaves(ends) for ends in dynamics.ends]
        remote = [e for side in (0, 1) for e in by_side[side] if not str(e.data).endswith(f"@{side}")]
        self._is_local = not state.system.is_closed and all(e.data in ("t", *dynamics.scalars.names) for e in remote)
        self._is_local &= not equations.algebraic
        #: A step leaves the velocity of such an end less accurate than its position, so each starts by correcting it.
        self._has_moving_ends = any(
            self._read_at_ends[side] & {"t", *dynamics.scalars.names} for _, side in driven_ends(equations)
        )
        # Ends whose flux acts elsewhere. The flux of a continuous law is solved for, and takes no impulse.
        shared = {*remote, *walk([*dynamics.sources, *dynamics.fluxes, *dynamics.scalars.rates])}
        self._shared = {
            (name, side) for name in dynamics.fields for side in (0, 1) if at_end(f"{name}_x", side) in shared
        }

    def follow(self, function: Controller) -> None:
        self.function, self._system = function, None

    def begin_window(self, earliest: float) -> None:
        """The equations are taken no earlier than this, which is just after their last jump."""
        self._earliest = earliest

    def hold(self, inputs: list[float]) -> None:
        """Hold these inputs from now on."""
        if inputs != self.inputs:
            names = self.state.system.equations.inputs
            changed = [name for name, old, new in zip(names, self.inputs, inputs, strict=True) if old != new]
            self.inputs = inputs
            self.disturb(self._ends_reading(changed))

    def assign(self, values: Mapping[str, float]) -> None:
        """Set these states. That is a jump, unless no equation reads them."""
        system, before = self.state.system, self.state.scalars()
        changed = {name for name, value in values.items() if value != before[name]}
        if not changed:
            return
        self.correct(values)
        if self.function or not self._acting.isdisjoint(changed):
            self.disturb(self._ends_reading([*changed, *system.equations.inputs * system.is_closed]))

    def correct(self, values: Mapping[str, float]) -> None:
        """Change these entries of the state, with no jump."""
        self.state, self._start = self.state.with_values(values), None

    def _ends_reading(self, names: Collection[str]) -> list[float]:
        interval = self.state.system.equations.interval
        return [x for x, read in zip(interval, self._read_at_ends, strict=True) if not read.isdisjoint(names)]

    @property
    def change_of_inputs(self) -> list[float]:
        """Of the held ones, since the last step; empty if there has been no jump."""
        if not self.is_jump or self.state.system.is_closed:
            return []
        return [new - old for new, old in zip(self.inputs, self.state.inputs, strict=True)]

    def disturb(self, places: list[float]) -> None:
        """The equations have jumped, and layers start at these places."""
        places = [*places, *self._sources]
        self.rough = np.array(places) if self.rough is None else np.append(self.rough, places)
        self._start, self.is_jump = None, True

    def moved_to(self, state: State, has_vanished: bool = False) -> None:
        """A step has ended at this state. ``has_vanished`` says that u was set to zero there."""
        if self.branch:
            self.branch.accept(has_vanished)
        self.state, self._start = state, None if self._has_moving_ends else state
        self._data, self.rough, self.is_jump = None, None, False

    def start(self, system: System) -> State:
        """Return the state on this mesh with the boundary conditions enforced, or uncorrected if that fails."""
        if self._start is None or self._start.system is not system:
            placed = self.placed(system)
            is_met = self.rough is None and (self._is_local or system.space is self.state.system.space)
            met = placed if is_met else self.met(placed) or placed
            met = self._with_velocities_met(met) if self.rough is not None or self._has_moving_ends else met
            self._start = with_present_offsets(with_rates_of(placed, met) if self.rough is None else met)
        return self._start

    def _with_velocities_met(self, state: State) -> State:
        """Where an end's motion is given, the velocity jumps to what a very short step finds there."""
        if not (ends := driven_ends(state.system.equations)):
            return state
        found = euler_steps(self.problem, state, _BRIEF * self._duration, 1, 1e-6)
        places = state.system.layout.places
        return (
            with_end_values(state, {(n, side): found[1].y[places[f"{n}@{side}"]] for n, side in ends})
            if found
            else state
        )

    def placed(self, system: System) -> State:
        if system is not self._system:
            self._system = system
            self.problem = ClosedSystem(system, partial(inputs_of, self.function)) if self.function else system
        if self._data:
            ends = {name: [(name, side) in self._held for side in (0, 1)] for name in self._data}
            fields = {name: data.on(system.space, ends[name]) for name, data in self._data.items()}
            state = State(system, self.state.t, system.vector(fields, self.state.scalars()))
        else:
            state = transferred(self.state, system, self._held)
        state = with_present_delays(State(system, max(state.t, self._earliest), state.y))
        if system.is_closed or state.inputs == self.inputs:
            return state
        y = state.y.copy()
        y[system.inputs] = self.inputs
        return State(system, state.t, y)

    def met(self, state: State) -> State | None:
        """The nearest state that meets the ends, the law and any elliptic equation, or None if none is found."""
        if not state.system.equations.algebraic:
            return self._with_ends_met(state)
        if self.branch:  # which must choose the law's root, and may read those fields
            with suppress(NoConsistentState):
                state = with_algebraic_fields(state, self._duration)
        met = self._with_ends_met(state)
        if met is None and self.branch:
            return None
        return after_instant(self.problem, met or state, self._duration) or (met if self.branch else None)

    def _with_ends_met(self, state: State) -> State | None:
        self._held = held_ends(state)
        if not self.branch:
            return meet_ends(self.problem, state, self._held)
        side, v = state.system.equations.side, state.system.equations.inputs[0]
        kept = state.changed(v, state.y[state.system.layout.places[f"u@{side}"]])
        kept = meet_ends(self.problem, kept, self._held, (self._held["u", side], v)) or kept
        return self.branch.meet(self.problem, kept, partial(meet_ends, self.problem, held=self._held))

    def moved_ends(self, start: State, tolerance: float) -> list[float]:
        """Where meeting the ends has made a field jump."""
        return [
            start.system.equations.interval[side] for (_, side), jump in self._jumps(start).items() if jump > tolerance
        ]

    def torn_end(self, start: State, tolerance: float) -> tuple[str, int] | None:
        """The field and the side at which a string or a beam has been made to jump, which takes infinite energy."""
        strings = [field.name for field in start.system.equations.fields if field.is_wave]
        return next((end for end, jump in self._jumps(start).items() if end[0] in strings and jump > tolerance), None)

    def _jumps(self, start: State) -> dict[tuple[str, int], float]:
        """At each end where a field's value is given, relative to the field's size."""
        jumps = {}
        for name, side in self._held:
            before, after = (state.y[state.system.layout.slices[name]] for state in (self.state, start))
            jump = abs(after.item(-side) - before.item(-side))
            jumps[name, side] = jump and jump / (max(largest(after), largest(before)) or 1)
        return jumps

    def impulses(self, start: State, tolerance: float) -> Array:
        """Pieces at the ends where a field has jumped, and its flux acts elsewhere, as it does in a periodic plant.

        The jump takes an impulse of flux, which the projection does not pass on. On a tiny element it is negligible.
        """
        pieces, (a, b) = [], start.system.equations.interval
        if not self._shared.isdisjoint(self._held):
            for (name, side), jump in self._jumps(start).items():
                if jump > tolerance and (name, side) in self._shared:
                    width = tolerance * (b - a) / jump / 4
                    pieces.append((b - width, b) if side else (a, a + width))
        return np.array(pieces).reshape(-1, 2)
