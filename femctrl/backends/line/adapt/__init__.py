"""The line's error indicators, its next mesh and its shock viscosity."""
