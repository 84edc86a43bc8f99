"""A plant's lowest modes, in order."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femctrl.analysis.closedloop import refusing_as_no_spectrum
from femctrl.api.case import Subject, as_case
from femctrl.base import checks
from femctrl.base.progress import Progress, reporting_refinement
from femctrl.base.types import TINY, Array
from femctrl.control.protocol import Prescribed
from femctrl.expressions.function import probing
from femctrl.linear.refinement import Finding, needs_of, settled
from femctrl.linear.roots import lowest_roots
from femctrl.studies.result import Result
from femctrl.studies.stability import checked_steady, resting_state
from femctrl.studies.steady import Steady
from femctrl.system.field import Field, Frame
from femctrl.system.measurement import fluxes_of
from femctrl.system.system import State

if TYPE_CHECKING:
    import skfem

    from femctrl.plots.figures import Panels

_MOST_MODES = 100
_MULTIPLE = 6  # equal eigenvalues that are all found; a free body has so many at zero
_TIGHTEST = 1e-9  # the relative accuracy aimed at, whatever the tolerance


@dataclass(frozen=True, eq=False, repr=False)
class Modes(Result):
    """The lowest modes, with one for each conjugate pair of ``eigenvalues`` λ.

    Attributes
    ----------
    frequencies, damping
        |λ| in radians per unit of time, and the ratio −Re λ / |λ|. That is 1 for a mode that only decays.
    error
        The largest relative change of an eigenvalue from the mesh before, or None if the mesh did not adapt.
    """

    frequencies: Array
    damping: Array
    eigenvalues: Array
    error: float | None
    _shapes: list[State]

    stem = "modes"
    _in_json = ("frequencies", "damping", "error")
    _for_paraview = ("modes.vtu",)

    def state(self, k: int, field: str | None = None) -> tuple["skfem.Basis", Array]:
        """Return ``(basis, coefficients)`` of the mode k, counted from 0. It is the real part, and its peak is 1."""
        fields = self._shapes[checks.whole("k", k, 0, len(self._shapes) - 1)].fields()
        return fields[checks.choice("field", field or next(iter(fields)), fields)].in_skfem()

    def _conclusion(self) -> str:
        if self.error is None:
            return "The modes are those of the first mesh, whose error is not estimated."
        return f"The eigenvalues changed by a relative {self.error:.1g} from the mesh before."

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Draw the first few modes, each on axes of its own, and return them."""
        from femctrl.plots.studies import single_fields

        main = self._shapes[0].system.equations.names.main
        rates = [f"{each.real:.4g}" + f" ± {each.imag:.4g}i" * bool(each.imag) for each in self.eigenvalues]
        panels = [(shape.fields(), main, f"mode {k}, λ = {rates[k]}") for k, shape in enumerate(self._shapes[:4])]
        return single_fields(panels, axes)

    def _frames(self) -> list[tuple[Frame, dict[str, list[Field]]]]:
        fields = {f"{name}_{k}": each for k, shape in enumerate(self._shapes) for name, each in shape.fields().items()}
        fluxes = {
            f"{name}_{k}": each for k, shape in enumerate(self._shapes) for name, each in fluxes_of(shape).items()
        }
        return [(Frame.of(fields), fluxes if self._shapes[0].system.equations.is_linear else {})]


class _Lowest(NamedTuple):
    """One mesh's lowest eigenvalues, their vectors as rows, and their relative change from the mesh before."""

    values: Array
    vectors: Array
    state: State
    error: float | None = None


def modes(
    plant: Subject, count: int = 6, *, about: Steady | None = None, progress: Progress = None, **options: object
) -> Modes:
    """Find a plant's lowest modes, with its inputs held, to the tolerance.

    Parameters
    ----------
    about
        A steady state from ``steady``. By default it is zero, or the one that Newton's method finds from the data.
    options
        The keywords of ``simulate``, such as ``mesh``. A case's controller plays no part.
    """
    count = checks.whole("count", count, 1, _MOST_MODES)
    case = as_case(plant, options).changed({"controller": None})
    if about is not None:
        held = Prescribed(checked_steady(about).inputs) if any(about.inputs.values()) else None
        case = case.changed({"controller": held} | ({} if options else {"mesh": about.resting.backend.mesh}))
    loop = case.loop()
    accuracy = max(case.settings().tolerance, _TIGHTEST)

    def examine(state: State, before: _Lowest | None) -> Finding[_Lowest]:
        roots, chosen = lowest_roots(loop.linearised(state), count, accuracy / 10, _MULTIPLE)
        found = _Lowest(roots.values[chosen], roots.modes(chosen), state)
        if before is None or len(before.values) < count or len(chosen) < count:
            return Finding(found, needs_of(state, found.vectors))
        sizes = np.maximum(abs(found.values), accuracy**0.5 * abs(found.values).max())
        error = float((np.maximum(abs(found.values - before.values) - abs(roots.noise[chosen]), 0) / sizes).max())
        return Finding(found._replace(error=error), needs_of(state, found.vectors), error / accuracy)

    with probing(), refusing_as_no_spectrum(), reporting_refinement(progress, "modes"):
        rest = resting_state(case, loop, about)
        most_unknowns = loop.meshes.most_unknowns(loop.equations, is_quick=False)
        if case.get("mesh.adapt", True):
            first = loop.carried(loop.meshes.first_level(rest, most_unknowns), rest)
            found = settled(loop.meshes, first, loop.carried, examine, most_unknowns).value
        else:
            found = examine(rest, None).value
    frequencies = abs(found.values)
    damping = -found.values.real / (frequencies + TINY)
    rows = [
        {"mode": k, "frequency": float(frequencies[k]), "damping": float(damping[k])} for k in range(len(frequencies))
    ]
    return Modes(rows, frequencies, damping, found.values, found.error, [_shape(found.state, y) for y in found.vectors])


def _shape(state: State, vector: Array) -> State:
    main = vector[state.system.layout.slices[state.system.equations.names.main]]
    scaled = vector / (main[abs(main).argmax()] or 1)
    return state._replace(y=scaled.real.copy())
