"""Feedback laws and the sampling wrapper. Nothing here knows of the time integrator."""
