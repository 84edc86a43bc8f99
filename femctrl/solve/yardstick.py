"""The size of u against which errors are measured: max |u|, wherever that has a meaning."""

import math

from femctrl.fem.operator import Operator
from femctrl.functions import Array
from femctrl.plant import Plant
from femctrl.solve import scales
from femctrl.solve.radau import Step

UNDERFLOW = 1e-145  # below this u is set to zero, since V = ½∫u² is about to underflow
_EXTINCTION = 1e-2
_WASHOUT = 1e-4
_NOTED_PECLET, _FLOORED_PECLET = 40, 200  # between them the tail is cheap to follow, but not to the tolerance


class Yardstick:
    """A relative error cannot be controlled where u starts from zero or goes to zero in finite time.

    So max |u| has a floor in four cases: a source or an input drives a state near zero;
    C or R loses small u to rounding; a sink that is not Lipschitz extinguishes u; or strong
    convection washes u out of the domain, and leaves only the errors of earlier steps.
    """

    def __init__(self, plant: Plant, tolerance: float) -> None:
        self._plant, self._tolerance = plant, tolerance
        self._least = max(plant._noise_level / tolerance, UNDERFLOW)
        self._extinguishes = plant._steep_sink
        self._forced = self._largest = self._envelope = self._washed = 0.0
        self._span = 0.0
        #: When u first became too small to follow, and the size to which its errors are then relative.
        self.floored: tuple[float, float] | None = None

    def expect(self, operator: Operator, target: float, span: float, inputs: float) -> None:
        """Look ahead to the next stop. ``inputs`` is the size of a prescribed v until then."""
        self._forced, self._span = max(scales.forced_size(operator, target, span), 0.01 * inputs), span

    def floor(self, operator: Operator, t: float) -> float:
        if "t" in self._plant._R.uses:
            self._forced = max(self._forced, scales.forced_size(operator, t, self._span))
        return max(self._forced, self._lasting)

    @property
    def _lasting(self) -> float:
        return max(self._least, self._washed, self._extinguishes * _EXTINCTION * self._largest)

    def is_noise(self, size: float) -> bool:
        return size < 100 * self._tolerance * self._lasting

    def is_zero(self, size: float) -> bool:
        level = max(self._washed, self._extinguishes * _EXTINCTION * self._largest)
        return size < max(UNDERFLOW, self._tolerance * level)

    def update(self, operator: Operator, step: Step, size: float, t: float) -> None:
        self._largest = max(self._largest, size)
        if size >= 0.1 * self._envelope:
            self._envelope = max(size, self._envelope)
        elif not self._washed and size and not self._plant._C.is_zero:
            self._follow_fall(operator, step.end.u, step.dt, size, t)
        if size > self._washed / _WASHOUT:
            self._washed = 0.0
        if self.floored is None and UNDERFLOW < self._lasting > 10 * size > 0:
            self.floored = t, self._lasting

    def _follow_fall(self, operator: Operator, u: Array, dt: float, size: float, t: float) -> None:
        """The envelope falls as fast as transport and reaction could make u fall without a washout."""
        length, speed = operator.space.length, scales.speed(operator, u)
        if speed * length < _NOTED_PECLET * self._plant.diffusion:
            self._envelope = size
            return
        self._envelope *= math.exp(-3 * dt * (speed / length + scales.reaction_rate(operator, u, t)))
        if size < _WASHOUT * self._envelope:
            self.floored = self.floored or (t, _WASHOUT * self._envelope)
            if speed * length > _FLOORED_PECLET * self._plant.diffusion:
                self._washed = _WASHOUT * self._envelope
