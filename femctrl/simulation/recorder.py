"""The history and the frames of a run, as its steps are accepted."""

from array import array
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy

import numpy as np
from numpy.polynomial import polynomial

from femctrl.base.types import SAME_TIME, TINY, Array
from femctrl.expressions.kinds import integrands
from femctrl.expressions.tree import Node, substitute, variable
from femctrl.model.energy import UNKNOWN, Balance
from femctrl.model.equations import WeakEquations
from femctrl.model.parts import COLUMNS
from femctrl.simulation.judge import Accepted
from femctrl.simulation.record import Record, Totals
from femctrl.system.field import Frame
from femctrl.system.system import State
from femctrl.timestep.radau import Step

#: The share of a column's range by which a straight line between two rows may miss it
STRAIGHT = 2e-3
_MOST_IN_A_STEP = 33  # rows
#: The first readings. The inputs follow, and then the states and the outputs.
BALANCE = ("V", "ux", "Phi", "G", "flux_power", "captured", "alpha", "sigma")
Row = dict[str, float]


class Trace:
    """Give it to a run as its ``progress``. ``integrals`` has those over time of the outputs of these ``names``.

    ``trees`` are further scalars by name, which the run reads for it alone. ``ends`` are those of the steps.
    """

    def __init__(self, names: Sequence[str] = (), trees: Mapping[str, Node] | None = None) -> None:
        self.trees = dict(trees or {})
        self.names = [*names, *self.trees]
        self.integrals = np.zeros(len(self.names))
        self.ends: list[float] = []
        self._spans: list[tuple[float, Array, Array]] = []

    def __call__(self, row: Mapping[str, float]) -> None:
        """It needs no rows of the history."""

    def add(self, step: Step, values: Array) -> None:
        """Take the outputs (columns) at a step's start and at its stages."""
        self.integrals += step.dt * step.tableau.b @ values[1:]
        self.ends.append(step.times[-1])
        self._spans.append((step.dt, step.tableau.points, values))

    def add_spans(self, starts: Array, ends: Array, shares: Array, values: Array) -> None:
        """Take the outputs by share, span and name, at the same shares of each of many spans."""
        weights = np.linalg.solve(np.vander(shares, increasing=True).T, 1 / np.arange(1, len(shares) + 1))
        self.integrals += np.einsum("q,s,qsn->n", weights, ends - starts, values)
        self.ends += ends.tolist()
        self._spans += [(dt, shares, own) for dt, own in zip(ends - starts, values.swapaxes(0, 1), strict=True)]

    def at(self, name: str, times: Array) -> Array:
        """Return an output at these times, from the polynomial of each one's step. At a jump it is that before."""
        column = self.names.index(name)
        numbers = np.searchsorted(self.ends, times * (1 - SAME_TIME)).clip(max=len(self.ends) - 1)
        found = np.empty(len(times))
        for number in np.unique(numbers):
            dt, shares, values = self._spans[number]
            fractions = 1 + (times[numbers == number] - self.ends[number]) / dt
            found[numbers == number] = np.vander(fractions, len(shares)) @ np.linalg.solve(
                np.vander(shares), values[:, column]
            )
        return found


def reading_trees(equations: WeakEquations, alpha: Node) -> dict[str, Node]:
    """Return each reading's tree, by its column of the history. σ has no column, and is named "@sigma"."""
    balance = equations.energy.balance or Balance(*[UNKNOWN] * len(Balance._fields))
    slope = equations.actuator.slope
    found = {
        "V": equations.energy.V,
        "ux": slope,
        "Phi": balance.phi - balance.upwinded,
        "G": balance.G,
        "flux_power": balance.flux_power,
        "captured": balance.captured + balance.upwinded,
        "alpha": substitute(alpha, {variable("V"): equations.energy.V}),
        "@sigma": balance.flux,
    }
    found |= dict(zip(equations.names.inputs, equations.law.values, strict=True))
    return found | {name: variable(name) for name in equations.names.states} | equations.outputs


def inputs_in(readings: Array, equations: WeakEquations) -> Array:
    """The inputs' columns of a table of readings."""
    return readings[:, len(BALANCE) : len(BALANCE) + len(equations.names.inputs)]


