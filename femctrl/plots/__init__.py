"""Figures. Each function takes and returns Matplotlib axes, and needs no display."""
