"""What the user states: priors, field data, noise, and how the simulator is called. Nothing here imports torch."""
