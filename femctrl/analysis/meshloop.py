"""A loop on any mesh, with sparse matrices and on meshes that follow its leading modes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femctrl.analysis.closedloop import Loop, NoSpectrum
from femctrl.base.arrays import Array
from femctrl.control.wiring import Wiring
from femctrl.expressions.boxes import peak_boxes
from femctrl.fem.state import State
from femctrl.linear import steady
from femctrl.linear.eigen import Eigenpairs
from femctrl.linear.krylov import derivatives, shift_for, slow_eigenpairs, slow_model
from femctrl.loop.record import Frame
from femctrl.loop.settings import Settings
from femctrl.mesh.indicator import Indicator
from femctrl.mesh.space import MeshSpace
from femctrl.mesh.system import MeshSystem
from femctrl.mesh.tree import CellTree
from femctrl.unstructured.data import require_points_inside
from femctrl.unstructured.refiner import Refiner

_MOST_UNKNOWNS = {1: 5_000, 2: 80_000, 3: 30_000}
_QUICK = 0.25  # of those, when a run is only judged
_FOLLOWED = 3  # leading modes for which the mesh is refined
_GAIN = 8.0  # by which each level aims to lower the largest error, so that its change measures the error before it


def loop_of(wiring: Wiring, degree: int) -> Loop:
    """``degree`` is that of the elements on a mesh."""
    return Loop(wiring) if wiring.equations.is_line else MeshLoop(wiring, degree)


class MeshLoop(Loop):
    equations: Any

    def __init__(self, wiring: Wiring, degree: int) -> None:
        super().__init__(wiring)
        self._roots, self._degree = self.equations.domain.roots, degree
        self._last: tuple[State, Eigenpairs] | None = None

    def opened(self) -> Loop:
        return MeshLoop(Wiring(self.equations.under(formula=None, continuous=False), None, None), self._degree)

    def most_unknowns(self, is_quick: bool) -> int:
        first = self._roots.unknowns(self._degree) * len(self.equations.fields)
        return int(
            _MOST_UNKNOWNS[self._roots.dimension] * _QUICK
            if is_quick
            else max(_MOST_UNKNOWNS[self._roots.dimension], 5 * first)
        )

    def zero(self, t: float) -> State:
        """On the first mesh, with small cells on the coefficients' narrow peaks."""
        self._roots.require_affordable(self._degree, len(self.equations.fields))
        space, domain = MeshSpace(CellTree.of(self._roots), self._degree), self.equations.domain
        refiner = Refiner(Settings.on(self._roots), len(self.equations.fields))
        ranges = dict(zip(domain.axes, domain.box, strict=True))
        refiner.pins = peak_boxes([*self.equations.coefficients().values(), *self.equations.laws], ranges).boxes
        system = MeshSystem(self.equations, refiner.pinned(space) or space)
        require_points_inside(system)
        return State(system, t, np.zeros(system.layout.size))

    def coarse(self, state: State) -> State:
        return state

    def state_of(self, frame: Frame, row: dict[str, float]) -> State:
        system, equations = MeshSystem(self.equations, frame.field.space), self.equations
        scalars = {name: row[name] for name in (*equations.rates, *equations.inputs * equations.closure.continuous)}
        return self._completed(State(system, frame.t, system.vector(frame.fields, scalars)))

    def levels(self, state: State, duration: float, most_unknowns: int) -> Iterator[State]:
        """From the first mesh on, each is refined where the steady state and the last one's leading modes need it."""
        system = self.zero(state.t).system
        for level in range(30):
            if system.layout.corrections.start > most_unknowns:
                return
            moved = state.interpolated(system)
            found = self.steady(moved, duration) if state.y.any() else moved
            if found:
                yield found
            elif level > 1:
                raise NoSpectrum("the steady state is lost when the mesh is refined")
            halvings = self._halvings(found) if found else self._roots.dimension
            system = MeshSystem(self.equations, MeshSpace(system.space.tree.changed(halvings), self._degree))

    def _halvings(self, state: State) -> Array:
        assert self._last and self._last[0] is state
        pairs, space, indicator = self._last[1], state.system.space, Indicator(state.system)
        fields, dimension = slice(state.system.layout.corrections.start), self._roots.dimension
        size = abs(state.y[fields]).max()
        errors = indicator.of_combination(state.t, state.y[None], np.ones(1)).max(axis=0) / (size or np.inf)
        for mode in pairs.right.T[np.argsort(-pairs.values.real)[:_FOLLOWED]]:
            step = 1e-5 * (size or 1e-2)
            for part in (mode.real, mode.imag) if mode.imag.any() else (mode.real,):
                states = state.y + np.outer([0, step / (abs(mode[fields]).max() or np.inf)], part)
                errors = np.maximum(
                    errors, indicator.of_combination(state.t, states, np.array([-1, 1]) / step).max(axis=0)
                )
        errors = errors * space.sizes ** (dimension / 2 - 1)  # an eigenvalue's error is that of the energy
        wanted = np.log2(_GAIN * (errors + 1e-300) / (errors.max() + 1e-300)) * dimension / np.log2(_GAIN)
        return np.ceil(wanted).clip(0, dimension).astype(int)

    def eigenpairs(self, state: State) -> Eigenpairs:
        self._last = state, super().eigenpairs(state)
        return self._last[1]

    def _eigenpairs(self, state: State) -> Eigenpairs:
        if self.period and not self.equations.is_prescribed:
            return self._with_differencing(self._sampled_on_mesh(state), state)
        return self._with_differencing(slow_eigenpairs(self.problem(state.system), state), state)

    def _sampled_on_mesh(self, state: State) -> Eigenpairs:
        system, problem = state.system, self.problem(state.system)
        held = MeshSystem(self.equations.under(holds_inputs=True), system.space)
        model = slow_model(state._replace(system=held))

        def law(times: Array, states: Array) -> Array:
            if self.law is None:
                return system.scalars(self.equations.laws, times, states)
            return (problem.residual(times, states, 0 * states) + states)[:, system.inputs]

        found = self._sampled(model, derivatives(law, state, np.hstack([model.basis, model.direct]).T))
        return found._replace(noise=found.noise + 1e-9 * shift_for(state))

    def stays_steady_along(self, state: State, direction: Array) -> bool:
        """Whether the states far along this direction are steady too."""
        shift = shift_for(state)
        correction = steady.newton_step(self.problem(state.system), state, shift)
        moves = (size * direction for size in (1e-2, 1.0, 1e2))
        return all(
            steady.sizes_of(state, correction(state.y + move)).max() <= 1e-7 * steady.sizes_of(state, move).max()
            for move in moves
        )
