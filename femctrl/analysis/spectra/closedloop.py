"""A plant under its controller, as equations to find steady states of and to linearise."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from femctrl.analysis.spectra.coverage import Coverage
from femctrl.analysis.spectra.delayed import (
    FOR_WAVES,
    about_frequency,
    delayed_eigenpairs,
    exact_radius,
    slow_delayed_eigenpairs,
)
from femctrl.base.types import Array
from femctrl.control.limits import Limit
from femctrl.control.predictive import Predictive
from femctrl.control.protocol import Controller, Law, inputs_of
from femctrl.control.sampled import Sampled
from femctrl.control.statespace import LinearController
from femctrl.control.wiring import Wiring
from femctrl.expressions.kinds import has_extremes
from femctrl.expressions.tree import apply, names_of, walk
from femctrl.linear import steady
from femctrl.linear.eigen import Drifting, Eigenpairs, NoSpectrum
from femctrl.linear.model import KrylovModel, LinearModel, linear_model, loop_pencil
from femctrl.linear.sampled import sampled_eigenpairs
from femctrl.linear.sensitivity import ContinuousSensitivity, Sensitivity, sampled_sensitivity
from femctrl.model.equations import WeakEquations
from femctrl.system.backend import Meshes
from femctrl.system.closed import ClosedSystem
from femctrl.system.consistency import with_algebraic_fields
from femctrl.system.field import Frame
from femctrl.system.initial import outside_tables, with_present_delays
from femctrl.system.measurement import Measurement, measurement
from femctrl.system.system import State, System, at_rest
from femctrl.timestep.radau import Problem

_DIFFERENCING = 1e-9  # of the slow rates, by which the differences of a Python function move an eigenvalue
_MOST_LEVELS = 30
_OF_CONTROLLER = ("controller.fields.", "controller.states.")


@lru_cache(maxsize=8)
def _with_delay_order(equations: WeakEquations, order: int) -> WeakEquations:
    return equations.under(delay_order=order)


class Level(NamedTuple):
    """The steady state and its eigenpairs on one mesh. ``gap`` says where a faster mode could still lie unseen."""

    steady: State
    pairs: Eigenpairs
    gap: str | None = None
    is_costly: bool = False


class ClosedLoopAnalysis:
    """A plant under a controller. Sampling does not move a steady state, so that is sought in the continuous loop."""

    def __init__(self, wiring: Wiring, meshes: Meshes) -> None:
        self.meshes = meshes
        equations = wiring.equations
        controller = wiring.controller
        self.equations = equations
        self.law = wiring.function
        self.delay = 0
        self.period: float | None = None
        self.switch: str | None = None  # what makes the loop no smooth function of the state
        self.is_noisy = False
        self._limits = np.array([Limit()] * len(equations.names.inputs))
        if isinstance(controller, Sampled):
            self._sample(controller)
        if has_extremes([*equations.law.formulas, *equations.scalars.rates, *equations.scalars.algebraic]):
            self.switch = "it reads a maximum or a minimum, whose place can jump"
        if equations.events:
            self.switch = f"the event {equations.events[0].name} switches it"

    def _sample(self, controller: Sampled) -> None:
        options = controller.options
        law = controller.law
        equations = self.equations
        self.period = controller.period
        self.delay = options["delay"]
        self.is_noisy = bool(options["noise"])
        self.switch = next(
            (f"controller.{key} switches the law" for key in ("on_demand", "trigger") if options[key]), None
        )
        if isinstance(law, Predictive):
            self.switch = "the predictive law chooses among separate values"
        if isinstance(law, LinearController) and law.is_discrete:
            self.switch = "a discrete StateSpace has a state that is no part of the loop's equations"
        self._limits = np.array(controller.limits(equations.names.inputs))
        self.law = None if equations.law.formulas else law
        formulas = dict(zip(equations.names.inputs, equations.law.formulas, strict=False))
        for name, (low, high) in zip(formulas if options["limit"] else (), self._limits, strict=False):
            formulas[name] = apply("maximum", low, apply("minimum", high, formulas[name]))
        self.equations = equations.under(formula=formulas or None, continuous=True)

    @property
    def reads_own_input(self) -> bool:
        """Whether a field or a state of the controller reads an input, as an observer does."""
        equations = self.equations
        own = [tree for key, tree in equations.written.coefficients.items() if key.name.startswith(_OF_CONTROLLER)]
        return not names_of(own).isdisjoint(equations.names.inputs)

    def opened(self) -> "ClosedLoopAnalysis":
        """The same with its inputs at zero."""
        return ClosedLoopAnalysis(Wiring(self.equations.under(formula=None, continuous=False), None, None), self.meshes)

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

    def levels(self, state: State, duration: float, most_unknowns: int) -> Iterator[Level]:
        """Yield the steady state and its eigenpairs on finer and finer meshes.

        Each starts from ``state``, which has the conserved amounts.
        """
        meshes = self.meshes
        system = meshes.first_level(state, most_unknowns)
        coverage = Coverage(is_sampled=bool(self.period))
        for level in range(_MOST_LEVELS):
            if meshes.unknowns(system) > most_unknowns:
                return
            moved = meshes.transfer(state, system)
            found = self.steady(moved) if state.y.any() else moved
            needs = None
            if found:
                model = self.linearised(found)
                pairs = self.eigenpairs(found, model)
                needs, gap = coverage.review(model, pairs)
                yield Level(found, pairs, gap, meshes.is_costly(system))
            elif level > 1:
                raise Drifting("the steady state is lost when the mesh is refined")
            system = meshes.next_level(system, level, needs)

    def is_steady(self, zero: State, times: Array | None = None) -> bool:
        """Return whether the state zero is at rest. It has no terms that could cancel, so no rounding is allowed."""
        times = np.array([zero.t]) if times is None else times
        states = np.tile(zero.y, (len(times), 1))
        return not self.problem(zero.system).residual(times, states, states).any()

    def state_of(self, frame: Frame, row: dict[str, float]) -> State:
        """Return the state of a frame and its row of the history, with the unknowns that neither stores."""
        equations = self.equations
        solved_inputs = equations.names.inputs if equations.law.is_continuous else ()
        scalars = {name: row[name] for name in (*equations.names.states, *solved_inputs)}
        state = self.meshes.restore(equations, frame, scalars, row["ux"])
        if equations.names.auxiliaries:
            with suppress(ValueError):
                state = with_algebraic_fields(state, state.t or 1.0)
        return with_present_delays(state)

    def linearised(self, state: State) -> LinearModel:
        """Return the linearisation of the continuous loop."""
        return linear_model(state, self._closed(state.system))

    def steady(self, guess: State, *, may_be_far: bool = False) -> State | None:
        """Return a steady state by Newton's method. What the equations conserve is kept as ``guess`` has it.

        From a guess that ``may_be_far``, the loop is followed in pseudo-time until that converges.
        """
        if isinstance(self.law, Law) and not self.period:
            self.law = self.law.continuous_from(measurement(guess))
        solve = steady.steady_state_in_pseudo_time if may_be_far else steady.steady_state
        return solve(self.problem(guess.system), guess, guess.time_scale())

    def changing(self, state: State, scales: Array, for_ever: bool = False) -> str | None:
        """Return the key of what still changes with time after this state's: in a thousand times as long, or ever."""
        times = max(state.t, 1e-300) * (np.geomspace(1, 1e24, 161) if for_ever else np.geomspace(1, 1000, 41))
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

    def eigenpairs(self, state: State, model: LinearModel | None = None) -> Eigenpairs:
        """On this state's mesh. A sampled loop's eigenvalues are the logarithms of its multipliers, over the period.

        ``model`` is the linearisation there, if it is at hand.
        """
        equations = self.equations
        is_sampled = self.period and not equations.law.is_prescribed
        try:
            if equations.delays and is_sampled and (equations.acting_delays or self.law):
                raise ValueError("it is both sampled and delayed; controller.delay delays a law by whole samples")
            if is_sampled or not equations.delays:
                return self._eigenpairs(model or self.linearised(state))
            if equations.has_waves:
                return slow_delayed_eigenpairs(state, partial(self._approximated, state))
            return delayed_eigenpairs(self.problem(state.system), state, partial(self._approximated, state))
        except NoSpectrum:
            raise
        except ValueError as fault:
            raise NoSpectrum(f"the loop cannot be linearised: {fault}") from None

    def sensitivity(self, state: State, slow_rate: float) -> Sensitivity:
        """Return that of the loop at a steady state, on its mesh."""
        if self.period:
            return sampled_sensitivity(self.linearised(state), self.period, self.delay)
        return ContinuousSensitivity(KrylovModel(state, loop_pencil(state), self._closed(state.system)), slow_rate)

    def near_frequency(self, state: State, frequency: float) -> tuple[LinearModel, float]:
        """Return a linearisation that holds near s = i·frequency, and up to which distance from there."""
        equations = self.equations
        if not equations.acting_delays:
            return KrylovModel(state, loop_pencil(state), self._closed(state.system)), np.inf
        if self.law:
            raise NoSpectrum("the spectrum of waves under both a delay and a Python law is not found; type the law")
        wider = state.under(_with_delay_order(equations, FOR_WAVES))
        return KrylovModel(wider, about_frequency(wider, frequency), None), exact_radius(state, FOR_WAVES)

    def _approximated(self, state: State, order: int) -> Eigenpairs:
        """Return them with each delay's approximant of this order, whose own states are left out of the modes."""
        wider = state.under(_with_delay_order(self.equations, order))
        places = [wider.system.layout.places[name] for name in self.equations.scalars.names]
        own = np.append(np.arange(state.system.layout.first_scalar), places)
        pairs = self._eigenpairs(self.linearised(wider))
        return pairs._replace(right=pairs.right[own], left=pairs.left[:0])

    def _eigenpairs(self, model: LinearModel) -> Eigenpairs:
        if self.period and not self.equations.law.is_prescribed:
            found = sampled_eigenpairs(model, self.period, self.delay)
        else:
            found = model.eigenpairs()
        has_functions = any(each.op == "call" for each in walk(self.equations.written.coefficients.values()))
        if self.law is None and not has_functions:
            return found
        return found._replace(noise=found.noise + _DIFFERENCING / max(model.state.time_scales()))

    def frozen_growth(self, state: State) -> float:
        """The largest real part among the slow eigenvalues of the Jacobian at a state that need not be steady."""
        try:
            values = self.eigenpairs(state).values
        except NoSpectrum:
            return np.inf
        return float(values[np.argsort(abs(values))[: len(values) // 3 + 1]].real.max())
