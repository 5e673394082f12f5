"""From rates to probabilities: simulation and the occupancy solver."""
