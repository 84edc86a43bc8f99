"""Four bundled systems by the method of lines, on any grid, as a user of SciPy would type them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.integrate import odeint, solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.special import iv


@dataclass(frozen=True)
class Grid:
    """``D[k]`` gives the k-th derivative at the inner points, and ``ends[k]`` has its rows at both ends."""

    x: np.ndarray
    weights: np.ndarray
    D: dict[int, Callable[[np.ndarray], np.ndarray]]
    ends: dict[int, np.ndarray]
    is_dense: bool = False

    def closure(self, rows: list[np.ndarray]) -> Callable[..., np.ndarray]:
        """A function that adds the outer values at which ``rows`` give its further arguments."""
        outer, inner = [0, *range(1 - len(rows), 0)], slice(1, 1 - len(rows))
        inverse, whole = np.linalg.inv(np.array(rows)[:, outer]), np.zeros(len(self.x))
        response = inverse @ np.array(rows)[:, inner]

        def closed(u: np.ndarray, *given: float) -> np.ndarray:
            whole[inner], whole[outer] = u, inverse.dot(given) - response.dot(u)
            return whole

        return closed


def stencil(offsets: np.ndarray, order: int) -> np.ndarray:
    moments = np.zeros(len(offsets))
    moments[order] = np.prod(np.arange(1, order + 1))
    return np.linalg.solve(np.vander(offsets, increasing=True).T, moments)


def differences(domain: tuple[float, float], cells: int) -> Grid:
    """Second order, on a uniform grid."""
    x, h = np.linspace(*domain, cells + 1, retstep=True)
    weights, value, slope = np.full(cells + 1, h), np.zeros((2, cells + 1)), np.zeros((2, cells + 1))
    weights[[0, -1]], value[[0, 1], [0, -1]] = h / 2, 1
    slope[0, :3], slope[1, -3:] = stencil(np.arange(3.0), 1) / h, stencil(np.arange(-2.0, 1), 1) / h
    near_end, central = (stencil(np.arange(first, first + 5.0), 3) / h**3 for first in (-1, -2))
    D = {
        1: lambda u: (u[2:] - u[:-2]) * (0.5 / h),
        2: lambda u: (u[2:] + u[:-2] - 2 * u[1:-1]) * h**-2,
        3: lambda u: np.concatenate([[near_end @ u[:5]], np.correlate(u, central), [0]]),
    }
    return Grid(x, weights, D, {0: value, 1: slope})


def chebyshev(domain: tuple[float, float], cells: int) -> Grid:
    s, k = -np.cos(np.pi * np.arange(cells + 1) / cells), np.arange(cells + 1)
    half, signs = (domain[1] - domain[0]) / 2, (-1.0) ** k * np.where(k % cells, 1, 2)
    first = np.outer(signs, 1 / signs) / (s[:, None] - s + np.eye(cells + 1)) / half
    first -= np.diag(first.sum(axis=1))
    moments = np.where(k % 2, 0, 2 / (1 - (k - k % 2) ** 2.0))
    weights = half * np.linalg.solve(np.polynomial.chebyshev.chebvander(s, cells).T, moments)
    D = {order: np.linalg.matrix_power(first, order)[1:-1].dot for order in (1, 2, 3)}
    return Grid(domain[0] + half * (s + 1), weights, D, {0: np.eye(cells + 1)[[0, -1]], 1: first[[0, -1]]}, True)


@cache
def py_pde(domain: tuple[float, float], cells: int) -> Grid:
    """Its Numba operators on its cells, with a ghost cell at each end. It has no third derivative."""
    import pde

    grid, h = pde.CartesianGrid([domain], cells), (domain[1] - domain[0]) / cells
    weights, value, slope = np.pad(np.full(cells, h), 1), np.zeros((2, cells + 2)), np.zeros((2, cells + 2))
    value[0, :2] = value[1, -2:] = 0.5
    slope[0, :2] = slope[1, -2:] = -1 / h, 1 / h

    def operator(name: str) -> Callable[[np.ndarray], np.ndarray]:
        compiled = grid.make_operator_no_bc(name, backend="numba")

        def apply(u: np.ndarray) -> np.ndarray:
            compiled(u, out := np.empty(cells))
            return out

        apply(weights)
        return apply

    x = domain[0] + h * np.arange(-0.5, cells + 1)
    return Grid(x, weights, {1: operator("d_dx"), 2: operator("laplace")}, {0: value, 1: slope})


@dataclass(frozen=True)
class Lines:
    """y′ = rate(t, y, *scalars(y)). With its scalars held, the rate has a Jacobian of half-width ``band``."""

    y: np.ndarray
    rate: Callable[..., np.ndarray]
    fields: Callable[[float, np.ndarray], list[np.ndarray]]
    band: int
    scalars: Callable[[np.ndarray], tuple[float, ...]] = lambda y: ()


def observer(grid: Grid, lam: float = 6.0) -> Lines:
    x, (value, slope) = grid.x[1:-1], grid.ends.values()
    q = np.sqrt(lam * (1 - grid.x**2) + 1e-200j)
    gain = -grid.weights * (lam * iv(1, q) / q).real
    injection = lam * (1 - x) / (x * (2 - x)) * iv(2, np.sqrt(lam * x * (2 - x)))
    plant, estimate = grid.closure([slope[0], value[1]]), grid.closure([slope[0] - lam / 2 * value[0], value[1] - gain])
    held = grid.closure([slope[0], value[1]])

    def scalars(y: np.ndarray) -> tuple[float, float]:
        sensed = value[0].dot(plant(y[::2], 0, 0))
        z = estimate(y[1::2], -lam / 2 * sensed, 0)
        v = value[1].dot(z)
        return v, value[0].dot(plant(y[::2], 0, v) - z)

    def rate(t: float, y: np.ndarray, v: float, miss: float) -> np.ndarray:
        change = lam * y
        change[::2] += grid.D[2](plant(y[::2], 0, v))
        change[1::2] += grid.D[2](held(y[1::2], -lam / 2 * miss, v)) + injection * miss
        return change

    def fields(t: float, y: np.ndarray) -> list[np.ndarray]:
        v, miss = scalars(y)
        return [plant(y[::2], 0, v), held(y[1::2], -lam / 2 * miss, v)]

    return Lines(np.column_stack([np.cos(np.pi * x / 2), 0 * x]).ravel(), rate, fields, 2, scalars)


def stefan(grid: Grid, c: float = 2.0, goal: float = 1.2) -> Lines:
    x, (value, slope) = grid.x[1:-1], grid.ends.values()
    closed = grid.closure([slope[0], value[1]])
    per_slope = grid.weights.dot(closed(0 * x, 1, 0))

    def scalars(y: np.ndarray) -> tuple[float, float, float]:
        s = y[-1]
        u_x = c * s * (s * grid.weights.dot(closed(y[:-1], 0, 0)) + s - goal) / (1 - c * s * s * per_slope)
        return s, u_x, -slope[1].dot(closed(y[:-1], u_x, 0)) / s

    def rate(t: float, y: np.ndarray, s: float, u_x: float, speed: float) -> np.ndarray:
        u, change = closed(y[:-1], u_x, 0), np.empty(len(y))
        change[:-1], change[-1] = grid.D[2](u) / s**2 + speed / s * x * grid.D[1](u), speed
        return change

    return Lines(np.append(0.5 * (1 - x), 0.5), rate, lambda t, y: [closed(y[:-1], scalars(y)[1], 0)], 1, scalars)


def reactor(grid: Grid, Pe: float = 5.0, Da: float = 0.17) -> Lines:
    value, slope = grid.ends.values()
    heat, reactant = (grid.closure([value[0] - slope[0] / Pe, slope[1]]) for _ in range(2))

    def fields(t: float, y: np.ndarray) -> list[np.ndarray]:
        return [heat(y[::2], 1, 0), reactant(y[1::2], 1, 0)]

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        (u, w), change = fields(t, y), np.empty(len(y))
        burnt = Da * y[1::2] * np.exp(25 - 25 / y[::2])
        change[::2] = grid.D[2](u) / Pe - grid.D[1](u) + 0.5 * burnt - 2.5 * (y[::2] - 1)
        change[1::2] = grid.D[2](w) / Pe - grid.D[1](w) - burnt
        return change

    return Lines(np.ones(2 * len(grid.x) - 4), rate, fields, 2)


def soliton(x: np.ndarray | float, t: float) -> np.ndarray:
    return 12 / np.cosh(x + 3 - 4 * t) ** 2


def kdv(grid: Grid) -> Lines:
    value, slope = grid.ends.values()
    closed = grid.closure([value[0], slope[1], value[1]])

    def fields(t: float, y: np.ndarray) -> list[np.ndarray]:
        return [closed(y, soliton(-10, t), -2 * np.tanh(13 - 4 * t) * soliton(10, t), soliton(10, t))]

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        (u,) = fields(t, y)
        return -(grid.D[3](u) + grid.D[1](u * u) / 2)[:-1]

    return Lines(soliton(grid.x[1:-2], 0), rate, fields, 3)


@dataclass(frozen=True)
class LineSystem:
    lines: Callable[[Grid], Lines]
    t_end: float
    names: str
    domain: tuple[float, float] = (0.0, 1.0)
    exact: Callable[[np.ndarray, float], np.ndarray] | None = None

    def solve(self, make: Callable[..., Grid], cells: int, method: str, tolerance: float) -> tuple[np.ndarray, ...]:
        """Dense grids leave the Jacobian to the integrator. The others are given their band."""
        grid = make(self.domain, cells)
        lines = self.lines(grid)
        offsets, size = np.arange(-lines.band, lines.band + 1), len(lines.y)

        def rate(t: float, y: np.ndarray) -> np.ndarray:
            return lines.rate(t, y, *lines.scalars(y))

        def bands(t: float, y: np.ndarray) -> np.ndarray:
            held, band, columns = lines.scalars(y), np.zeros((len(offsets), size)), np.arange(size)
            for first in range(len(offsets)):
                moved = columns[first :: len(offsets)]
                step = np.zeros(size)
                step[moved] = 1e-4
                change = (lines.rate(t, y + step, *held) - lines.rate(t, y - step, *held)) / 2e-4
                band[:, moved] = np.pad(change, lines.band)[moved + offsets[:, None] + lines.band]
            return band

        def matrix(t: float, y: np.ndarray) -> sparse.csc_array:
            return sparse.dia_array((bands(t, y), -offsets), shape=(size, size)).tocsc()

        options = {"rtol": tolerance, "atol": tolerance / 100}
        if method == "LSODA":
            options |= {} if grid.is_dense else {"Dfun": bands, "ml": lines.band, "mu": lines.band}
            y = odeint(rate, lines.y, [0, self.t_end], tfirst=True, mxstep=10**6, **options)[-1]
        else:
            jacobian = None if grid.is_dense else matrix
            y = np.ravel(solve_ivp(rate, (0, self.t_end), lines.y, "Radau", [self.t_end], jac=jacobian, **options).y)
        if len(y) != size:
            raise RuntimeError("the integrator gave up")
        inside = (self.domain[0] <= grid.x) & (grid.x <= self.domain[1])
        return grid.x[inside], np.array(lines.fields(self.t_end, y))[:, inside]


SYSTEMS = {
    "observer": LineSystem(observer, 3.0, "uz"),
    "stefan": LineSystem(stefan, 3.0, "u"),
    "reactor": LineSystem(reactor, 6.0, "uw"),
    "kdv-soliton": LineSystem(kdv, 1.0, "u", (-10.0, 10.0), soliton),
}


@cache
def reference(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """The exact solution, or collocation at two resolutions that agree to 1e-7."""
    system = SYSTEMS[name]
    if exact := system.exact:
        return lambda x: exact(x, system.t_end)[None]

    def plain(cells: int) -> tuple[np.ndarray, ...]:
        return system.solve(chebyshev, cells, "Radau", 1e-9)

    def extrapolated(cells: int) -> tuple[np.ndarray, ...]:
        """Data that miss their ends leave collocation of order 4."""
        x, coarse = plain(cells)
        return x, (16 * plain(2 * cells)[1][:, ::2] - coarse) / 15

    for method, coarse, fine in ((plain, 48, 64), (extrapolated, 40, 48)):
        (x, rough), solution = method(coarse), BarycentricInterpolator(*method(fine), axis=1)
        if abs(solution(x) - rough).max() < 1e-7 * abs(rough).max():
            return solution
    raise ArithmeticError(f"collocation does not converge on {name}")


def error(name: str, x: np.ndarray, fields: np.ndarray) -> float:
    """The largest error at the end, each field's relative to its own size."""
    stride = 1 + len(x) // 4000
    expected = reference(name)(x[::stride])
    return float((abs(fields[:, ::stride] - expected).max(axis=1) / abs(expected).max(axis=1)).max())
