"""A run of a linear plant on its small model.

From stop to stop the model is advanced by a matrix exponential, and the frames are lifted back to the mesh.
The law may be anything that is sampled or linear.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np

from femctrl.base.types import SAME, SAME_TIME, TINY, Array, Entries
from femctrl.control.sampled import Sampled
from femctrl.expressions.tree import Node, variable
from femctrl.linear.trajectory import (
    GAUSS_SHARES,
    GAUSS_WEIGHTS,
    TERMS,
    Trajectories,
    signal_values,
    signals_of,
)
from femctrl.model.equations import WeakEquations
from femctrl.model.parts import numbered
from femctrl.simulation.blowup import Thresholds, first_threshold
from femctrl.simulation.record import Record
from femctrl.simulation.recorder import STRAIGHT, Recorder, Trace
from femctrl.simulation.reduction import OF_MODEL, TRIED, DigitalStates, Reducer
from femctrl.simulation.schedule import Breaks, Forecast, sample_times
from femctrl.simulation.simulation import STEPS_PER_INPUT, Simulation
from femctrl.system.backend import InitialData
from femctrl.system.field import Frame, variation
from femctrl.system.measurement import Measurement, measurement
from femctrl.timestep.protocols import Ended

_HALVINGS = 12  # of the time between two stops, at most
_FIRST_ROWS = 64  # in a run, so that no swing lies unseen between two
_AT_PEAKS = 64  # rows at which the place of a field's peak is sought on the whole mesh
_NODES = (1 - np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)) / 2


class _Lazy(Measurement):
    """A measurement that reads scalars off the model, and lifts the state to the mesh only if that is asked for."""

    @classmethod
    def of(cls, simulation: "ReducedSimulation", model: Trajectories, t: float, z: Array) -> "_Lazy":
        measured = object.__new__(cls)
        vars(measured).update(t=t, _own=None, _source=(simulation, model, z))
        return measured

    def __getattr__(self, name: str) -> object:
        if name not in ("V", "phi", "slope", "_state"):
            raise AttributeError(name)
        simulation, model, z = vars(self)["_source"]
        if name == "_state":
            found = model.state(self.t, z)
        else:
            column = {"V": "V", "phi": "Phi", "slope": "ux"}[name]
            found = float(simulation.columns([column], np.array([self.t]), z[None])[column][0])
        return vars(self).setdefault(name, found)

    @property
    def _equations(self) -> WeakEquations:
        source = vars(self).get("_source")
        return source[1].system.equations if source else self._state.system.equations

    def _value(self, tree: Node) -> float:
        source = vars(self).get("_source")
        return source[1].value(tree, self.t, source[2]) if source else super()._value(tree)


class ReducedSimulation(Simulation):
    """It runs on the model where the loop allows that. Otherwise, and near a blow-up, it runs on the mesh."""

    _model: Trajectories | None = None
    _digital: DigitalStates | None = None
    _last_update: float | None = None
    _extremes: Sequence[Array] = ()  # the least and the greatest value of each column so far

    # The model

    def open(self, fields: InitialData, horizon: float, first_stop: float) -> None:
        settings = self.settings
        may_reduce = (
            settings.reduce
            and settings.adapt
            and self._backend.defaults.reduces
            and not (settings.step or settings.stages)
        )
        if may_reduce and (equations := self._linear_equations()):
            with self.running(), suppress(np.linalg.LinAlgError):  # which a run on the mesh explains
                if self._open_reduced(equations, fields, horizon, first_stop):
                    return
        super().open(fields, horizon, first_stop)

    def _linear_equations(self) -> WeakEquations | None:
        """Return those of the loop if they are linear, or else those that are without a digital law's own rates."""
        equations = self.equations
        if self._wiring.function is not None:
            return None
        signals = None if self.sensors else signals_of(equations)
        if signals is None:
            self._digital = DigitalStates.of(self._wiring.equations, equations)
            if not self._digital:
                return None
            equations = self._digital.equations
            signals = signals_of(equations)
        if signals is None:
            return None
        self._signals = list(dict.fromkeys([*signals, *(self._digital.signals if self._digital else ())]))
        return equations

    def _open_reduced(self, equations: WeakEquations, fields: InitialData, horizon: float, first_stop: float) -> bool:
        """Adapt the mesh and make the model. Return whether a model of modest order holds the responses."""
        settings = self.settings
        self._opening = opening = self._backend.open(equations, settings, fields, horizon, first_stop)
        level = first_threshold(opening.data, settings.blow_up, horizon)
        self._levels = np.array(Thresholds(opening.data, level, is_default=True, is_limited=False).levels)
        self._horizon_of_model = horizon
        self._t = 0.0
        features = opening.features.including(numbered("a law's rate", self._digital.signals if self._digital else ()))
        self._breaks = breaks = Breaks(Forecast(*features.in_t((0.0, horizon))))
        narrow = np.concatenate([breaks.narrow, opening.adaptivity.forecast((0.0, horizon))])
        spans = np.append(np.diff(narrow), self._waits(horizon))
        self._soonest = float(spans.min(initial=min(first_stop, horizon / TRIED)))
        self._telling = np.unique(np.r_[0, horizon, narrow.mean(axis=1), breaks.after, breaks.before].clip(0, horizon))
        reducer = Reducer(
            self._backend.meshes(settings), settings, self._signals, self._watched, self._telling, self._soonest
        )
        if (found := reducer.reduction(opening)) is None:
            return False
        self._model = model = found.model
        self._error = found.error
        if found.at_a_point:
            self.recorder.totals.add_cautions({"at_a_point": found.at_a_point})
        if not model.is_accurate and found.error > settings.tolerance:
            self.recorder.totals.add_cautions({"fast_waves": True})
        self._z = model.start.copy()
        self._segments: list[tuple[float, float, Array]] = []
        self._has_moved = False
        self._first = opening.first
        self._keep_first_row(model)
        self.has_begun = True
        return True

    def _waits(self, horizon: float) -> Array:
        """Return how long after the last jump the run ends, and is stored at each time that the user has chosen."""
        times = np.array([*(t for t in self.settings.times if 0 < t < horizon), horizon])
        controller = self._wiring.controller
        samples = sample_times(controller.period, horizon) if isinstance(controller, Sampled) else np.empty(0)
        jumps = np.union1d(self._breaks.after, [0.0, *samples])
        return times - jumps[jumps.searchsorted(times * (1 - SAME)) - 1]

    def _keep_first_row(self, model: Trajectories) -> None:
        first = self._first
        if model.system.is_closed:
            z = self._driven(self._z, 0.0, self._soonest * 1e-9)
            self._first = first = first.with_inputs(model.state(0.0, z).inputs)
        self.recorder.open(first, Frame(0.0, first.fields(), self._opening.errors), first.system.layout.unknowns)

    @cached_property
    def _watched(self) -> list[Node]:
        """The scalars for which the tolerance holds, but for those that no mesh changes, such as an actuator's lag."""
        equations = self.equations
        names = ("V", *equations.names.inputs, *equations.names.states, *equations.outputs)
        names += tuple(self.recorder.watcher.trees) if isinstance(self.recorder.watcher, Trace) else ()
        trees = [*(self._readings[name] for name in names), *equations.law.formulas, *equations.taps.values()]
        of_mesh = {*equations.scope.pointwise, *(equations.names.inputs if equations.law.is_continuous else ())}
        for _ in equations.rates:
            of_mesh |= {name for name, rate in equations.rates.items() if rate.names & of_mesh}
        return list(dict.fromkeys(tree for tree in trees if tree.names & of_mesh))

    # Advancing

    @property
    def t(self) -> float:
        return self._t if self._model else super().t

    @property
    def is_open(self) -> bool:
        return bool(self._model and self.recorder.frames) or super().is_open

    @property
    def threshold(self) -> float:
        return float(self._levels[0]) if self._model else super().threshold

    def expect(self, horizon: float) -> None:
        if self._model and horizon - self._t < self._soonest:  # the layer of a new input would be too thin for it
            self._leave_model(horizon)
        if not self._model:
            super().expect(horizon)

    def grant(self, steps: float) -> None:
        if not self._model:
            super().grant(steps)

    def _driven(self, z: Array, t: float, duration: float) -> Array:
        """Return z with the polynomials that stand for the functions of t over a duration."""
        assert self._model
        if not self._signals:
            return z
        coefficients = np.linalg.solve(
            np.vander(_NODES, increasing=True), signal_values(self._signals, t + duration * _NODES)
        )
        powers = np.arange(TERMS)
        z = z.copy()
        z[self._model.signals] = coefficients * (np.cumprod(np.maximum(powers, 1)) / duration**powers)[:, None]
        return z

    def _pieces(self, start: float, end: float) -> list[float]:
        """Return the ends of the pieces up to a time, on each of which every function of t is a polynomial."""
        if not self._signals:
            return [end]
        marks = np.concatenate([self._breaks.after, self._breaks.narrow.ravel(), self._first_rows])
        ends = np.union1d(marks[(marks > start * (1 + SAME_TIME)) & (marks < end * (1 - SAME_TIME))], [start, end])
        between = np.array([0.01, 0.37, 0.99])
        to_between = np.vander(between, TERMS, increasing=True) @ np.linalg.inv(np.vander(_NODES, increasing=True))
        for _ in range(2 * _HALVINGS):
            values = signal_values(self._signals, ends[:-1, None] + np.diff(ends)[:, None] * np.append(_NODES, between))
            if not np.isfinite(values).all():
                raise Ended("bad_input", start, v=np.nan, name="a function of t")
            misses = abs(to_between @ values[:, :TERMS] - values[:, TERMS:]).max(axis=1)
            is_rough = (misses > OF_MODEL * self.settings.tolerance * self._signal_sizes).any(axis=1)
            if not is_rough.any():
                break
            ends = np.union1d(ends, (ends[:-1] + ends[1:])[is_rough] / 2)
        return ends[1:].tolist()

    @cached_property
    def _first_rows(self) -> Array:
        return np.linspace(0, self._horizon_of_model, _FIRST_ROWS + 1)

    @cached_property
    def _signal_sizes(self) -> Array:
        times = np.append(self._telling, self._horizon_of_model * np.linspace(0, 1, 1001))
        return np.array([variation(each) for each in signal_values(self._signals, times).T]) + TINY

    @cached_property
    def _reach(self) -> Array:
        """The most that each entry of z adds to a nodal value of a field or to a state, beside its threshold."""
        assert self._model
        slices = self._model.system.layout.slices
        sizes = [abs(self._model.lifting[:, slices[name]]).max(axis=1) for name in self.equations.names.components]
        return (sizes / self._levels[:, None]).max(axis=0)

    def advance(self, target: float) -> None:
        model = self._model
        for end in self._pieces(self._t, target) if model else ():
            assert model
            z = self._driven(self._tapped(model, end), self._t, end - self._t)
            later = z @ model.flow(end - self._t)
            if not abs(later) @ self._reach < 1 and not (model.state(end, later).sizes() < self._levels / 4).all():
                self._leave_model(max(target, self._horizon_of_model))
                break
            self._segments.append((self._t, end, z))
            self._t, self._z = end, later
            self._has_moved = True
        if not self._model:
            super().advance(target)

    def _leave_model(self, horizon: float) -> None:
        """Go on from the present state on the mesh, where a blow-up is followed and judged."""
        assert self._model
        inputs = self._z[self._model.inputs].tolist()
        self.keep_frame()
        record = self.record()
        self._model = None
        self.recorder = Recorder(self.equations, self._readings, self.settings.tolerance, 0, self.recorder.watcher)
        self.reopen(record, record.frames[-1], horizon, {})
        self.hold_taps(record.totals.taps)
        if inputs:
            self.hold(inputs, counted=False)
        self.grant(STEPS_PER_INPUT * horizon / self._soonest)

    def measure(self) -> Measurement:
        if not self._model:
            return super().measure()
        return _Lazy.of(self, self._model, self._t, self._z) if self._has_moved else measurement(self._first)

    def hold_taps(self, values: Mapping[str, float] | None = None) -> None:
        if not self._model:
            super().hold_taps(values)
            return
        measured = self.measure()
        self.recorder.totals.taps = {name: measured[tree] for name, tree in self.equations.taps.items()}

    def hold_noise(self, draw: Callable[[tuple[int, ...]], Array]) -> None:
        if self._model:
            self.sensors.hold(self.measure(), draw)
        else:
            super().hold_noise(draw)

    def _tapped(self, model: Trajectories, end: float) -> Array:
        """Return z with the values that the model's taps hold from now until then."""
        taps = self.recorder.totals.taps
        z = self._z

        def read(tree: Node) -> float:
            return taps[tree.data] if tree.data in taps else model.value(tree, self._t, z)

        for name, value in (self._digital.mean_rates(read, self._t, end) if self._digital else taps).items():
            z = z + (value - model.value(variable(name), self._t, z)) * model.taps[name]
        return z

    def hold(self, inputs: list[float], counted: bool = True) -> None:
        if not (model := self._model):
            super().hold(inputs, counted)
            return
        self._require_finite(inputs)
        is_change = inputs != self._z[model.inputs].tolist()
        self._z = self._z.copy()
        self._z[model.inputs] = inputs
        self._last_update = self._t if counted and is_change else None
        self.recorder.totals.updates += counted and is_change
        if not self._segments:
            self.recorder.show_inputs(inputs)

    # The record

    def columns(self, names: list[str], times: Array, states: Array) -> dict[str, Array]:
        """Return some columns of the history at these times and vectors z. Φ is what the other terms leave of dV/dt."""
        model = self._model
        assert model
        found = {name: model.read(self._readings[name], times, states) for name in names if name not in ("Phi", "dVdt")}
        if "Phi" in names:
            rates = states @ model.A.T
            size, speed = (np.linalg.norm(each[:, : model.of_law.start], axis=1)[:, None] for each in (states, rates))
            step = size / (speed + 1e-100)
            above, below = (model.read(self._readings["V"], times, states + sign * step * rates) for sign in (1, -1))
            found["dVdt"] = (above - below) / (2 * step[:, 0] + TINY)
            found["Phi"] = found["dVdt"] - sum(
                model.read(self._readings[name], times, states) for name in ("G", "flux_power")
            )
        return found

    def keep_frame(self) -> None:
        if self._model and self._has_moved:
            state = self._model.state(self._t, self._z)
            self.recorder.latest = Frame(self._t, state.fields(), np.full(len(state.system.space.sizes), self._error))
        super().keep_frame()
        if self.recorder.watcher and not isinstance(self.recorder.watcher, Trace):
            self._write_rows()

    def _dense(self, model: Trajectories) -> tuple[Array, Array, Array, Array]:
        """Return the start and the end of each span since the last row, and z at both, halved until lines join them."""
        starts, ends, first = (np.array(each) for each in zip(*self._segments, strict=True))
        last = model.after(first, ends - starts)
        names = ["V", *self.equations.names.inputs, *self.equations.names.states, *self.equations.outputs]

        def read(times: Array, states: Array) -> Array:
            return np.column_stack(list(self.columns(names, times, states).values()))

        left, right = read(starts, first), read(ends, last)
        done = []
        for _ in range(_HALVINGS):
            times = (starts + ends) / 2
            middle = model.after(first, times - starts)
            centre = read(times, middle)
            seen = np.vstack([left, centre, right, *self._extremes])
            self._extremes = [np.fmin.reduce(seen), np.fmax.reduce(seen)]
            allowed = STRAIGHT * np.ptp(self._extremes, axis=0) + 1e-9 * abs(seen).max(axis=0)
            is_bent = (abs(centre - (left + right) / 2) > allowed).any(axis=1)
            is_bent |= ends - starts > 1.001 * min(self._first_rows[1], self._swing)
            done.append([each[~is_bent] for each in (starts, ends, first, last)])
            pairs = (starts, times), (times, ends), (first, middle), (middle, last), (left, centre), (centre, right)
            starts, ends, first, last, left, right = (np.concatenate([a[is_bent], b[is_bent]]) for a, b in pairs)
            if not is_bent.any():
                break
        starts, ends, first, last = map(np.concatenate, zip(*done, (starts, ends, first, last), strict=True))
        order = starts.argsort()
        return starts[order], ends[order], first[order], last[order]

    @cached_property
    def _swing(self) -> float:
        """A third of the period of the slowest mode that oscillates, so that no row is a whole period from the last."""
        assert self._model
        poles = self._model.poles
        return 2 / abs(poles.imag[abs(poles.imag) > abs(poles.real)]).min(initial=np.inf) or np.inf

    def _write_rows(self) -> None:
        """Add the rows since the last to the history, and make the present state the latest frame."""
        model = self._model
        if not (model and self._segments):
            return
        starts, ends, first, last = self._dense(model)
        self._segments = []
        equations = self.equations
        inputs = list(equations.names.inputs)
        rows = self.columns([name for name in self._readings if name[0] != "@"], ends, last)
        spans = ends - starts
        inside = np.concatenate([model.after(first, share * spans) for share in GAUSS_SHARES])
        moments = np.concatenate([starts + share * spans for share in GAUSS_SHARES])

        def integrals(values: Array) -> Array:
            return spans * (GAUSS_WEIGHTS @ values.reshape(len(GAUSS_SHARES), -1))

        within = self.columns(inputs, moments, inside)
        at_starts = self.columns(["V", *inputs], starts, first)
        old = self.recorder.row
        rows["V_flow"] = old["V_flow"] + np.cumsum(rows["V"] - at_starts["V"])
        rows["V_jumps"] = old["V_jumps"] + np.cumsum(at_starts["V"] - np.append(old["V"], rows["V"][:-1]))
        rows["effort"] = old["effort"] + np.cumsum(integrals(np.square(list(within.values())).sum(axis=0)))
        rows |= {
            "t": ends,
            "dofs": model.system.layout.unknowns + 0 * ends,
            "V_transfers": 0 * ends,
            "balance": 0 * ends,
        }
        totals = self.recorder.totals
        totals.peak_input = max(
            totals.peak_input, *(float(abs(each[name]).max()) for each in (rows, at_starts) for name in inputs)
        )
        if old["t"] or not model.system.is_closed:
            self.recorder.show_inputs([float(at_starts[name][0]) for name in inputs])
        for name in inputs:  # a row has the inputs that hold from it on
            rows[name] = np.append(at_starts[name][1:], rows[name][-1])
        for name, column in zip(equations.names.fields, equations.names.size_columns, strict=False):
            lifting = model.lifting[:, model.system.layout.slices[name]]
            peaks = np.unique(abs(last[:: -(1 + len(last) // _AT_PEAKS)] @ lifting).argmax(axis=1))
            rows[column] = abs(last @ lifting[:, peaks]).max(axis=1)
        excess = rows["dVdt"] + rows["alpha"] - 10 * self.settings.tolerance * (abs(rows["Phi"]) + abs(rows["alpha"]))
        if totals.violation is None and (excess > 0).any():
            totals.violation = float(starts[(excess > 0).argmax()])
        if isinstance(trace := self.recorder.watcher, Trace):
            values = np.column_stack(list(self.columns(trace.names, moments, inside).values()))
            values = values.reshape(len(GAUSS_SHARES), len(starts), -1)
            at_ends = [
                np.column_stack(list(self.columns(trace.names, *each).values()))
                for each in ((starts, first), (ends, last))
            ]
            trace.add_spans(
                starts, ends, np.r_[0, GAUSS_SHARES, 1], np.concatenate([at_ends[0][None], values, at_ends[1][None]])
            )
        state = model.state(self._t, last[-1])
        frame = Frame(self._t, state.fields(), np.full(len(state.system.space.sizes), self._error))
        self.recorder.extend(rows, frame)

    def record(self, hold: Entries | None = None) -> Record:
        if not (model := self._model):
            return super().record(hold)
        with self.running():
            self._write_rows()
        if held_inputs := self._z[model.inputs].tolist() if not self.equations.law.is_prescribed else []:
            self.recorder.show_inputs(held_inputs)
        adaptivity = self._opening.adaptivity
        adaptivity.change(model.system.space)
        totals = replace(deepcopy(self.recorder.totals), hold=hold, threshold=self.threshold)
        totals.is_threshold_default = not self.settings.blow_up
        totals.add_cautions(adaptivity.cautions)
        totals.reduced = {"order": model.order, "error": self._error}
        if self._error > self.settings.tolerance:
            totals.unresolved = [0.0, self._t, *self.equations.domain.box[0], self._error]
        keys, remeshings = adaptivity.refinements()
        frames = tuple(self.recorder.all_frames(False))
        costs = remeshings, self._seconds, self._compile_seconds
        return Record(
            self.recorder.history(),
            frames,
            self._backend,
            keys,
            totals,
            self.ended,
            *costs,
            self._last_update == self._t,
        )
