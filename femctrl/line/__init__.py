"""The discretisation on a line, as the time loop takes it: a band, with layers, shocks and narrow peaks."""
