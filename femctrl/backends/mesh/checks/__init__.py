"""Checks on a first mesh, and on a user's forms there."""
