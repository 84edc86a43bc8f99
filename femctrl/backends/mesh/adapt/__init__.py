"""A mesh's error indicators, and the choice of the next mesh."""
