"""The parameters: their priors, their constraints, and the map to the unit cube. Nothing here imports torch."""
