"""Questions put to an emulator or to draws: validation and divergence."""
