"""The observation model: the measurements, and how they scatter about the simulator's values."""
