"""A plant on any mesh, behind the seams of the time loop."""
