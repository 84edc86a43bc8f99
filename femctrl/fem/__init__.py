"""Spaces, weak forms, measurement, error indicators and transfer. Nothing here knows of time."""
