"""Questions put to an emulator or to draws: validation, uncertainty, sensitivity and divergence."""
