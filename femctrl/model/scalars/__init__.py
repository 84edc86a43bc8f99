"""The parts of a loop that are single numbers: states, events, relays and delays."""
