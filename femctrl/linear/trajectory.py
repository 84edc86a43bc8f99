"""A linear system on its small model, as z′ = A z, which a matrix exponential advances exactly.

The state is a sum of responses to the data, the held inputs, and the functions of t in the equations. z has the model's
states, the held inputs, the number 1, and each function of t with its derivatives, so that it is a polynomial between
two stops. Last come the states of a sampled law.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg

from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import is_affine_in
from femctrl.expressions.kinds import functions_of_time
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import FUNCTIONALS, Node, leaves, substitute, variable
from femctrl.linear.krylov import Miss, Projection, frequencies_for
from femctrl.linear.model import OFF_CENTRE, Linearisation
from femctrl.linear.statespace import exponential, in_time
from femctrl.model.equations import WeakEquations
from femctrl.model.scope import T
from femctrl.system.backend import Meshes
from femctrl.system.initial import reads_tables
from femctrl.system.system import State

#: From times and vectors z (rows) to a value for each
Reader = Callable[[Array, Array], Array]

TERMS = 6  # of the polynomial that stands for a function of t
#: The rule for an integral over a span of a trajectory, as shares of that span
GAUSS_SHARES, GAUSS_WEIGHTS = (np.polynomial.legendre.leggauss(3) + np.array([[1], [0]])) / 2
_FORGOTTEN = 10.0  # rates times the time until a state is read, beyond which a mode has died out
_OF_SOLVES = 1e-2  # of the model's accuracy, that an iterative solve may leave
_ROUNDING = 1e-10  # of a load, below which a part of it is none
MOST_ORDER = 300
_PROBES = 257  # times at which the functions of t are told apart
_LIFTED = 2**22  # values of y that are held at once


def signals_of(equations: WeakEquations) -> list[Node] | None:
    """Return the functions of t that drive a loop, if it is linear and its factors do not change. Otherwise None."""
    trees = [*(term.tree for term in equations.terms), *equations.scalars.residuals()]
    is_plain = equations.is_linear and not (equations.delays or reads_tables(equations))

    def is_factor(each: Node) -> bool:
        return each.names == {"t"} if "t" in each.names else equations.domain.is_unknown(each)

    if not (is_plain and all(is_affine_in(tree, is_factor) for tree in trees)):
        return None
    return functions_of_time(trees)


def signal_values(signals: Sequence[Node], times: Array) -> Array:
    """Return each function of t at these times, along a last axis."""
    values = values_of(signals, {"t": times.ravel()})
    return np.array([values[each] + 0 * times.ravel() for each in signals]).T.reshape(*times.shape, len(signals))


def _forcing(zero: State, signals: Sequence[Node], times: Array) -> Array:
    """Return the constant load and that of each function of t (rows), from F at times that tell them apart."""
    factors = np.column_stack([np.ones(len(times)), signal_values(signals, times)])
    sizes = abs(factors).max(axis=0) + TINY
    chosen = linalg.qr((factors / sizes).T, mode="r", pivoting=True)[1][: factors.shape[1]]
    states = np.zeros((len(chosen), len(zero.y)))
    loads = zero.system.residual(times[chosen], states, states)
    parts = np.linalg.pinv(factors[chosen] / sizes, rcond=_ROUNDING) @ loads
    return np.where(abs(parts) > _ROUNDING * abs(parts).max(axis=0), parts, 0) / sizes[:, None]


class Trajectories:
    """Those of a linear system from ``data``, good to an ``accuracy`` from ``soonest`` after a jump until ``times``
    end.

    ``times`` are where the ``signals`` show all their values. The accuracy is in the energy's norm, unless the run only
    ``reads_displacements``, in which fast waves show less.

    Attributes
    ----------
    lifting
        The rows that z multiplies to give y.
    start
        z at the data, with the inputs and the signals at zero.
    inputs, signals, taps
        The entries of the held inputs; those of the signals by derivative; and the change of z for a unit of each tap.
    of_law
        The entries of a sampled law's states and taps. They do not act on the plant, and have units of their own. So
        they are kept out of the projection, in which their rounding would drown the plant.
    """

    def __init__(
        self,
        data: State,
        meshes: Meshes,
        signals: Sequence[Node],
        times: Array,
        soonest: float,
        accuracy: float,
        most_order: int = MOST_ORDER,
        reads_displacements: bool = False,
    ) -> None:
        self._reads_displacements = reads_displacements
        self.system = system = data.system
        self._meshes = meshes
        span = float(np.ptp(times))
        zero = data._replace(y=0 * data.y)
        loop = Linearisation(zero, is_cut=False)
        held_inputs = 0 if system.is_closed else len(data.inputs)
        places = [system.layout.places[name] for name in system.equations.taps]
        forcing = _forcing(zero, signals, np.union1d(times, np.linspace(times[0], times[-1], _PROBES)))
        inputs = np.eye(held_inputs, len(data.y), len(data.y) - held_inputs)
        jumps = [loop.mass_times(data.y[None]), *(np.eye(1, len(data.y), place) for place in places)]
        steps = held_inputs + len(forcing)
        loads = np.vstack([inputs, forcing, *jumps])
        law = system.equations.closure.parts
        apart = [] if system.is_closed or law.fields else [*law.states, *system.equations.taps]
        law_places = [system.layout.places[name] for name in apart]
        on_law = loads[:, law_places]
        loads[:, law_places] = 0
        shift = _FORGOTTEN / OFF_CENTRE / (soonest * span) ** 0.5  # in the middle of the rates that matter
        self.projection = projection = Projection(loop, shift=shift, further=loads, accuracy=_OF_SOLVES * accuracy)
        assess = partial(self._miss, steps, span, soonest, accuracy)
        self.is_accurate = projection.refine(assess, most_order, may_deepen=True)

        (A, B, C, D), impulse, self._coordinates = in_time(projection.lifting(projection.model()), shift)
        order = len(A)
        self.inputs = slice(order, order + held_inputs)
        self.one = self.inputs.stop
        self.signals = (self.one + 1 + np.arange(TERMS * len(signals))).reshape(TERMS, -1)
        self.of_law = slice(self.one + 1 + self.signals.size, None)
        size = self.of_law.start + len(apart)
        self.A = np.zeros((size, size))
        self.A[:order, : order + steps] = np.hstack([A, B[:, :steps]])
        self.A[self.signals[:-1].ravel(), self.signals[1:].ravel()] = 1
        self.lifting = np.zeros((size, len(data.y)))
        self.lifting[: order + steps] = np.vstack([C.T, D[:, :steps].T])
        self.lifting[self.signals[1]] = impulse[:, held_inputs + 1 : steps].T
        self.lifting[:, law_places] = np.eye(size)[:, self.of_law]
        self.start, *taps = np.hstack([B.T, np.zeros((len(loads), self.of_law.start - order)), on_law])[steps:]
        self.start[self.one] = 1
        self.taps = dict(zip(system.equations.taps, taps, strict=True))
        self.order = order
        self.poles = np.linalg.eigvals(A)
        self._flows: dict[float, Array] = {}
        self._readers: dict[Node, Reader] = {}
        self._rows: dict[Node, Array] = {}
        self._is_law_state = np.isin(np.arange(size) - self.of_law.start, range(len(law.states)))
        self.A[self.of_law, order : order + steps] = on_law[:steps].T
        for k, name in enumerate(law.states if apart else (), self.of_law.start):
            self.A[k] += self._affine_parts(system.equations.rates[name])[0]

    def _miss(self, steps: int, span: float, soonest: float, accuracy: float) -> Miss:
        """Return the model's error, with each frequency weighted by its share in the response over time."""
        projection = self.projection
        model = projection.model()
        harmonic = projection.harmonic(model)
        own, other = (each._replace(C=model.A, D=model.B).triangular() for each in (model, harmonic))
        poles = np.concatenate([projection.poles(own), projection.poles(other)])
        line = 1 / span + max(1.1 * projection.poles(own).real.max(initial=0), 0)
        lasting = poles[poles.real > -_FORGOTTEN / soonest]
        frequencies = frequencies_for(lasting, line, line, max(_FORGOTTEN / soonest, 1.1 * abs(lasting).max(initial=0)))
        points = line + 1j * frequencies
        widths = np.minimum(abs(points[:, None] - poles).min(axis=1, initial=np.inf), abs(points))
        weights = widths[:, None] / np.where(np.arange(model.B.shape[1]) < steps, abs(points)[:, None], 1)
        weights /= abs(points)[:, None] ** self._reads_displacements
        responses = [each.response(projection.inverted(points)) for each in (own, other)]
        errors, sizes = (weights * np.linalg.norm(each, axis=1) for each in (responses[0] - responses[1], responses[0]))
        excess = (errors / (sizes.max(axis=0) + TINY)).max(axis=1) / accuracy
        return Miss(points, excess, slice(None))

    def flow(self, duration: float) -> Array:
        """Return the matrix that takes z (rows) on by this duration."""
        key = float(f"{duration:.11e}")
        if key not in self._flows:
            scales = np.ones(len(self.A))
            scales[self.signals] = key ** -np.arange(TERMS)[:, None]
            driving = abs(self.A[: self.order, self.order :]).max(axis=0, initial=0) * key
            scales[self.order : self.one + 1] = 1 / np.maximum(driving[: self.one + 1 - self.order], 1e-100)
            scales[self.signals] /= np.maximum(driving[self.signals[0] - self.order], 1e-100)
            is_state = self._is_law_state
            scales[is_state] = (key * abs(self.A[is_state]) * scales * ~is_state).max(initial=0) or 1
            flow = exponential(key * self.A * scales / scales[:, None]) * scales[:, None] / scales
            flow[: self.of_law.start, self.of_law] = 0
            self._flows[key] = flow.T
        return self._flows[key]

    def after(self, states: Array, durations: Array) -> Array:
        """Return each vector z (rows) after its own duration."""
        later = np.empty_like(states)
        keys, groups = np.unique(np.round(np.log(durations), 10), return_inverse=True)
        for k in range(len(keys)):
            own = groups == k
            later[own] = states[own] @ self.flow(float(durations[own][0]))
        return later

    def nearest(self, y: Array) -> Array:
        """Return the z that stands for a state, with the inputs and the signals at zero."""
        z = np.eye(len(self.A))[self.one]
        z[: self.order] = self._coordinates @ (self.projection.coordinates @ y)
        return z

    def state(self, t: float, z: Array) -> State:
        return State(self.system, t, z @ self.lifting)

    # Scalars

    def value(self, tree: Node, t: float, z: Array) -> float:
        """Return a scalar at one state."""
        row = self.row(tree)
        return float(self.read(tree, np.array([t]), z[None])[0] if row is None else row @ z)

    def row(self, tree: Node) -> Array | None:
        """Return the row that gives a scalar from z, if it is affine and does not read t."""
        domain = self.system.equations.domain
        if tree not in self._rows and "t" not in tree.names and is_affine_in(tree, domain.is_unknown):
            self._rows[tree], constant = self._affine_parts(tree)
            self._rows[tree][self.one] += constant
        return self._rows.get(tree)

    def _affine_parts(self, tree: Node) -> tuple[Array, float]:
        """Return an affine scalar's change for a unit of each entry of z, and its value at y = 0 and t = 0."""
        large = 1e50 / (abs(self.lifting).max(axis=1) + 1e-100)  # so that no constant drowns a small row
        states = np.vstack([0 * self.lifting[0], large[:, None] * self.lifting])
        values = self.system.scalars([tree], np.zeros(len(states)), states)[:, 0]
        return (values[1:] - values[0]) / large, values[0]

    def read(self, tree: Node, times: Array, states: Array) -> Array:
        """Return a scalar at each time and vector z (rows)."""
        if tree not in self._readers:
            self._readers[tree] = self._reader(tree)
        return self._readers[tree](times, states) + 0 * times

    def _reader(self, tree: Node) -> Reader:
        if tree is T:
            return lambda times, _: times
        if tree.op not in ("variable", *FUNCTIONALS):
            names = {leaf: variable(f"@{k}") for k, leaf in enumerate(leaves([tree]))}
            plain = substitute(tree, names)
            return lambda times, states: values_of(
                [plain], {name.data: self.read(leaf, times, states) for leaf, name in names.items()}
            )[plain]
        if (row := self.row(tree)) is not None:
            return lambda _, states: states @ row
        forms = self._meshes.quadratic_forms(self.system, tree, self.lifting)
        if forms is None:
            return partial(self._on_the_mesh, tree)

        def of_forms(times: Array, states: Array) -> Array:
            parts = (
                self.read(factor, times, states)
                * (((states @ form) * states).sum(axis=1) if form.ndim == 2 else states @ form if form.ndim else form)
                for factor, form in forms
            )
            return sum(parts, 0 * times)

        return of_forms

    def _on_the_mesh(self, tree: Node, times: Array, states: Array) -> Array:
        chunks = np.array_split(np.arange(len(times)), 1 + len(times) * self.lifting.shape[1] // _LIFTED)
        return np.concatenate(
            [self.system.scalars([tree], times[own], states[own] @ self.lifting)[:, 0] for own in chunks]
        )