class Recorder:
    """``readings`` are the trees that are read off every step, by their columns. Those with an @ are not kept.

    ``row`` is the latest row. It stays open, so that a sample or an event can put its values there.
    """

    def __init__(
        self,
        equations: WeakEquations,
        readings: Mapping[str, Node],
        tolerance: float,
        spare_frames: int,
        watcher: Callable[[Row], None] | None = None,
    ) -> None:
        self._equations = equations
        self._readings = readings
        self._tolerance = tolerance
        self._named = [*equations.names.states, *equations.outputs]
        self._rough = {name: readings[name] for name in self._named if integrands(readings[name])}
        self._shown = [list(readings).index(name) for name in (*equations.names.inputs, *self._named)]
        self._least = self._greatest = np.full(len(self._shown), np.nan)
        self._sizes = equations.names.size_columns[: len(equations.names.fields)]
        renamed = {"v": equations.names.inputs, "max_abs_u": self._sizes[:1]}
        own = [name for column in COLUMNS for name in renamed.get(column, [column])]
        self.row: Row = dict.fromkeys((*own, *self._sizes, *self._named), 0.0)
        self.totals = Totals(inputs=list(equations.names.inputs))
        self._add_events()
        self.frames: list[Frame] = []
        self.latest: Frame
        self.watcher = watcher
        self._initial_V = 0.0
        self._closed = array("d")
        self._now: Row | None = None  # the last step's row, which is ``row`` unless that step was too short to move t
        self._is_provisional = False
        self._updated_at: int | None = None  # the count of steps at the last update
        # A run that ends early meets few regular frames, so an even choice of steps is kept too.
        self._spares: list[Frame] = []
        self._spare_limit = spare_frames
        self._stride = 1

    def _add_events(self) -> None:
        for event in self._equations.events:
            self.totals.events.setdefault(event.name, {"count": 0, "holds": False})

    def _read(self, state: State, readings: list[float]) -> Row:
        row = {name: value for name, value in zip(self._readings, readings, strict=True) if name[0] != "@"}
        return row | {name: state.value(tree) for name, tree in self._rough.items()} if self._rough else row

    def _row_of(self, state: State) -> Row:
        system = state.system
        needs_rates = self._equations.energy.phi_needs_rates or self._equations.has_waves
        rates = system.rates(state.t, state.y)[None] if needs_rates else None
        return self._read(state, system.scalars(list(self._readings.values()), *state.rows, rates)[0].tolist())

    def open(self, first: State, frame: Frame, unknowns: int) -> None:
        """Record the first row and frame."""
        self.row |= self._row_of(first)
        self.row |= dict(zip(self._sizes, (each.peak()[0] for each in frame.fields.values()), strict=True))
        self.row |= {"dofs": unknowns, "dVdt": self.row["Phi"] + self.row["G"] + self.row["flux_power"]}
        self._initial_V = self.row["V"]
        self.totals.max_dofs = unknowns
        self.latest = frame
        self.keep_frame()

    def reopen(self, record: Record, frame: Frame) -> None:
        """Take over a record up to a frame. A column that only one of two controllers makes is NaN for the other."""
        history = record.history
        rows = int((record.history["t"] <= frame.t).sum())
        self.row = dict.fromkeys([*history, *self.row], np.nan)
        table = np.array([history[name][:rows] if name in history else np.full(rows, np.nan) for name in self.row]).T
        self._closed.frombytes(table[:-1].tobytes())
        self.row = dict(zip(self.row, table[-1].tolist(), strict=True))
        self.frames = [each for each in record.frames if each.t <= frame.t]
        self.latest = frame
        self.totals = deepcopy(record.totals)
        self._initial_V = float(history["V"][0])
        self._add_events()

    def record(self, accepted: Accepted) -> None:
        """Add a step to the history and the balance."""
        step = accepted.step
        end = accepted.end
        readings = accepted.readings.tolist()
        totals = self.totals
        old = self._now or self.row
        peaks = accepted.peaks
        V = readings[-1][0]
        inputs = slice(len(BALANCE), len(BALANCE) + len(totals.inputs))
        if self._equations.energy.balance is None:
            readings = _with_measured_rates(step, accepted.readings).tolist()
        rate, mean_rate, mean_square, excess, peak_input = _over_stages(
            step.tableau.b, readings, inputs, peaks[0], self._tolerance
        )
        if totals.violation is None and excess > 0 and V > 1e-280 and not accepted.is_noise:
            totals.violation = old["t"]
        row = dict.fromkeys(self.row, np.nan)
        row.update(self._read(end, accepted.readings[-1].tolist()))
        row.update(zip(self._sizes, peaks, strict=True))
        if not any(peaks) and not self._equations.names.states:  # they were set to zero
            row["V"] = 0.0
        moved = readings[0][0] - old["V"]  # between the steps, by a jump or a new mesh
        row["V_flow"] = flow = old["V_flow"] + step.dt * mean_rate
        row["V_jumps"] = jumps = old["V_jumps"] + moved * accepted.follows_jump - accepted.dissipated
        row["V_transfers"] = transfers = old["V_transfers"] + moved * (not accepted.follows_jump) + (row["V"] - V)
        row["balance"] = row["V"] - self._initial_V - flow - jumps - transfers
        row["effort"] = old["effort"] + step.dt * mean_square
        row["t"], row["dofs"], row["dVdt"] = end.t, accepted.unknowns, rate
        self._now = row
        if end.t > self.row["t"]:  # the first steps in a layer can be too short to move t
            if not self._is_provisional:
                self._close()
            if not (accepted.is_provisional or accepted.is_in_layer):
                self._fill_in(accepted, np.array(readings), old, row)
            self.row = row
            self.latest = accepted.frame
            self._is_provisional = accepted.is_provisional
        if isinstance(self.watcher, Trace):
            columns = [list(self._readings).index(name) for name in self.watcher.names]
            self.watcher.add(step, accepted.readings[:, columns])
        totals.steps += 1
        totals.max_dofs, totals.peak_input = max(totals.max_dofs, accepted.unknowns), max(totals.peak_input, peak_input)
        totals.captured |= accepted.frame.viscosity is not None
        if accepted.unresolved:
            self._note_unresolved(end.t, *accepted.unresolved)
        if self._spare_limit and totals.steps % self._stride == 0 and not accepted.is_in_layer:
            self._spares.append(self.latest)
            if len(self._spares) > self._spare_limit:
                self._spares, self._stride = self._spares[1::2], 2 * self._stride

    def _fill_in(self, accepted: Accepted, readings: Array, old: Row, new: Row) -> None:
        """Add rows from a step's polynomials, until straight lines join those of the inputs and the outputs."""
        step = accepted.step
        points = step.tableau.points
        shown = readings[:, self._shown]
        self._least = np.fmin(self._least, shown.min(axis=0))
        self._greatest = np.fmax(self._greatest, shown.max(axis=0))
        bends = abs(shown - shown[0] - points[:, None] * (shown[-1] - shown[0])).max(axis=0)
        allowed = STRAIGHT * (self._greatest - self._least) + self._tolerance * abs(shown[-1]) + TINY
        if not (excess := (bends / allowed).max()) > 1:
            return
        shares = np.linspace(0, 1, min(int(excess**0.5) + 2, _MOST_IN_A_STEP))[1:-1]
        system = accepted.end.system
        sizes = [abs(step.states[:, system.layout.slices[name]]).max(axis=1) for name in self._equations.names.fields]
        coefficients = np.linalg.solve(np.vander(points, increasing=True), np.column_stack([readings, *sizes]))
        inside = dict(zip([*self._readings, *self._sizes], polynomial.polyval(shares, coefficients), strict=True))
        columns = {name: old[name] + shares * (new[name] - old[name]) for name in new} | inside
        columns |= {name: new[name] + 0 * shares for name in ("dofs", "V_jumps", "V_transfers", "balance")}
        columns["V_flow"] = new["V_flow"] + inside["V"] - new["V"]
        columns["dVdt"] = inside["Phi"] + inside["G"] + inside["flux_power"]
        columns["t"] = new["t"] - step.dt * (1 - shares)
        squares = np.linalg.solve(
            np.vander(points, increasing=True), (inputs_in(readings, self._equations) ** 2).sum(axis=1)
        )
        spent = old["effort"] + step.dt * polynomial.polyval(shares, polynomial.polyint(squares))
        columns["effort"] = np.maximum.accumulate(spent.clip(old["effort"], new["effort"]))
        self._add_rows(np.column_stack([columns[name] for name in self.row])[columns["t"] > self.row["t"]])

    def _add_rows(self, table: Array) -> None:
        self._closed.frombytes(table.tobytes())
        for values in table.tolist() if self.watcher and not isinstance(self.watcher, Trace) else ():
            self.watcher(dict(zip(self.row, values, strict=True)))  # type: ignore[misc]

    def extend(self, columns: Mapping[str, Array], frame: Frame) -> None:
        """Add many rows at once, of which the last belongs to this frame."""
        table = np.column_stack([columns[name] for name in self.row])
        closed = np.vstack([list(self.row.values()), table[:-1]])
        self.row = dict(zip(self.row, table[-1].tolist(), strict=True))
        self.latest = frame
        self.totals.steps += len(table)
        self.totals.max_dofs = max(self.totals.max_dofs, int(self.row["dofs"]))
        self._add_rows(closed)  # last, since the watcher may interrupt the run

    def show_inputs(self, inputs: list[float]) -> None:
        """Put the inputs that hold from now on into the present row."""
        self.row.update(zip(self.totals.inputs, inputs, strict=True))

    def hold(self, inputs: list[float], is_counted: bool, is_change: bool) -> None:
        """The same at a sample, which counts as an update if it changes them. Before the first they are zero."""
        is_update = is_counted and (is_change if self.totals.steps else any(inputs))
        self._updated_at = self.totals.steps if is_update else None
        self.totals.updates += is_update
        self.show_inputs(inputs)

    @property
    def has_unapplied_update(self) -> bool:
        """Whether the last update came too late to act, as one at the end does."""
        return self._updated_at == self.totals.steps

    def show(self, state: State) -> None:
        """Put the states, inputs and outputs after an event into the present row, and book its change of V."""
        read = self._row_of(state)
        states = [name for name in self._equations.names.states if name in self._equations.names.of_plant]
        shown = [*self._named, *self.totals.inputs * self._equations.law.is_continuous]
        for row in [self.row] if self._now is None or self._now is self.row else [self.row, self._now]:
            change = sum(read[name] ** 2 - row[name] ** 2 for name in states) / 2
            row |= {name: read[name] for name in shown} | {"V": row["V"] + change, "V_jumps": row["V_jumps"] + change}

    def count_events(self, t: float, names: list[str]) -> None:
        totals = self.totals
        for name in names:
            totals.events[name]["count"] += 1
            if totals.last_event is not None:
                interval = t - totals.last_event
                least = totals.least_event_interval
                totals.least_event_interval = interval if least is None else min(least, interval)
            totals.last_event = t

    def _close(self) -> None:
        self._closed.fromlist(list(self.row.values()))
        if self.watcher:
            self.watcher(self.row)

    def _note_unresolved(self, t: float, low: Array, high: Array, error: float) -> None:
        totals = self.totals
        first, _, least, greatest, worst = totals.unresolved or (t, t, np.inf, -np.inf, 0.0)
        totals.unresolved = [first, t, min(least, float(low[0])), max(greatest, float(high[0])), max(worst, error)]
        if len(low) > 1:  # along y and z
            before = totals.doubts.get("unresolved_across", (low[1:], high[1:]))
            box = np.minimum(before[0], low[1:]), np.maximum(before[1], high[1:])
            totals.doubts["unresolved_across"] = np.array(box).tolist()

    def keep_frame(self) -> None:
        if not self.frames or self.latest.t > self.frames[-1].t:
            self.frames.append(self.latest)

    def all_frames(self, ended_early: bool) -> list[Frame]:
        spares = self._spares if ended_early and len(self.frames) < self._spare_limit / 2 else []
        by_time = {frame.t: frame for frame in (*spares, self.latest, *self.frames)}
        return [by_time[t] for t in sorted(by_time)]

    def history(self) -> dict[str, Array]:
        width = len(self.row)
        table = np.append(self._closed[: len(self._closed) // width * width], list(self.row.values())).reshape(
            -1, width
        )
        table = table[np.append(np.diff(table[:, 0]) > 0, True)]  # an interrupt can leave the last row twice
        return {name: table[:, k].astype(int if name == "dofs" else float) for k, name in enumerate(self.row)}


def _over_stages(
    b: Array, readings: list[list[float]], inputs: slice, peak: float, tolerance: float
) -> tuple[float, ...]:
    """dV/dt at the end and its mean, the mean of Σv², by how much dV/dt exceeds −α beyond doubt, and max |v|."""
    mean_rate = mean_square = mean_excess = 0.0
    peak_input = max(map(abs, readings[0][inputs]))
    for weight, row in zip(b.tolist(), readings[1:], strict=True):
        _, _, phi, G, power, _, alpha, sigma = row[: inputs.start]
        rate = phi + G + power
        excess = rate + alpha - 10 * tolerance * (abs(phi) + abs(G) + abs(alpha) + abs(sigma) * peak)
        mean_rate += weight * rate
        mean_excess += weight * excess
        for v in row[inputs]:
            mean_square += weight * v * v
            if abs(v) > peak_input:
                peak_input = abs(v)
    return rate, mean_rate, mean_square, max(excess, mean_excess), peak_input


def _with_measured_rates(step: Step, readings: Array) -> Array:
    """Return the readings of a plant that has no balance, with the rate of V's own polynomial in the place of Φ."""
    V = readings[:, BALANCE.index("V")]
    measured = readings.copy()
    measured[:, [BALANCE.index(name) for name in ("G", "flux_power", "sigma")]] = 0
    measured[:, BALANCE.index("Phi")] = step.tableau.derivative.dot(V[1:] - V[0]) / step.dt
    return measured


class CostTrace(Trace):
    """A trace of a ``running`` cost, a ``final`` one, and any further trees."""

    def __init__(self, running: Node, final: Node, trees: Mapping[str, Node] | None = None) -> None:
        super().__init__(trees={"@cost": running, "@final_cost": final, **(trees or {})})

    @property
    def cost(self) -> float:
        """The integral of the first, plus the last value of the second."""
        return float(self.integrals[0] + self.at("@final_cost", np.array(self.ends[-1:]))[0])
