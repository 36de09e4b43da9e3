"""From a simulator or its emulator, and the measurements, to the posterior of the parameters."""
