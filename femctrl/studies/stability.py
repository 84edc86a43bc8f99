"""The spectrum of a loop near its steady state."""

from typing import TYPE_CHECKING

from femctrl.analysis.equilibrium import linearisable_near, require_linearisable
from femctrl.analysis.spectrum import Aim
from femctrl.analysis.waves import any_spectrum
from femctrl.api.case import Subject
from femctrl.base.progress import Progress, reporting_refinement
from femctrl.base.types import Entries
from femctrl.expressions.function import probing
from femctrl.system.system import State

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from femctrl.analysis.closedloop import ClosedLoopAnalysis
from femctrl.analysis.equilibrium import spectrum_about, spectrum_of
from femctrl.analysis.spectrum import Spectrum, confirmed
from femctrl.api.case import Case, as_case
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.simulation.record import Record
from femctrl.studies.result import Result
from femctrl.studies.steady import Steady
from femctrl.system.field import Field, Frame

WORDS = {True: "stable", False: "unstable", None: "undecided"}
_LISTED, _PRINTED = 40, 6  # eigenvalues
_GUESS_TOLERANCE = 1e-4  # of the run that only leads Newton's method to the steady state


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Result):
    """``growth_rate`` and ``frequency`` are the leading eigenvalue's real part, and the size of its imaginary part.

    ``stable`` is True where all modes are counted and decay, False where one is confirmed not to, and otherwise None.
    ``error`` is the estimated error of the growth rate, or None on a mesh that does not adapt.
    ``steady`` has the inputs, V, the outputs and the states at the steady state. For a sampled loop an eigenvalue is
    the logarithm of a multiplier, over the period.
    """

    stable: bool | None
    growth_rate: float
    frequency: float
    error: float | None
    eigenvalues: Array
    steady: dict[str, float]
    message: str
    _errors: Array
    _outputs: tuple[str, ...]
    _mode: dict[str, tuple[Field, ...]]
    _steady_fields: dict[str, Field]
    _weighed: list[str]  # the fields, without a pressure
    stem = "stability"
    _in_json = ("stable", "growth_rate", "frequency", "error", "message", "steady")
    _for_paraview = ("stability.vtu",)

    def mode(self, x: ArrayLike, field: str | None = None) -> Array:
        """Return the leading mode of a field, by default u. It is complex, and its largest value is 1."""
        real, imaginary = self._mode[field or next(iter(self._mode))]
        return real(x) + 1j * imaginary(x)

    @property
    def word(self) -> str:
        """ "stable", "unstable" or "undecided"."""
        return WORDS[self.stable]

    def __str__(self) -> str:
        pairs = zip(self.rows[:_PRINTED], self._errors, strict=False)
        shown = Result(
            [{name: float(confirmed(part, error)) for name, part in row.items()} for row, error in pairs]
        ).table()
        return f"{self.message}\n\n{shown}"

    __repr__ = __str__

    def _conclusion(self) -> str:
        return self.message

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """The eigenvalues and the leading mode, on two axes."""
        from femctrl.plots.studies import mode_on_line, mode_on_mesh, spectrum

        space = next(iter(self._mode.values()))[0].space
        title = self.message.split(". ")[0]
        axes = spectrum(self.eigenvalues, title, axes)
        if space.dimension == 1:
            ends = space.vertices[:, 0]
            x = np.linspace(ends[:-1], ends[1:], 25, axis=1).ravel()
            mode_on_line(axes[1], x, {name: self.mode(x, name) for name in self._mode})
        else:
            mode_on_mesh(axes[1], {name: self._mode[name][0] for name in self._weighed}, self.frequency > 0)
        return axes

    def _frames(self) -> list[tuple[Frame, dict[str, list[Field]]]]:
        real = {f"mode_{name}": parts[0] for name, parts in self._mode.items()}
        imaginary = {f"mode_{name}_imaginary": parts[1] for name, parts in self._mode.items() if self.frequency}
        return [(Frame.of(self._steady_fields | real | imaginary), {})]

    def _more_in_json(self) -> Entries:
        return {
            "v": next(iter(self.steady.values())),
            "outputs": {name: self.steady[name] for name in self._outputs},
            "eigenvalues": np.column_stack([self.eigenvalues.real, self.eigenvalues.imag]),
        }


def checked_steady(about: object) -> Steady:
    if not isinstance(about, Steady):
        raise ValueError(f"about must be a steady state from femctrl.steady, not {checks.shown(about)}")
    return about


def resting_state(case: Case, loop: ClosedLoopAnalysis, about: Steady | None = None) -> State:
    """Return the steady state near ``about``; or else zero if that is one, or the one near the initial data."""
    zero = loop.zero(case.get("solve.t_end", 1.0))
    is_zero = about is None and not loop.switch and loop.is_steady(zero)
    return linearisable_near(loop, zero if is_zero else case.first_state(loop.equations, about))


