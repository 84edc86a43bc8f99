"""A linear system from SciPy or python-control as a controller."""

import warnings
from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import linalg

from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.control.protocol import Inputs, Law
from femctrl.expressions.function import PYTHON_OBJECT
from femctrl.model.base import BasePlant
from femctrl.model.parts import Parts
from femctrl.system.measurement import Measurement


def is_linear_system(given: object) -> bool:
    """Whether this is a state-space model or a transfer function, of SciPy or of python-control.

    Any other system of python-control is refused.
    """
    if hasattr(given, "ninputs") and not isinstance(given, type) and not (hasattr(given, "A") or hasattr(given, "den")):
        raise ValueError(
            f"python-control's {type(given).__name__} cannot be a controller. "
            "Give a StateSpace or a transfer function: "
            "fit one to a frequency response, or linearize a nonlinear system. Nonlinear states go in a Formula"
        )
    forms = (("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain"))
    has_form = any(all(hasattr(given, name) for name in form) for form in forms)
    return has_form and hasattr(given, "dt") and not isinstance(given, type | Law)


def _matrices(system: Any) -> tuple[Any, ...]:
    """A, B, C and D. python-control cannot convert a transfer matrix without Slycot, so that is done by entries."""
    if hasattr(system, "A"):
        return system.A, system.B, system.C, system.D
    if hasattr(system, "ninputs"):
        numerators = system.num
        denominators = system.den
    elif hasattr(system, "zeros") and not hasattr(system, "num"):  # SciPy's conversion drops small coefficients
        numerators = [[system.gain * np.atleast_1d(np.poly(system.zeros))]]
        denominators = [[np.atleast_1d(np.poly(system.poles))]]
    else:
        fraction = system.to_tf()
        numerators = [[row] for row in np.atleast_2d(fraction.num)]
        denominators = [[fraction.den]] * len(numerators)
    outputs = len(numerators)
    inputs = len(numerators[0])
    entries = [_realised(numerators[i][j], denominators[i][j]) for i in range(outputs) for j in range(inputs)]
    A, B, C, D = (linalg.block_diag(*blocks) for blocks in zip(*entries, strict=True))
    to_entries = np.tile(np.eye(inputs), (outputs, 1))
    to_outputs = np.eye(outputs).repeat(inputs, axis=1)
    return A, B @ to_entries, to_outputs @ C, to_outputs @ D @ to_entries


def _realised(numerator: Array, denominator: Array) -> tuple[Array, ...]:
    """The matrices of one transfer function. SciPy would give a constant one a state, and so a pole at zero."""
    numerator = np.trim_zeros(numerator, "f")
    denominator = np.trim_zeros(denominator, "f")
    if len(numerator) > len(denominator):
        raise ValueError("the transfer function has more zeros than poles; give its derivative term a filter")
    if len(denominator) > 1 and len(numerator):
        return _canonical(numerator, denominator)
    return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[numerator.sum() / denominator[0]]])


def _canonical(numerator: Array, denominator: Array) -> tuple[Array, ...]:
    """The controllable canonical form. SciPy's drops leading coefficients below 1e-14, as slow systems have them."""
    order = len(denominator) - 1
    poles = denominator[1:] / denominator[0]
    zeros = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0]
    return (
        np.vstack([-poles, np.eye(order - 1, order)]),
        np.eye(order, 1),
        (zeros[1:] - zeros[0] * poles)[None],
        zeros[None, :1],
    )


def _warn_of_order(labels: object, names: Sequence[str], what: str) -> None:
    """Signals are joined by their places, which python-control's names may seem to overrule."""
    if isinstance(labels, list) and any(
        label in names and label != name for label, name in zip(labels, names, strict=False)
    ):
        warnings.warn(
            f"the system's {what} are named {', '.join(labels)}, but they are joined in order to {', '.join(names)}",
            stacklevel=4,
        )


