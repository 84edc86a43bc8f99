"""A user's ``skfem.LinearForm`` as pointwise functions: any such form is ∫ (source z − flux · ∇z).

Unlike the forms of a ``FormPlant``, a term is first tried on many times at once, which lets the search for short
pulses take as many samples of it as of any Python function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl.base.arrays import Array
from femctrl.base.sections import Entries
from femctrl.expressions.callables import probing
from femctrl.expressions.tree import ZERO, Node, call, variable
from femctrl.model.domain.scope import AXES
from femctrl.model.scope import ELEMENT_SIZE, T


class _Parameters(dict[str, Any]):
    """The form's ``w``. It notes what is read, so that a term is searched for features only in what it uses."""

    def __init__(self, values: Entries) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"a term may use w.u, w.x, w.h and w.t, but not w.{name}")
        return self[name]


@dataclass(frozen=True, eq=False)
class _Coefficient:
    """What multiplies the test function in a form, if ``kind`` is 0, or else its slope along the axis ``kind`` − 1.

    Its arguments are u, u's slopes, the coordinates, the element's size and t.
    """

    form: Any
    kind: int

    def __call__(self, *values: Any) -> Array:
        *fields, t = np.broadcast_arrays(*values)
        if t.size and t.min() < t.max():
            try:
                return self.at([a.ravel() for a in fields], t.reshape(1, -1))[0].reshape(t.shape)
            except (TypeError, ValueError):  # the form takes t for one number
                pass
        result = np.empty(t.shape)
        for moment in np.unique(t):
            result[t == moment] = self.at([a[t == moment] for a in fields], moment)[0]
        return result

    def at(self, fields: list[Array], t: Any) -> tuple[Array, set[str]]:
        from skfem.element import DiscreteField

        values = np.array(fields)[:, None]
        dimension = len(fields) // 2 - 1
        u = DiscreteField(values[0], values[1 : 1 + dimension])
        x = DiscreteField(values[1 + dimension : -1])
        test = np.zeros_like(values[: 1 + dimension])
        test[self.kind] = 1
        w = _Parameters({"u": u, "x": x, "h": DiscreteField(values[-1]), "t": t})
        return (np.asarray(self.form(DiscreteField(test[0], test[1:]), w)) + 0 * test[0]).ravel(), w.read


def fluxes_and_source(terms: Any, box: Sequence[tuple[float, float]]) -> tuple[Node, ...]:
    """What the terms add to the flux along each axis of a domain within this box, and last to the source."""
    axes = AXES[: len(box)]
    half = np.full(5, 0.5)
    sums = [ZERO] * (len(box) + 1)
    for term in terms:
        with probing():
            somewhere = [*[half] * (1 + len(box)), *(np.linspace(*side, 5) for side in box), 2 * half]
            read = _Coefficient(term.form, 0).at(somewhere, np.float64(0))[1]
        args = *map(variable, ("u", *(f"u_{axis}" for axis in axes), *axes)), ELEMENT_SIZE, T if "t" in read else ZERO
        for axis in range(len(box)):
            sums[axis] += -call(_Coefficient(term.form, 1 + axis), *args)
        sums[-1] += call(_Coefficient(term.form, 0), *args)
    return tuple(sums)
