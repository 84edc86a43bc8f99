"""Convergence studies by mesh, time step or tolerance."""

from typing import TYPE_CHECKING

from femctrl.api.case import Subject
from femctrl.base.progress import Progress, with_a_bar
from femctrl.studies.judgement import QUANTITIES, against, between, final, with_outputs

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femctrl.api.case import Case, as_case
from femctrl.api.run import Run
from femctrl.base import checks
from femctrl.base.types import Entries
from femctrl.expressions.function import Function
from femctrl.model.energy import Actuator
from femctrl.studies.judgement import judge
from femctrl.studies.result import Result

_PARAMETERS = {"mesh": "h", "time": "step", "tolerance": "tolerance"}
_PRINTED = 3  # outputs in the printed table; the files have all
_ROUNDING = 1e-13  # relative, below which an error has no order


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Result):
    """``status`` is ``"converging"``, ``"stalled"`` or ``"not converging"``, the worst over the degrees."""

    by: str
    exact: bool
    status: str
    verdict: str
    #: The plant's outputs, each of which has its change from the level before as its error
    outputs: tuple[str, ...] = ()
    stem = "convergence"

    def _columns(self) -> list[str]:
        early = ["outcome", "t_final"] * any(row["outcome"] != "completed" for row in self.rows)
        names = ("u", *(self.outputs[:_PRINTED] or ["v"]), *["t"] * bool(early))
        pairs = [f"{kind}_{name}" for name in names for kind in ("error", "order")]
        return ["degree", _PARAMETERS[self.by], "dofs", *early, *pairs]

    def _conclusion(self) -> str:
        return self.verdict

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """Errors on log-log axes, with their observed orders."""
        from femctrl.plots.studies import convergence

        return convergence(self.rows, _PARAMETERS[self.by], self.exact, axes)


@with_a_bar
def converge(
    case: Subject,
    by: str = "mesh",
    levels: int = 4,
    *,
    degrees: Sequence[int] | None = None,
    halve: Sequence[str] = (),
    progress: Progress = None,
    **options: object,
) -> Convergence:
    """Refine one discretisation level by level, and judge the errors at ``t_end``.

    Parameters
    ----------
    by
        ``"mesh"`` halves the elements, without adaptation. ``"time"`` halves a fixed step.
        ``"tolerance"`` divides the tolerance by ten, and ends a decade below the case's.
    degrees
        Repeat the study for each; by default the case's, or on a mesh one that leaves room to refine.
    halve
        Further keys to halve at every level, such as ``"controller.sample_period"``.
    progress
        True for a bar, or a function of the number of runs done and their total.
    """
    case = as_case(case, options).set({"solve.times": None, "solve.frames": 2})
    checks.choice("by", by, _PARAMETERS)
    levels = checks.whole("levels", levels, 2, checks.MAX_LEVELS)
    halve = [halve] if isinstance(halve, str) else halve
    degrees = list(dict.fromkeys(np.ravel(_first_degree(case, by, levels) if degrees is None else degrees).tolist()))
    ladders = [_ladder(case.set({"mesh.degree": degree}), by, levels, halve) for degree in degrees]
    given = case.get("plant.exact")
    plant = case.parts().plant
    exact = None if given is None else Function(given, (*plant.axes, "t"), "plant.exact", plant.named_data)
    rows: list[Entries] = []
    outputs = tuple(name for name in plant.outputs if name not in QUANTITIES)
    judgements = []
    for degree, ladder in zip(degrees, ladders, strict=True):
        runs = []
        for _, rung in ladder:
            runs.append(rung.run())
            if callable(progress):
                progress(len(rows) + len(runs), levels * len(degrees))
        found = _rows(runs, _PARAMETERS[by], [size for size, _ in ladder], exact, plant.equations.actuator, outputs)
        status, words = judge(found, by, _PARAMETERS[by], runs[-1], ladder[-1][1], exact is not None)
        status, words = with_outputs(status, words, found, outputs)
        judgements.append((status, f"Degree {degree}: " * (len(degrees) > 1) + words))
        rows += found
    status = max((status for status, _ in judgements), key=["converging", "stalled", "not converging"].index)
    return Convergence(rows, by, exact is not None, status, "\n".join(words for _, words in judgements), outputs)


