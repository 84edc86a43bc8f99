"""Whether a mesh holds every mode that could lead, and what the next mesh needs if it does not."""

import numpy as np

from femctrl.base.types import Array
from femctrl.linear.border import Reach
from femctrl.linear.dispersion import coarse_cells
from femctrl.linear.eigen import Eigenpairs
from femctrl.linear.model import LinearModel
from femctrl.system.backend import Needs

_BESIDE = 1e-3  # of an eigenvalue's size, by which a shift keeps away from it
_NORMAL = 30.0  # the condition number up to which a mode's own errors show where to refine
_FOLLOWED = 3  # leading modes for which the next mesh is made


class Coverage:
    """Follows a series of meshes. Between its samples a law closes no loop through the border."""

    def __init__(self, is_sampled: bool) -> None:
        self._is_sampled = is_sampled
        self._reach: Reach | None = None

    def review(self, model: LinearModel, pairs: Eigenpairs) -> tuple[Needs, str | None]:
        """Return what the next mesh needs, and in words what this one may have missed."""
        state = model.state
        modes = pairs.right.T[np.argsort(-pairs.values.real)[:_FOLLOWED]]
        is_coarse = coarse_cells(state, pairs.values.real.max())
        gap = None
        if is_coarse.any():
            size = state.system.space.sizes[is_coarse].max()
            gap = f"the equations allow a faster mode that is too fine for cells of the size {size:.2g}"
        responses = modes[:0].real
        if not self._is_sampled:
            coarser = self._reach
            self._reach = reach = model.reach
            if reach.rates.size and not (coarser and reach.agrees_with(coarser)):
                responses = reach.responses
                gap = f"the feedback is strong up to rates of about {reach.rates[-1]:.0e}, which no mesh resolved"
        travels = any(field.travels for field in state.system.equations.traits)
        if travels and _condition_number(model, pairs) > _NORMAL:  # errors then count most where the mode is least
            is_coarse = np.ones_like(is_coarse)
        return Needs(state, modes, responses, is_coarse), gap


def _condition_number(model: LinearModel, pairs: Eigenpairs) -> float:
    """Return that of the leading eigenvalue, from its left and right eigenvectors."""
    left = _left_eigenvector(model, pairs)
    right = pairs.right[:, pairs.values.real.argmax()]
    squares = [abs(np.vdot(each, model.mass_times(each))) for each in (left, right)]
    return float(np.sqrt(np.prod(squares)) / (abs(left @ model.mass_times(right)) + 1e-300))


def _left_eigenvector(model: LinearModel, pairs: Eigenpairs) -> Array:
    """Return that of the leading eigenvalue, roughly, by inverse iteration."""
    leading = pairs.values.real.argmax()
    if len(pairs.left):
        return pairs.left[:, leading]
    value = pairs.values[leading]
    shift = complex(value + _BESIDE * (abs(value) + 1 / max(model.state.time_scales())))
    left = np.ones(len(model.state.y))
    for _ in range(3):
        left = model.solve_adjoint(shift, model.mass_times(left))
        left = left / abs(left).max()
    return left
