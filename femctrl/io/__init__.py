"""Case files, tables, meshes and run folders. Nothing here knows how a run is computed."""
