"""The back end for a plant with two ends: banded matrices on a sorted mesh."""