class LinearController(Law):
    """z′ = A z + B y and v = C z + D y, from z = 0. No sign is added: negative feedback needs it in the system.

    Parameters
    ----------
    system
        A ``StateSpace`` or a transfer function, whose outputs are the plant's inputs in order. A discrete one makes
        a sampled loop, and steps once at each sample.
    reads
        y: names of outputs, or expressions such as ``"1 - at(u, 1)"``. By default the plant's outputs, in order.
    """

    def __init__(self, system: Any, reads: str | Sequence[str] | None = None) -> None:
        super().__init__()
        if not is_linear_system(system):
            raise ValueError(f"system must be a StateSpace or a transfer function, not {checks.shown(system)}")
        self.system = system
        self.is_discrete = bool(system.dt)
        A, B, C, D = _matrices(system)
        D = np.atleast_2d(D)
        A = np.reshape(A, (n := int(np.size(A) ** 0.5), n))
        if not all(np.isrealobj(m) and np.isfinite(m).all() for m in (A, B, C, D)):
            raise ValueError("a StateSpace controller needs finite real matrices")
        # From (z, y) to (z′, v)
        self._matrix = np.block([[A, np.reshape(B, (n, D.shape[1]))], [np.reshape(C, (len(D), n)), D]])
        self._order = n
        self.reads = None if reads is None else [reads] if isinstance(reads, str) else list(reads)
        has_period = self.is_discrete and not isinstance(system.dt, bool | np.bool_)  # True leaves the period open
        self.keys = {"law": PYTHON_OBJECT} | ({"sample_period": float(system.dt)} if has_period else {})
        if self.reads is not None:
            if len(self.reads) != D.shape[1]:
                raise ValueError(
                    f"the StateSpace has {D.shape[1]} inputs, but is to read {len(self.reads)}: {self.reads}"
                )
            if not self.is_discrete:
                self._write_out(self.reads, ["v"] if len(D) == 1 else [f"v{k + 1}" for k in range(len(D))])

    def _write_out(self, reads: list[str], inputs: Sequence[str]) -> None:
        """Express a continuous system as states and a formula for each of these inputs."""
        names = [f"linear_{k}" for k in range(self._order)]
        rows = [linear_combination(row, [*names, *reads]) for row in self._matrix]
        states = {name: {"rate": rate, "initial": 0} for name, rate in zip(names, rows, strict=False)}
        laws = rows[self._order :]
        self.expression = laws[0] if len(laws) == 1 else dict(zip(inputs, laws, strict=True))
        self.parts = Parts("controller", {}, states)
        self.keys = {"law": "formula", "value": self.expression} | ({"states": states} if states else {})

    @property
    def matrices(self) -> tuple[Array, ...]:
        """A, B, C and D."""
        return tuple(
            block for rows in np.split(self._matrix, [self._order]) for block in np.hsplit(rows, [self._order])
        )

    def by_its_rates(self, inputs: Sequence[str], period: float) -> "LinearController":
        """Return the continuous system whose states take this discrete one's steps, if their rates are held."""
        law = copy(self)
        law._matrix = self._matrix.copy()
        law._matrix[: self._order] = (law._matrix - np.eye(*law._matrix.shape))[: self._order] / period
        law._write_out(self.reads or [], inputs)
        return law

    def joined_to(self, plant: BasePlant) -> "LinearController":
        """Return the same law driving this plant's inputs, and by default reading its outputs."""
        return self.driving(plant.inputs, list(plant.outputs))

    def driving(self, inputs: Sequence[str], outputs: Sequence[str]) -> "LinearController":
        """Return the same for inputs and outputs of these names."""
        count = len(self._matrix) - self._order
        if count != len(inputs):
            wanted = "one output, which is" if len(inputs) == 1 else "an output for each of"
            raise ValueError(f"a StateSpace controller needs {wanted} {', '.join(inputs)}, but it has {count}")
        law = LinearController(self.system, list(outputs) if self.reads is None else self.reads)
        _warn_of_order(getattr(self.system, "input_labels", None), law.reads or [], "inputs")
        _warn_of_order(getattr(self.system, "output_labels", None), inputs, "outputs")
        if not law.is_discrete:
            law._write_out(law.reads or [], inputs)
        return law

    def __call__(self, measurement: Measurement, /) -> Inputs:
        if self.is_discrete:
            raise ValueError(
                "a discrete system needs memory: wrap it in Sampled, call .start() once, and use what it returns"
            )
        names = measurement.input_names
        is_written = self.expression is not None and (len(names) == 1 or set(self.expression) == set(names))
        return Law.__call__(self if is_written else self.driving(names, list(measurement.outputs)), measurement)

    def step(self, z: list[float] | None, measurement: Measurement) -> tuple[list[float], list[float]]:
        """The inputs and the next z of a discrete system."""
        y = [measurement[each] for each in (list(measurement.outputs) if self.reads is None else self.reads)]
        result = (self._matrix @ [*(z or [0.0] * self._order), *y]).tolist()
        return result[self._order :], result[: self._order]


def linear_combination(row: Array, terms: list[str]) -> str:
    """Return the text of a sum of these expressions, each times its number in the row."""
    return " + ".join(f"{float(c)!r}*({term})" for c, term in zip(row, terms, strict=True) if c) or "0"
