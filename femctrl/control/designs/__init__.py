"""The laws that are designed on a plant's linearisation."""
