"""What a controller is, and what the built-in laws share."""

from typing import Any, Protocol, Self

import numpy as np

from femctrl import checks
from femctrl.fem.measure import Measurement
from femctrl.functions import PYTHON_OBJECT, Function, Given, class_k
from femctrl.plant import Plant


class Controller(Protocol):
    """Any callable that takes a measurement and returns v.

    In a continuous loop it is called at trial states, out of time order, so it must keep no state.
    """

    def __call__(self, measurement: Measurement, /) -> float: ...


class Law:
    """A controller designed for a plant, possibly with another ε than the plant has."""

    def __init__(self, plant: Plant, assumed_diffusion: float | None, alpha: Given = "V") -> None:
        if not isinstance(plant, Plant):
            raise ValueError(f"plant must be a femctrl.Plant, not {checks.shown(plant)}")
        self._plant, self._alpha = plant, class_k(alpha)
        self._diffusion = plant.diffusion
        if assumed_diffusion is not None:
            self._diffusion = checks.positive("assumed_diffusion", assumed_diffusion)
        self._keys: dict[str, Any] = {"alpha": self._alpha.text, "assumed_diffusion": self._diffusion}

    def __call__(self, measurement: Measurement, /) -> float:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._keys.items() if k != 'law')})"

    def _continuous_from(self, start: Measurement) -> Self:
        """The law that a continuous loop follows from this first state."""
        return self


class Prescribed:
    """The input v(t), without feedback: an expression in ``t``, a number or a callable."""

    def __init__(self, value: Given) -> None:
        self._value = Function(value, ("t",), "value")
        self._keys = {"law": "prescribed", "value": self._value.text}

    def __call__(self, measurement: Measurement, /) -> float:
        return float(self._value(np.float64(measurement.t)))


def input_of(controller: Controller, measurement: Measurement) -> float:
    """Call a controller, and insist on one real number."""
    v: Any = controller(measurement)
    if not isinstance(v, float):
        if np.size(v) != 1 or np.asarray(v).dtype.kind not in "iuf":
            raise ValueError(f"a controller must return one real number, not {checks.shown(v)}")
        v = np.asarray(v).item()
    return float(v)


def case_keys(controller: Any) -> dict[str, Any]:
    """The ``controller`` section of a case that describes it."""
    return {"law": "none"} if controller is None else dict(getattr(controller, "_keys", {"law": PYTHON_OBJECT}))
