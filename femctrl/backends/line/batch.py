"""Many states at once on a fixed mesh: the plant split into a linear part and a remainder, with exponential steps.

The steps are Krogstad's, of fourth order.
"""

from collections.abc import Callable, Mapping
from math import ceil, factorial, log2

import numpy as np

from femctrl.backends.line.elements.quadrature import column
from femctrl.backends.line.elements.system import BandSystem, LineState, at_every_point
from femctrl.base.types import Array
from femctrl.expressions.function import probing
from femctrl.expressions.tree import ZERO, Node
from femctrl.linear.model import Linearisation
from femctrl.linear.statespace import Model, in_time
from femctrl.model.plant import Plant

_TAYLOR_TERMS = 12  # enough for rounding accuracy where the norm is below ½
_STAGE_TIMES = 0.0, 0.5, 0.5, 1.0
_PASSES = 4  # of the fixed-point iteration, where N depends on itself; a fixed number keeps the rows independent


def phi_functions(matrix: Array) -> list[Array]:
    """Return φ₀ to φ₃ of a matrix, where φₖ(z) = Σ zʲ / (j + k)!, by scaling and squaring."""
    halvings = ceil(log2(max(2 * np.linalg.norm(matrix, 1), 1)))
    small = matrix / 2.0**halvings
    identity = np.eye(len(matrix))
    phis = [0 * identity]
    for k in reversed(range(_TAYLOR_TERMS + 1)):
        phis = [identity / factorial(k) + small @ phis[0], *phis[:3]]
    for _ in range(halvings):
        phis = doubled(phis)
    return phis


def doubled(phis: list[Array]) -> list[Array]:
    """Return the φ functions of twice the argument."""
    tails = [sum(phis[j] / factorial(k - j) for j in range(1, k + 1)) for k in range(len(phis))]
    return [(phis[0] @ phi + tail) / 2**k for k, (phi, tail) in enumerate(zip(phis, tails, strict=True))]


class ExponentialStep:
    """One step of length ``dt``, from the φ functions of L dt / 2 and of L dt."""

    def __init__(self, dt: float, half: list[Array], whole: list[Array]) -> None:
        self.dt = dt
        a1 = dt * half[1] / 2
        a2 = dt * half[2]
        b1, b2, b3 = (dt * phi for phi in whole[1:])
        middle = 2 * b2 - 4 * b3
        tableau = [
            [half[0], a1],
            [half[0], a1 - a2, a2],
            [whole[0], b1 - 2 * b2, 0 * b1, 2 * b2],
            [whole[0], b1 - 3 * b2 + 4 * b3, middle, middle, 4 * b3 - b2],
        ]
        self._weights = [np.hstack(row).T.copy() for row in tableau]
        self._offsets = dt * np.array(_STAGE_TIMES)[:, None]

    def __call__(self, remainder: Callable[[Array, Array], Array], times: Array, states: Array) -> Array:
        known = [states]
        stage = states
        for stage_times, weights in zip(times + self._offsets, self._weights, strict=True):
            known.append(remainder(stage_times, stage))
            stage = np.concatenate(known, axis=1).dot(weights)
        return stage


def graded_steps(linear: Array, period: float, count: int, halvings: int) -> list[ExponentialStep]:
    """Divide a period into ``count`` steps, and halve the first so many times, since an input has just jumped."""
    dt = period / count / 2**halvings
    half = phi_functions(dt / 2 * linear)
    steps = []
    for _ in range(halvings + 1):
        whole = doubled(half)
        steps.append(ExponentialStep(dt, half, whole))
        dt = 2 * dt
        half = whole
    return [steps[0], *steps[:-1], *[steps[-1]] * (count - 1)]


def _is_fixed(tree: Node) -> bool:
    return tree.names <= {"x", "@h", "@dx"}


def split(tree: Node) -> tuple[Node, Node]:
    """Return the terms that are affine in the unknowns with fixed coefficients, and the other terms."""
    if tree.op in ("add", "subtract"):
        (a, b), (c, d) = map(split, tree.args)
        return (a + c, b + d) if tree.op == "add" else (a - c, b - d)
    if tree.op == "multiply" and any(map(_is_fixed, tree.args)):
        factor, other = sorted(tree.args, key=_is_fixed, reverse=True)
        affine, rest = split(other)
        return factor * affine, factor * rest
    is_affine = _is_fixed(tree) or (tree.op == "variable" and tree.data != "t")
    return (tree, ZERO) if is_affine else (ZERO, tree)


