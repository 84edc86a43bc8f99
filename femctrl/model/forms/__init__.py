"""A plant from the user's own scikit-fem forms."""
