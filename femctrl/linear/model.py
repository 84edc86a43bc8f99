"""A loop's linearisation about a state, cut open at its inputs, delays and taps.

Those are its channels w, and what feeds them is z:  M y′ = J y + B w,  z = C y.  Closing the loop sets w = z.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from femctrl.base.types import TINY, Array
from femctrl.expressions.tree import Node
from femctrl.system.closed import ClosedSystem, LawGradient
from femctrl.system.pencil import EXACT, Factors, Matrix, Pencil
from femctrl.system.system import State

#: Applies (σ M − J)⁻¹ to each row
Solver: TypeAlias = Callable[[Array], Array]

OFF_CENTRE = 0.7313  # of a natural rate, so that no eigenvalue lies on the shift
_NEAR_ZERO = 1e-6  # of the slowest natural rate
_INVERSE_ITERATIONS = 6
_ROUNDING = 1e-15  # of a matrix's entries, with a margin
_WEAK = 1e-3  # the weight of a condition that only counts where nothing else decides
_SAME_SHAPE = 1e-6  # the relative difference up to which a sensor has the shape of an actuator
_DISTRIBUTED = 0.25  # of a field's nodes, from which a sensor reads the field as a whole


class NoSpectrum(ValueError):
    """The loop has no linearisation, or its eigenvalues could not be found. The message says which."""


class Drifting(NoSpectrum):
    """There is none because the state only drifts: what looked like a steady state is none."""


def row_of(pencil: Pencil, place: int) -> Array:
    """Return what an unknown's equation sets it to, as a row that acts on y."""
    unit = np.eye(1, pencil.size, place)[0]
    return pencil.transposed().jacobian_times(unit) + unit


def derivative_at(state: State, scalar: Node) -> Array:
    """Return a scalar's derivative with respect to each entry of y."""
    first_input = len(state.y) - len(state.inputs)
    return row_of(state.system.pencil(state.t, state.y, [scalar]), first_input)


