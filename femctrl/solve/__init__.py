"""The integrator, the coupled system, the run and its verdict. Nothing here knows of files."""
