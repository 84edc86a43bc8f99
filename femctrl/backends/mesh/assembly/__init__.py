"""From a plant's trees to the residual and the matrices of one mesh."""
