"""What every back end offers, and what can be done with that alone. Nothing here knows an element."""
