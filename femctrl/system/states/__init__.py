"""What can be done to a state of any system: completing it, checking it, and letting it jump."""
