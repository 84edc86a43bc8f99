"""Convergence studies, sweeps, thresholds and comparisons. Nothing here knows of the command line."""
