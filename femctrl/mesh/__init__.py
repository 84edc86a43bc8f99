"""Any scikit-fem mesh: its refinements, spaces and sparse system. Nothing here knows of time steps or laws."""
