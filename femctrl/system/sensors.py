"""The noise that a controller's own states, fields and events see. It is drawn at each sample, and held."""

from collections.abc import Callable, Sequence

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node
from femctrl.system.measurement import Measurement


class HeldError:
    """The error of one reading, as a function of t."""

    def __init__(self) -> None:
        self.value = 0.0

    def __call__(self, times: Array) -> Array:
        return self.value + 0 * times


class Sensors:
    """Knows the readings that the equations have asked it for. It is false if there are none."""

    def __init__(self) -> None:
        self._errors: dict[Node, HeldError] = {}

    def __bool__(self) -> bool:
        return bool(self._errors)

    def error_of(self, reading: Node) -> HeldError:
        return self._errors.setdefault(reading, HeldError())

    def hold(self, measured: Measurement, draw: Callable[[tuple[int, ...]], Array]) -> None:
        """Take what these errors at the sensors do to each reading."""
        clean = measured.with_errors(lambda shape: 0 * draw(shape))
        noisy = measured.with_errors(draw)
        for reading, error in self._errors.items():
            error.value = noisy[reading] - clean[reading]


class OutputSensors:
    """The errors of some outputs, by name. It is false if there are none."""

    def __init__(self, names: Sequence[str]) -> None:
        self.errors = {name: HeldError() for name in names}

    def __bool__(self) -> bool:
        return bool(self.errors)

    def hold(self, measured: Measurement, draw: Callable[[tuple[int, ...]], Array]) -> None:
        """Take new ones, which do not depend on what is measured."""
        for error, value in zip(self.errors.values(), draw((len(self.errors),)).tolist(), strict=True):
            error.value = value
