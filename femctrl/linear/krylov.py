"""One small model of an open loop, by rational Krylov projection in the energy's inner product.

With K = (σ M − J)⁻¹ M and r = (σ M − J)⁻¹ B, the response is x(s) = r + (σ − s) K x(s). That form has no constraints
or algebraic unknowns to eliminate. Two projections of it on one basis, Ritz's and the harmonic one, agree only where
the basis holds the response. Their difference says where to put the next shift. See Ruhe, *Rational Krylov sequence
methods for eigenvalue computation*, and Druskin and Simoncini, *Adaptive rational Krylov subspaces for large-scale
dynamical systems*. No library has this for an operator that is known only by its solves.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.base.types import TINY, Array
from femctrl.linear.model import Linearisation
from femctrl.linear.statespace import Model
from femctrl.system.pencil import EXACT, Matrix

_MOMENTS = 6  # at each shift, for each load
_DEEPENING = 2.0  # the least gain for which further moments cost less than new factors
_MOST_ORDER = 600
_MOST_VALUES = 3e7  # in a basis, which has two images of its size
_DEPENDENT = 1e-9  # of a vector's norm, below which it adds nothing to a basis
_ROUNDING = 1e-15
_RESOLVED = 1e-6  # of the largest image, down to which a direction counts in the numerical range
_UNDAMPED = 1e-7  # of its frequency, the growth that rounding may give a mode
#: What is added to a solid's stiffness, in turn: nothing, a spring for a free body, and for one that buckles a spring
#: in its place
_SPRINGS = (0.0, 1.0, None)
_PER_DECADE = 12  # frequencies at which a model is tried


class Miss(NamedTuple):
    """A model's error over what is allowed at some ``points``, and the ``loads`` whose responses are at fault."""

    points: Array
    excess: Array
    loads: slice


class _Indefinite(Exception):
    """The energy is no norm."""


