"""Several controllers on one plant."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from femctrl.plots.figures import Panels

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from femctrl.api.case import Case
from femctrl.api.run import Run
from femctrl.control.protocol import Controller
from femctrl.expressions.function import Given
from femctrl.model.base import BasePlant
from femctrl.studies.result import Result
from femctrl.studies.search.threshold import NoThreshold, threshold
from femctrl.studies.sweep import figures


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
        ]

    def plot(self, axes: "Panels | None" = None) -> "Panels":
        """V and v of every run, on two axes."""
        from femctrl.plots.studies import comparison

        return comparison(self.runs, axes)


def compare(
    plant: BasePlant,
    initial: Given,
    t_end: float,
    controllers: Mapping[str, Controller | None],
    *,
    bracket: tuple[float, float] | None = None,
    precision: float = 1e-3,
    by: str = "behaviour",
    **options: Any,
) -> Comparison:
    """Run each controller, with None for the open loop. ``options`` are those of ``simulate``.

    With a ``bracket`` of factors on u₀, the factor at which each loop's behaviour changes is found too, to the
    relative ``precision``; ``by`` is that of ``threshold``. Where there is none, its cell says why.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise ValueError("controllers must map names to controllers, as in {'open loop': None, 'LQR': LQR(plant)}")
    cases = {str(name): Case.of(plant, initial, t_end, law, **options) for name, law in controllers.items()}
    runs = {name: case.run() for name, case in cases.items()}
    rows = []
    for name, run in runs.items():
        try:
            found: Any = None if bracket is None else threshold(cases[name], *bracket, precision=precision, by=by).value
        except NoThreshold as error:
            found = error.brief
        rows.append({"controller": name} | figures(run) | {"threshold": found})
    return Comparison(rows, runs)
