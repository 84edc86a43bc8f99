"""Mesh files, as first meshes of either back end."""
