"""Cells, their refinement and Lagrange elements, and the sparse system on them."""
