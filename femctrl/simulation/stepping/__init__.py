"""One starter, one judge and one stepper, for any system."""
