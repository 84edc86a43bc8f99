"""A steady state of a plant or of a loop, stable or not."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femctrl.analysis.equilibrium import Equilibrium, equilibrium_near, refined_equilibrium
from femctrl.analysis.notes import warnings_in
from femctrl.api.case import Subject, as_case
from femctrl.api.inputs import as_initial
from femctrl.base import checks
from femctrl.base.progress import Progress, reporting_refinement
from femctrl.base.types import Array
from femctrl.control.protocol import Prescribed
from femctrl.expressions.function import InitialValue, probing
from femctrl.linear.design import RestingState
from femctrl.model.parts import input_values
from femctrl.studies.result import Result
from femctrl.system.field import Field, Frame
from femctrl.system.initial import imbalance
from femctrl.system.measurement import fluxes_of

if TYPE_CHECKING:
    import skfem

    from femctrl.plots.figures import Panels


@dataclass(frozen=True, eq=False, repr=False)
class Steady(Result):
    """A steady state. Calling it gives u, or another field, at any points x.

    It serves as initial data, and as ``about=`` for ``stability``, ``linearize`` and the linear laws.

    Attributes
    ----------
    inputs, outputs, states
        Their values by name.
    error, errors
        The relative change of the fields and outputs from the mesh before, and the absolute change of V and of each
        value above. They are None if the mesh did not adapt.
    resolved
        Whether that error is within the tolerance; None if it is not known.
    """

    inputs: dict[str, float]
    outputs: dict[str, float]
    states: dict[str, float]
    V: float
    error: float | None
    errors: dict[str, float | None]
    resolved: bool | None
    message: str
    #: Not for users: the state as the designs take it
    resting: RestingState
    stem = "steady"
    _in_json = ("inputs", "outputs", "states", "V", "error", "errors", "resolved", "message")
    _for_paraview = ("steady.vtu",)

    def _field(self, name: str | None) -> Field:
        fields = self.resting.state.fields()
        return fields[checks.choice("field", name or next(iter(fields)), fields)]

    def __call__(self, x: ArrayLike, field: str | None = None) -> Array:
        return self._field(field)(x)

    def state(self, field: str | None = None) -> tuple["skfem.Basis", Array]:
        """Return ``(basis, coefficients)`` of a field in scikit-fem, by default the first."""
        return self._field(field).in_skfem()

    def as_initial(self) -> dict[str, object]:
        """Return the plant's fields as a table of initial data."""
        state = self.resting.state
        own = [field for field in state.system.equations.traits if field.of_plant]
        parts = {field: [*map(as_initial, state.field(field.name).components())] for field in own}
        return {field.name: data if field.is_vector else data[0] for field, data in parts.items()}

    def _conclusion(self) -> str:
        return self.message

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Draw each field on axes of its own, and return them."""
        from femctrl.plots.studies import single_fields

        fields = self.resting.state.fields()
        return single_fields([(fields, name, "at rest") for name in fields], axes)

    def _frames(self) -> list[tuple[Frame, dict[str, list[Field]]]]:
        return [(Frame.of(self.resting.state.fields()), fluxes_of(self.resting.state))]


def steady(
    plant: Subject, initial: InitialValue = None, v: object = None, *, progress: Progress = None, **options: object
) -> Steady:
    """Find a steady state, stable or not, by Newton's method; where that fails, follow the plant in pseudo-time first.

    Parameters
    ----------
    plant
        A plant; or a case, whose controller then acts and whose initial data are the guess.
    initial
        The guess, in any form that initial data have. It also gives any amount that the plant conserves.
    v
        The input, which is held in place of any controller. Several are a table by name, or a list in order.
    options
        The keywords of ``simulate``, such as ``controller``, ``mesh`` and ``tolerance``. The mesh is refined
        until the outputs, and the fields in the mean square, change by less than the tolerance.
    """
    case = as_case(plant, options | ({} if initial is None else {"initial": initial}))
    if v is not None:
        names = case.plant().inputs
        values = [0.0] * len(names) if np.isscalar(v) and v == 0 else input_values("v", v, names)
        case = case.changed({"controller": Prescribed(dict(zip(names, values, strict=True))) if any(values) else None})
    loop = case.loop()
    tolerance = case.settings().tolerance
    adapts = case.get("mesh.adapt", True)
    with probing(), reporting_refinement(progress, "steady"):
        state = equilibrium_near(loop, case.first_state(loop.equations))
        found = refined_equilibrium(loop, state, tolerance) if adapts else Equilibrium(state)
    return _described(found, tolerance, RestingState(found.state, case.backend(), not adapts))


def _described(found: Equilibrium, tolerance: float, resting: RestingState) -> Steady:
    state, coarse, change = found
    equations = state.system.equations
    groups = equations.names.inputs, tuple(equations.outputs), equations.names.states
    trees = {name: equations.scope[name] for name in (*(name for group in groups for name in group), "V")}
    values = {name: state.value(tree) for name, tree in trees.items()}
    errors = {name: abs(values[name] - coarse.value(tree)) if coarse else None for name, tree in trees.items()}
    resolved = None if change is None else change <= tolerance
    unknowns = f"{state.system.layout.unknowns:,} unknowns"
    if change is None:
        message = f"A steady state on the first mesh, with {unknowns}. The error of that mesh is not estimated."
    elif resolved:
        message = (
            f"A steady state with {unknowns}. Its fields and outputs changed by a relative {change:.1g} from the "
            "mesh before."
        )
    else:
        message = (
            f"Not resolved: with {unknowns}, the fields or the outputs still changed by a relative "
            f"{change:.1g} from the mesh before, "
            f"and the tolerance is {tolerance:g}."
        )
    message = " ".join([message, *warnings_in(imbalance(state, tolerance))])
    rows = [{"name": name, "value": values[name], "error_estimate": errors[name]} for name in trees]
    inputs, outputs, states = ({name: values[name] for name in group} for group in groups)
    return Steady(rows, inputs, outputs, states, values["V"], change, errors, resolved, message, resting)
