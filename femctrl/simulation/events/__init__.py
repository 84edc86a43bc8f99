"""The user's events and the relays' switches in a run."""
