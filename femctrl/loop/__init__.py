"""The time loop, and what passes through it. Nothing here knows of meshes or of laws."""
