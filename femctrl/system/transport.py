"""How fast each field spreads, travels and reacts, and the time scales that follow."""

from typing import Any, NamedTuple

from femctrl.base.arrays import Array

NO_RATE = 1e-150  # that of a diffusion that vanishes somewhere


class FieldTransport(NamedTuple):
    """Each element's least a/c, largest speed and largest c; the reaction's rate; and the equation's highest term."""

    diffusivity: Array
    speed: Array
    capacity: Array
    rate: float
    order: int
    spreading: float  # that term's coefficient, over c
    spreads: bool = True  # false for waves, without diffusion, and for an elliptic field, whose c counts as 1 here
    is_wave: bool = False  # its inertia, if it has one, counts as c

    def frequency(self, wavenumber: Any) -> Any:
        """Of a wave: that of a string, and that of a beam besides."""
        return self.speed.max() * wavenumber + (self.order == 4) * self.spreading**0.5 * wavenumber**2


Transport = list[FieldTransport]


def time_scales(moves: Transport, length: float) -> list[float]:
    """Return the time in which each field spreads or travels over a length. If none does, that is the unit of time."""
    rates = []
    for field in moves:
        if field.is_wave:
            rates.append(field.frequency(1 / length))
        elif field.spreads:
            rates.append(field.spreading / length**field.order)
    return [1 / rate for rate in rates if rate > NO_RATE] or [1.0]
