"""Backstepping, and the observer that is its dual."""

from numpy.typing import ArrayLike

from femctrl.backends.line.elements.system import on_line
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.design import design_for
from femctrl.control.kernel import NormalForm
from femctrl.control.protocol import ESTIMATION_ERROR, Controller, Formula, Law, able_plant, input_of
from femctrl.expressions.function import Given, text_of
from femctrl.expressions.tree import FUNCTIONALS, Node, call, fold, node, variable
from femctrl.linear.design import OperatingPoint
from femctrl.model.base import BasePlant
from femctrl.model.domain import CELLS, SIDES, over
from femctrl.model.line.scope import at_end
from femctrl.model.parts import Parts
from femctrl.model.plant import Plant
from femctrl.model.scope import X
from femctrl.system.measurement import Measurement

ESTIMATE = "u_hat"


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
