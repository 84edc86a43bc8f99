"""Solutions in closed form, and small helpers."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
X = np.linspace(0, 1, 1001)


def mode(x, t):
    """The continuous quadratic loop of exact-mode."""
    return np.exp(-t / 2 - 2 * x) * np.sin(np.sqrt(6) * (1 - x))


def cole_hopf(x, t, eps=0.01 / np.pi):
    """Burgers' equation from −sin(πx)."""
    z = np.linspace(-14, 14, 2001)
    y = x[:, None] - np.sqrt(4 * eps * t) * z
    logs = -np.cos(np.pi * y) / (2 * np.pi * eps) - z**2
    return -np.average(np.sin(np.pi * y), axis=1, weights=np.exp(logs - logs.max(axis=1)[:, None]))


def heat(coefficient, x, t):
    """u_t = u_xx from the data Σ coefficient(k) sin(k x), with k = nπ."""
    k = np.pi * np.arange(1, 2001)
    return np.sin(np.outer(x, k)) @ (coefficient(k) * np.exp(-(k**2) * t))


def unit_step(x, t):
    """u_t = u_xx from zero, with u(0) = 1 from t = 0 on."""
    return 1 - x - heat(lambda k: 2 / k, x, t) if t > 0 else 0 * x


def at(run, t, column):
    index = abs(run.history["t"] - t).argmin()
    assert np.isclose(run.history["t"][index], t, rtol=1e-9, atol=0)
    return run.history[column][index]


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def dense(band):
    n, p = len(band), band.shape[1] // 2
    i, j = np.indices((n, n))
    return np.where(abs(i - j) <= p, band[j, (p + i - j).clip(0, 2 * p)], 0)
