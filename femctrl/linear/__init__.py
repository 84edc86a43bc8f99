"""A discrete system near a steady state: its small models, and the roots of a loop on them."""