def spectrum_of_case(case: Case, loop: ClosedLoopAnalysis, about: Steady | None, is_trial: bool = False) -> Spectrum:
    """Return that of a case's loop, as ``stability`` describes."""
    aim = Aim(case.settings().tolerance, is_trial=is_trial)
    is_linear = loop.law is None and loop.equations.is_linear
    if about is not None:
        checked_steady(about)
        return spectrum_about(loop, case.first_state(loop.equations, about), aim, case.get("mesh.adapt", True))

    if is_linear and is_trial:  # it has the same spectrum about any state
        with probing():
            require_linearisable(loop, zero := loop.zero(case.get("solve.t_end", 1.0)))
            return any_spectrum(loop, zero, aim)
    if is_linear or case.get("solve.t_end") is None:  # no run is needed
        with probing():
            return any_spectrum(loop, resting_state(case, loop), aim)

    def record() -> Record:
        rough = {"solve.tolerance": max(aim.tolerance, _GUESS_TOLERANCE), "solve.times": None, "solve.frames": 41}
        return case.set(rough).run().record

    return spectrum_of(loop, case.t_end, aim, record)


def stability(case: Subject, *, about: Steady | None = None, progress: Progress = None, **options: object) -> Stability:
    """Linearise a case's loop, continuous or sampled, and find its eigenvalues to the case's tolerance.

    That is about zero if zero is a steady state, and otherwise about the steady state that Newton's method finds
    from the last part of the run. The loop must be differentiable there.

    Parameters
    ----------
    about
        A steady state of the loop, from ``steady``, in place of those. If the case has ``mesh.adapt = false`` too,
        the eigenvalues are those of its mesh as it is.
    """
    case = as_case(case, options)
    with reporting_refinement(progress, "stability"):
        found = spectrum_of_case(case, case.loop(), about)
    state = found.steady
    eigenvalues = found.eigenvalues[:_LISTED]
    equations = found.steady.system.equations
    rate = float(eigenvalues[0].real)
    frequency = float(abs(eigenvalues[0].imag))
    steady = {
        name: found.steady_value(name)[0]
        for name in (*equations.names.inputs, "V", *equations.outputs, *equations.names.states)
    }
    weighed = [name for name in equations.names.fields if name not in equations.names.multipliers]
    everywhere = np.concatenate([found.mode[state.system.layout.slices[name]] for name in weighed])
    scaled = found.mode / (everywhere[abs(everywhere).argmax()] or 1)
    parts = scaled.real.copy(), scaled.imag.copy()
    mode = {name: tuple(state.system.field(part, name) for part in parts) for name in equations.names.fields}
    rows = [{"real": float(value.real), "imaginary": float(value.imag)} for value in eigenvalues]
    outputs = tuple(equations.outputs)
    message = spectrum_in_words(found)
    return Stability(
        rows,
        found.stable,
        rate,
        frequency,
        None if found.steady is found.coarse else float(found.rate_errors[0]),
        eigenvalues,
        steady,
        message,
        found.errors,
        outputs,
        mode,
        state.fields(),
        weighed,
    )


def steady_state_in_words(found: Spectrum) -> str:
    """Return where a loop is linearised."""
    if not found.steady.y.any():
        return "u = 0"
    equations = found.steady.system.equations
    names = (*equations.names.inputs[:6], *list(equations.outputs)[:6])
    return "the steady state with " + ", ".join(f"{n} = {confirmed(*found.steady_value(n))}" for n in names)


def spectrum_in_words(found: Spectrum) -> str:
    """Return the verdict, with the leading mode and where the loop is linearised."""
    leading = found.eigenvalues[0]
    error = float(found.rate_errors[0])
    about = f"The loop is linearised about {steady_state_in_words(found)}"
    if found.stable is None:
        reason = found.gap or f"the leading mode's rate is 0 ± {abs(leading.real) + error:.1g}"
        return (
            f"undecided: {reason}. A first mesh that is finer where the modes live, or a run, may decide it. {about}."
        )
    if leading.real == -np.inf:
        return (
            "stable: no mode lasts, so every disturbance is gone in a finite time. "
            f"{about}, and a reflection below about 1e-4 looks like none."
        )
    rate = confirmed(leading.real, error)
    word, motion = {
        -1: ("stable", f"the slowest mode decays like exp({rate} t)"),
        0: ("marginal, so not stable", "the leading mode neither grows nor decays"),
        1: ("unstable", f"{'a' if found.gap else 'the leading'} mode grows like exp({rate} t)"),
    }[found.sign()]
    if found.is_essential:
        motion = motion.replace("slowest mode", "leading mode") + ", which is the limit of ever faster waves"
    elif abs(leading.imag) > 10 * found.errors[0]:
        motion += f", with the frequency {confirmed(abs(leading.imag), found.errors[0])}"
    accuracy = f"the rate is good to {error:.1g}"
    if found.steady is found.coarse:
        accuracy = "the eigenvalue is that of the first mesh, whose error is not estimated"
    return f"{word}: {motion}. {about}, and {accuracy}." + f" Another may grow faster: {found.gap}." * bool(found.gap)
