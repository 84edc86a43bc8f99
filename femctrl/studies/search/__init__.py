"""Studies that search for the values of keys."""
