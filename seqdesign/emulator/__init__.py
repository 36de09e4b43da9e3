"""Gaussian-process emulators of any runs. They know nothing of measurements."""
