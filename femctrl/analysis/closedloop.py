"""The eigenvalues of a loop near a steady state, on finer and finer meshes until they agree."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.arrays import Array
from femctrl.control.predictive import Predictive
from femctrl.control.protocol import Controller, Law, input_of
from femctrl.control.sampled import Sampled
from femctrl.control.statespace import LinearController
from femctrl.control.wiring import Wiring
from femctrl.expressions.tree import ZERO, apply
from femctrl.fem.closed import ClosedSystem, LawGradient
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement, measurement
from femctrl.fem.space import Space
from femctrl.fem.state import State
from femctrl.fem.system import System, quadrature_count
from femctrl.linear import steady
from femctrl.linear.design import MOST_UNKNOWNS, design_system, time_scale
from femctrl.linear.pencil import pencil, reduced
from femctrl.loop.record import Frame
from femctrl.model.equations import Equations
from femctrl.timestep.radau import Problem

_TRUSTED = 1e-3  # the relative change between two meshes below which an eigenvalue belongs to the PDE
_INFINITE = 1e9  # times the slow rates; a larger eigenvalue is a constraint's, moved in from infinity by rounding
_MOST_DELAY = 500  # samples, each of which is one more unknown


class NoSpectrum(ValueError):
    """The loop has no linearisation, or its eigenvalues could not be found. The message says which."""


class Unsettled(NoSpectrum):
    """It has one, but no mesh within reach gives its eigenvalues."""


class Spectrum(NamedTuple):
    """``eigenvalues`` fall in real part, and ``error`` is the first one's last change. ``mode`` is its eigenvector."""

    steady: State
    eigenvalues: Array
    mode: Array
    error: float
    slowest: float  # the rate below which a real part cannot be told from zero


