"""Tables of measured data: their files, and what a user declares of them."""
