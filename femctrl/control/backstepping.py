"""Backstepping, the observer that is its dual, and their kernel.

Let y be the distance from the far end. Liouville's change of variables, z = ∫dy/√α and u = ρ w, takes the
linearisation u_t = α u_yy + β u_y + γ u to w_t = w_zz + q(z) w. The transformation to the heat equation with an extra
decay then has the kernel k(s, z) with

    k_ss − k_zz = μ(z) k,   k(s, s) = H − ½ ∫₀ˢ μ,   μ = q + decay,

and k(s, 0) = 0 = H if w = 0 at the far end, or k_z(s, 0) = H k(s, 0) if w_z = H w there.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from femctrl.backends.line.elements.element import gauss
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import on_line
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.design import design_for
from femctrl.control.protocol import ESTIMATION_ERROR, Controller, Formula, Law, able_plant, input_of
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import Given, text_of
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import FUNCTIONALS, ZERO, Node, call, fold, leaves, node, substitute, variable
from femctrl.linear.design import Design, OperatingPoint
from femctrl.model.base import BasePlant
from femctrl.model.domain import CELLS, SIDES, over
from femctrl.model.line.scope import at_end
from femctrl.model.parts import Parts
from femctrl.model.plant import Plant
from femctrl.model.scope import X
from femctrl.system.measurement import Measurement

ESTIMATE = "u_hat"
_CELLS = 512  # of the coarsest of the three grids on which the kernel is marched
_SMOOTH_DEGREE = 96  # of the polynomials that stand for coefficients whose derivatives are needed
_MOST_GAIN = 1e12  # times the length; rounding errors would swamp a larger one


class Backstepping(Law):
    """v = ∫ gain(x) u dx + end_gain · u(actuator), under which the linearised plant decays like the heat equation.

    The plant has one field of second order, and any linear condition at either end. ``end_gain`` is zero if v sets
    the value of u. A disturbance, which is a source or a boundary value that does not depend on u, is left out.

    Parameters
    ----------
    decay
        Extra decay rate of u in the target system. Between Dirichlet ends V falls at 2 (ε π² / L² + decay).
    assumed_diffusion
        The constant diffusion of the design.
    """

    def __init__(self, plant: Plant, *, decay: float = 0.0, assumed_diffusion: float | None = None) -> None:
        super().__init__(able_plant(plant, "backstepping", "backstepping"), assumed_diffusion)
        design = design_for(
            plant, "backstepping", OperatingPoint(may_be_disturbed=True), diffusion=self.assumed_diffusion
        )
        side = SIDES.index(str(plant.equations.actuator.end))
        self._gain, self.end_gain = NormalForm(design, side).feedback(checks.between("decay", decay, 0))
        weighted = over(CELLS, call(self._gain, X) * variable("u"))
        self.expression = weighted + self.end_gain * at_end("u", side)
        self.describe("backstepping", decay=float(decay))

    def gain(self, x: ArrayLike) -> Array:
        return self._gain(x)


class Observer(Law):
    """Feeds a state law with an estimate of u, the field ``u_hat``, that is made from one sensor.

    The estimate obeys the plant's own equation, corrected by backstepping gains. The history has the L² norm of its
    error as ``estimation_error``.

    Parameters
    ----------
    law
        Any controller. It sees the estimate as u.
    sensor
        ``"left"`` or ``"right"``. It reads u there, or u_x if that end's equation gives the value.
    decay
        Extra decay rate of the estimate's error.
    initial
        The first estimate.
    """

    def __init__(
        self, plant: BasePlant, law: Controller | None, *, sensor: str, decay: float = 0.0, initial: Given = 0
    ) -> None:
        self.law = inner = law if isinstance(law, Law) else Formula(law)
        super().__init__(able_plant(plant, "backstepping", "the observer"), inner.assumed_diffusion, inner.alpha)
        side = SIDES.index(checks.choice("observer", sensor, SIDES))
        form = NormalForm(
            design_for(plant, "the observer", OperatingPoint(may_be_disturbed=True), diffusion=self.assumed_diffusion),
            side,
        )
        gain, end_gain, reads = form.injection(checks.between("observer_decay", decay, 0))
        field = on_line(plant.equations).templates[0]
        miss = at_end(reads.replace("u", ESTIMATE), side) - at_end(reads, side)
        table = {
            name: _of_estimate(getattr(field, name)) for name in ("capacity", "diffusion", "convection", "reaction")
        }
        table["reaction"] += call(gain, X) * miss
        table |= {name: _of_estimate(field.ends[k][0]) + (k == side) * end_gain * miss for k, name in enumerate(SIDES)}
        error = (
            {}
            if ESTIMATION_ERROR in plant.equations.scope
            else {ESTIMATION_ERROR: f"sqrt(integral((u - {ESTIMATE})^2))"}
        )
        self.parts = inner.parts.joined(Parts("controller", {ESTIMATE: table | {"initial": initial}}, outputs=error))
        if isinstance(inner.expression, Node):
            self.expression = _of_estimate(inner.expression)
        own = {"observer": sensor, "observer_decay": float(decay), "observer_initial": text_of(initial)}
        self.keys = inner.keys | own

    def __call__(self, measurement: Measurement, /) -> float:
        return input_of(self.law, measurement.estimated_by(ESTIMATE))


def _of_estimate(tree: Node) -> Node:
    def visit(each: Node, args: list[Node]) -> Node:
        if each.op == "variable" and each.data.partition("@")[0] in ("u", "u_x"):
            return variable(ESTIMATE + each.data[1:])
        is_sample = each.op in FUNCTIONALS and each.data and each.data[0] == "u"
        return node(each.op, tuple(args), (ESTIMATE, each.data[1]) if is_sample else each.data)

    return fold([tree], visit)[tree]


class NormalForm:
    """The plant as w_t = w_zz + q w, with z = ``length`` at the end ``side``."""

    def __init__(self, design: Design, side: int) -> None:
        self._side = side
        self._equations = equations = on_line(design.equations)
        self._field = field = equations.templates[0]
        self._require_local()
        self._far = equations.interval[1 - side]
        self._direction = 2 * side - 1
        u = variable("u")
        u_x = variable("u_x")
        curvature = equations.declared.radial / X
        a = field.diffusion + derivative(field.convection, u_x)
        drift = derivative(field.convection, u)
        a_y, self._drift_y = (self._smooth(tree).deriv() for tree in (a, drift))
        self._growth = derivative(field.reaction, u) + curvature * drift
        rest = drift + derivative(field.reaction, u_x) + curvature * a
        alpha = self._smooth(a / field.capacity)
        self._stretch = self._fitted(lambda y: alpha(y) ** -0.5)  # dz/dy
        self._z = self._stretch.integ(lbnd=0)
        self._p = self._fitted(
            lambda y: (
                self._stretch(y)
                * ((a_y(y) + self._direction * self._at(rest, y)) / self._at(field.capacity, y) - alpha.deriv()(y) / 2)
            )
        )
        self._log_rho = -(self._p * self._stretch).integ(lbnd=0) / 2
        self._span = float(np.ptp(equations.interval))
        self.length = float(self._z(self._span))

    def _require_local(self) -> None:
        equations = self._equations
        field = self._field
        inside = leaves([field.capacity, field.diffusion, field.convection, field.reaction])
        at_ends = [
            leaf for side in (0, 1) for leaf in leaves(field.ends[side]) if not str(leaf.data).endswith(f"@{side}")
        ]
        if len(equations.names.components) > 1 or field.helper or equations.declared.terms:
            fault = "one field of second order, with no states and no weak-form terms"
        elif equations.names.auxiliaries or field.point_sources or not field.spreads:
            fault = "a plant that diffuses in time, with no rates, point sources or running integrals"
        elif any(leaf.data not in ("u", "u_x", "x", "t") for leaf in inside) or set(at_ends) - {
            *equations.law.values,
            variable("t"),
        }:
            fault = "v in an end only, and no at or integral in the plant"
        elif all(equations.names.inputs[0] in field.ends[side][0].names for side in (0, 1)):
            fault = "v in one end only"
        elif equations.declared.radial and not equations.interval[0]:
            fault = "a domain without the centre"
        else:
            return
        raise ValueError(f"backstepping needs {fault}; try LQR")

    def _at(self, tree: Node, y: Array) -> Array:
        """At u = 0."""
        x = self._far + self._direction * y
        others = {leaf: ZERO for leaf in leaves([tree]) if leaf is not X}
        tree = substitute(tree, others)
        return values_of([tree], {"x": x})[tree] + 0 * x

    def _fitted(self, function: Callable[[Array], Array]) -> Chebyshev:
        fit = Chebyshev.interpolate(function, _SMOOTH_DEGREE, [0, np.ptp(self._equations.interval)])
        if not np.abs(fit.coef[-8:]).max() <= 1e-7 * np.abs(fit.coef).max() + 1e-12:
            raise ValueError("backstepping needs a capacity, a diffusion and a drift that are smooth in x; try LQR")
        return fit.trim(1e-13 * np.abs(fit.coef).max())

    def _smooth(self, tree: Node) -> Chebyshev:
        return self._fitted(lambda y: self._at(tree, y))

    def _q(self, z: Array) -> Array:
        y = z * self._span / self.length
        for _ in range(30 if self._stretch.degree() else 0):
            y = (y - (self._z(y) - z) / self._stretch(y)).clip(0, self._span)
        gamma = (self._at(self._growth, y) + self._direction * self._drift_y(y)) / self._at(self._field.capacity, y)
        return gamma - self._p.deriv()(y) / self._stretch(y) / 2 - self._p(y) ** 2 / 4

    def _end(self, side: int) -> tuple[float, float, float]:
        """A, B and E of the end's equation, ρ (A w + B w_z) + E v = 0."""
        y = np.array([self._span * (side == self._side)])
        equation = self._field.ends[side][0]
        read = at_end("u", side), at_end("u_x", side), self._equations.law.values[0]
        A, B, E = (self._at(derivative(equation, each), y)[0] for each in read)
        B *= self._direction * self._stretch(y)[0]
        return A - B * self._p(y)[0] / 2, B, E

    def _closing(self, decay: float) -> tuple[Array, LineSpace, float]:
        """g on a mesh in x, and κ: the target is reached under w = ∫g w dz, or w_z = κ w + ∫g w dz, at the near end."""
        from scipy.interpolate import make_interp_spline  # slow to import

        A, B, _ = self._end(1 - self._side)
        near = self._end(self._side)
        with np.errstate(all="ignore"):
            k, k_s = _kernel(lambda z: self._q(z) + decay, self.length, -A / B if B else None)
        damping = 1 / self.length if B else 0.0  # between two insulated ends the heat equation would not decay
        a, b = self._equations.interval
        g = k_s + damping * k if near[1] else k
        space = LineSpace(np.linspace(a, b, 65), 8)
        spline = make_interp_spline(np.linspace(0, self.length, _CELLS + 1), g, k=5)
        return spline(self._z(abs(space.x - self._far))), space, k[-1] - damping

    def _ratio(self, space: LineSpace) -> Array:
        """ρ over its value at the near end."""
        with np.errstate(all="ignore"):
            return np.exp(self._log_rho(abs(space.x - self._far)) - self._log_rho(self._span))

    def _checked(self, space: LineSpace, gain: Array) -> LineField:
        if not abs(gain).max() * self._span < _MOST_GAIN:
            raise ValueError("backstepping's gain exceeds 1e12 on this plant, which rounding errors would swamp")
        return LineField(space, gain)

    def feedback(self, decay: float) -> tuple[LineField, float]:
        """v's gain on u, and that on u at the actuator."""
        g, space, kappa = self._closing(decay)
        A, B, E = self._end(self._side)
        if not E:
            raise ValueError("backstepping needs an end in which v acts linearly")
        with np.errstate(all="ignore"):
            gain = -(B or A) / E * g * self._stretch(abs(space.x - self._far)) / self._ratio(space)
        return self._checked(space, gain), -(A + B * kappa) / E if B else 0.0

    def injection(self, decay: float) -> tuple[LineField, float, str]:
        """For a sensor at the near end: its miss's gain in R and in that end's equation, and what it reads."""
        g, space, kappa = self._closing(decay)
        A, B, _ = self._end(self._side)
        gain = self._at(self._field.capacity, abs(space.x - self._far)) * self._ratio(space) * g
        if B:
            return self._checked(space, gain), -(A + B * kappa), "u"
        return self._checked(space, -gain * self._direction / self._stretch(self._span)), 0.0, "u_x"


