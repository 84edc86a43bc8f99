"""Cells, their refinement, and the functions on them."""
