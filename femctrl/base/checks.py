"""Checks on input, and the limits that they enforce."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real
from typing import Any

MAX_EXPRESSION_LENGTH = 20_000
MAX_NESTING = 50
MAX_ELEMENTS = 200_000
MAX_UNKNOWNS = 1_000_000
MAX_CELLS = 2_000_000
MAX_MESH_UNKNOWNS = 1_200_000
MAX_MATRIX_ENTRIES = 100_000_000  # of all cells' own matrices
MAX_STORED_VALUES = 200_000_000
MAX_DEGREE = 12
MAX_SAMPLES = 1_000_000
MAX_FIXED_STEPS = 10_000_000
MAX_FRAMES = 10_000
MAX_FILE_BYTES = 50_000_000
MAX_MESH_BYTES = 200_000_000
MAX_CASE_BYTES = 1_000_000
MAX_SWEEP_POINTS = 100_000
MAX_LEVELS = 20
MAX_FIELDS = 16
MAX_STATES = 200
MAX_OUTPUTS = 200
MAX_INPUTS = 128
MAX_EVENTS = 200
MAX_BREAKS = 200_000
MAX_AMPLITUDE = 1e50
TOLERANCES = (1e-12, 0.1)


def plain(value: Any) -> object:
    """Return a value with NumPy's numbers and strings as Python's, also inside lists, tuples and dictionaries."""
    if type(value) in (list, tuple) and isinstance(value, list | tuple):
        return type(value)(map(plain, value))
    if isinstance(value, dict):
        return {plain(key): plain(each) for key, each in value.items()}
    # NumPy is too slow to import here.
    is_numpy_scalar = type(value).__module__ == "numpy" and getattr(value, "shape", None) == ()
    return value.item() if is_numpy_scalar else value


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = repr(plain(value))
    return text if len(text) <= 70 else text[:67] + "..."


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a number, not {shown(value)}")
    number: Any = value
    if not abs(number) <= 1e300:
        raise ValueError(f"{name} must be finite, not {shown(value)}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return float(value)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if not low <= finite(name, value) <= high:
        span = f"at least {low:,}" if high == math.inf else f"between {low:,} and {high:,}"
        raise ValueError(f"{name} must be {span}, not {shown(value)}")
    return float(value)


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if not between(name, value, low, high).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not any(value is answer or (hasattr(value, "dtype") and value == answer) for answer in (True, False)):
        raise ValueError(f"{name} must be true or false, not {shown(value)}")
    return bool(value)


def choice(name: str, value: object, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}, not {shown(value)}{hint(value, options)}")
    return value


def hint(word: object, options: Iterable[str], cutoff: float = 0.6) -> str:
    """A suggestion of the nearest valid word, or nothing."""
    by_lower = {option.lower(): option for option in options}
    nearest = get_close_matches(str(word)[:100].lower(), by_lower, n=1, cutoff=cutoff)
    return f"; did you mean '{by_lower[nearest[0]]}'?" if nearest else ""