class _Terms:
    """Some terms of the residual. Their values at the quadrature points, times ``tested``, give its rows."""

    def __init__(self, system: BandSystem, parts: tuple[Node, ...], tests: list[Array]) -> None:
        count = 2 * system.layout.count
        kept = [k for k, tree in enumerate(parts) if tree is not ZERO]
        self.trees = tuple(at_every_point(parts[k], system.dynamics) if k < count else column(parts[k]) for k in kept)
        self.tested = np.vstack([np.empty((0, system.layout.size)), *(tests[k] for k in kept)])
        self._evaluate = system.evaluate

    def values(self, times: Array, states: Array, rates: Array | None = None) -> list[Array]:
        return list(self._evaluate(self.trees, times, states, rates)) if self.trees else [states[:, :0]]

    def residual(self, times: Array, states: Array, rates: Array | None = None) -> Array:
        return np.concatenate(self.values(times, states, rates), axis=1) @ self.tested


def _test_matrices(system: BandSystem) -> list[Array]:
    """For each tree of the residual's form, the matrix from its values to the residual's rows."""
    layout = system.layout
    tables = system.space.tables
    matrices = []
    points = np.arange(len(system.evaluate.x)).reshape(system.space.elements, -1, 1)
    for table in (tables.test_values, -tables.test_slopes):
        for index in layout.index:
            matrices.append(np.zeros((points.size, layout.size)))
            matrices[-1][points, index[:, None]] = table
    return matrices + [np.eye(1, layout.size, layout.places[name]) for name in system.form.scalars]