class Linearisation:
    """``law`` has the loop's Python law, if it has one. Unless it ``is_cut``, it has no channels. Vectors are rows.

    Attributes
    ----------
    channels, lags
        The names of the channels, with the inputs first, and the lag of each.
    is_command
        Whether the law feeds each channel: an input, or the tap through which the controller reads it.
    """

    def __init__(self, state: State, law: ClosedSystem | None = None, is_cut: bool = True) -> None:
        self.state = state
        system = state.system
        equations = system.equations
        inputs = equations.names.inputs
        is_typed = system.is_closed and not equations.law.is_prescribed
        self._closed = system.pencil(state.t, state.y, equations.law.formulas if is_typed else ())
        self._law = LawGradient(law, state.t, state.y) if law else None
        delays = equations.delays if law else equations.acting_delays
        self.channels = [*inputs, *equations.taps, *(delay.name for delay in delays)] * is_cut
        self.lags = np.array([0.0] * (len(self.channels) - len(delays)) + [delay.lag for delay in delays])
        sources = {tap: tree.data for tap, tree in equations.taps.items() if tree.data in inputs}
        self._sources = [self.channels.index(sources.get(name, name)) for name in self.channels]
        self.is_command = np.array(self._sources) < len(inputs)
        self._places = np.array([system.layout.places[name] for name in self.channels], int)
        self._rows = np.reshape([row_of(self._closed, place) for place in self._places], (-1, len(state.y)))
        self.pencil = self._closed.opened(self._places)
        self.loads = np.zeros((len(self._places), len(state.y)))
        self.loads[np.arange(len(self._places)), self._places] = 1

    def sensed(self, vectors: Array) -> Array:
        """Return z, with a column for each vector."""
        z = self._rows @ vectors.T
        if self._law and len(vectors):
            z[: len(self.state.inputs)] += self._of_python_law(self._law, vectors)
        return z[self._sources]

    @staticmethod
    def _of_python_law(law: LawGradient, vectors: Array) -> Array:
        def centred(directions: Array) -> Array:
            return (law(directions) - law(-directions)).T / 2

        return centred(vectors.real) + 1j * centred(vectors.imag) if np.iscomplexobj(vectors) else centred(vectors)

    def mass_times(self, vectors: Array) -> Array:
        return self.pencil.mass_times(vectors.T).T

    def solver(self, shift: complex, accuracy: float = EXACT) -> Solver:
        """Return the open loop's (shift M − J)⁻¹."""
        return _by_rows(_factorised(self.pencil, shift, accuracy).solve, shift)

    # Rates

    @cached_property
    def shift(self) -> float:
        """A rate like those of the slow modes. Any would give the same results, with more work."""
        length = self.state.system.space.length
        pairs = zip(self.state.transport(), self.state.system.equations.traits, strict=True)
        carried = [each.speed.max() / length + each.rate for each, field in pairs if not field.is_algebraic]
        return OFF_CENTRE * max([1 / self.state.time_scale(), *carried])

    @cached_property
    def fastest(self) -> float:
        """About the largest rate that the mesh and the states have, from the matrices' diagonals."""
        masses = abs(self.pencil.mass.diagonal())
        rates = abs(self.pencil.jacobian.diagonal())[masses > 0] / masses[masses > 0]
        of_states = np.linalg.eigvals(self.pencil.corner[: self.pencil.states, : self.pencil.states])
        pairs = ((abs(stiffness.diagonal()), mass.diagonal()) for *_, stiffness, mass in self.solids)
        of_waves = [(stiffness[mass > 0] / mass[mass > 0]).max(initial=0) ** 0.5 for stiffness, mass in pairs]
        return float(max([self.shift, *rates[[rates.argmax()] if rates.size else []], *abs(of_states), *of_waves]))

    def noise_of(self, solve: Solver, shift: complex, values: Array, modes: Array, weights: Matrix) -> Array:
        """Return how far the rounding of J may move each eigenvalue, as a complex number."""
        responses = solve(_ROUNDING * self._closed.term_sizes(modes.T, 0.0).T)
        loads = (weights @ modes.T).T.conj()
        products = abs(loads @ modes.T)
        squares = products.diagonal() + TINY
        moved = (shift - values) * (loads * responses).sum(axis=1) / squares
        # A double root with one mode, as a free body has, is split into two whose modes are nearly parallel.
        cosines = (products / squares * (products / squares[:, None]) - np.eye(len(values))).max(axis=1, initial=0)
        split = abs(moved) * (np.maximum(1 - cosines, _ROUNDING) ** -0.5 - 1)
        return abs(moved.real) + 1j * abs(moved.imag) + (1 + 1j) * split

    # The inner product

    @cached_property
    def solids(self) -> list[tuple[slice, slice, Matrix, Matrix]]:
        """The entries of each displacement and of its velocity, with its stiffness and its mass."""
        slices = self.state.system.layout.slices
        found = []
        for field in (each for each in self.state.system.equations.traits if each.is_velocity):
            velocity, displacement = slices[field.name], slices[field.name.removesuffix("_t")]
            stiffness = -self.pencil.jacobian[velocity, displacement]
            found.append((displacement, velocity, (stiffness + stiffness.T) / 2, self.pencil.mass[velocity, velocity]))
        return found

    def energy(self, solve: Solver, shift: complex, spring: float | None) -> tuple[Matrix, Matrix]:
        """Return the W of an inner product in which the equations neither gain nor lose much, and the spring's part.

        It is M, with each field and state scaled so that its couplings balance, whatever its unit. A displacement
        counts with its stiffness and this share of a ``spring`` of the shift's frequency; for None, with that alone.
        """
        size = len(self.state.y)
        entries = np.arange(size)
        scalars = np.arange(self.pencil.scalars) < self.pencil.states
        mass = self.pencil.mass
        moves = sparse.diags_array(1.0 * (mass.diagonal() != 0))
        inverses = 1 / np.where(mass.diagonal() != 0, abs(mass.diagonal()), np.inf)
        through_others = sparse.diags_array((mass.diagonal() == 0) * (inverses @ mass**2))  # an algebraic field's share
        weights = sparse.block_diag(
            [moves @ (mass + mass.T) @ moves / 2 + through_others, np.diag(1.0 * scalars)], "csr"
        )
        slices = self.state.system.layout.slices
        groups = np.zeros(size, int)
        for k, name in enumerate(self.state.system.equations.names.components):
            groups[slices[name]] = k
        added = sparse.csr_array((size, size))
        for displacement, velocity, stiffness, mass in self.solids:
            groups[displacement] = groups[velocity]
            pick = sparse.eye_array(size, format="csr")[entries[displacement]]
            own = abs(shift) ** 2 * mass if spring is None else stiffness
            added = added + pick.T @ ((spring or 0.0) * abs(shift) ** 2 * mass) @ pick
            weights = weights + pick.T @ (own - pick @ weights @ pick.T) @ pick
        weights = weights + added if self.solids else weights
        groups = np.unique(groups, return_inverse=True)[1]
        scales = sparse.diags_array(self._balanced(solve, shift, weights, groups)[groups])
        return sparse.csr_array(scales @ weights @ scales), scales @ added @ scales

    def _balanced(self, solve: Solver, shift: complex, weights: Matrix, groups: Array) -> Array:
        """Return each group's factor: two that drive each other do so alike, and any other drive is of the size 1."""
        count = groups.max() + 1
        if count == 1:
            return np.ones(1)
        members = groups == np.arange(count)[:, None]

        def sizes(vectors: Array) -> Array:
            return abs((vectors.conj() * (weights @ vectors.T).T).real @ members.T) ** 0.5

        noise = members * np.random.default_rng(0).uniform(0.5, 1, len(groups))
        smooth = members * solve(self.mass_times(noise))
        loads = abs(shift) * self.mass_times(smooth / (sizes(smooth).diagonal()[:, None] + TINY))
        loads = np.vstack([loads, self.loads])
        responses = solve(loads)
        drives = sizes(responses)
        residuals = loads - shift * self.mass_times(responses) + self.pencil.jacobian_times(responses.T).T
        drives[sizes(solve(residuals)) > _WEAK * drives] = 0  # it is only rounding
        unit = np.eye(len(loads))
        rows = [_WEAK**3 * unit]
        logs = [0.0] * len(loads)
        for source, target in zip(*np.nonzero(drives), strict=True):
            is_mutual = source < count and drives[target, source]
            weight = 1.0 if is_mutual else _WEAK if source < count else _WEAK**2
            back = np.sqrt(drives[target, source]) * np.sqrt(drives[source, target]) if is_mutual else 1.0
            rows.append(weight * (unit[[target]] - unit[[source]]))
            logs.append(weight * np.log(back / drives[source, target]))
        return np.exp(np.linalg.lstsq(np.vstack(rows), np.array(logs), rcond=None)[0][:count])

    # Where the sensors are

    @cached_property
    def _off_actuators(self) -> Array:
        """A random vector that every sensor with the shape of an actuator reads as zero, and one that it does not."""
        layout = self.state.system.layout
        inner = len(self.pencil.order)
        actuators = self.pencil.columns[self._places[self.is_command] - inner]
        through_fluxes = actuators[:, layout.fluxes] @ self.pencil.jacobian[:, layout.fluxes].T
        actuators = np.vstack([actuators, through_fluxes])
        parts = [np.arange(inner)[layout.slices[name]] for name in self.state.system.equations.names.fields]
        parts += [layout.fluxes]
        vectors = np.zeros((2, len(self.state.y)))
        for part in parts:
            vectors[:, part] = np.random.default_rng(0).uniform(1, 2, len(part))
            shapes = np.vstack([actuators[:, other] for other in parts if len(other) == len(part)]).T
            shapes = shapes / (abs(shapes).max(axis=0, initial=0) + TINY)
            vectors[0, part] -= shapes @ np.linalg.lstsq(shapes, vectors[0, part], rcond=None)[0]
        return vectors

    @cached_property
    def is_collocated(self) -> bool:
        """Whether the law reads the fields, and only in the shapes of the actuators."""
        off, whole = abs(self.sensed(self._off_actuators)[self.is_command]).T
        return bool(whole.any() and (off <= _SAME_SHAPE * whole).all())

    @cached_property
    def reads_flux(self) -> bool:
        """Whether a channel is fed by a flux on the boundary, so that its gain need not fall with the frequency."""
        fluxes = np.zeros((1, len(self.state.y)))
        fluxes[:, self.state.system.layout.fluxes] = 1
        return bool(self.sensed(fluxes).any())

    @cached_property
    def has_distant_sensor(self) -> bool:
        """Whether something is read in a small place apart from the actuators, which a signal takes time to reach."""
        if self._law:
            return not self.is_collocated
        rows = self._closed.rows
        off, whole = self._off_actuators[:, : rows.shape[1]]
        nodes = self.state.system.space.dofs
        is_apart = abs(rows @ off) > _SAME_SHAPE * (abs(rows) @ whole)
        return bool((is_apart & (np.count_nonzero(rows, axis=1) < _DISTRIBUTED * nodes)).any() or self.lags.any())

    # The closed loop

    def term_sizes(self, sizes: Array, rate: float) -> Array:
        """Return (|J| + rate |M|) sizes: the size of each equation's terms, which bounds its rounding."""
        return self._closed.term_sizes(sizes, rate)

    def neutral_modes(self, count: int) -> tuple[Array, Array]:
        """Return the right and the left eigenvectors (columns) of the eigenvalues nearest to zero, by inverse
        iteration.

        The left ones leave out a Python law, which does not change what is conserved.
        """
        shift = _NEAR_ZERO / max(self.state.time_scales())
        factors = _factorised(self._closed, shift)
        forward, backward = (_by_rows(each, shift) for each in (factors.solve, factors.solve_transposed))
        adjoint = self._closed.transposed()
        responses = forward(self.loads[: len(self.state.inputs)])
        right = left = np.random.default_rng(0).standard_normal((len(self.state.y), count))
        for _ in range(_INVERSE_ITERATIONS):
            images = forward(self.mass_times(right.T))
            if self._law:  # Woodbury's formula
                closing = np.eye(len(responses)) - self._of_python_law(self._law, responses)
                images += np.linalg.solve(closing, self._of_python_law(self._law, images)).T @ responses
            right = np.linalg.qr(images.T)[0]
            left = np.linalg.qr(backward(adjoint.mass_times(left).T).T)[0]
        return right, left


def _factorised(pencil: Pencil, shift: complex, accuracy: float = EXACT) -> Factors:
    try:
        return Factors(pencil, complex(shift), accuracy)
    except (RuntimeError, np.linalg.LinAlgError):
        raise ValueError("its equations are singular") from None


def _by_rows(solve: Callable[[Array], Array], shift: complex) -> Solver:
    """Return a solve for any rows. The factors of a real shift take only real vectors."""

    def of_rows(rows: Array) -> Array:
        if not shift.imag and np.iscomplexobj(rows):
            return of_rows(rows.real) + 1j * of_rows(rows.imag)
        return np.array([solve(row) if row.any() else row for row in rows], np.result_type(rows, shift)).reshape(
            rows.shape
        )

    return of_rows
