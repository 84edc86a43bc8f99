"""What to tell a user who has typed a name that an expression does not know."""

import re
from collections.abc import Collection

from femctrl.base.checks import hint

_SHORTEST_WORD = 4  # letters; shorter names are symbols, and a symbol that is one letter off is another quantity
_DERIVATIVE = re.compile(r"(.+)_([txyzn]+)")
_COMPLEX = (
    "; fields are real, so write a complex field u + i w as two: u, and w in plant.fields. "
    "A term i k (u + i w) then adds -k*w to u's equation and k*u to w's"
)


def advice_on(name: str, variables: Collection[str], others: Collection[str]) -> str:
    """The end of the message on an unknown name. ``others`` are the constants and the functions."""
    if name in ("i", "j", "I"):
        return _COMPLEX
    derivative = _DERIVATIVE.fullmatch(name)
    if derivative and f"{derivative[1]}_x" in variables:
        return _on_derivative(derivative[1], derivative[2], variables)
    known = [*variables, *others]
    respelt = [each for each in known if _letters(each) == _letters(name)]
    if respelt:
        return hint(name, respelt, 0)
    if len(name) < _SHORTEST_WORD:
        return ""
    return hint(name, [each for each in known if len(each) >= _SHORTEST_WORD - 1], 0.7)


def _letters(name: str) -> str:
    return name.replace("_", "").lower()


def _on_derivative(field: str, axes: str, variables: Collection[str]) -> str:
    if "t" in axes:
        return (
            f"; the only time derivative of {field} that an expression can use is {field}_t, "
            f"and with inertia {field}_tt and {field}_xt"
        )
    if set(axes) == {"x"}:
        return f"; {field}_xx and {field}_xxx exist only under dispersion or hyperdiffusion"
    slopes = [each for each in variables if each in (f"{field}_{axis}" for axis in "xyzn")]
    return f"; the slopes of {field} here are {', '.join(slopes)}"