class Splitting:
    """About the state ``reference``. ``linear`` is L, and ``remainder`` is N.

    With the Jacobian J and the mass M there, the system is M y′ = J y + constant + f, where the forcing f vanishes
    at the reference. Only the nonlinear terms are evaluated for f. The others are folded into matrices.
    """

    def __init__(self, reference: LineState) -> None:
        system = reference.system
        size = len(reference.y)
        tests = _test_matrices(system)
        affine, others = (_Terms(system, parts, tests) for parts in zip(*map(split, system.form.trees), strict=True))
        self._nonlinear = others
        self._reads_rates = any("'" in name for tree in others.trees for name in tree.names)
        mass, jacobian = system.pencil(reference.t, reference.y, ()).dense()
        unit = np.eye(size)
        zeros = np.zeros((size, size))
        offset = affine.residual(np.zeros(1), zeros[:1])
        self._of_state = affine.residual(zeros[0], unit) - offset - jacobian.T
        self._of_state[:, system.inputs] = 0  # held inputs have no equation
        self._of_rate = affine.residual(zeros[0], zeros, unit) - offset + mass.T
        self._at_reference = np.zeros(size)
        self._at_reference = self._forcing(*reference.rows)[0]
        self._reduce(
            mass, jacobian, offset[0] + self._at_reference, len(reference.inputs), Linearisation(reference).shift
        )
        self._is_explicit = not self._reads_rates and self._ignores_own_response(reference)
        of_coordinates = self._to_unknowns @ self._of_state
        of_coordinates[-1] -= self._at_reference
        self._folded = np.vstack([others.tested, of_coordinates]) @ self._to_rate

    def _reduce(self, mass: Array, jacobian: Array, constant: Array, inputs: int, shift: float) -> None:
        """Eliminate the algebraic unknowns, with the constant and each row's forcing as further inputs."""
        size = len(mass)
        moving = mass.any(axis=1)
        scales = np.sqrt(abs(mass.diagonal()[moving]))
        loads = np.hstack([mass[:, moving] / scales, np.eye(size)[:, size - inputs :], constant[:, None], np.eye(size)])
        images, responses = np.split(np.linalg.solve(shift * mass - jacobian, loads), [len(scales)], axis=1)
        tests = np.eye(size)[moving] * scales[:, None]
        model, _, coordinates = in_time(Model(tests @ images, tests @ responses, images, responses), shift)
        held = inputs + 1
        self.inputs = slice(-held, -1)
        self.linear = np.pad(np.hstack([model.A, model.B[:, :held]]), ((0, held), (0, 0)))
        self._to_rate = np.pad(model.B[:, held:], ((0, held), (0, 0))).T.copy()
        self._to_unknowns = np.hstack([model.C, model.D[:, :held]]).T.copy()
        self._response = model.D[:, held:].T.copy()
        self._to_coordinates = np.pad(coordinates @ tests, ((0, held), (0, 0))).T

    def _forcing(self, times: Array, unknowns: Array, rates: Array | None = None) -> Array:
        forcing = self._nonlinear.residual(times, unknowns, rates) + unknowns @ self._of_state - self._at_reference
        return forcing if rates is None else forcing + rates @ self._of_rate

    def _ignores_own_response(self, reference: LineState) -> bool:
        """Whether N is blind to the unknowns that the forcing sets at once, such as the slope at a held end."""
        generator = np.random.default_rng(0)
        size = abs(reference.y).max() or 1.0
        unknowns = reference.y + size * generator.uniform(0, 0.1, (3, len(reference.y)))
        times = reference.t + generator.uniform(size=3)
        with probing():  # a user's function may have no value there, and the answer is then no
            forcing = self._forcing(times, unknowns)
            change = self._forcing(times, unknowns + forcing @ self._response) - forcing
        return bool(abs(change @ self._to_rate).max() <= 1e-9 * abs(forcing @ self._to_rate).max())

    def coordinates(self, unknowns: Array) -> Array:
        """Return q for these rows of y, with the inputs at zero."""
        states = unknowns @ self._to_coordinates
        states[:, -1] = 1
        return states

    def unknowns(self, times: Array, states: Array) -> Array:
        """Return y for these rows of q."""
        return self._solved(times, states)[0]

    def rates(self, times: Array, states: Array) -> Array:
        """Return y′ of the fields and states for these rows of q."""
        return (states @ self.linear.T + self.remainder(times, states)) @ self._to_unknowns

    def remainder(self, times: Array, states: Array) -> Array:
        if not self._is_explicit:
            return self._solved(times, states)[1] @ self._to_rate
        unknowns = states.dot(self._to_unknowns)
        return np.concatenate([*self._nonlinear.values(times, unknowns), states], axis=1).dot(self._folded)

    def _solved(self, times: Array, states: Array) -> tuple[Array, Array]:
        """Return y and the forcing, which depend on each other through nonlinear ends and capacities."""
        unknowns = unforced = states.dot(self._to_unknowns)
        rates = None
        for _ in range(1 if self._is_explicit else _PASSES):
            forcing = self._forcing(times, unknowns, rates)
            unknowns = unforced + forcing.dot(self._response)
            if self._reads_rates:
                rates = (states @ self.linear.T + forcing @ self._to_rate) @ self._to_unknowns
        return unknowns, forcing


def obstacle(plant: Plant) -> str | None:
    """Return what the plant has that this model cannot hold, if anything."""
    equations = plant.equations
    found = {
        "plant.events": plant.events,
        "delays": equations.acting_delays,
        "elliptic fields, rates or running integrals": equations.names.algebraic,
        "transport or waves": equations.has_waves,
    }
    return next((name for name, present in found.items() if present), None)


def projected(system: BandSystem, values: Callable[[Array, str], Array], states: Mapping[str, float]) -> Array:
    """Return y with the L² projection of each field, whose ``values`` at any points are given by its name."""
    space = system.space
    fields = {}
    for name in system.equations.tables:
        weighted = values(system.evaluate.x, name).reshape(space.elements, -1) * space.sizes[:, None]
        moments = space.moments(weighted @ space.tables.test_values)
        fields[name] = system.represented(moments)
    return system.vector(fields, states)


class FixedModel:
    """Each period has ``count`` steps, of which the first is halved ``halvings`` times. States are rows of q."""

    def __init__(self, splitting: Splitting, period: float, count: int, halvings: int = 0) -> None:
        self.splitting = splitting
        self.steps = graded_steps(splitting.linear, period, count, halvings)

    def advance(self, times: Array, states: Array, inputs: Array) -> Array:
        """Return the states one period after these times. A row that blows up turns to NaN, and disturbs no other."""
        states = states.copy()
        states[:, self.splitting.inputs] = inputs
        for step in self.steps:
            states = step(self.splitting.remainder, times, states)
            times = times + step.dt
        return states
