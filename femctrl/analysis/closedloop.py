"""A plant under its controller, as equations to find steady states of and to linearise."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import lru_cache, partial

import numpy as np
from scipy import linalg

from femctrl.adapt.transfer import transferred
from femctrl.analysis.delayed import delayed_eigenpairs
from femctrl.base.arrays import Array
from femctrl.control.predictive import Predictive
from femctrl.control.protocol import Controller, Law, inputs_of
from femctrl.control.sampled import Sampled
from femctrl.control.statespace import LinearController
from femctrl.control.wiring import Wiring
from femctrl.expressions.tree import apply, walk
from femctrl.fem.audit import outside_tables
from femctrl.fem.closed import ClosedSystem, LawGradient
from femctrl.fem.ends import held_ends
from femctrl.fem.field import Field
from femctrl.fem.hyperbolic import require_well_posed
from femctrl.fem.measure import Measurement, measurement
from femctrl.fem.space import Space
from femctrl.fem.state import State
from femctrl.fem.system import System, quadrature_count
from femctrl.linear import steady
from femctrl.linear.design import MOST_UNKNOWNS, design_system, time_scale, time_scales
from femctrl.linear.eigen import Eigenpairs, eigenpairs
from femctrl.linear.pencil import Reduced, pencil, reduced
from femctrl.loop.record import Frame
from femctrl.model.equations import Equations
from femctrl.start.algebraic import with_algebraic_fields
from femctrl.start.initial import with_present_delays
from femctrl.timestep.radau import Problem

_DIFFERENCING = 1e-9  # of the slow rates, by which the differences of a Python function move an eigenvalue
_QUICK_UNKNOWNS = 700  # so that judging a run takes a second at most
_MOST_DELAY = 500  # samples, each of which is one more unknown


class NoSpectrum(ValueError):
    """The loop has no linearisation, or its eigenvalues could not be found. The message says which."""


@lru_cache(maxsize=8)
def _with_delay_order(equations: Equations, order: int) -> Equations:
    return equations.under(delay_order=order)


class Loop:
    """A plant under a controller. Sampling does not move a steady state, so that is sought in the continuous loop."""

    def __init__(self, wiring: Wiring) -> None:
        equations, controller = wiring.equations, wiring.controller
        self.equations, self.law, self.delay = equations, wiring.function, 0
        self.period: float | None = None
        self.switch: str | None = None  # what makes the loop no smooth function of the state
        self.is_noisy, self._limits = False, np.full(len(equations.inputs), np.inf)
        if isinstance(controller, Sampled):
            self._sample(controller)
        if equations.events:
            self.switch = f"the event {equations.events[0].name} switches it"

    def _sample(self, controller: Sampled) -> None:
        options, law, equations = controller.options, controller.law, self.equations
        self.period, self.delay, self.is_noisy = controller.period, options["delay"], bool(options["noise"])
        self.switch = next(
            (f"controller.{key} switches the law" for key in ("on_demand", "trigger") if options[key]), None
        )
        if isinstance(law, Predictive):
            self.switch = "the predictive law chooses among separate values"
        if isinstance(law, LinearController) and law.is_discrete:
            self.switch = "a discrete StateSpace has a state that is no part of the loop's equations"
        self._limits, self.law = np.array(controller.limits(equations.inputs)), None if equations.laws else law
        formulas = dict(zip(equations.inputs, equations.laws, strict=False))
        for name, limit in zip(formulas if options["limit"] else (), self._limits, strict=False):
            formulas[name] = apply("maximum", -limit, apply("minimum", limit, formulas[name]))
        self.equations = equations.under(formula=formulas or None, continuous=True)

    def opened(self) -> "Loop":
        """The same with its inputs at zero."""
        return Loop(Wiring(self.equations.under(formula=None, continuous=False), None, None))

    def _inputs(self, law: Controller, measured: Measurement) -> list[float]:
        return np.clip(inputs_of(law, measured), -self._limits, self._limits).tolist()

    def _closed(self, system: System) -> ClosedSystem | None:
        return None if self.law is None else ClosedSystem(system, partial(self._inputs, self.law))

    def problem(self, system: System) -> Problem:
        return self._closed(system) or system

    def _response(self, system: System) -> steady.Response | None:
        return closed.inputs if (closed := self._closed(system)) else None

    def zero(self, t: float) -> State:
        system = design_system(self.equations, 4)
        return State(system, t, np.zeros(system.layout.size))

    def most_unknowns(self, is_quick: bool) -> int:
        """Of a mesh on which eigenvalues are found. ``is_quick`` is for judging a run."""
        return _QUICK_UNKNOWNS if is_quick else MOST_UNKNOWNS

    def coarse(self, state: State) -> State:
        """A state on a mesh that is small enough for its eigenvalues to be found quickly."""
        if 3 * len(state.y) <= _QUICK_UNKNOWNS:
            return state
        return state.interpolated(design_system(self.equations, 24 // len(self.equations.fields) + 4))

    def levels(self, state: State, duration: float, most_unknowns: int) -> Iterator[State]:
        """The steady state on finer and finer meshes. Each starts from ``state``, which has the conserved amounts."""
        equations, space = self.equations, state.system.space
        if 3 * len(state.y) > most_unknowns:
            space = design_system(equations, 24 // len(equations.fields) + 4).space
        nodes, degree, held = space.nodes, max(space.degree, 4), held_ends(state)
        for level in range(12):
            degree += 3 * (level == 1)
            if level > 1:
                nodes = np.sort(np.append(nodes, (nodes[1:] + nodes[:-1]) / 2))
            system = System(equations, Space(nodes, degree, quadrature_count(equations, degree)))
            if system.layout.size > most_unknowns:
                return
            moved = transferred(state, system, held)
            if found := self.steady(moved, duration) if state.y.any() else moved:
                yield found
            elif level > 1:
                raise NoSpectrum("the steady state is lost when the mesh is refined")

    def is_steady(self, state: State, times: Array | None = None) -> bool:
        times = np.array([state.t]) if times is None else times
        states = np.tile(state.y, (len(times), 1))
        return bool((abs(self.problem(state.system).residual(times, states, 0 * states)) <= 1e-14).all())

    def state_of(self, frame: Frame, row: dict[str, float]) -> State:
        space, equations = frame.field.space, self.equations
        system = System(equations, Space(space.nodes, space.degree, quadrature_count(equations, space.degree)))
        fields = {name: Field(system.space, frame.fields[name].u) for name in equations.tables}
        scalars = {name: row[name] for name in equations.rates} | equations.slope_unknown(row["ux"])
        scalars |= {name: row[name] for name in equations.inputs if equations.closure.continuous}
        return self._completed(State(system, frame.t, system.vector(fields, scalars)))

    def _completed(self, state: State) -> State:
        """With the unknowns that a frame does not store."""
        if self.equations.auxiliaries:
            with suppress(ValueError):
                state = with_algebraic_fields(state, state.t or 1.0)
        return with_present_delays(state)

    def steady(self, guess: State, duration: float | None = None) -> State | None:
        """By Newton's method. What hardly moves within ``duration`` is kept as ``guess`` has it."""
        if isinstance(self.law, Law) and not self.period:
            self.law = self.law.continuous_from(measurement(guess))
        return steady.steady_state(self.problem(guess.system), guess, duration or max(time_scale(guess), guess.t))

    def changing(self, state: State, scales: Array) -> str | None:
        """The key of what still changes with time after this state's."""
        times = max(state.t, 1e-300) * np.geomspace(1, 1000, 41)
        return steady.changing_with_time(state, scales, times, self._response(state.system))

    def require_derivative(self, state: State, scales: Array) -> None:
        where = "the steady state" if state.y.any() else "zero"
        if self.switch:
            raise NoSpectrum(f"the loop has no derivative at {where}: {self.switch}")
        try:
            require_well_posed(state)
        except ValueError as fault:
            raise NoSpectrum(f"at {where}, {fault}") from None
        if complaint := outside_tables(state):
            raise NoSpectrum(f"the loop cannot be linearised at {where}: {complaint}")
        if key := steady.without_derivative(state, scales, self._response(state.system)):
            raise NoSpectrum(f"the loop cannot be linearised: {key} has no derivative at {where}")

    def pencil(self, state: State) -> tuple[Array, Array]:
        """M and J of the continuous loop."""
        M, J = pencil(state, () if self.equations.is_prescribed else self.equations.laws)
        if closed := self._closed(state.system):
            along = LawGradient(closed, state.t, state.y)
            J[state.system.inputs] += (along(np.eye(len(J))) - along(-np.eye(len(J)))).T / 2
        return M, J

    def eigenpairs(self, state: State) -> Eigenpairs:
        """On this state's mesh. A sampled loop's eigenvalues are the logarithms of its multipliers, over the period."""
        try:
            if not self.equations.delays:
                return self._eigenpairs(state)
            if self.period and not self.equations.is_prescribed:
                if self.equations.acting_delays or self.law:
                    raise ValueError("it is both sampled and delayed; controller.delay delays a law by whole samples")
                return self._eigenpairs(state)
            return delayed_eigenpairs(self.problem(state.system), state, partial(self._approximated, state))
        except NoSpectrum:
            raise
        except ValueError as fault:
            raise NoSpectrum(f"the loop cannot be linearised: {fault}") from None

    def _approximated(self, state: State, order: int) -> Eigenpairs:
        """With each delay's approximant of this order, whose own states are left out of the modes."""
        loop = copy(self)
        loop.equations = _with_delay_order(self.equations, order)
        system, layout = type(state.system)(loop.equations, state.system.space), state.system.layout
        scalars = [system.layout.places[name] for name in self.equations.scalars.names]
        own, y = np.append(np.arange(layout.first_scalar), scalars), np.zeros(system.layout.size)
        y[own] = state.y
        pairs = loop._eigenpairs(State(system, state.t, y))
        return pairs._replace(right=pairs.right[own], left=pairs.left[:0])

    def _eigenpairs(self, state: State) -> Eigenpairs:
        M, J = self.pencil(state)
        if self.period and not self.equations.is_prescribed:
            m = len(self.equations.inputs)
            model, law = reduced(M, J, m), J[-m:] + np.eye(m, len(J), len(J) - m)
            found = self._sampled(model, law @ np.hstack([model.basis, model.direct]))
        else:
            found = eigenpairs(M, J, 0.7313 / time_scale(state))
        return self._with_differencing(found, state)

    def _with_differencing(self, found: Eigenpairs, state: State) -> Eigenpairs:
        if self.law is None and all(each.op != "call" for each in walk(state.system.dynamics.trees())):
            return found
        return found._replace(noise=found.noise + _DIFFERENCING / max(time_scales(state)))

    def _sampled(self, model: Reduced, law: Array) -> Eigenpairs:
        """From one sample to the next, on (ξ, the held v, the commands on their way). ``law`` reads ξ and v."""
        assert self.period
        m = len(self.equations.inputs)
        if self.delay * m > _MOST_DELAY:
            raise NoSpectrum(
                f"controller.delay is {self.delay}; the spectrum is found for at most {_MOST_DELAY // m} samples"
            )
        n, whole = len(model.A), np.hstack([model.basis, model.direct])
        flow = linalg.expm(self.period * np.block([[model.A, model.B], [np.zeros((m, n + m))]]))
        # First the queue moves on and takes the new command; then the plant flows under the one that has arrived.
        step = linalg.block_diag(np.eye(n), np.eye(m * (self.delay + 1), k=m))
        step[-m:, : n + m] = law
        values, vectors = np.linalg.eig(linalg.block_diag(flow, np.eye(m * self.delay)) @ step)
        alive = abs(values) > 1e-9 * max(abs(values).max(), 1e-4)
        if not alive.any():
            raise NoSpectrum("every mode dies out within one sample, to below rounding; the loop is stable")
        noise = np.full(alive.sum(), 1e-15 * (abs(model.A).sum(axis=1).max() + 1 / self.period))
        modes = whole @ vectors[: n + m, alive]
        return Eigenpairs(np.log(values[alive].astype(complex)) / self.period, noise, modes, np.empty((0, len(noise))))

    def frozen_growth(self, state: State) -> float:
        """The largest real part among the slow eigenvalues of the Jacobian at a state that need not be steady."""
        try:
            values = self.eigenpairs(state).values
        except NoSpectrum:
            return np.inf
        return float(values[np.argsort(abs(values))[: len(values) // 3 + 1]].real.max())