class Loop:
    """A plant under a controller. Sampling does not move a steady state, so that is sought in the continuous loop."""

    def __init__(self, wiring: Wiring) -> None:
        equations, controller = wiring.equations, wiring.controller
        self.equations, self.law, self.delay = equations, wiring.function, 0
        self.period: float | None = None
        self.switch: str | None = None  # what makes the loop no smooth function of the state
        self.is_noisy, self._limit = False, np.inf
        if isinstance(controller, Sampled):
            self._sample(controller)

    def _sample(self, controller: Sampled) -> None:
        options, law, formula = controller.options, controller.law, self.equations.law
        self.period, self.delay, self.is_noisy = controller.period, options["delay"], bool(options["noise"])
        self.switch = next(
            (f"controller.{key} switches the law" for key in ("on_demand", "trigger") if options[key]), None
        )
        if isinstance(law, Predictive):
            self.switch = "the predictive law chooses among separate values"
        if isinstance(law, LinearController) and law.is_discrete:
            self.switch = "a discrete StateSpace has a state that is no part of the loop's equations"
        self._limit, self.law = options["limit"] or np.inf, law if formula is None else None
        if formula is not None and options["limit"]:
            formula = apply("maximum", -self._limit, apply("minimum", self._limit, formula))
        self.equations = Equations(
            self.equations.plant, self.equations.closure._replace(formula=formula, continuous=True)
        )

    def opened(self) -> "Loop":
        """The same with v = 0."""
        equations = Equations(self.equations.plant, self.equations.closure._replace(formula=None, continuous=False))
        return Loop(Wiring(equations, None, None))

    def _input(self, law: Controller, measured: Measurement) -> float:
        return float(np.clip(input_of(law, measured), -self._limit, self._limit))

    def problem(self, system: System) -> Problem:
        return system if self.law is None else ClosedSystem(system, partial(self._input, self.law))

    def _response(self, system: System) -> steady.Response | None:
        return None if self.law is None else ClosedSystem(system, partial(self._input, self.law)).inputs

    def zero(self, t: float) -> State:
        system = design_system(self.equations, 4)
        return State(system, t, np.zeros(system.layout.size))

    def is_steady(self, state: State, times: Array | None = None) -> bool:
        times = np.array([state.t]) if times is None else times
        states = np.tile(state.y, (len(times), 1))
        return bool((abs(self.problem(state.system).residual(times, states, 0 * states)) <= 1e-14).all())

    def state_of(self, frame: Frame, row: dict[str, float]) -> State:
        space, equations = frame.field.space, self.equations
        system = System(equations, Space(space.nodes, space.degree, quadrature_count(equations, space.degree)))
        fields = {name: Field(system.space, frame.fields[name].u) for name in equations.tables}
        scalars = {name: row[name] for name in equations.rates} | {f"u_x@{equations.side}": row["ux"]}
        return State(system, frame.t, system.vector(fields, scalars | {"v": row["v"] * equations.closure.continuous}))

    def steady(self, guess: State) -> State | None:
        if isinstance(self.law, Law) and not self.period:
            self.law = self.law.continuous_from(measurement(guess))
        return steady.steady_state(self.problem(guess.system), guess, max(time_scale(guess), guess.t))

    def changing(self, state: State, scales: Array) -> str | None:
        """The key of what still changes with time after this state's."""
        times = max(state.t, 1e-300) * np.geomspace(1, 1000, 41)
        return steady.changing_with_time(state, scales, times, self._response(state.system))

    def require_derivative(self, state: State, scales: Array) -> None:
        where = "the steady state" if state.y.any() else "zero"
        if self.switch:
            raise NoSpectrum(f"the loop has no derivative at {where}: {self.switch}")
        if key := steady.without_derivative(state, scales, self._response(state.system)):
            raise NoSpectrum(f"the loop cannot be linearised: {key} has no derivative at {where}")

    def _eigenpairs(self, state: State, shift: float) -> tuple[Array, Array]:
        """The eigenvalues, and the vectors as columns."""
        M, J = pencil(state, self.equations.law if self.equations.law and not self.equations.is_prescribed else ZERO)
        if self.law is not None:
            along = LawGradient(ClosedSystem(state.system, partial(self._input, self.law)), state.t, state.y)
            J[-1] += (along(np.eye(len(J))) - along(-np.eye(len(J)))) / 2
        if self.period and not self.equations.is_prescribed:
            return self._sampled(M, J)
        moving = M.any(axis=1)
        responses = np.linalg.solve(shift * M - J, M[:, moving])
        values, vectors = np.linalg.eig(responses[moving])
        finite = abs(values) * _INFINITE > abs(values).max()
        return shift - 1 / values[finite].astype(complex), responses @ vectors[:, finite]

    def _sampled(self, M: Array, J: Array) -> tuple[Array, Array]:
        """From one sample to the next, on (ξ, the v that was held, the commands on their way)."""
        assert self.period
        if self.delay > _MOST_DELAY:
            raise NoSpectrum(
                f"controller.delay is {self.delay}; the spectrum is found for at most {_MOST_DELAY} samples"
            )
        model, law = reduced(M, J), J[-1] + np.eye(1, len(J), len(J) - 1)[0]
        n, whole = len(model.A), np.column_stack([model.basis, model.direct])
        flow = linalg.expm(self.period * np.block([[model.A, model.B[:, None]], [np.zeros((1, n + 1))]]))
        # First the queue moves on and takes the new command; then the plant flows under the one that has arrived.
        step = linalg.block_diag(np.eye(n), np.eye(self.delay + 1, k=1))
        step[-1, : n + 1] = law @ whole
        values, vectors = np.linalg.eig(linalg.block_diag(flow, np.eye(self.delay)) @ step)
        alive = abs(values) > 1e-9 * max(abs(values).max(), 1e-4)
        if not alive.any():
            raise NoSpectrum("every mode dies out within one sample, to below rounding; the loop is stable")
        return np.log(values[alive].astype(complex)) / self.period, whole @ vectors[: n + 1, alive]

    def _levels(self, state: State) -> Iterator[State]:
        nodes, degree = state.system.space.nodes, max(state.system.space.degree, 4)
        for level in range(12):
            if level > 1:
                nodes = np.sort(np.append(nodes, (nodes[1:] + nodes[:-1]) / 2))
            system = System(
                self.equations, Space(nodes, p := degree + 3 * bool(level), quadrature_count(self.equations, p))
            )
            if system.layout.size > MOST_UNKNOWNS:
                return
            state = state.interpolated(system)
            if (found := self.steady(state) if state.y.any() else state) is None:
                raise NoSpectrum("the steady state is lost when the mesh is refined")
            yield (state := found)

    def frozen_growth(self, state: State) -> float:
        """The largest real part among the slow eigenvalues of the Jacobian at a state that need not be steady."""
        slow = 1 / time_scale(state)
        values = self._eigenpairs(state, 0.7313 * slow)[0]
        return float(values[np.argsort(abs(values))[: len(values) // 3 + 1]].real.max())

    def spectrum(self, state: State, tolerance: float, most_unknowns: int = MOST_UNKNOWNS) -> Spectrum:
        """An eigenvalue counts only if two meshes agree on it, and no other may lie to its right unless it runs off."""
        slow, coarse, doubted, error = 1 / time_scale(state), None, [], np.inf
        for level in self._levels(state):
            if len(level.y) > most_unknowns:
                break
            try:
                values, vectors = self._eigenpairs(level, 0.7313 * slow)
            except (ValueError, np.linalg.LinAlgError) as fault:
                raise (
                    fault if isinstance(fault, NoSpectrum) else NoSpectrum(f"the loop cannot be linearised: {fault}")
                ) from None
            if coarse is not None:
                changes = abs(values[:, None] - coarse).min(axis=1)
                trusted = np.flatnonzero(changes <= _TRUSTED * (abs(values) + slow))
                if trusted.size:
                    # Of two with the same real part, to rounding, the slower leads.
                    order = trusted[
                        np.lexsort((-values[trusted].imag, -values[trusted].real + 1e-9 * abs(values[trusted])))
                    ]
                    lead, error = values[order[0]], float(changes[order[0]])
                    beyond = np.delete(values, trusted)
                    doubted.append(abs(beyond[beyond.real > lead.real + 1e-6 * abs(beyond)]).min(initial=np.inf))
                    runs_off = len(doubted) > 2 and doubted[-1] > 2 * doubted[-2] > 4 * doubted[-3]
                    if (doubted[-1] == np.inf or runs_off) and error <= max(tolerance, 1e-9) * (abs(lead) + slow):
                        return Spectrum(
                            level, values[order], vectors[:, order[0]], error, float(max(10 * error, 1e-8 * slow))
                        )
            coarse = values
        last = f"; the leading one last changed by {error:.2g}" * bool(np.isfinite(error))
        raise Unsettled(f"the eigenvalues do not settle on meshes of up to {most_unknowns:,} unknowns{last}")