def _kernel(mu: Callable[[Array], Array], length: float, H: float | None) -> Array:
    """k and k_s at s = length on ``_CELLS`` cells, from three grids by Richardson extrapolation."""
    grids = [_march(mu, length, 2 * _CELLS * factor, H)[:, ::factor] for factor in (1, 2, 4)]
    coarse = (4 * grids[1] - grids[0]) / 3
    fine = (4 * grids[2] - grids[1]) / 3
    if not abs(fine - coarse)[0].max() / (abs(fine[0]).max() + 1 / length) < 1e-3:
        raise ValueError(
            "backstepping's kernel did not converge: the reaction or the drift is too strong or too rough "
            "for the diffusion"
        )
    return fine + (fine - coarse) / 15


def _march(mu: Callable[[Array], Array], length: float, steps: int, H: float | None) -> Array:
    """The second-order scheme on characteristics. Row i holds the points z = j h with i + j even."""
    from scipy.interpolate import make_interp_spline

    h = length / steps
    points, weights = gauss(3)
    halves = mu((np.arange(2 * steps)[:, None] + points) * h / 2) @ weights
    diagonal = (H or 0) - h / 4 * halves.cumsum()[1::2]
    factor = 1 + h * h / 4 * np.concatenate([[2 * halves[0]], halves[1:-1:2] + halves[2::2], [0]])
    k = np.zeros(steps + 1)
    k[0] = H or 0
    for i in range(1, steps + 1):
        first = 2 - i % 2
        if first == 2 and H is not None:  # with the mirror image of k[1] that the end's condition gives
            k[0] = (2 * factor[0] * k[1] - (1 + h * H) * k[0]) / (1 + h * H)
        k[first:i:2] = factor[first:i:2] * (k[first - 1 : i - 1 : 2] + k[first + 1 : i + 1 : 2]) - k[first:i:2]
        k[i] = diagonal[i - 1]
    k_s = (factor[1::2] * (k[:-1:2] + k[2::2]) - 2 * k[1::2]) / (2 * h)  # from the rows before and after the last
    if not np.isfinite(k_s).all():
        return np.full((2, steps // 2 + 1), np.nan)
    return np.array([k[::2], make_interp_spline(np.arange(1, steps, 2), k_s, k=3)(np.arange(0, steps + 1, 2))])
