"""Searches of a tree for jumps, kinks and peaks that sampling would miss."""
