"""The back end for a plant with boundaries: sparse matrices on any mesh."""
