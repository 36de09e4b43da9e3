"""Sequential Monte Carlo and Metropolis, for any target."""
