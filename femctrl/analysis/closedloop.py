"""A plant under its controller, as equations to find steady states of and to linearise."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, repeat

import numpy as np

from femctrl.base.types import TINY, Array
from femctrl.control.limits import Limit
from femctrl.control.predictive import Predictive
from femctrl.control.protocol import Controller, Law, inputs_of
from femctrl.control.sampled import Sampled
from femctrl.control.statespace import LinearController
from femctrl.control.wiring import Wiring
from femctrl.expressions.kinds import has_extremes
from femctrl.expressions.tree import walk
from femctrl.linear import steady
from femctrl.linear.feedback import Sampling
from femctrl.linear.model import Drifting, Linearisation, NoSpectrum
from femctrl.linear.roots import Roots, counted_roots
from femctrl.simulation.record import Record
from femctrl.system.backend import Meshes
from femctrl.system.closed import ClosedSystem
from femctrl.system.consistency import with_algebraic_fields
from femctrl.system.field import Frame
from femctrl.system.initial import outside_tables, with_present_delays
from femctrl.system.measurement import Measurement, measurement
from femctrl.system.system import State, System, at_rest
from femctrl.timestep.radau import Problem

_ROUGH = 1e-3  # the relative accuracy of a growth rate that only gives a warning
_DIFFERENCING = 1e-9  # of the slow rates, by which the differences of a Python function move an eigenvalue


@contextmanager
def refusing_as_no_spectrum() -> Iterator[None]:
    """Say of a fault in a linearisation that the loop has none."""
    try:
        yield
    except NoSpectrum:
        raise
    except ValueError as fault:
        raise NoSpectrum(f"the loop cannot be linearised: {fault}") from None


class ClosedLoopAnalysis:
    """A plant under a controller. Sampling does not move a steady state, so that is sought in the continuous loop."""

    def __init__(self, wiring: Wiring, meshes: Meshes) -> None:
        self.meshes = meshes
        equations = wiring.equations
        controller = wiring.controller
        self.equations = equations
        self.law = wiring.function
        self.sampling: Sampling | None = None
        self.switch: str | None = None  # what makes the loop no smooth function of the state
        self.is_noisy = False
        self._limits = np.array([Limit()] * len(equations.names.inputs))
        if isinstance(controller, Sampled):
            self._sample(controller)
        elif equations.closure.continuous and equations.closure.parts:
            self.equations = equations.under(taps=frozenset(["inputs"]))
        if has_extremes([*equations.law.formulas, *equations.scalars.rates, *equations.scalars.algebraic]):
            self.switch = "it reads a maximum or a minimum, whose place can jump"
        if equations.events:
            self.switch = f"the event {equations.events[0].name} switches it"

    def _sample(self, controller: Sampled) -> None:
        options = controller.options
        law = controller.law
        equations = self.equations
        self.sampling = Sampling(controller.period, options["delay"])
        taps = equations.closure.taps | {"inputs"}
        self.is_noisy = bool(options["noise"])
        self.switch = next(
            (f"controller.{key} switches the law" for key in ("on_demand", "trigger") if options[key]), None
        )
        if isinstance(law, Predictive):
            self.switch = "the predictive law solves a programme at each sample"
        if isinstance(law, LinearController) and law.is_discrete:
            law = law.by_its_rates(equations.names.inputs, controller.period)
            equations = equations.under(parts=law.parts, formula=law.expression)
            taps = frozenset(["rates"])
        limits = controller.limits(equations.names.inputs)
        self._limits = np.array(limits)
        self.law = None if equations.law.formulas else law
        laws = zip(equations.names.inputs, limits, equations.law.formulas, strict=False)
        formulas = {name: limit.clipped(formula) for name, limit, formula in laws}
        self.equations = equations.under(formula=formulas or None, continuous=True, taps=taps)
        if self.equations.law.is_prescribed and not taps - {"inputs"}:
            self.sampling = None

    def opened(self) -> "ClosedLoopAnalysis":
        """The same with its inputs at zero."""
        return ClosedLoopAnalysis(
            Wiring(self.equations.under(formula=None, continuous=False, taps=frozenset()), None, None), self.meshes
        )

    def _inputs(self, law: Controller, measured: Measurement) -> list[float]:
        return np.clip(inputs_of(law, measured), *self._limits.T).tolist()

    def _closed(self, system: System) -> ClosedSystem | None:
        return None if self.law is None else ClosedSystem(system, partial(self._inputs, self.law))

    def problem(self, system: System) -> Problem:
        return self._closed(system) or system

    def _response(self, system: System) -> steady.Response | None:
        return closed.inputs if (closed := self._closed(system)) else None

    def zero(self, t: float) -> State:
        """Return the zero state at this time, on a coarse mesh."""
        return at_rest(self.meshes.coarsest(self.equations), t)

    def is_steady(self, zero: State, times: Array | None = None) -> bool:
        """Return whether the state zero is at rest. It has no terms that could cancel, so no rounding is allowed."""
        times = np.array([zero.t]) if times is None else times
        states = np.tile(zero.y, (len(times), 1))
        return not self.problem(zero.system).residual(times, states, states).any()

    def state_of(self, frame: Frame, record: Record) -> State:
        """Return the state of one of a run's frames, with the unknowns that the run does not store.

        Of a discrete system's states only the last are known, which stand for all but the first.
        """
        equations = self.equations
        last = (record.totals.hold or {}).get("internal", ()) if frame.t else ()
        row = dict(zip(equations.closure.parts.states, chain(last, repeat(0.0)), strict=False)) | record.row(frame.t)
        solved_inputs = equations.names.inputs if equations.law.is_continuous else ()
        scalars = {name: row[name] for name in (*equations.names.states, *solved_inputs)}
        state = self.meshes.restore(equations, frame, scalars, row["ux"])
        if equations.names.auxiliaries:
            with suppress(ValueError):
                state = with_algebraic_fields(state, state.t or 1.0)
        state = with_present_delays(state)
        return state.with_values({name: state.value(tree) for name, tree in equations.taps.items()})

    def linearised(self, state: State) -> Linearisation:
        """Return the linearisation at a state, without any sampling."""
        return Linearisation(state, self._closed(state.system))

    def carried(self, system: System, state: State) -> State:
        """Return the steady state of another mesh, from this one."""
        moved = self.meshes.transfer(state, system)
        if (found := self.steady(moved) if state.y.any() else moved) is None:
            raise Drifting("the steady state is lost when the mesh is refined, so it may be the mesh's own")
        return found

    def steady(self, guess: State, *, may_be_far: bool = False) -> State | None:
        """Return a steady state by Newton's method. What the equations conserve is kept as ``guess`` has it.

        From a guess that ``may_be_far``, the loop is followed in pseudo-time until that converges.
        """
        if isinstance(self.law, Law) and not self.sampling:
            self.law = self.law.continuous_from(measurement(guess))
        solve = steady.steady_state_in_pseudo_time if may_be_far else steady.steady_state
        return solve(self.problem(guess.system), guess, guess.time_scale())

    def changing(self, state: State, scales: Array, for_ever: bool = False) -> str | None:
        """Return the key of what still changes with time after this state's: in a thousand times as long, or ever."""
        times = max(state.t, TINY) * (np.geomspace(1, 1e24, 161) if for_ever else np.geomspace(1, 1000, 41))
        return steady.changing_with_time(state, scales, times, self._response(state.system))

    def require_derivative(self, state: State, scales: Array) -> None:
        where = "the steady state" if state.y.any() else "zero"
        if self.switch:
            raise NoSpectrum(f"the loop has no derivative at {where}: {self.switch}")
        try:
            state.system.require_well_posed(state.t, state.y)
        except ValueError as fault:
            raise NoSpectrum(f"at {where}, {fault}") from None
        if complaint := outside_tables(state):
            raise NoSpectrum(f"the loop cannot be linearised at {where}: {complaint}")
        if key := steady.without_derivative(state, scales, self._response(state.system)):
            raise NoSpectrum(f"the loop cannot be linearised: {key} has no derivative at {where}")

    def roots(self, state: State, accuracy: float) -> Roots:
        """Return the eigenvalues on a state's mesh, with the leading one to a relative accuracy."""
        with refusing_as_no_spectrum():
            found = counted_roots(self.linearised(state), self.sampling, accuracy)
        has_functions = any(each.op == "call" for each in walk(self.equations.written.coefficients.values()))
        if self.law is None and not has_functions:
            return found
        return found._replace(noise=found.noise + _DIFFERENCING * (1 + 1j) / max(state.time_scales()))

    def frozen_growth(self, state: State) -> float:
        """The largest real part among the slow eigenvalues of the Jacobian at a state that need not be steady."""
        try:
            values = self.roots(state, _ROUGH).values
        except NoSpectrum:
            return np.inf
        return float(values[np.argsort(abs(values))[: len(values) // 3 + 1]].real.max())
