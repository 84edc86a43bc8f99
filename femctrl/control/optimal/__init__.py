"""The best held inputs: a fixed integrator with its adjoint, and the programme that is solved on it."""
