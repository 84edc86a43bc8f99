"""The equations of a plant with named boundaries, in any dimension."""
