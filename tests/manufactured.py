"""Seeded problems with known solutions: sums of Gaussian bumps that move, and waves that fade."""

import numpy as np

import femctrl as fc
from femctrl.expressions.function import Function


def _bump(random):
    size, width = random.choice([-1, 1]) * random.uniform(0.5, 2), 10 ** random.uniform(-2, -0.8)
    start, speed, rate = random.uniform(0.15, 0.5), random.uniform(-0.1, 0.5), random.uniform(-0.5, 2)
    s = f"((x - {start} - {speed}*t)/{width})"
    u = f"{size}*exp(-{s}^2 - {rate}*t)"
    return u, f"{u}*(2*{speed / width}*{s} - {rate})", f"{u}*(-2*{s}/{width})", f"{u}*(4*{s}^2 - 2)/{width**2}"


def _wave(size, k, rate, phase):
    u = f"{size}*exp(-{rate}*t)*sin({k}*x + {phase})"
    return u, f"-{rate}*{u}", f"{size * k}*exp(-{rate}*t)*cos({k}*x + {phase})", f"-{k * k}*{u}"


def problem(seed, slow_size=None):
    """A plant, and its solution as text. Each part is (u, u_t, u_x, u_xx)."""
    random = np.random.default_rng(seed)
    size = 10 ** random.uniform(-3, 0)
    slow = _wave(slow_size or size, random.uniform(1, 5), random.uniform(0, 2), random.uniform(0, 6))
    fast = _wave(1.0, random.uniform(10, 40), random.uniform(5, 60), random.uniform(0, 6))
    parts = [slow, _bump(random) if seed % 2 else fast]
    u, u_t, u_x, u_xx = ("(" + " + ".join(texts) + ")" for texts in zip(*parts, strict=True))
    eps, drift, k = 10 ** random.uniform(-2.5, 0), random.uniform(-1, 1), random.choice([0, 0.5])
    capacity = random.choice(["1", "1 + x", "1 + u^2/4"])
    # a = eps (1 + k x) and C = drift u²/2
    source = f"({capacity.replace('u', u)})*{u_t} - {eps}*((1 + {k}*x)*{u_xx} + {k}*{u_x}) - {drift}*{u}*{u_x}"
    ends = [f"u = {u}", f"u_x = {u_x}", f"u_x + {{0}}*u^3 = {u_x} + {{0}}*{u}^3"]
    left, right = (random.choice(ends).format(sign) for sign in (-1, 1))
    plant = fc.Plant(
        f"{eps}*(1 + {k}*x)", f"{drift}*u^2/2", source, capacity=str(capacity), left=str(left), right=str(right)
    )
    return plant, u


def frame_errors(seed, tolerance, slow_size=None):
    """The run, and each frame's largest error over the tolerance times the solution's size then."""
    plant, text = problem(seed, slow_size)
    exact, x = Function(text, ("x", "t"), "exact"), np.linspace(0, 1, 2001)
    run = fc.simulate(plant, text.replace("*t", "*0"), 1, tolerance=tolerance, frames=(2, 11, 101)[seed % 3])
    known = [exact(x, t) for t in run.times]
    return run, np.array(
        [abs(run(x, t) - u).max() / abs(u).max() / tolerance for t, u in zip(run.times, known, strict=True)]
    )


def carried_bump_errors(seed, tolerance):
    """The same errors for a Gaussian that a flow carries."""
    width, speed, start, eps = np.random.default_rng(seed).uniform([-2, 0, 0.35, -5], [-1.4, 0.25, 0.4, -3.4])
    width, eps, x = 10**width, 10**eps, np.linspace(0, 1, 2001)
    run = fc.simulate(fc.Plant(eps, f"-{speed}*u"), f"exp(-((x - {start})/{width})^2)", 1, tolerance=tolerance)
    errors = []
    for t in run.times:
        spread = width**2 + 4 * eps * t
        exact = np.exp(-((x - start - speed * t) ** 2) / spread) * width / spread**0.5
        errors.append(abs(run(x, t) - exact).max() / exact.max() / tolerance)
    return np.array(errors)
