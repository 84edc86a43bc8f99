"""The eigenvalues of a sampled loop: the logarithms of its multipliers from one sample to the next, over the period."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from femctrl.base.types import Array
from femctrl.linear.eigen import Eigenpairs, NoSpectrum
from femctrl.linear.model import LinearModel

_MOST_DELAY = 500  # samples, each of which is one more unknown


class SampledMap(NamedTuple):
    """From one sample to the next: first ``sample`` acts, and then ``flow``.

    They act on the reduced state ξ, the held inputs, and the commands that are on their way, the newest last.
    ``to_unknowns`` takes the first two to y.
    """

    sample: Array
    flow: Array
    to_unknowns: Array
    noise: float


def sampled_map(closed: LinearModel, period: float, delay: int) -> SampledMap:
    """``closed`` is the continuous loop, whose law acts ``delay`` samples late."""
    inputs = len(closed.state.inputs)
    if delay * inputs > _MOST_DELAY:
        raise NoSpectrum(
            f"controller.delay is {delay}; the spectrum is found for at most {_MOST_DELAY // inputs} samples"
        )
    model = closed.reduced()
    order = len(model.A)
    held = order + inputs
    to_unknowns = np.hstack([model.basis, model.direct])
    flow = linalg.expm(period * np.block([[model.A, model.B], [np.zeros((inputs, held))]]))
    # First the queue moves on and takes the new command; then the plant flows under the one that has arrived.
    sample = linalg.block_diag(np.eye(order), np.eye(inputs * (delay + 1), k=inputs))
    sample[-inputs:, :held] = closed.law_along(to_unknowns)
    noise = model.noise + 1e-15 * (abs(model.A).sum(axis=1).max() + 1 / period)
    return SampledMap(sample, linalg.block_diag(flow, np.eye(inputs * delay)), to_unknowns, noise)


def sampled_eigenpairs(closed: LinearModel, period: float, delay: int) -> Eigenpairs:
    """Return those of the map of a sampled loop."""
    sample, flow, to_unknowns, noise = sampled_map(closed, period, delay)
    multipliers, vectors = np.linalg.eig(flow @ sample)
    is_alive = abs(multipliers) > 1e-9 * max(abs(multipliers).max(), 1e-4)
    if not is_alive.any():
        raise NoSpectrum("every mode dies out within one sample, to below rounding; the loop is stable")
    values = np.log(multipliers[is_alive].astype(complex)) / period
    modes = to_unknowns @ vectors[: to_unknowns.shape[1], is_alive]
    return Eigenpairs(values, np.full(len(values), noise), modes, np.empty((0, len(values))))
