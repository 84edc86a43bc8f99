"""WeakEquations on a mesh with named boundaries, in any dimension."""
