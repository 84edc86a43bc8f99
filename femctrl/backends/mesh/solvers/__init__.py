"""Solving the shifted systems of a mesh, by factors or by iteration."""