class Projection:
    """The open loop on a basis that grows. A small system is taken whole, and ``is_exact``.

    The model's inputs are the loop's channels, and then the ``further`` loads. Its outputs are z, the channels' own
    values, and then the ``outputs``, which are rows that act on y. ``random`` counts further loads that miss no mode.
    """

    def __init__(
        self,
        loop: Linearisation,
        *,
        shift: complex | None = None,
        random: int = 0,
        further: Array | None = None,
        outputs: Array | None = None,
        whole: bool | None = None,
        accuracy: float = EXACT,
    ) -> None:
        self.loop = loop
        self.shift = shift or loop.shift
        self._accuracy = accuracy
        self.solve = loop.solver(self.shift, accuracy)
        size = len(loop.state.y)
        self.is_exact = size <= loop.state.system.dense_limit if whole is None else whole
        self.channels = slice(len(loop.channels))
        self.further = slice(len(loop.channels), None)
        self.most_order = min(_MOST_ORDER, int(_MOST_VALUES / size))
        self._outputs = np.empty((0, size)) if outputs is None else outputs
        self._loads = loop.loads if further is None else np.vstack([loop.loads, further])
        if self.is_exact:
            self._take_whole()
            return
        self._random = random
        self._springs = iter((None,) if loop.state.system.equations.has_waves else _SPRINGS)
        self._begin()

    def _take_whole(self) -> None:
        self.weights, self._spring = self.loop.energy(self.solve, self.shift, None)
        scales = abs(self.weights.diagonal()) ** 0.5
        unit = sparse.eye_array(len(scales), format="csr")[scales > 0].toarray()
        self._tests = unit * scales
        self._images = self.solve(self.loop.mass_times(unit / scales[scales > 0, None]))
        self._responses = self.solve(self._loads)
        self._H = np.empty((0, 0))
        self._read = self._readings(self._images)

    def _begin(self) -> None:
        """Make a first basis, in the next inner product that is one."""
        for spring in self._springs:
            with suppress(_Indefinite):
                return self._begin_with(spring)

    def _begin_with(self, spring: float | None) -> None:
        self.weights, self._spring = self.loop.energy(self.solve, self.shift, spring)
        self._unsigned = abs(self.weights) if spring is not None and self.loop.solids else None
        scales = abs(self.weights.diagonal()) ** 0.5
        noise = np.random.default_rng(0).standard_normal((self._random, len(scales))) / np.where(
            scales > 0, scales, np.inf
        )
        loads = np.vstack([self._loads, abs(self.shift) * self.loop.mass_times(noise)])
        self._responses = self.solve(loads)
        self._store = np.empty((3, 8 * _MOMENTS, len(scales)), self._responses.dtype)
        self._basis, self._tests, self._images = self._store[:, :0]
        self._H = np.empty((0, 0))
        self._read = self._readings(self._images)
        first = len(self.loop.pencil.order)
        block = self._add(self._responses)
        self._add(np.eye(self.loop.pencil.states, len(scales), first))
        self._block = block
        self._deepen(2 * _MOMENTS)
        self._loads = loads
        self._random = 0

    def close_by(self, loop: Linearisation) -> None:
        """Take another loop round the same open loop."""
        self.loop = loop
        self._read = self._readings(self._images)

    def _deepen(self, moments: int) -> None:
        for _ in range(moments):
            self._block = self._add(self._block)

    @property
    def order(self) -> int:
        return len(self._images)

    def _readings(self, vectors: Array) -> Array:
        return np.vstack([self.loop.sensed(vectors), self.loop.loads @ vectors.T, self._outputs @ vectors.T])

    def _orthonormal(self, vectors: Array, basis: Array, tests: Array) -> tuple[Array, Array]:
        """Return what some vectors add to a basis, and W times that. ``tests`` is W times the basis, conjugated.

        It is the method of Stathopoulos and Wu, *A block orthogonalization procedure with constant synchronization
        requirements*. The second pass removes the rounding of the first.
        """
        if not np.isfinite(vectors).all():
            raise ValueError("its equations are singular")
        sizes = _norms(vectors, self.weights)
        vectors = vectors[sizes > 0] / sizes[sizes > 0, None]
        for least in (_DEPENDENT, _DEPENDENT**0.25):
            vectors = vectors - (vectors @ tests.T) @ basis
            weighted = (self.weights @ vectors.T).T
            squares, turn = np.linalg.eigh(vectors.conj() @ weighted.T)
            is_new = abs(squares) > max(least**2, _ROUNDING * abs(squares).max(initial=0))
            vectors, weighted, squares = turn.T[is_new] @ vectors, turn.T[is_new] @ weighted, squares[is_new]
            rounding = _ROUNDING * _norms(abs(vectors), self._unsigned) ** 2 if self._unsigned is not None else -np.inf
            is_lost = squares < rounding
            if (is_lost & ((rounding > _ROUNDING**0.5) | (squares < -_DEPENDENT))).any():
                raise _Indefinite
            vectors, weighted = (each[~is_lost] / abs(squares[~is_lost, None]) ** 0.5 for each in (vectors, weighted))
        return vectors, weighted.conj()

    def _add(self, vectors: Array) -> Array:
        """Add vectors to the basis, and return the images under K of what is new in them."""
        if np.iscomplexobj(vectors) and not self.shift.imag:
            vectors = np.vstack([vectors.real, vectors.imag])
        new, tests = self._orthonormal(vectors, self._basis, self._tests)
        images = self.solve(self.loop.mass_times(new))
        old, order = self.order, self.order + len(new)
        if order > self._store.shape[1]:
            store = np.empty((3, 2 * order, new.shape[1]), self._store.dtype)
            store[:, :old] = self._store[:, :old]
            self._store = store
        self._store[:, old:order] = new, tests, images
        self._basis, self._tests, self._images = self._store[:, :order]
        self._read = np.hstack([self._read, self._readings(images)])
        return images

    def expand(self, point: complex, loads: slice, moments: int = _MOMENTS) -> bool:
        """Add the responses to some loads at a point, with their derivatives there. Return whether any is new."""
        solve = self.loop.solver(point if point.imag else point.real, self._accuracy)
        block = solve(self._loads[loads])
        chain = tests = block[:0]
        order = self.order
        try:
            for _ in range(max(moments, order // (8 * len(block)))):
                block, own = self._orthonormal(block, chain, tests)
                chain = np.vstack([chain, block])
                tests = np.vstack([tests, own])
                block = solve(self.loop.mass_times(block))
            self._add(chain)
        except _Indefinite:
            self._begin()
            return True
        return self.order > order

    def refine(self, assess: Callable[[], Miss], most_order: int = _MOST_ORDER, may_deepen: bool = False) -> bool:
        """Expand where the model is worst, until it is good everywhere. Return whether that has been reached.

        If it ``may_deepen``, it takes more moments from the first factors for as long as these gain much.
        """
        to_beat = np.inf if may_deepen else 0.0
        while not self.is_exact:
            points, excess, loads = assess()
            excess = np.nan_to_num(excess, nan=np.inf)
            if not (excess > 1).any():
                break
            if self.order > min(most_order, self.most_order):
                return False
            to_beat = excess.max() / _DEEPENING if excess.max() < to_beat else 0.0
            if to_beat:
                with suppress(_Indefinite):
                    self._deepen(_MOMENTS)
            elif not self.expand(complex(points[excess.argmax()]), loads, _MOMENTS * (1 + may_deepen)):
                break  # it is exact there, and the error is rounding
        return True

    def model(self) -> Model:
        """Return Ritz's projection, in 1 / (shift − s). It gains no energy that the full system does not."""
        old = len(self._H)
        self._H = np.hstack(
            [np.vstack([self._H, self._tests[old:] @ self._images[:old].T]), self._tests @ self._images[old:].T]
        )
        return Model(self._H, self._tests @ self._responses.T, self._read, self._readings(self._responses))

    def _left_out(self, H: Array) -> Array:
        """Return the Gram matrix of the parts of the images that lie outside the basis.

        They span no more directions than the basis was begun with, so a few random sums of them show all.
        """
        count = len(self._responses) + self.loop.pencil.states + _MOMENTS // 2
        sums = np.linalg.qr(np.random.default_rng(0).standard_normal((self.order, count)))[0].T
        sketch = sums @ self._images - (sums @ H.T) @ self._basis
        squares, turn = np.linalg.eigh(sketch.conj() @ (weighted := self.weights @ sketch.T))
        is_kept = squares > _ROUNDING * squares.max(initial=0)
        tests = (weighted @ (turn[:, is_kept] / squares[is_kept] ** 0.5)).conj()
        parts = self._images @ tests - H.T @ (self._basis @ tests)
        return parts.conj() @ parts.T

    def harmonic(self, model: Model) -> Model:
        """Return the harmonic projection, beside Ritz's. It does not damp the modes that it has not resolved."""
        if self.is_exact or not self.order:
            return model
        return model._replace(A=model.A + np.linalg.lstsq(model.A.conj().T, self._left_out(model.A), rcond=1e-14)[0])

    def band(self, model: Model, line: float) -> float | None:
        """Return the highest frequency that a mode of the open loop to the right of a line can have, if it can have
        one.

        That is taken from the numerical range, which holds every eigenvalue and converges far sooner than they do.
        """
        values, vectors = np.linalg.eigh(self._left_out(model.A))
        stacked = np.vstack([model.A, values.clip(min=0)[:, None] ** 0.5 * vectors.T])
        left, sizes, right = np.linalg.svd(stacked, full_matrices=False)
        kept = sizes > _RESOLVED * sizes.max(initial=0)
        A = -left[: self.order, kept].T @ right[kept].T / sizes[kept]
        growth = (A + A.T) / 2 + np.diag(self.shift.real - line - _UNDAMPED / sizes[kept])
        if self._spring.nnz:  # the work against it is no growth
            work = self._images @ (self._spring @ (self.shift.real * self._images - self._basis).T)
            growth -= (turn := right[kept] / sizes[kept, None]) @ (work + work.T) @ turn.T / 2
        if np.linalg.eigvalsh(growth).max(initial=0) <= 0:
            return None
        return min(float(np.linalg.eigvalsh((A - A.T) / 2j + slope * growth)[-1]) for slope in 10.0 ** np.arange(-2, 6))

    def inverted(self, points: Array) -> Array:
        """Return the model's variable at these values of s."""
        return 1 / (self.shift - points)

    def lifted(self, states: Array, inputs: Array) -> Array:
        """Return vectors y (rows), from the model's states and its first inputs as columns."""
        return states.T @ self._images + inputs.T @ self._responses[: len(inputs)]

    def lifting(self, model: Model) -> Model:
        """Return a model with y itself as its outputs. Whatever has mass stays in the span of the basis."""
        images = self._images
        if not self.is_exact:
            images = np.where(self.weights.diagonal() != 0, model.A.T @ self._basis, images)
        return model._replace(C=images.T, D=self._responses[: model.B.shape[1]].T)

    @property
    def coordinates(self) -> Array:
        """The rows that take y to the model's states."""
        return self._tests

    def poles(self, model: Model) -> Array:
        """Return the finite poles of one of its models, which has been made triangular."""
        inverses = model.A.diagonal()
        return self.shift - 1 / inverses[abs(inverses) > _ROUNDING**0.75 * abs(inverses).max(initial=0)]

    def state_miss(self, model: Model, harmonic: Model, points: Array, loads: slice, accuracy: Array | float) -> Miss:
        """Return the error of the whole response to some loads, in the energy's norm."""
        inverted = self.inverted(points)
        own, other = (each.part(slice(0), loads).states(inverted) for each in (model, harmonic))
        direct = model.B[:, loads]
        errors = np.linalg.norm(model.A @ (own - other), axis=1)
        sizes = np.linalg.norm(model.A @ own + direct, axis=1)
        return Miss(points, (errors / (sizes + TINY)).max(axis=1, initial=0) / accuracy, loads)


def frequencies_for(poles: Array, line: float, lowest: float, highest: float) -> Array:
    """Return rising frequencies at which a response along a line shows all its features: a grid, and its resonances."""
    sharp = poles[(abs(poles.real - line) < poles.imag) & (poles.imag < highest)]
    widths = abs(sharp.real - line)
    count = 2 + int(_PER_DECADE * np.log10(max(highest / lowest, 1)))
    grid = np.geomspace(min(lowest, highest), highest, count)
    return np.unique(np.concatenate([[0.0], grid, sharp.imag, sharp.imag - widths, sharp.imag + widths]))


def _norms(vectors: Array, weights: Matrix) -> Array:
    return abs(np.einsum("vn,nv->v", vectors.conj(), weights @ vectors.T)) ** 0.5
