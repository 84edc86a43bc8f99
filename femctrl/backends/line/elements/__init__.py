"""The line's finite elements, and the banded system on them."""
