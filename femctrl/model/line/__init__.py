"""The equations of a plant with a left and a right end."""
