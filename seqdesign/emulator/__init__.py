"""Gaussian-process emulators of a simulator. Point and curve simulators differ only in here."""
