"""What a step may be off by, and whether it is. Nothing here takes a step."""