def _first_degree(case: Case, by: str, levels: int) -> int:
    """Return the case's degree. Where femctrl chooses it, it is one at which the finest mesh stays of a usual size."""
    settings = case.settings()
    if by != "mesh" or not (settings.max_degree and settings.max_unknowns):
        return settings.degree
    backend = case.backend()
    equations = case.loop().equations
    room = settings.max_unknowns / 2 ** (backend.dimension * (levels - 1))
    return max(
        (degree for degree in range(2, settings.degree + 1) if backend.values_in_a_frame(equations, degree) <= room),
        default=1,
    )


def _ladder(case: Case, by: str, levels: int, halve: Sequence[str]) -> list[tuple[float, Case]]:
    """The refined parameter and the case of each level, all checked before any is run."""
    t_end = case.t_end
    equations = case.loop().equations
    backend = case.backend()
    # From the finest on, so that one which is too large is refused before any is made
    halvings = reversed(range(levels if by == "mesh" else 0))
    meshes = {times: backend.halved(times, equations, case.settings().degree) for times in halvings}
    lags = [delay.lag for delay in equations.delays]
    step = case.get("solve.step", min(t_end, case.get("controller.sample_period", t_end), *lags) / 4)
    if by == "time":
        checks.between("the finest level's steps", t_end / step * 2 ** (levels - 1), 0, checks.MAX_FIXED_STEPS)
    loosest = min(max(case.settings().tolerance / 10, 1e-12) * 10.0 ** (levels - 1), 1e-2)
    ladder = []
    for level in range(levels):
        changes: Entries = {}
        for key in halve:
            if not isinstance(case.get(key), float):
                raise ValueError(f"{key} cannot be halved: the case does not give it a real number")
            changes[key] = case.get(key) / 2**level
        if by == "mesh":
            nodes, size = meshes[level]
            changes |= {"mesh.nodes": nodes, "mesh.adapt": False}
        elif by == "time":
            size = changes["solve.step"] = step / 2**level
        else:
            size = changes["solve.tolerance"] = float(f"{loosest / 10**level:.12g}")
        ladder.append((size, case.set(changes)))
    return ladder


def _rows(
    runs: list[Run],
    parameter: str,
    sizes: list[float],
    exact: Function | None,
    actuator: Actuator,
    outputs: Sequence[str],
) -> list[Entries]:
    rows: list[Entries] = []
    for level, run in enumerate(runs):
        against_exact = exact is not None and run.outcome == "completed"
        if exact is not None and against_exact:
            found = against(exact, run, actuator)
        else:
            found = between(run, runs[level - 1]) if level else {}
        last = final(run)
        row = {
            "degree": run.case["mesh"]["degree"],
            "level": level,
            parameter: sizes[level],
            "dofs": run.max_dofs,
        }
        row |= {
            "steps": run.steps,
            "outcome": run.outcome,
            "t_final": run.t_final,
            "v": last.v,
            "ux": last.ux,
            "V": last.V,
        }
        ends = {name: float(run.history[name][-1]) for name in outputs}
        found = found | {name: abs(value - rows[-1][name]) for name, value in ends.items() if level}
        row |= ends
        sizes_of = {name: abs(run.history[name]).max() for name in (*outputs, "V")}
        peak = max(each.peak()[0] for each in run.record.frames[-1].fields.values())
        gains = {}
        for name in (*QUANTITIES, *outputs):
            error = found.get(name)
            rounding = _ROUNDING * sizes_of.get(name, peak * (name in ("u", "max")))
            before = rows[-1][f"error_{name}"] if level else None
            gains[name] = before / error if before and error and error > rounding else 0.0
            order = math.log(gains[name]) / math.log(sizes[level - 1] / sizes[level]) if gains[name] else None
            row |= {f"error_{name}": error, f"order_{name}": order}
        # Richardson: changes that fall by a factor g each level have change / (g − 1) still to come.
        rest = {name: 1 / (gain - 1) for name, gain in gains.items() if gain > 1.2 and not against_exact}
        row["richardson_error_u"] = found["u"] * rest["u"] if "u" in rest else None
        for name, column in (("v", "v"), ("ux", "ux"), ("V", "V"), ("t", "t_final")):
            limit = row[column] + (row[column] - rows[-1][column]) * rest[name] if name in rest else None
            row[f"richardson_{column}"] = limit
        rows.append(row)
    return rows
