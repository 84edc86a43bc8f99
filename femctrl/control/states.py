"""A law's own states in a user's loop, where no simulation solves for them."""

import numpy as np

from femctrl.base.arrays import Array
from femctrl.model.parts import Parts
from femctrl.system.measurement import Measurement


def with_law_states(parts: Parts, previous: Measurement | None, now: Measurement) -> Measurement:
    """Return a measurement with a law's states, which are integrated from the previous sample if there is one.

    Between the samples their rates are interpolated linearly, which is the trapezoidal rule for an integral.
    """
    from scipy.integrate import solve_ivp  # slow to import

    if previous is None or not parts.states:
        return now.including(parts)
    names = list(parts.states)
    before = {name: previous.states[name] for name in names}
    frozen = now.including(parts, before)
    span = now.t - previous.t
    if not span > 0:
        raise ValueError(
            f"a law with states needs samples at increasing times, but t = {now.t:g} follows {previous.t:g}"
        )

    def rates(share: float, values: Array) -> Array:
        states = dict(zip(names, values.tolist(), strict=True))
        return span * ((1 - share) * np.array(previous.rates_of(states)) + share * np.array(frozen.rates_of(states)))

    start = np.array(list(before.values()))
    size = abs(start) + abs(rates(0.0, start)) + abs(rates(1.0, start))
    solution = solve_ivp(rates, (0, 1), start, "LSODA", rtol=1e-8, atol=1e-10 * size + 1e-300)
    return now.including(parts, dict(zip(names, solution.y[:, -1].tolist(), strict=True)))
