"""Steady states and eigenvalues of a closed loop."""
