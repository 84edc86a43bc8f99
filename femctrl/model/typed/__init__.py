"""A field's equation as it is typed in femctrl's template, on any domain."""
