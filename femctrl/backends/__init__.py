"""All that knows an element. ``choice`` is the one place that picks a back end."""
