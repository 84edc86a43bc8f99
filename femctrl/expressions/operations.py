"""What each operation of a tree computes, on NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

_FROM_NUMPY = """add subtract multiply divide power minimum maximum mod square sqrt cbrt exp expm1 log log1p log2 log10
    sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh abs sign floor ceil"""


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special  # slow to import

        return getattr(special, name)(*arguments)

    return function


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "where": np.where,
    "sech": lambda a: 1 / np.cosh(a),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "besseli": _special("iv"),
    "besselj": _special("jv"),
    "integral": np.dot,  # of the integrand at the quadrature points, with their weights
}
#: Those whose value is piecewise constant.
STEPS = frozenset({"less", "less_equal", "sign", "floor", "ceil", "held_lookup"})
#: Those that have a jump or a kink.
PIECEWISE = STEPS | {"abs", "where", "minimum", "maximum", "mod", "lookup"}
