"""Many states of one plant at once, on one small fixed mesh."""
