"""Several controllers on one plant."""

from typing import TYPE_CHECKING

from femctrl.api.case import Subject, as_case
from femctrl.base.progress import Progress, with_a_bar
from femctrl.base.types import Entries
from femctrl.expressions.function import InitialValue

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

from collections.abc import Mapping
from dataclasses import dataclass

from femctrl.api.run import Run
from femctrl.control.protocol import Controller
from femctrl.studies.result import Result
from femctrl.studies.sweep import figures
from femctrl.studies.threshold import NoThreshold, threshold


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """One row for each controller; ``runs`` holds their runs by name."""

    runs: dict[str, Run]
    stem = "comparison"

    def _columns(self) -> list[str]:
        return [
            "controller",
            "behaviour",
            "outcome",
            "t_final",
            "decay_rate",
            "effort",
            "peak_input",
            "updates",
            "threshold",
            "separates",
        ]

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """V and v of every run, on two axes."""
        from femctrl.plots.studies import comparison

        return comparison(self.runs, axes)


@with_a_bar
def compare(
    plant: Subject,
    initial: InitialValue = None,
    t_end: float | None = None,
    controllers: Mapping[str, Controller | None] | None = None,
    *,
    bracket: tuple[float, float] | None = None,
    precision: float = 1e-3,
    by: str = "behaviour",
    progress: Progress = None,
    **options: object,
) -> Comparison:
    """Run each controller, with None for the open loop. ``options`` are those of ``simulate``.

    With a ``bracket`` of factors on u₀, the factor at which each loop's behaviour changes is found too, to the
    relative ``precision``; ``by`` is that of ``threshold``. The column "separates" has the answers below and above it.
    Where there is none, its cell says why.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise ValueError("controllers must map names to controllers, as in {'open loop': None, 'LQR': LQR(plant)}")
    options |= {name: value for name, value in (("initial", initial), ("t_end", t_end)) if value is not None}
    cases = {str(name): as_case(plant, options | {"controller": law}) for name, law in controllers.items()}
    runs = {}
    rows = []
    for name, case in cases.items():
        runs[name] = run = case.run()
        cells: Entries = {"threshold": None, "separates": None}
        try:
            if bracket is not None:
                found = threshold(case, *bracket, precision=precision, by=by)
                cells = {"threshold": found.value, "separates": " | ".join(found.answers)}
        except NoThreshold as error:
            cells["threshold"] = error.brief
        rows.append({"controller": name} | figures(run) | cells)
        if callable(progress):
            progress(len(rows), len(cases))
    return Comparison(rows, runs)
